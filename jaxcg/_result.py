"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._checks import is_traced
from jaxcg._tree import Tree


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

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "Not finished: take more steps.",
    Status.CONVERGED: "Converged.",
    Status.MAX_ITERATIONS: "Reached the iteration limit. Raise maxiter, or try memory=11 or a preconditioner.",
    Status.MAX_EVALUATIONS: "Reached the evaluation limit. Raise max_evals, or try memory=11 or a preconditioner.",
    Status.PRECISION_LIMIT: (
        "Reached the limit of precision before the tolerance. Loosen gtol, rescale the unknowns, or use float64."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed. Check that the gradient is right, that the function is smooth here, "
        "and that any preconditioner is positive definite."
    ),
    Status.NOT_FINITE: (
        "The value or the gradient is not finite at x or just downhill of it. "
        "Check the start and the function's domain, or give bounds."
    ),
    Status.UNBOUNDED: "The function seems unbounded below. Check its sign, or give bounds.",
    Status.STOPPED_BY_CALLBACK: "Stopped by the callback.",
}


class History(NamedTuple):
    """Entry k of each array describes iterate k. There are `maxiter + 1` entries, NaN beyond `nit`."""

    fun: Array
    grad_norm: Array
    step: Array  # the step that led here
    beta: Array  # the beta of the direction that leaves from here
    nfev: Array
    njev: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve, as a pytree.

    Attributes:
        x: The final point, shaped like the start.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        grad_norm: The norm that the stopping test saw: that of the projected gradient if there are bounds.
        nit: The number of iterations.
        nfev: The number of values computed.
        njev: The number of gradients computed.
        status: A value of `Status`.
        success: Whether `status` is `Status.CONVERGED`.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: A `History`, with `history=True`.
    """

    x: Tree
    fun: Array
    jac: Tree
    grad_norm: Array
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    success: Array
    aux: Any
    history: History | None

    @property
    def message(self) -> str:
        """The status in words. For a batch, a line for each status with its number of runs."""
        if np.ndim(self.status) == 0:
            return Status(int(self.status)).message
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return "\n".join(
            f"{n} of {counts.sum()}: {Status(code).message}" for code, n in zip(codes, counts, strict=True)
        )

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in ("success", "fun", "x", "grad_norm", "nit", "nfev", "njev")}
        if isinstance(self.status, Array | np.ndarray) and not is_traced(self) and _is_local(self):
            shown = {"message": self.message} | {name: jax.device_get(value) for name, value in shown.items()}
        with np.printoptions(threshold=12, precision=8):
            lines = [f"{name:>11}: " + str(value).replace("\n", "\n" + " " * 13) for name, value in shown.items()]
        return "\n".join([type(self).__name__, *lines])


def _is_local(tree: Tree) -> bool:
    return all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))
