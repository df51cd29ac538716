"""Constraints in plain Python, with their Jacobians or with finite differences."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcg._input import constraints
from jaxcg._input.constraints import Constraint, name_of
from jaxcg._scipy.differences import HostObjective


@dataclasses.dataclass
class HostConstraint:
    name: str
    constraint: Constraint
    jac: Callable | None  # of x alone
    differences: HostObjective  # of the weighted sum of the entries, with steps of its own
    multipliers: np.ndarray | None

    @classmethod
    def all_of(cls, given: list, objective: HostObjective, multipliers: Any) -> list["HostConstraint"]:
        parts = zip(given, constraints.read(given), constraints.first_multipliers(multipliers, len(given)), strict=True)
        return [
            cls(name_of(k), read, _jacobian(each), dataclasses.replace(objective, jac=None, mapper=map), first)
            for k, (each, read, first) in enumerate(parts)
        ]

    def values(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self.constraint.fun(x.copy(), *self.differences.args))
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{self.name} must return real numbers, not {values.dtype}")
        if values.dtype.kind == "f":
            self.differences.eps = max(self.differences.eps, float(np.finfo(values.dtype).eps))
        return values.astype(float)

    def transposed(self, x: np.ndarray, c: np.ndarray, weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The gradient of weights·c. Differences take their steps from the size of a value, so it gets its `terms`."""
        if not weights.any():
            return np.zeros_like(x)
        if self.jac is None:
            size = abs(weights) @ np.where(weights != 0, terms + abs(c), 0)
            self.differences.fun = functools.partial(_weighted, self.constraint.fun, c, weights, size)
            return self.differences.gradient(x, size)
        matrix = self.jac(x.copy())
        matrix = matrix if hasattr(matrix, "matvec") or hasattr(matrix, "tocoo") else np.atleast_2d(np.asarray(matrix))
        if matrix.shape != (len(c), len(x)):
            raise ValueError(f"The jac of {self.name} must return shape {len(c), len(x)}, but returned {matrix.shape}")
        return np.ravel(matrix.T @ weights)


def _weighted(fun: Callable, c: np.ndarray, weights: np.ndarray, size: float, x: np.ndarray, *args: Any) -> float:
    used = weights != 0
    return size + weights[used] @ (np.ravel(np.asarray(fun(x, *args), float))[used] - c[used])


def has_jacobian(given: Any) -> bool:
    return _jacobian(given) is not None


def _jacobian(given: Any) -> Callable | None:
    if isinstance(given, Mapping):
        jac = given.get("jac")
        return (lambda x: jac(x, *given.get("args", ()))) if callable(jac) else None
    if hasattr(given, "A"):
        return lambda x: given.A
    return given.jac if callable(getattr(given, "jac", None)) else None
