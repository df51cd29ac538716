"""The warm call with no options, beside the time that each peer needs to reach the same f.

A peer is spared the cost of deciding when to stop: a first run finds how many iterations it needs, and it is timed on
exactly those. jaxcg's time includes its convergence check.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxcg
from benchmarks.cases import USUAL, gradients_needed, on_host
from benchmarks.measure import geometric_mean, show, warm_times
from benchmarks.workloads import WORKLOADS

MAXITER = 3000


def _lbfgsb(workload, x0, goal):
    """A call that reaches the goal and its gradients, or None if the peer stops short of it."""
    bounds = workload.bounds and scipy.optimize.Bounds(*workload.bounds)
    both = on_host(jax.jit(jax.value_and_grad(workload.fun)))

    def stop(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    def solve(maxiter, callback=None):
        options = {"ftol": 0, "gtol": 0, "maxiter": maxiter}
        return scipy.optimize.minimize(
            both, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=callback
        )

    found = solve(MAXITER, stop)
    return (lambda: solve(found.nit).x, found.njev) if found.fun <= goal else None


def _optax(workload, x0, goal):
    """Likewise. It takes no bounds."""
    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(workload.fun)

    def unfinished(carry):
        return (optax.tree.get(carry[1], "count") < MAXITER) & ~(optax.tree.get(carry[1], "value") <= goal)

    def step(carry):
        x, state, calls = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=workload.fun)
        return optax.apply_updates(x, updates), state, calls + optax.tree.get(state, "num_linesearch_steps")

    if workload.bounds is not None:
        return None
    solve = functools.partial(jax.jit(lambda x: jax.lax.while_loop(unfinished, step, (x, opt.init(x), 1))), x0)
    _, state, calls = solve()
    return (solve, int(calls)) if optax.tree.get(state, "value") <= goal else None


def _race(name, x64):
    """jaxcg's time, its gradients, and those over the needed; then other times and gradients, over jaxcg's."""
    workload = WORKLOADS[name]()
    x0, fun = jnp.asarray(workload.x0), jax.jit(workload.fun)
    ours = functools.partial(jaxcg.minimize, fun, x0, bounds=workload.bounds)
    traced = jax.device_get(ours(jit=False, history=True))
    result, on_numpy = jax.device_get(ours()), functools.partial(ours, jit=False)
    assert result.success and traced.success, name
    goal = float(result.fun) + USUAL[x64] * abs(float(result.fun))
    peers = [peer(workload, x0, goal) for peer in (_optax, _lbfgsb)]
    warm, *others = warm_times(ours, on_numpy, *(peer[0] for peer in peers if peer))
    times = [others.pop(0) / warm if each else np.nan for each in (on_numpy, *peers)]
    gradients = [peer[1] / result.njev if peer else np.nan for peer in peers]
    return [warm * 1e3, result.njev, traced.njev / gradients_needed(traced, x64), *times, *gradients]


def _cell(figure):
    return "" if np.isnan(figure) else f"{figure:.0f}" if figure >= 10 else f"{figure:.2f}"


def default(out):
    """The workloads with no options, warm, beside the time that each peer needs to reach the same f."""
    header = ["workload", "jaxcg, ms", "gradients", "over those needed", "on NumPy", "optax.lbfgs", "L-BFGS-B"]
    header += ["gradients of optax.lbfgs", "of L-BFGS-B"]
    for x64 in False, True:
        with jax.enable_x64(x64):
            figures = np.array([_race(name, x64) for name in WORKLOADS], float)
        known = [column[~np.isnan(column)] for column in figures.T]
        summaries = {"geometric mean": geometric_mean, "least": np.min, "most": np.max, "problems": len}
        rows = dict(zip(WORKLOADS, figures, strict=True)) | {name: map(of, known) for name, of in summaries.items()}
        show(
            f"default, float{64 if x64 else 32}",
            [header, *([name, *map(_cell, row)] for name, row in rows.items())],
            out,
        )
        jax.clear_caches()
