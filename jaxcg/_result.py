"""What a solve returns. Pickles look for `Status` here too."""

import dataclasses
import operator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcg._base import devices
from jaxcg._base.checks import is_traced
from jaxcg._base.printing import names, with_errors
from jaxcg._base.types import Count, Scalar, Tree, Vector
from jaxcg._status import Findings, Status, explained

T = TypeVar("T", bound=type)


class History(NamedTuple):
    """Entry k of each array describes iterate k. There are `maxiter + 1` entries, NaN beyond `nit`."""

    fun: Array
    grad_norm: Array
    step: Array  # the step that led here
    beta: Array  # the beta of the direction that leaves from here
    nfev: Array
    njev: Array


class Iterate(NamedTuple):
    """What a callback receives. The fields are as in `Result`."""

    x: Vector
    fun: Scalar
    jac: Vector
    grad_norm: Scalar
    nit: Count


def findings(result: "Result") -> Findings:
    """Of a batch, only those that hold for all its runs."""
    is_float64 = all(jax.dtypes.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(result.jac))
    shared = Findings(
        is_float64,
        not_finite=int(np.sum(_field(result, "_not_finite"))),
        rounds_products=not is_float64 and devices.rounds_products(result.fun),
        nan_derivative=_nan_derivative(result),
    )
    if np.ndim(result.status):
        return shared
    kind, directions = jax.dtypes.finfo(result.fun.dtype), int(_field(result, "undetermined"))
    return shared._replace(
        noise=float(_field(result, "_noise")),
        underflows=abs(float(result.fun)) < float(kind.tiny / kind.eps),
        undetermined=directions,
        unknowns=jax.device_get(vars(result)["_undetermined_unknowns"]) if directions else None,
    )


def _nan_derivative(result: "Result") -> str:
    """Its name, in the first run that met one."""
    rows = np.asarray(vars(result)["_nan_row"] if vars(result).get("_nan_row") is not None else -1)
    for run in map(tuple, np.argwhere(rows >= 0)[:1]):
        columns = jax.tree.map(operator.itemgetter(run), jax.device_get(vars(result)["_nan_columns"]))
        return f"residual {rows[run]} by {names(columns)}"
    return ""


def _field(result: "Result", name: str) -> np.ndarray:
    """Or 0, if this result has no such thing."""
    return np.asarray(0 if vars(result).get(name) is None else vars(result)[name])


def as_pytree(cls: T) -> T:
    """Register a result. Programs list its dataclass fields, so later additions are init-only variables instead."""
    fields = list(cls.__dataclass_fields__)  # type: ignore[attr-defined]
    keys, children = list(map(jax.tree_util.GetAttrKey, fields)), operator.attrgetter(*fields)
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda result: (list(zip(keys, children(result), strict=True)), None),
        lambda _, values: cls(*values),
        lambda result: (children(result), None),
    )
    return cls


