"""What a solve on NumPy asks of the user's problem, and the compiled function that answers each question."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Tree, Vector
from jaxcg._core.constraints import Constraints
from jaxcg._core.gauss_newton import GaussNewton
from jaxcg._core.method import Method
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.riemannian import Riemannian
from jaxcg._core.setup import Setup
from jaxcg._input.manifold import Own
from jaxcg._input.problem import Functions, bind, traced_gradient
from jaxcg._input.tracing import Traced
from jaxcg._runtime import programs
from jaxcg._runtime.calls import Call, compile_together, on_host
from jaxcg._sensitivity import hessian
from jaxcg.rules.products import example_products


class View(Protocol):
    """The unknowns of some evaluations, from the method's side."""

    def point(self, x: Vector) -> Vector: ...

    def vector(self, v: Vector) -> Vector: ...

    def stack(self, directions: Vector) -> Vector:
        """It may add rows at the end."""

    def back(self, vector: Vector) -> Vector:
        """To the method's side, for a gradient or a stack."""


class Evaluations(NamedTuple):
    """Each takes x first, and is None if the problem has no such thing. A stack has a row for each real unknown."""

    value_and_grad: Any
    value: Any
    hessian_times: Any  # and a stack
    residuals: Any = None
    linearised: Any = None  # and a stack
    second_derivative: Any = None  # and a vector
    constraint_values: Any = None
    transposed: Any = None  # and a weight for each entry of the constraints
    second_order: Any = None  # likewise

    @classmethod
    def of(cls, objective: Objective, region: Region, x: Vector) -> "Evaluations":
        # The gradient's code shows any custom derivatives, and the code of the other functions does not.
        call = functools.partial(Call, cost=objective.costs.both, key=objective.value_and_grad)
        stack = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((vectors.real_size(x), *leaf.shape), leaf.dtype), x)
        tangents = dataclasses.replace(region, fixed=None) if region.is_manifold else Region()
        found = cls(
            _Gradient(operator.call, objective.value_and_grad, x, cost=objective.costs.both),
            call(operator.call, objective.value, x),
            call(_hessian_times, (objective.value_and_grad, tangents), x, stack),
        )
        if (fit := objective.fit) is not None:
            found = found._replace(
                residuals=call(operator.call, fit.residuals, x),
                linearised=call(operator.call, fit.linearised, x, stack),
                second_derivative=call(operator.call, fit.second_derivative, x, x),
            )
        if (limits := objective.constraints) is not None:
            found = found._replace(
                constraint_values=call(type(limits).values, limits, x),
                transposed=call(_transposed, limits, x, limits.lower),
                second_order=objective.second_order and call(operator.call, objective.second_order, x, limits.y),
            )
        return found

    def compiled_for(self, setup: Setup) -> "Evaluations":
        """Compile those that such a solve is sure to need, the largest first."""
        metric, has_errors = setup.metric, setup.options.covariance is not None
        needed = [
            self.second_order if setup.interior else None,
            self.second_derivative if isinstance(metric, GaussNewton) and metric.accelerates else None,
            self.value_and_grad,
            self.linearised if metric.uses_jacobian or has_errors else None,
            self.hessian_times if has_errors and self.linearised is None and self.hessian_times.is_possible else None,
            self.transposed,
            self.value if setup.method.search.value_trials is not None or setup.interior else None,
            self.constraint_values,
        ]
        compile_together(filter(None, needed))
        return self

    def through(self, view: View) -> "Evaluations":
        def value_and_grad(x: Vector) -> tuple:
            value, grad, aux = self.value_and_grad(view.point(x))
            return value, view.back(grad), aux

        def linearised(x: Vector, directions: Vector) -> tuple:
            r, changes = self.linearised(view.point(x), view.stack(directions))
            return r, _as_many(changes, directions)

        def hessian_times(x: Vector, directions: Vector) -> Vector:
            return _as_many(view.back(self.hessian_times(view.point(x), view.stack(directions))), directions)

        def second_order(x: Vector, y: Any) -> tuple:
            fun, grad, c, columns, matrix = self.second_order(point := view.point(x), y)
            places = vectors.unflat(xp.arange(len(grad), dtype=grad.dtype), point)
            own = vectors.flat(view.back(places)).astype(int)
            return fun, grad[own], c, columns[own], matrix[own][:, own]

        return Evaluations(
            value_and_grad=value_and_grad,
            value=lambda x: self.value(view.point(x)),
            hessian_times=hessian_times,
            residuals=lambda x: self.residuals(view.point(x)),
            linearised=linearised,
            second_derivative=lambda x, v: self.second_derivative(view.point(x), view.vector(v)),
            constraint_values=lambda x: self.constraint_values(view.point(x)),
            transposed=lambda x, weights: view.back(self.transposed(view.point(x), weights)),
            second_order=self.second_order and second_order,
        )

    def in_place_of(self, objective: Objective) -> Objective:
        """`objective`, evaluated by these."""
        fit, limits = objective.fit, objective.constraints
        if fit is not None:
            fit = dataclasses.replace(
                fit, residuals=self.residuals, linearised=self.linearised, second_derivative=self.second_derivative
            )
        if limits is not None:
            limits = _CompiledConstraints(limits.lower, limits.upper, limits.y, limits.shapes, self)
        return Objective(self.value, self.value_and_grad, objective.costs, fit, limits, self.second_order)


