"""Which loop runs a solve: Python's, on NumPy, or a compiled one."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxcg._arrays import vectors
from jaxcg._base import internals
from jaxcg._base.types import Tree
from jaxcg._input import debugging, fixed
from jaxcg._input.plan import Plan
from jaxcg._result import Result
from jaxcg._runtime import compiled, live, programs, work
from jaxcg._runtime.numpy_steps import NumPySteps
from jaxcg._runtime.steps import CompiledSteps
from jaxcg._status import Status

TO_THE_END = 2**30  # iterations, which leaves an int32 room for those already taken
MAX_FOR_NUMPY = 200_000  # unknowns: with more, the hundred passes of even a short solve cost as much as compiling


def solve(plan: Plan, jit: bool | str, callback: Callable | None = None, progress: bool = False) -> Result:
    """A fit that ends on a NaN in its Jacobian starts again, with differences for such entries."""
    first = _solve(plan, jit, callback, progress)
    if not (internals.is_plain_call() and plan.can_mend_jacobian and _blames_jacobian(first)):
        return first
    nfev, njev = jax.device_get((first.nfev, first.njev))
    if nfev >= jax.device_get(plan.settings.options.max_evals):
        return first
    second = _solve(plan.with_mended_jacobian(int(nfev)), jit, callback, progress)
    with debugging.off(), jax.transfer_guard("allow"):
        return dataclasses.replace(second, nfev=second.nfev + nfev, njev=second.njev + njev)


def _blames_jacobian(result: Result) -> bool:
    """With no root in it, a model has no edge to its domain either, so finite residuals leave no other cause."""
    with jax.transfer_guard("allow"):
        if np.asarray(result.status) != Status.NOT_FINITE:
            return False
        row, count = vars(result)["_nan_row"], vars(result)["_not_finite"]
        return bool(np.asarray(count) == 0 if row is None else np.asarray(row) >= 0)


def _solve(plan: Plan, jit: bool | str, callback: Callable | None, progress: bool) -> Result:
    steps = _numpy_steps(plan, jit, callback is not None)
    if callback is not None or progress:
        if not internals.is_plain_call():
            return live.solve_in_program(plan, callback)
        return live.solve(steps or CompiledSteps(plan), plan, callback, progress)
    if steps is not None:
        return steps.result(steps.advance(steps.initial(), TO_THE_END))
    return programs.call(compiled.solve, plan.problem, plan.start.x, *plan.settings)


def _numpy_steps(plan: Plan, jit: bool | str, has_callback: bool) -> NumPySteps | None:
    """None if the solve is to be compiled from its start."""
    if not jit:
        return NumPySteps(plan, None)
    if jit != "auto" or _compiles_at_once(plan):
        return None
    account = work.Account(plan, has_callback)
    return None if account.is_due else NumPySteps(plan, account)


def _compiles_at_once(plan: Plan) -> bool:
    return (
        not internals.is_plain_call()
        or internals.is_jitted(plan.given.fun)
        or vectors.real_size(plan.start.x) > MAX_FOR_NUMPY
        or _is_away_from_the_host(plan)
    )


def _is_away_from_the_host(plan: Plan) -> bool:
    """We copy the user's data and fixed leaves to the default device, which is no sign that theirs are there."""
    theirs = plan.start.x, plan.given._replace(args=fixed.taken_from(plan.given.args)[1])
    is_accelerated = any(each.platform != "cpu" for each in _devices(theirs))
    is_spread = len(_devices(plan.start, plan.problem, plan.settings)) > 1
    return is_accelerated or is_spread or not jax.sharding.get_abstract_mesh().empty


def _devices(*trees: Tree) -> set:
    return {device for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array) for device in leaf.devices()}
