"""Every solver behind one interface: `make(fun, stop)` gives `solve(x0) -> (x, values, gradients)`.

jaxcg also returns its `success`, so that a false claim would show.
All get the same jitted objective and the same stopping test. Tests on f or x are switched off.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from jaxcg.studies.running.rivals import Rival


def ours(fun, stop, **options):
    fun = jax.jit(fun)

    def solve(x0):
        result = jaxcg.minimize(fun, x0, **stop._asdict(), **options)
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
    """Stepped by hand, since its own loop stops on x and f. A step is one trial, with a gradient if it is accepted."""
    import optimistix  # here, since `benchmarks.device` must run without it

    solver, fixed = optimistix.NonlinearCG(rtol=0, atol=0), {"args": None, "options": {}, "tags": frozenset()}

    def with_aux(x, _):
        return fun(x), None

    def unfinished(carry):
        _, state, trials, accepted = carry
        within_budget = (accepted <= stop.maxiter) & (trials < 20 * stop.maxiter)
        return (trials == 0) | within_budget & (jnp.linalg.norm(state.f_info.grad, stop.norm) > stop.gtol)

    def step(carry):
        x, state, trials, accepted = carry
        moved, state, _ = solver.step(with_aux, x, state=state, **fixed)
        return moved, state, trials + 1, accepted + ((trials == 0) | jnp.any(moved != x))

    @jax.jit
    def solve(x0):
        state = solver.init(with_aux, x0, f_struct=jax.ShapeDtypeStruct((), x0.dtype), aux_struct=None, **fixed)
        x, _, trials, accepted = jax.lax.while_loop(unfinished, step, (x0, state, 0, 0))
        return x, trials, accepted

    return solve


def rival(fun, stop, name):
    solver = Rival.named(name).solver(fun)

    def solve(x0):
        found = solver(np.asarray(x0), stop)
        return found.x, found.nfev, found.njev

    return solve


SOLVERS = {
    "jaxcg": ours,
    "jaxcg under jit": lambda fun, stop: jax.jit(ours(fun, stop)),
    "jaxcg, memory 0": functools.partial(ours, memory=0),
    "CG_DESCENT": functools.partial(rival, name="CG_DESCENT(memory=0)"),
    "CG_DESCENT, memory 11": functools.partial(rival, name="CG_DESCENT(memory=11)"),
    "SciPy CG": functools.partial(rival, name="SciPy-CG"),
    "SciPy L-BFGS-B": functools.partial(rival, name="L-BFGS-B"),
    "optax.lbfgs": lambda fun, stop: jax.jit(optax_loop(fun, stop)),
    "optimistix CG": optimistix_cg,
}
