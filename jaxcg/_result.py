"""What a solve returns."""

import dataclasses
import enum
import functools
import operator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcg._base import devices
from jaxcg._base.checks import is_traced
from jaxcg._base.printing import names, with_errors
from jaxcg._base.types import Count, Scalar, Tree, Vector

T = TypeVar("T", bound=type)


class Status(enum.IntEnum):
    """Why a solve ended. Compare it with `result.status`, which is an integer array."""

    RUNNING = -1
    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    PRECISION_LIMIT = 3
    LINE_SEARCH_FAILED = 4
    NOT_FINITE = 5
    UNBOUNDED = 6
    STOPPED_BY_CALLBACK = 7
    SMALL_DECREASE = 8
    SMALL_STEP = 9
    INFEASIBLE = 10

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


SUCCESSES = Status.CONVERGED, Status.SMALL_DECREASE, Status.SMALL_STEP


def is_success(status: Array) -> Array:
    return functools.reduce(operator.or_, (status == int(each) for each in SUCCESSES))


_MESSAGES = {
    Status.RUNNING: "Not finished: take more steps.",
    Status.CONVERGED: "Converged.",
    Status.MAX_ITERATIONS: "Reached the iteration limit. Raise maxiter, or try a better start or a preconditioner.",
    Status.MAX_EVALUATIONS: "Reached the evaluation limit. Raise max_evals, or try a better start or a preconditioner.",
    Status.PRECISION_LIMIT: (
        "Rounding errors stopped the solve early. Use float64, loosen any gtol, "
        "or choose unknowns that depend less on each other, for example by centring the data."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed. Check that the gradient is right, that the function is smooth here, "
        "and that any preconditioner is positive definite. If the function has errors of its own, give them as noise=."
    ),
    Status.NOT_FINITE: (
        "The value or the gradient is not finite at x or just downhill of it. "
        "Check the start and the function's domain, or give bounds."
    ),
    Status.UNBOUNDED: "The function seems unbounded below. Check its sign, or give bounds.",
    Status.STOPPED_BY_CALLBACK: "Stopped by the callback.",
    Status.SMALL_DECREASE: "Two iterations in a row lowered the value by no more than ftol allows.",
    Status.SMALL_STEP: "Two iterations in a row moved x by no more than xtol allows.",
    Status.INFEASIBLE: (
        "No point nearby meets the constraints, and x misses them least. "
        "Check that they agree with each other and with the bounds, or try another start."
    ),
}
_AFTER_ROUNDING = Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED
_ROUNDED_PRODUCTS = (
    "On this device a product of float32 matrices may keep only three digits. If the function has one, "
    'first try jax.config.update("jax_default_matmul_precision", "highest").'
)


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


class Findings(NamedTuple):
    """What a message can add to a status."""

    is_float64: bool
    noise: float = 0  # the error in f that the convergence check met
    not_finite: int = 0  # residuals
    underflows: bool = False
    undetermined: int = 0
    unknowns: Tree = None  # a mask of those that are
    rounds_products: bool = False  # as an accelerator does in float32, unless it is told otherwise
    nan_derivative: str = ""  # which one

    @classmethod
    def of(cls, result: "Result") -> "Findings":
        """Of a batch, only those that hold for all its runs."""
        is_float64 = all(jax.dtypes.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(result.jac))
        shared = cls(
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


def explained(status: Status, found: Findings) -> str:
    """The status in words, with advice that fits the case."""
    if found.rounds_products and status in _AFTER_ROUNDING:
        return f"{_advice(status, found)} {_ROUNDED_PRODUCTS}"
    return _advice(status, found)


def _advice(status: Status, found: Findings) -> str:
    if status == Status.CONVERGED and found.undetermined:
        return _undetermined(found)
    if status == Status.NOT_FINITE and found.not_finite:
        subject = "1 residual is" if found.not_finite == 1 else f"{found.not_finite} residuals are"
        return f"{subject} not finite. Look for NaN or inf in the data, and check that the model is defined at x."
    if status == Status.NOT_FINITE and found.nan_derivative:
        return (
            f"The derivative of {found.nan_derivative} is NaN at or near x. A datum of 0 under a power, a root or a "
            "logarithm gives autodiff 0 times inf: replace it by a tiny number, such as 1e-30."
        )
    if status not in (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT):
        return status.message
    message = status.message.replace("Use float64, loosen", "Loosen") if found.is_float64 else status.message
    if status == Status.PRECISION_LIMIT and found.underflows:
        return f"{message} The value may have underflowed: if so, choose units in which the data are nearer to 1."
    if not 0 < found.noise < np.inf:
        return message
    size = format(float(f"{found.noise:.1g}"), "g")
    return f"{message} Values and slopes disagree here by about {size}, which suggests noise={size} or more."


def _undetermined(found: Findings) -> str:
    directions = "1 direction" if found.undetermined == 1 else f"{found.undetermined:,} directions"
    listed = names(found.unknowns)
    return (
        f"Converged, but the function has no curvature along {directions}, "
        f"which leaves {listed or 'some unknowns'} undetermined. "
        "Unless the model has such freedom, x lies on a plateau: try another start."
    )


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
        status, found = np.asarray(self.status), Findings.of(self)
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
