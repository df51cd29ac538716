"""A user's problem: as given, then traced, then bound to a start as the iteration's objective."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial

from jaxcg._arrays import vectors
from jaxcg._arrays.on_jax.control import vary, varying_axes
from jaxcg._base import checks, internals
from jaxcg._base.types import Scalar, Tree, Vector
from jaxcg._core.constraints import Constraints
from jaxcg._core.method import Options
from jaxcg._core.point import CallCosts, Objective
from jaxcg._core.region import Preconditioner
from jaxcg._core.residuals import Fit, Residuals
from jaxcg._input import arguments, constraints, cost, fixed, objective, residuals, second_order
from jaxcg._input.constraints import Constraint
from jaxcg._input.mended_jacobian import MendedJacobian
from jaxcg._input.objective import Misfit
from jaxcg._input.options import Choices, is_built_in
from jaxcg._input.sigma import Sigma
from jaxcg._input.start import as_given, as_gradient
from jaxcg._input.tracing import Traced, trace
from jaxcg.rules.products import example_products

WITH_GRADIENT = 3  # times the cost of a value alone, as a rule
ROOTS = frozenset(["pow", "sqrt", "rsqrt", "cbrt", "log"])


class Functions(NamedTuple):
    """A problem with no Python left in it. Each takes `(data, x, row)`, and the preconditioner a vector too."""

    outputs: Traced
    value_and_grad: Traced | None  # None where it follows from `outputs`
    data: list  # the numbers and arrays of args
    jac: bool | str | None
    precondition: Traced | None
    with_jacobian: Traced | None  # `outputs` with the user's Jacobian of residuals
    loss: str | None
    constraints: tuple[tuple[Traced, tuple], ...]  # each with its limits and multipliers

    def traced(self, x: Vector, row: tuple = ()) -> "Functions":
        return self

    def reads(self, position: int) -> bool:
        """Whether the objective or a constraint uses that leaf of `(data, x, row)`."""
        return any(each.reads(position) for each in (self.outputs, *(function for function, _ in self.constraints)))


class Problem(NamedTuple):
    fun: Callable
    args: tuple = ()
    jac: Any = None
    has_aux: bool = False
    precondition: Callable | None = None
    precondition_at: Callable | None = None
    traces: tuple = ()  # JAX's own, if the functions are jitted
    misfit: Misfit | None = None  # None for a scalar objective
    constraints: tuple[Constraint, ...] = ()
    multipliers: tuple = ()  # for each of them

    @classmethod
    def of(cls, fun: Callable, args: Any, choices: Choices) -> "Problem":
        jac, precondition = choices.jac, choices.precondition
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {fun!r}")
        if not (jac is None or isinstance(jac, bool) or callable(jac) or (isinstance(jac, str) and jac == "forward")):
            raise ValueError(f'jac must be None, True, "forward" or a function, not {jac!r}')
        if not (precondition is None or callable(precondition)):
            raise TypeError("precondition must be a function, v -> an approximate inverse Hessian times v")
        if not (choices.precondition_at is None or callable(choices.precondition_at)):
            raise TypeError(
                "precondition_at must be a function, (x, v, *args) -> an approximate inverse Hessian times v"
            )
        args = args if isinstance(args, tuple) else (args,)
        arguments.check_numeric(args, "args")
        loss = choices.checked_loss()
        scale = None if loss in (None, "linear") else checks.real("f_scale", choices.f_scale)
        sigma = None if choices.sigma is None else Sigma.of(choices.sigma)
        misfit = None if loss is None else Misfit(loss, scale, sigma)
        if given := constraints.read(choices.constraints):
            constraints.refuse_combinations(choices)
        functions = fun, args, jac, bool(choices.has_aux), precondition, choices.precondition_at
        return cls(*functions, (), misfit, given, constraints.first_multipliers(choices.multipliers, len(given)))

    @property
    def loss(self) -> str | None:
        return None if self.misfit is None else self.misfit.loss

    def with_args(self, more: tuple) -> "Problem":
        return self._replace(args=self.args + more) if more else self

    def with_traces(self, x: Vector, row: tuple = ()) -> "Problem | None":
        """If all the functions are jitted, `jax.jit` decides when they change, and its traces say what they compute."""
        functions = self.fun, self.jac, self.precondition, self.precondition_at
        is_weighted = self.misfit is not None and self.misfit.sigma is not None
        if self.constraints or is_weighted or not all(map(internals.is_jitted, filter(callable, functions))):
            return None
        constants, args = fixed.taken_from(self.args + row)
        whole = x if hasattr(x, "shape") else as_given(x, constants)
        try:
            v = as_gradient(x, constants) if self.precondition or self.precondition_at else None
            pairs = zip(functions, [(whole, *args), (whole, *args), (v,), (whole, v, *args)], strict=True)
            return self._replace(traces=tuple(internals.jaxpr_of(f, *inputs) for f, inputs in pairs if callable(f)))
        except Exception:  # such as pandas objects in args. `traced` deals with them, or gives the error.
            return None

    def traced(self, x: Vector, row: tuple = ()) -> Functions:
        """The functions as they are now. `row` holds any further arguments that differ from run to run."""
        return arguments.first_that_works(lambda args: self._traced(args, x, row), self.args)

    def evaluate(self, x: Vector, row: tuple = ()) -> None:
        """Run the functions one operation at a time."""
        arguments.first_that_works(lambda args: self._value_and_grad(x, args + row), self.args)

    def _outputs(self, x: Vector, args: tuple) -> objective.Outputs:
        return objective.outputs(self.fun, self.jac is True, self.has_aux, vectors.as_arrays(x), args, self.misfit)

    def _with_derivative(self, x: Vector, args: tuple) -> objective.Outputs:
        if not isinstance(self.jac, MendedJacobian):
            return objective.outputs(self.fun, self.jac, self.has_aux, vectors.as_arrays(x), args, self.misfit)
        value, extras = self._outputs(x, args)
        jacobian = self.jac(lambda x: self._outputs(x, args)[1].residuals, vectors.as_arrays(x))
        return value, extras._replace(derivative=jacobian)

    def _value_and_grad(self, x: Vector, args: tuple) -> tuple:
        function, jac = (self._with_derivative, True) if callable(self.jac) else (self._outputs, self.jac)
        return objective.value_and_grad(lambda x: function(x, args), jac, vectors.as_arrays(x))

    def _traced(self, args: tuple, x: Vector, row: tuple) -> Functions:
        data, merge = arguments.split(args)

        def traced(name: str, function: Callable, pure: bool = False) -> Traced:
            return trace(name, lambda data, x, row: function(x, merge(data) + row), data, x, row, pure=pure)

        value, gradient = traced("fun", self._outputs), None
        if callable(self.jac) or value.code.has_rules:
            gradient = traced("jac" if callable(self.jac) else "fun", self._value_and_grad, pure=True)
        jac, with_jacobian = None if callable(self.jac) else self.jac, None
        if self.loss is not None and (callable(self.jac) or self.jac is True):
            with_jacobian = traced("jac", self._with_derivative) if callable(self.jac) else value
        limited = tuple(
            (
                traced(constraints.name_of(k), functools.partial(self._constraint, k), pure=True),
                (each.lower, each.upper, self.multipliers[k]),
            )
            for k, each in enumerate(self.constraints)
        )
        inverse = self._preconditioner(merge, data, x, row)
        functions = Functions(value, gradient, data, jac, inverse, with_jacobian, self.loss, limited)
        if self.loss is not None and with_jacobian is None and value.code.has_rules:
            # The Jacobian is taken of `outputs`, whose code hides the numbers in its custom derivatives.
            return functions._replace(outputs=value.known_with(traced_gradient(functions, x, row)))
        return functions

    def _constraint(self, position: int, x: Vector, args: tuple) -> jax.Array:
        (constants, args), name = fixed.taken_from(args), constraints.name_of(position)
        output = constraints.called(
            self.constraints[position].fun, as_given(vectors.as_arrays(x), constants), args, name
        )
        return constraints.checked_values(output, x, name)

    def _preconditioner(self, merge: Callable, data: list, x: Vector, row: tuple) -> Traced | None:
        if self.precondition is None and self.precondition_at is None:
            return None
        name = "precondition" if self.precondition_at is None else "precondition_at"

        def apply(data: list, x: Vector, row: tuple, v: Vector) -> Vector:
            (x, v), args = vectors.as_arrays((x, v)), merge(data) + row
            given = as_gradient(v, fixed.taken_from(args)[0])
            if self.precondition is not None:
                return objective.shaped_like(self.precondition(given), v, name)
            assert self.precondition_at is not None
            return objective.shaped_like(objective.called(self.precondition_at, x, args, given), v, name)

        return trace(name, apply, data, x, row, x)


def needs_completion(problem: Problem | Functions, options: Options) -> bool:
    """Whether `covariance.completed` adds anything to its result."""
    return problem.loss is not None or options.covariance is not None


def traced_rule(rule: Any, x: Vector) -> Any:
    """A user's own rule as it is now."""
    return rule if is_built_in(rule) else trace(f"beta={rule.name}", rule, example_products(x))


