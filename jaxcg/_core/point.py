"""A point at which the objective has been evaluated."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar, Tree, Vector
from jaxcg._core.constraints import Constraints
from jaxcg._core.residuals import Fit


class CallCosts(NamedTuple):
    """Of a call, in about nanoseconds. The defaults suit a function in Python, which cannot be looked into."""

    value: float = 25_000
    both: float = 100_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """Functions of x. What they close over are leaves of this pytree, where JAX can differentiate them."""

    value: Callable[[Vector], Scalar]
    value_and_grad: Callable[[Vector], tuple[Scalar, Vector, Tree]]  # the value, the direction of steepest ascent, aux
    costs: CallCosts = dataclasses.field(metadata={"static": True})
    fit: Fit | None = None
    constraints: Constraints | None = None
    # From x and y to f, its gradient, c, J' and the Hessian of f + y·c, all flat. None where they do not pay.
    second_order: Callable[[Vector, Array], tuple] | None = None


class Point(NamedTuple):
    """The objective's outputs at x, and the sums over the gradient that each trial needs."""

    x: Vector
    fun: Scalar
    jac: Vector
    aux: Tree
    slope: Scalar  # along the path that led here
    one_norm: Scalar  # the sum of |g_i|
    sensitivity: Scalar  # the sum of |g_i x_i|
    ambient: Vector = None  # on a manifold, the whole gradient; `jac` is then the Riemannian one

    @classmethod
    def at(cls, x: Vector, fun: Scalar, jac: Vector, aux: Tree = None, along: Vector = None) -> "Point":
        sensitivity = vectors.entrywise(lambda g, x: abs(g) * abs(x), jac, x)
        slope = vectors.times(jac, vectors.zeros_like(jac) if along is None else along)
        return cls(x, fun, jac, aux, *vectors.sums(slope, vectors.entrywise(abs, jac), sensitivity))

    @property
    def gradient(self) -> Vector:
        """As `jax.grad` gives it."""
        return vectors.conj(self.jac if self.ambient is None else self.ambient)

    @property
    def size(self) -> Scalar:
        """Of f, for its rounding near a minimum. On a manifold the sensitivity does not vanish there."""
        return abs(self.fun) if self.ambient is None else abs(self.fun) + self.sensitivity

    @property
    def is_finite(self) -> Flag:
        # 0 times an infinite x is NaN, so the sensitivity sees x too. It may itself overflow to no harm.
        return xp.isfinite(self.fun) & xp.isfinite(self.one_norm) & ~xp.isnan(self.sensitivity)
