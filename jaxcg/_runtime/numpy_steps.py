"""A solve on NumPy, for which XLA compiles only the user's functions."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._arrays import on_numpy, using
from jaxcg._base.types import Vector
from jaxcg._core.augmented.outer import unpacked
from jaxcg._input import debugging
from jaxcg._input.plan import Plan, to_device
from jaxcg._result import MASKS, Iterate, Result
from jaxcg._runtime import evaluations, solving
from jaxcg._runtime.calls import Call, on_host
from jaxcg._runtime.evaluations import Evaluations
from jaxcg._runtime.fixed_leaves import Freed
from jaxcg._runtime.one_row import OneRow
from jaxcg._runtime.settings import for_numpy
from jaxcg._runtime.steps import CompiledSteps
from jaxcg._runtime.work import Account
from jaxcg._sensitivity import covariance

STRIDE = 16  # iterations between two looks at the account, which cost little beside so many


class NumPySteps:
    """As `CompiledSteps`, to which it hands the solve over if its `account` says so."""

    def __init__(self, plan: Plan, account: Account | None) -> None:
        self.plan, self.account, self.is_compiled = plan, account, False
        functions, (region, method, options) = to_device(plan.problem.traced(plan.start.x)), plan.settings
        with for_numpy():
            objective, precondition, x0 = evaluations.bound(functions, jax.tree.map(np.array, plan.start.x))
            own = Evaluations.of(objective, region, x0)
            method, options = evaluations.with_compiled_rule(method, x0), on_host(options)
            region = evaluations.with_compiled_manifolds(region, x0)
            precondition = precondition and Call(operator.call, precondition, x0, x0, cost=objective.costs.both)

            needs = solving.setup_for(objective, x0, method, options, region, precondition)
            self.freed = Freed.of(plan, own, needs, x0)
            self.evaluations = own.compiled_for(needs) if self.freed is None else self.freed.evaluations()

            self.row = row = OneRow.of(x0, objective, region)
            if row is not None:
                self.evaluations, x0, region = self.evaluations.through(row), row.back(x0), row.region(region)
                precondition = precondition and functools.partial(_in_one_row, row, precondition)
            self.x0, self.objective = x0, self.evaluations.in_place_of(objective)
            self.setup = solving.setup_for(self.objective, x0, method, options, region, precondition)

    def initial(self) -> Any:
        with for_numpy():
            return solving.run(self.objective, self.setup, solving.blank(self.objective, self.setup, self.x0), until=0)

    def advance(self, state: Any, iterations: int) -> Any:
        if self.is_compiled:
            return CompiledSteps(self.plan).advance(state, iterations)
        with for_numpy():
            until = int(state.nit) + iterations
            while state.running and state.nit < until and not self._compiles_at(state):
                pause = (int(state.nit) // STRIDE + 1) * STRIDE
                state = solving.run(self.objective, self.setup, state, min(pause, until))
            left = until - int(state.nit)
        return self.advance(self._handed_over(state), left) if self.is_compiled else state

    def iterate(self, state: Any) -> Iterate:
        if self.is_compiled:
            return solving.iterate_of(state)
        with using(on_numpy):
            now = solving.iterate_of(state)
        return now if self.row is None else now._replace(x=self.row.point(now.x), jac=self.row.point(now.jac))

    def result(self, state: Any) -> Result:
        """In NumPy's arrays."""
        objective, region, options, row = self.objective, self.setup.region, self.setup.options, self.row
        with for_numpy():
            found = solving.result(on_host(state) if self.is_compiled else state)
            if self.account is not None:
                self.account.close(int(found.nit), int(found.nfev))
            if self.freed is not None:
                repeats = self.freed.repeats
                found = dataclasses.replace(found, nfev=found.nfev + repeats, njev=found.njev + repeats)
            if row is not None and self.is_compiled:
                found = _with_vectors(row.back, found)
            found = covariance.completed(objective, region, options, found, self.evaluations.hessian_times)
            found = unpacked(found, objective.constraints, region.unfixed)
        return found if row is None else _with_vectors(row.point, found)

    def _compiles_at(self, state: Any) -> bool:
        if self.account is not None and state.nit % STRIDE == 0:
            self.is_compiled = self.account.compiles_now(int(state.nit), int(state.nfev))
        return self.is_compiled

    def _handed_over(self, state: Any) -> Any:
        if self.row is not None:
            state = self.row.state(state, CompiledSteps(self.plan).shapes())
        with debugging.off():
            return jax.device_put(state)


def _in_one_row(row: OneRow, precondition: Callable, x: Vector, v: Vector) -> Vector:
    return row.back(precondition(row.point(x), row.vector(v)))


def _with_vectors(change: Callable, found: Result) -> Result:
    names = [name for name in ("x", "jac", "stderr", *MASKS) if getattr(found, name) is not None]
    return dataclasses.replace(found, **{name: change(getattr(found, name)) for name in names})