_INIT_ONLY = (
    "_noise",
    "covariance",
    "stderr",
    "_not_finite",
    "multipliers",
    "violation",
    "undetermined",
    "_undetermined_unknowns",
    "dof",
    "_deviation",
    "_unfixed",
    "_at_bound",
    "_nan_row",
    "_nan_columns",
)
MASKS = "_undetermined_unknowns", "_unfixed", "_at_bound", "_nan_columns"  # which are shaped like `jac`


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve, as a pytree.

    Attributes:
        x: The final point, shaped like the start.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        grad_norm: The norm that the stopping test saw: that of the projected gradient if there are bounds, of
            the Riemannian one on a manifold, and of the Lagrangian's under constraints.
        nit: The number of iterations.
        nfev: The number of values computed.
        njev: The number of gradients computed.
        status: A value of `Status`.
        success: Whether `status` is `CONVERGED`, `SMALL_DECREASE` or `SMALL_STEP`.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: A `History`, with `history=True`.
        covariance: With `covariance=True`, a matrix in the order of `jax.flatten_util.ravel_pytree(x)`. It is
            s^2 (J'J)^-1 for residuals, or a sandwich estimate under a robust loss, and otherwise the inverse Hessian.
            After a failed solve it is NaN.
        stderr: The roots of its diagonal, shaped like `x`. An unknown that is fixed or held by a bound has 0, and one
            that the data do not determine has inf.
        multipliers: With constraints, a list with an array for each: the derivative of `fun` by the limit that binds,
            or 0 where none does.
        violation: With constraints, the most by which any of them is missed, in its own units.
        undetermined: The number of directions in which the convergence check found no curvature, as on a plateau or
            where the data fix only a product of unknowns. It is 0 at a strict minimum, and a lower bound with many
            unknowns. Those that are fixed or held by a bound do not count. With `gtol` no check runs, and it is None.
        dof: With residuals and `covariance=True`, the degrees of freedom: the number of residuals less that of the free
            unknowns. A masked residual does not count. The reduced chi-square is `2 * fun / dof`.
    """

    x: Vector
    fun: Array
    jac: Vector
    grad_norm: Array
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    success: Array
    aux: Tree
    history: History | None
    _noise: dataclasses.InitVar[Array | None] = None
    if TYPE_CHECKING:  # which would not take an init-only variable for an attribute
        covariance: Array | None = None
        stderr: Vector = None
    else:
        covariance: dataclasses.InitVar[Array | None] = None
        stderr: dataclasses.InitVar[Vector] = None
    _not_finite: dataclasses.InitVar[Array | None] = None  # the number of such residuals
    if TYPE_CHECKING:
        multipliers: list[Array] | None = None
        violation: Array | None = None
        undetermined: Array | None = None
    else:
        multipliers: dataclasses.InitVar[list[Array] | None] = None
        violation: dataclasses.InitVar[Array | None] = None
        undetermined: dataclasses.InitVar[Array | None] = None
    _undetermined_unknowns: dataclasses.InitVar[Tree] = None  # for the message
    if TYPE_CHECKING:
        dof: Array | None = None
    else:
        dof: dataclasses.InitVar[Array | None] = None
    _deviation: dataclasses.InitVar[Array | None] = None  # s, by which the errors are scaled
    _unfixed: dataclasses.InitVar[Tree] = None
    _at_bound: dataclasses.InitVar[Tree] = None
    _nan_row: dataclasses.InitVar[Array | None] = None  # of the Jacobian, or -1
    _nan_columns: dataclasses.InitVar[Tree] = None

    def __post_init__(self, *values: Tree) -> None:  # type: ignore[override]
        vars(self).update(zip(_INIT_ONLY, values, strict=True))

    @property
    def message(self) -> str:
        """The status in words. For a batch, a line for each status with its number of runs."""
        status, found = np.asarray(self.status), findings(self)
        if status.ndim == 0:
            return explained(Status(int(status)), found)
        codes, counts = np.unique(status, return_counts=True)
        lines = [
            f"{n} of {status.size}: {explained(Status(code), found)}" for code, n in zip(codes, counts, strict=True)
        ]
        if level := np.count_nonzero(_field(self, "undetermined") * (status == Status.CONVERGED)):
            lines.append(f"In {level} of those that converged some unknowns are undetermined, as on a plateau.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        present = [name for name in ("stderr", "dof", "multipliers", "violation") if vars(self).get(name) is not None]
        fields = "success", "fun", "x", *present, "grad_norm", "nit", "nfev", "njev"
        shown = {name: getattr(self, name) for name in fields}
        if isinstance(self.status, Array | np.ndarray) and not is_traced(self) and _is_local(self):
            shown = {"message": self.message} | {name: jax.device_get(value) for name, value in shown.items()}
            if "stderr" in shown and self.status.ndim == 0:
                masks = jax.device_get((vars(self).get("_unfixed"), vars(self).get("_at_bound")))
                shown["x"] = with_errors(shown["x"], shown.pop("stderr"), *masks)
                if (dof := shown.get("dof", 0)) > 0:
                    shown["dof"] = f"{dof}, for a reduced chi-square of {2 * float(shown['fun']) / dof:.4g}"
        with np.printoptions(threshold=12, precision=8):
            lines = [f"{name:>11}: " + str(value).replace("\n", "\n" + " " * 13) for name, value in shown.items()]
        return "\n".join([type(self).__name__, *lines])


def _is_local(tree: Tree) -> bool:
    return all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))