def traced_gradient(functions: Functions, x: Vector, row: tuple = ()) -> Traced:
    """The value and the gradient, where they follow from `outputs`. It holds code alone, and takes that as its data."""
    given = functions.outputs, functions.data
    return trace("fun", functools.partial(_differentiated, functions.jac), given, x, row, pure=True)


def bind(
    problem: Problem | Functions, x0: Vector, row: tuple = (), differentiate: Callable = traced_gradient
) -> tuple[Objective, Preconditioner | None, Vector]:
    """The objective, the preconditioner, and the start in the type that the iterates will have."""
    x0 = vectors.as_arrays(x0)
    outputs, both, data, _, inverse, with_jacobian, _, limited = functions = problem.traced(x0, row)
    if axes := varying_axes((outputs, both, data, row, limited)) - varying_axes(x0):
        return bind(problem, vary(x0, axes), row)  # or shard_map would add up the devices' gradients
    value = Partial(_value, outputs, data, row)
    if varying_axes(x0) and not varying_axes(value(x0)):
        raise ValueError(
            "Inside shard_map each device must solve a problem of its own, but fun has one value for all of them. "
            "To spread one problem over devices, leave shard_map out and pass a sharded x0."
        )
    precondition = None if inverse is None else Partial(_call, inverse, data, row)
    fit = _fit(outputs, with_jacobian, data, row, x0)
    rows = _constraints(limited, data, row, x0) if limited else None
    if both is None:
        both, data = differentiate(functions, x0, row), (outputs, data)  # type: ignore[assignment]
    more = sum(cost.of(function.code.jaxpr) for function, _ in limited)
    costs = CallCosts(cost.of(outputs.code.jaxpr) + more, cost.of(both.code.jaxpr) + WITH_GRADIENT * more)
    gradient = Partial(_call, both, data, row)
    codes = both.code, *(function.code for function, _ in limited)
    second = None if rows is None else second_order.if_it_pays(gradient, rows, x0, codes)
    return Objective(value, gradient, costs, fit, rows, second), precondition, x0


