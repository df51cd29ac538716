"""Residuals r under a loss: f is the sum of c² rho(|r / c|²) / 2, as in `scipy.optimize.least_squares`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Scalar, Vector


class Loss(NamedTuple):
    """Functions of z = |r / c|²."""

    rho: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # rho'
    is_convex: bool = True  # in r


ROBUST = {
    "huber": Loss(
        lambda z: xp.where(z <= 1, z, 2 * xp.sqrt(xp.where(z <= 1, 1, z)) - 1),
        lambda z: xp.rsqrt(xp.maximum(z, 1)),
    ),
    "soft_l1": Loss(
        lambda z: 2 * z / (xp.sqrt(1 + z) + 1),  # 2 (sqrt(1 + z) - 1), without the cancellation
        lambda z: xp.rsqrt(1 + z),
    ),
    "cauchy": Loss(lambda z: xp.log1p(z), lambda z: 1 / (1 + z), is_convex=False),
    "arctan": Loss(lambda z: xp.arctan(z), lambda z: 1 / (1 + z * z), is_convex=False),
}
LOSSES = "linear", *ROBUST


def _total(terms: Iterable[Array]) -> Scalar:
    """Plain sums, since the folded ones of `vectors` are slower to differentiate."""
    return functools.reduce(xp.add, map(xp.sum, terms))


def _squared(r: Array) -> Array:
    return r.real**2 + r.imag**2 if xp.iscomplexobj(r) else r**2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Residuals:
    values: list[Array]  # real or complex
    scale: Scalar | None  # c, for a robust loss
    loss: str = dataclasses.field(metadata={"static": True})

    @property
    def fun(self) -> Scalar:
        if self.scale is None:
            return _total(map(_squared, self.values)) / 2
        return self.scale * (self.scale * _total(map(ROBUST[self.loss].rho, self._squares))) / 2

    @property
    def not_finite(self) -> Count:
        return sum((xp.sum(~xp.isfinite(r), dtype="int32") for r in self.values), xp.int32(0))

    def reweighted(self, change: list[Array]) -> Array:
        """r, or a change of it, times the root of the loss's slope. Then J'r is the gradient of f."""
        if self.scale is None:
            return vectors.flat(change)
        return vectors.flat(vectors.weighted([xp.sqrt(ROBUST[self.loss].slope(z)) for z in self._squares], change))

    def slopes(self, shift: Scalar | float) -> Array:
        """That of a robust loss by each real number in r, once that number alone has been shifted."""
        assert self.scale is not None
        own = vectors.flat(self.values) + shift
        other = vectors.flat([xp.complex(r.imag, r.real) if xp.iscomplexobj(r) else 0 * r for r in self.values])
        return own * ROBUST[self.loss].slope((own / self.scale) ** 2 + (other / self.scale) ** 2)

    @property
    def _squares(self) -> list[Array]:
        assert self.scale is not None
        return list(map(_squared, vectors.scale(1 / self.scale, self.values)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """What an objective knows beyond its value and gradient, if it comes from residuals."""

    residuals: Callable[[Vector], Residuals]
    linearised: Callable[[Vector, Vector], tuple[Residuals, list[Array]]]  # and J times each of a stack of vectors
    second_derivative: Callable[[Vector, Vector], list[Array] | None]  # along a vector, if JAX can take it
    count: int = dataclasses.field(metadata={"static": True})  # of residuals, a complex one being two
    by_columns: bool = dataclasses.field(metadata={"static": True})  # or else J takes a pass for each residual
    has_roots: bool = dataclasses.field(metadata={"static": True})  # or anything else whose slope is infinite at 0