class _Gradient(Call):
    def __call__(self, *arrays: Tree) -> Tree:
        value, grad, aux = self.on_device(*arrays)
        return np.asarray(value)[()], on_host(grad), aux  # the method never reads aux


@dataclasses.dataclass(frozen=True)
class _CompiledConstraints(Constraints):
    evaluations: Evaluations

    def values(self, x: Vector) -> Any:
        return self.evaluations.constraint_values(x)

    def linearised(self, x: Vector, binds: Any = None) -> tuple[Any, Callable]:
        return self.values(x), functools.partial(self.evaluations.transposed, x)


def _as_many(stack: Tree, like: Tree) -> Tree:
    count = len(jax.tree.leaves(like)[0])
    return jax.tree.map(lambda rows: rows[:count], stack)


def _hessian_times(given: tuple[Callable, Region], x: Vector, stack: Vector) -> Vector:
    return hessian.times(*given, x, stack)


def _transposed(limits: Constraints, x: Vector, weights: jax.Array) -> Vector:
    return limits.linearised(x)[1](weights)


def bound(functions: Functions, x0: Vector) -> tuple[Objective, Any, Vector]:
    """As `bind`, but tracing a gradient only for code that is new."""

    def differentiate(functions: Functions, x: Vector, row: tuple) -> Traced:
        slot = programs.slot_for(traced_gradient, functions, x)
        if "gradient" not in slot:
            slot["gradient"] = traced_gradient(functions, x, row)
        return slot["gradient"]

    return bind(functions, x0, differentiate=differentiate)


def with_compiled_rule(method: Method, x: Vector) -> Method:
    """`method` on the host. A rule of the user's own is one of their functions."""
    if not isinstance(method.rule, Traced):
        return on_host(method)
    return on_host(method._replace(rule=None))._replace(rule=Call(operator.call, method.rule, example_products(x)))


def with_compiled_manifolds(region: Region, x: Vector) -> Region:
    """Likewise for a region."""
    if not isinstance(region, Riemannian):
        return on_host(region)
    factors = tuple(_CompiledOwn.of(each, part) if isinstance(each, Own) else each for each, part in region.pieces(x))
    return Riemannian(factors, region.spans, fixed=on_host(region.fixed))


@dataclasses.dataclass(frozen=True)
class _CompiledOwn(Own):
    curve: Callable

    @classmethod
    def of(cls, own: Own, x: Vector) -> "_CompiledOwn":
        curve = Call(Own._curve, own, x, x, x)
        return cls(lambda x, v: curve(x, v, v)[0], Call(operator.call, own.projection, x, x), curve)

    def _curve(self, x: Vector, v: Vector, w: Vector) -> tuple[Vector, Vector]:
        return self.curve(x, v, w)
