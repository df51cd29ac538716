"""Users' constraints, ours or SciPy's, checked and put into one form."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcg._arrays import vectors, xp
from jaxcg._base import checks
from jaxcg._base.types import Tree, Vector
from jaxcg._core.constraints import Constraints
from jaxcg._input.options import Choices

MAXITER = 100_000  # for all the inner solves, of which there are some ten


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x, *args) <= upper`, entry by entry. Equal limits make an equality.

    Attributes:
        fun: A function that returns a real scalar or array, written with `jax.numpy`. It gets the objective's `args`.
        lower: A scalar or an array that broadcasts to the shape of `fun`. None leaves that side open.
        upper: Likewise.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> budget = jaxcg.Constraint(jnp.sum, 1, 1)
        >>> result = jaxcg.minimize(lambda x: x[0] ** 2 + 3 * x[1] ** 2, [0, 0], constraints=budget)
        >>> print(f"{result.x[0]:.2f} {result.x[1]:.2f} {result.multipliers[0]:.2f}")
        0.75 0.25 1.50
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = None
    upper: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Differentiable(Constraints):
    """Constraints that JAX can trace."""

    functions: list[Callable[[Vector], Array]]  # each gives a piece of the row

    def values(self, x: Vector) -> Array:
        return jnp.concatenate([function(x) for function in self.functions])

    def linearised(self, x: Vector, binds: Array | None = None) -> tuple[Array, Callable[[Array], Vector]]:
        values, pullbacks = zip(*(jax.vjp(function, x) for function in self.functions), strict=True)

        def transposed(weights: Array) -> Vector:
            total, used = vectors.zeros_like(x), self.pieces(weights != 0 if binds is None else binds)
            for pullback, piece, is_used in zip(pullbacks, self.pieces(weights), used, strict=True):
                # One that does not bind may have no slope here, as a norm has none at 0.
                later = vectors.add_scaled(total, 1, vectors.conj(pullback(piece.ravel())[0]))
                total = xp.select(vectors.any_of(is_used), later, total)
            return total

        return jnp.concatenate(values), transposed


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """And with the constraints in a list, since an iterator can be read only once."""
    if options.get("constraints") is None:
        return options
    given = listed(options["constraints"])
    return ({"maxiter": MAXITER} if given else {}) | options | {"constraints": given}


def listed(given: Any) -> list:
    if isinstance(given, Iterable) and not isinstance(given, Mapping | str):
        return list(given)
    return [] if given is None else [given]


def name_of(position: int) -> str:
    return f"constraints[{position}]"


def read(given: Any) -> tuple[Constraint, ...]:
    """Each as a Constraint whose limits are arrays."""
    return tuple(_checked(_converted(each, name_of(k)), name_of(k)) for k, each in enumerate(listed(given)))


def first_multipliers(given: Any, count: int) -> tuple:
    """An array or None for each of so many constraints."""
    if given is None:
        return (None,) * count
    if not count:
        raise ValueError("multipliers are those of constraints, but there are none")
    pieces = list(given) if isinstance(given, list | tuple) else [given]
    if len(pieces) != count:
        raise ValueError(
            f"multipliers must be a list with an array for each of {count} constraints, as result.multipliers is, "
            f"but has {len(pieces)}"
        )
    arrays = tuple(_numbers(piece, 0, f"The multipliers of {name_of(k)}") for k, piece in enumerate(pieces))
    for k, array in enumerate(arrays):
        if not (checks.is_traced(array) or np.isfinite(array).all()):
            raise ValueError(f"The multipliers of {name_of(k)} must be finite")
    return arrays


def refuse_combinations(choices: Choices) -> None:
    refused = {
        "manifold": (choices.manifold is not None, "Write the manifold as a constraint too."),
        "covariance": (choices.covariance, "Eliminate an unknown for each equality, and use bounds for the rest."),
        "history": (choices.history, "Record the iterates with a callback."),
        "rtol": (checks.is_traced(choices.rtol) or choices.rtol != 0, "Use gtol, or neither."),
        "xtol": (choices.xtol is not None, "Use gtol or ftol, or none of them."),
    }
    for name, (given, advice) in refused.items():
        if given:
            raise ValueError(f"{name} cannot be combined with constraints. {advice}")


def _converted(given: Any, name: str) -> Constraint:
    """SciPy's classes are known by their attributes, which spares importing it. Its constraints do not get `args`."""
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f'{name} needs a "type" of "eq" or "ineq", not {given.get("type")!r}')
        return Constraint(_own_args(given.get("fun"), given.get("args", ())), 0, 0 if kind == "eq" else None)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            f"{name} must be a jaxcg.Constraint(fun, lower, upper), or SciPy's LinearConstraint, NonlinearConstraint "
            f"or dict, not {given!r}"
        )
    if np.any(given.keep_feasible & np.not_equal(given.lb, given.ub)):  # SciPy too ignores it for an equality
        raise ValueError(
            f"{name} has keep_feasible=True, but the iterates meet constraints only at the end. They do keep to bounds."
        )
    fun = _linear(given.A, name) if hasattr(given, "A") else _own_args(given.fun, ())
    return Constraint(fun, *(np.squeeze(side) if np.size(side) == 1 else side for side in (given.lb, given.ub)))


