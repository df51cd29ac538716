"""Why a solve ended, as a code and in words, with advice that fits the case."""

import enum
import functools
import operator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcg._base.printing import names
from jaxcg._base.types import Tree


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
