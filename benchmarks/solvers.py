"""Every solver behind one interface: `make(fun, stop)` gives `solve(x0) -> (x, values, gradients)`.

All get the same jitted objective and the same stopping test. Tests on f or x are switched off.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pycgdescent
import scipy.optimize

import jaxcg


class Stop(NamedTuple):
    gtol: float = 1e-6
    norm: float = 2
    maxiter: int = 10_000

    def met(self, grad, library=np):
        return library.linalg.norm(grad, self.norm) <= self.gtol


def ours(fun, stop, **options):
    def solve(x0):
        result = jaxcg.minimize(fun, x0, gtol=stop.gtol, norm=stop.norm, maxiter=stop.maxiter, **options)
        return result.x, result.nfev, result.njev, result.success

    return solve


def optax_loop(fun, stop):
    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | (count < stop.maxiter) & (jnp.linalg.norm(grad, stop.norm) > stop.gtol)

    def step(carry):
        x, state, calls = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state, calls + optax.tree.get(state, "num_linesearch_steps")

    def solve(x0):
        x, _, calls = jax.lax.while_loop(unfinished, step, (x0, opt.init(x0), 1))
        return x, calls, calls

    return solve


def optimistix_cg(fun, stop):
    class ByGradient(optimistix.NonlinearCG):
        def terminate(self, fn, y, args, options, state, tags):
            met = (state.num_accepted_steps > 0) & stop.met(state.f_info.grad, jnp)
            return met | (state.num_accepted_steps > stop.maxiter), optimistix.RESULTS.successful

    @jax.jit
    def solve(x0):
        solver = ByGradient(rtol=0, atol=0)  # each of its steps is one trial of the line search
        found = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=20 * stop.maxiter, throw=False)
        return found.value, found.stats["num_steps"], found.state.num_accepted_steps

    return solve


def scipy_solver(fun, stop, method):
    value_and_grad = jax.jit(jax.value_and_grad(fun))

    def solve(x0):
        grads = []

        def both(x):
            value, grad = value_and_grad(x)
            grads[:] = [np.asarray(grad)]
            return float(value), grads[0]

        def check(intermediate_result):
            if stop.met(grads[0]):
                raise StopIteration

        options, callback = {"maxiter": stop.maxiter, "gtol": stop.gtol, "norm": stop.norm}, None
        if method == "L-BFGS-B":  # it knows only the max-norm
            gtol, callback = (stop.gtol, None) if stop.norm == np.inf else (0, check)
            options = {"maxiter": stop.maxiter, "gtol": gtol, "ftol": 0, "maxfun": 10**9}
        found = scipy.optimize.minimize(
            both, np.asarray(x0), jac=True, method=method, options=options, callback=callback
        )
        return found.x, found.nfev, found.nfev

    return solve


def cg_descent(fun, stop, memory):
    value, grad, value_and_grad = (jax.jit(f) for f in (fun, jax.grad(fun), jax.value_and_grad(fun)))
    options = pycgdescent.OptimizeOptions(memory=memory, maxit=stop.maxiter, PrintLevel=0, StopRule=True, StopFac=0.0)

    def fill(out, x):
        out[:] = grad(x)

    def both(out, x):
        f, out[:] = value_and_grad(x)
        return float(f)

    def solve(x0):
        tol, callback = stop.gtol, None
        if stop.norm != np.inf:  # it knows only the max-norm; a callback stops it by returning 0
            tol, callback = stop.gtol / np.sqrt(len(x0)), lambda info: int(not stop.met(info.g))
        found = pycgdescent.minimize(
            lambda x: float(value(x)), np.array(x0), jac=fill, funjac=both, tol=tol, options=options, callback=callback
        )
        return found.x, found.nfev, found.njev

    return solve


SOLVERS = {
    "jaxcg": ours,
    "jaxcg, memory 11": functools.partial(ours, memory=11),
    "CG_DESCENT": functools.partial(cg_descent, memory=0),
    "CG_DESCENT, memory 11": functools.partial(cg_descent, memory=11),
    "SciPy CG": functools.partial(scipy_solver, method="CG"),
    "SciPy L-BFGS-B": functools.partial(scipy_solver, method="L-BFGS-B"),
    "optax.lbfgs": lambda fun, stop: jax.jit(optax_loop(fun, stop)),
    "optimistix CG": optimistix_cg,
}