def _own_args(fun: Any, args: tuple) -> Any:
    return (lambda x, *_: fun(x, *args)) if callable(fun) else fun


def _linear(matrix: Any, name: str) -> Callable:
    def product(x: Vector, *_: Any) -> Any:
        row = x.ravel() if hasattr(x, "ravel") else ravel_pytree(x)[0]
        if matrix.shape[1] != row.size:
            raise ValueError(f"{name} has a matrix of {matrix.shape[1]} columns, but there are {row.size} unknowns")
        if isinstance(row, np.ndarray):
            return matrix @ row
        if not hasattr(matrix, "tocoo"):
            return xp.matvec(jnp.asarray(np.asarray(matrix), row.dtype), row)
        entries = matrix.tocoo()
        return jax.ops.segment_sum(
            jnp.asarray(entries.data, row.dtype) * row[entries.col], entries.row, matrix.shape[0]
        )

    return product


def _checked(constraint: Constraint, name: str) -> Constraint:
    if not callable(constraint.fun):
        raise TypeError(f"{name} needs a function as fun, not {constraint.fun!r}")
    if constraint.lower is None and constraint.upper is None:
        raise ValueError(
            f"{name} has no limit. Give lower, upper or both; for fun(x) = 0, write Constraint(fun, 0, 0)."
        )
    limits = f"The limits of {name}"
    lower, upper = _numbers(constraint.lower, -np.inf, limits), _numbers(constraint.upper, np.inf, limits)
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(f"{name} has limits of different shapes, {lower.shape} and {upper.shape}") from None
    if not checks.is_traced((lower, upper)) and not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"{name} leaves no room: it needs lower <= upper everywhere, and no NaN")
    return Constraint(constraint.fun, lower, upper)


def _numbers(limit: Any, default: float, name: str) -> Any:
    if limit is None or isinstance(limit, list | tuple):
        limit = jax.tree.map(lambda entry: default if entry is None else entry, limit, is_leaf=lambda e: e is None)
    if checks.is_traced(limit):
        return jnp.asarray(limit)
    array = np.asarray(jax.device_get(limit))
    if array.dtype.kind not in "biufV":
        raise TypeError(f"{name} must be real numbers, not {limit!r}")
    return array.astype(float)


def called(fun: Callable, x: Tree, args: tuple, name: str) -> Any:
    try:
        return fun(x, *args)
    except Exception as error:
        if not (args and _works(fun, x)):
            raise
        raise TypeError(
            f"{name} works on x alone, but constraints receive args as fun does. Write it as lambda x, *args: ..."
        ) from error


def _works(fun: Callable, x: Tree) -> bool:
    try:
        fun(x)
    except Exception:
        return False
    return True


def checked_values(output: Any, x: Vector, name: str) -> Array:
    try:
        values = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return a scalar or an array, not {type(output).__name__}. Give each part a Constraint."
        ) from None
    if not jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError(
            f"{name} must return real numbers, not {values.dtype}. Leave any comparison to lower and upper, "
            "and split a complex value into its two parts."
        )
    return values.astype(vectors.scalar_type(x))


def joined(shapes: list[tuple], limits: list[tuple], dtype: Any) -> tuple[Array, Array, Array, tuple]:
    """The fields of `Constraints`, from the shape of each constraint's values, and its limits and multipliers."""

    def row(side: int) -> Array:
        pieces = []
        for k, (shape, pair) in enumerate(zip(shapes, limits, strict=True)):
            limit = xp.asarray(pair[side], dtype)
            try:
                pieces.append(xp.broadcast_to(limit.reshape(()) if limit.size == 1 else limit, shape).ravel())
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name_of(k)} returns shape {shape}, but has a limit of shape {limit.shape}"
                ) from None
        return xp.concatenate(pieces)

    if not sum(map(math.prod, shapes)):
        raise ValueError("The constraints return only empty arrays. Leave them out.")
    lower, upper = row(0), row(1)
    y = xp.concatenate([_first_y(*each, dtype) for each in zip(itertools.count(), shapes, (own[2] for own in limits))])
    has_limit = xp.isfinite(y) & xp.isfinite(xp.where(y > 0, upper, lower))
    return lower, upper, xp.where(has_limit, y, 0), tuple(shapes)


def _first_y(position: int, shape: tuple, multipliers: Any, dtype: Any) -> Array:
    if multipliers is None:
        return xp.zeros((math.prod(shape),), dtype)
    if multipliers.shape != shape and not multipliers.size == math.prod(shape) == 1:
        raise ValueError(
            f"{name_of(position)} returns shape {shape}, but its multipliers have shape {multipliers.shape}"
        )
    return -xp.asarray(multipliers, dtype).ravel()