def _constraints(limited: tuple, data: list, row: tuple, x: Vector) -> Constraints:
    functions: list[Callable] = [Partial(_raveled, function, data, row) for function, _ in limited]
    shapes = [function.code.jaxpr.outvars[0].aval.shape for function, _ in limited]
    rows = constraints.joined(shapes, [limits for _, limits in limited], vectors.scalar_type(x))
    return constraints.Differentiable(*rows, functions)


def _raveled(function: Traced, data: list, row: tuple, x: Vector) -> jax.Array:
    return function(data, x, row).ravel()


def _fit(outputs: Traced, with_jacobian: Traced | None, data: list, row: tuple, x: Vector) -> Fit | None:
    shapes = outputs.outputs.unflatten([each.aval for each in outputs.code.jaxpr.outvars])[1].residuals
    if shapes is None:
        return None
    function, count = Partial(_residuals, outputs, data, row), vectors.real_size(shapes.values)
    if with_jacobian is not None:
        linearised, by_columns = Partial(_products, with_jacobian, data, row), True
    else:
        linearised = Partial(residuals.linearised, function)
        by_columns = not outputs.code.has_rules or residuals.has_forward_mode(function, x)
    has_roots = any(each.primitive.name in ROOTS for each in internals.equations(outputs.code.jaxpr))
    return Fit(function, linearised, Partial(residuals.second_derivative, linearised), count, by_columns, has_roots)


def _residuals(outputs: Traced, data: list, row: tuple, x: Vector) -> Residuals:
    return outputs(data, x, row)[1].residuals


def _products(with_jacobian: Traced, data: list, row: tuple, x: Vector, directions: Vector) -> residuals.Linearised:
    _, jacobian, r = with_jacobian(data, x, row)[1]
    return residuals.products(r, jacobian, directions)


def _call(function: Traced, data: Tree, row: tuple, x: Vector, *more: Vector) -> Tree:
    return function(data, x, row, *more)


def _value(outputs: Traced, data: list, row: tuple, x: Vector) -> Scalar:
    return outputs(data, x, row)[0]


def _differentiated(jac: Any, given: tuple[Traced, list], x: Vector, row: tuple) -> tuple:
    outputs, data = given
    return objective.value_and_grad(lambda x: outputs(data, x, row), jac, x)
