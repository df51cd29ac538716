"""Optimal control: whole trajectories, and a receding horizon with warm starts."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.constrained import SOLVERS, race_peers
from benchmarks.measure import show, timed, warm_times
from benchmarks.trajectories import TRAJECTORIES

HORIZON, MOVES, STEP = 20, 30, 0.15
LIMITS = np.repeat([np.inf, 0.8, 1], HORIZON)  # on the angle, the speed and the torque


def trajectories(out):
    """Six trajectories of 240 to 990 unknowns, beside SLSQP and trust-constr."""
    race_peers("trajectories", [(make.__name__, make()) for make in TRAJECTORIES], out)


def plain_control(out):
    """The first answer to each trajectory, with no options."""
    rows = [["problem", "type", "success", "f", "gradients", "seconds"]]
    for make, x64 in itertools.product(TRAJECTORIES, (True, False)):
        with jax.enable_x64(x64):
            problem = make()
            seconds, (x, success, gradients) = timed(functools.partial(SOLVERS["jaxcg"], problem, jit="auto"))
            rows.append([make.__name__, x.dtype, success, f"{problem.fun(x):.6g}", gradients, f"{seconds:.1f}"])
    show("plain_control", rows, out)


def _effort(plan, state):
    return jnp.sum(plan[: 2 * HORIZON] ** 2) + 0.1 * jnp.sum(plan[2 * HORIZON :] ** 2)


def _defects(plan, state):
    states, torques = plan.reshape(3, -1)[:2], plan[2 * HORIZON :]
    before = jnp.concatenate([state[:, None], states[:, :-1]], axis=1)
    return (states - before - STEP * jnp.stack([before[1], torques - jnp.sin(before[0])])).ravel()


def _shifted(row):
    rows = np.reshape(row, (-1, HORIZON))
    return np.hstack([rows[:, 1:], rows[:, -1:]]).ravel()


def horizon(out):
    """30 steps of a receding horizon with 60 unknowns under jit, beside SLSQP from the same starts."""

    @jax.jit
    def ours(plan, multipliers, state):
        limits = {"bounds": (-LIMITS, LIMITS), "constraints": jaxcg.Constraint(_defects, 0, 0)}
        return jaxcg.minimize(_effort, plan, (state,), multipliers=[multipliers], **limits)

    compiled = [jax.jit(each) for each in (_effort, jax.grad(_effort), _defects, jax.jacfwd(_defects))]

    def slsqp(plan, _, state):
        fun, grad, values, jacobian = (lambda x, each=each: np.array(each(x, state)) for each in compiled)
        limits = {"bounds": scipy.optimize.Bounds(-LIMITS, LIMITS)}
        limits["constraints"] = {"type": "eq", "fun": values, "jac": jacobian}
        return scipy.optimize.minimize(fun, plan, jac=grad, method="SLSQP", **limits)

    rng, starts = np.random.default_rng(0), [(np.zeros(3 * HORIZON), np.zeros(2 * HORIZON), np.array([2.0, 0]))]
    first, _ = timed(lambda: ours(*starts[0]))
    for _ in range(MOVES):
        found = ours(*starts[-1])
        state = np.array(found.x)[[0, HORIZON]] + rng.normal(0, 0.003, 2)
        starts.append((_shifted(found.x), _shifted(found.multipliers[0]), state))

    calls = {
        "jaxcg, with multipliers": lambda: [ours(*start) for start in starts[1:]],
        "jaxcg, without": lambda: [ours(plan, 0 * y, state) for plan, y, state in starts[1:]],
        "SLSQP": lambda: [slsqp(*start) for start in starts[1:]],
    }
    warm = warm_times(*(lambda call=call: [each.x for each in call()] for call in calls.values()))
    rows = [["solver", "success", "iterations", "ms for each step", "over SLSQP", "first call, s"]]
    for (name, call), seconds in zip(calls.items(), warm, strict=True):
        success, nit = zip(*((bool(each.success), int(each.nit)) for each in call()), strict=True)
        times = f"{1e3 * seconds / MOVES:.2f}", f"{seconds / warm[-1]:.2f}", f"{first:.1f}" * (name != "SLSQP")
        rows.append([name, sum(success), f"{np.median(nit):.0f}", *times])
    show("horizon", rows, out)
