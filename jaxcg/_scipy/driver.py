"""The solve on NumPy, for functions in plain Python.

They run under the caller's own settings of JAX and NumPy, and their exceptions pass straight through.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcg._arrays import on_jax, using
from jaxcg._core import loop
from jaxcg._core.augmented.outer import Outer, unpacked
from jaxcg._core.constraints import Constraints
from jaxcg._core.loop import Solve
from jaxcg._core.method import Method
from jaxcg._core.point import CallCosts, Objective
from jaxcg._input.constraints import joined
from jaxcg._input.options import is_built_in
from jaxcg._input.plan import Settings
from jaxcg._input.problem import traced_rule
from jaxcg._result import Result, findings
from jaxcg._runtime import evaluations, solving
from jaxcg._runtime.settings import in_float64, numpy_alone
from jaxcg._scipy.constraints import HostConstraint
from jaxcg._scipy.differences import HostObjective
from jaxcg._sensitivity import covariance
from jaxcg._status import Findings, Status


class Report(NamedTuple):
    """The solve after a search, and any convergence check that follows it. Under constraints, after an iteration."""

    x: np.ndarray
    fun: float
    jac: np.ndarray
    nit: int
    status: Status
    trials: int  # of that search
    findings: Findings
    extras: dict[str, Any] | None = None  # further fields of the result


class Driver:
    def __init__(self, given: HostObjective, constraints: list[HostConstraint], x0: np.ndarray, settings: Settings):
        self.given, self.errors = given, np.geterr()
        shapes = [each.values(self._inside(x0)).shape for each in constraints]
        self.dtype: np.dtype = np.dtype(_precision(given, constraints, self._inside(x0)))
        x0, (region, method, options) = x0.astype(self.dtype), settings
        method = _with_own_rule(method, x0)
        with numpy_alone():
            limits = None
            if constraints:
                own = [(each.constraint.lower, each.constraint.upper, each.multipliers) for each in constraints]
                rows = joined(shapes, own, x0.dtype)
                limits = _HostConstraints(*rows, constraints, self._as_caller, np.zeros_like(rows[0]))
            self.objective = Objective(self._value, self._value_and_grad, CallCosts(), constraints=limits)
            self.setup = solving.setup_for(self.objective, x0, method, options, region, None)
            self.state = solving.blank(self.objective, self.setup, x0)

    def reports(self) -> Iterator[Report]:
        while self.state.running:
            with numpy_alone():
                report = self._iterate() if isinstance(self.state, Outer) else self._search()
            yield report

    def inverse_hessian(self) -> Any:
        """At the last report, by central differences of the gradient."""
        region, options = self.setup.region, dataclasses.replace(self.setup.options, gtol=None)
        with numpy_alone():
            result = solving.result(self.state)
            return covariance.by_differences(self.objective, region, options, result, float(self.given.eps))

    def _search(self) -> Report:
        solve, trials = Solve.of(self.setup, self.state), 0
        while not trials or (solve.state.running and (solve.checking or solve.state.search.trials)):
            before, solve = solve, loop.one_pass(self.objective, self.setup, solve)
            trials += 0 if before.checking else _trials(solve) - _trials(before)
        self.state = state = solve.state
        x, jac = np.array(state.x), np.array(state.jac)
        return Report(
            x,
            float(state.fun),
            jac,
            int(state.nit),
            Status(int(state.status)),
            trials,
            self._findings(solving.result(state)),
        )

    def _iterate(self) -> Report:
        self.state = solving.run(self.objective, self.setup, self.state, until=self.state.nit + 1)
        now: Any = unpacked(self.state.result(), self.objective.constraints, self.setup.region.unfixed)
        extras = {"multipliers": [np.array(each, float) for each in now.multipliers], "violation": float(now.violation)}
        point = self._inside(now.x), float(now.fun), now.jac.astype(float)
        return Report(*point, int(now.nit), Status(int(now.status)), 0, self._findings(now)._replace(noise=0), extras)

    def _findings(self, now: Result) -> Findings:
        is_float64 = self.dtype == float and self.given.eps == np.finfo(float).eps
        return findings(now)._replace(is_float64=is_float64)

    def _value(self, x: np.ndarray) -> Any:
        return self._as_caller(self.given.value, x)

    def _value_and_grad(self, x: np.ndarray) -> tuple:
        both = self._as_caller(self._in_one_row, x)
        return both[0], both[1:], None

    def _in_one_row(self, x: np.ndarray) -> np.ndarray:
        value = self.given.value(x)
        return np.append(value, self.given.gradient(x, value))

    def _as_caller(self, function: Callable, x: np.ndarray) -> Any:
        with using(on_jax), np.errstate(**self.errors):
            output = function(x if x.dtype == float else self._inside(x))
        return output.astype(self.dtype, copy=False)

    def _inside(self, x: np.ndarray) -> np.ndarray:
        """In float64, and within bounds that float32 may have rounded outwards."""
        return np.clip(x.astype(float), self.given.lower, self.given.upper)


def _trials(solve: Solve) -> int:
    return int(solve.state.nfev + solve.state.search.trials)


def _precision(objective: HostObjective, constraints: list[HostConstraint], x: np.ndarray) -> type:
    """Under constraints the verdict rests on rounding errors, so values in float32 need the whole solve in it."""
    if not constraints:
        return np.float64
    if objective.jac is None:
        objective.value(x)  # to learn its type, which limits the differences
    eps = max(objective.eps, *(each.differences.eps for each in constraints))
    return np.float32 if eps > np.finfo(float).eps else np.float64


def _with_own_rule(method: Method, x: np.ndarray) -> Method:
    """A rule of the user's own is written with `jax.numpy`, so that alone is compiled."""
    if is_built_in(method.rule):
        return method
    with in_float64():
        rule = evaluations.with_compiled_rule(method._replace(rule=traced_rule(method.rule, x)), x).rule
    return method._replace(rule=in_float64()(rule))


@dataclasses.dataclass(frozen=True)
class _HostConstraints(Constraints):
    given: list[HostConstraint]
    as_caller: Callable
    terms: np.ndarray

    def values(self, x: np.ndarray) -> Any:
        return self.as_caller(lambda x: np.concatenate([each.values(x).ravel() for each in self.given]), x)

    def linearised(self, x: np.ndarray, binds: Any = None) -> tuple[Any, Callable]:
        c = self.values(x)
        return c, lambda weights: self.as_caller(functools.partial(self._transposed, c, weights), x)

    def with_terms(self, terms: Any) -> "_HostConstraints":
        return dataclasses.replace(self, terms=terms)

    def _transposed(self, c: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        cuts = np.cumsum(list(map(math.prod, self.shapes)))[:-1]
        pieces = zip(self.given, *(np.split(row.astype(float), cuts) for row in (c, weights, self.terms)), strict=True)
        return np.sum([each.transposed(x, *own) for each, *own in pieces], axis=0)
