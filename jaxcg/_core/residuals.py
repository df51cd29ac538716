"""Residuals r under a loss: f is the sum of c² rho(|r / c|²) / 2, as in `scipy.optimize.least_squares`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.types import Count, Scalar, Vector

LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2 (sqrt(1 + z) - 1), without the cancellation
    "cauchy": jnp.log1p,
}


def _total(terms: Iterable[Array]) -> Scalar:
    """Plain sums, since the folded ones of `vectors` are slower to differentiate."""
    return functools.reduce(jnp.add, map(jnp.sum, terms))


def _squared(r: Array) -> Array:
    return r.real**2 + r.imag**2 if jnp.iscomplexobj(r) else r**2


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
        return self.scale * (self.scale * _total(map(LOSSES[self.loss], self._squares))) / 2

    @property
    def not_finite(self) -> Count:
        return sum((jnp.sum(~jnp.isfinite(r), dtype="int32") for r in self.values), jnp.int32(0))

    def reweighted(self, change: list[Array]) -> Array:
        """r, or a change of it, times the root of the loss's slope. Then J'r is the gradient of f."""
        if self.scale is None:
            return vectors.flat(change)
        return vectors.flat(vectors.weighted([jnp.sqrt(self._slope(z)) for z in self._squares], change))

    def by_curvature(self, change: list[Array]) -> Array:
        """A change of r, weighted so that J'J also has the loss's curvature, where that is positive (Triggs 2000)."""
        if self.scale is None:
            return vectors.flat(change)

        def weighted(r: Array, z: Array, change: Array) -> Array:
            slope, bend = jax.jvp(self._slope, (z,), (2 * z,))
            across, along = jnp.sqrt(slope), jnp.sqrt(jnp.maximum(slope + bend, 0))
            if not jnp.iscomplexobj(r):
                return along * change
            radial = jnp.sign(r) * vectors.times(jnp.sign(r), change).astype(r.dtype)
            return vectors.weighted(along, radial) + vectors.weighted(across, change - radial)

        return vectors.flat(list(map(weighted, self.values, self._squares, change)))

    @property
    def _squares(self) -> list[Array]:
        assert self.scale is not None
        return list(map(_squared, vectors.scale(1 / self.scale, self.values)))

    def _slope(self, z: Array) -> Array:
        return jax.jvp(LOSSES[self.loss], (z,), (jnp.ones_like(z),))[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """What an objective knows beyond its value and gradient, if it comes from residuals."""

    residuals: Callable[[Vector], Residuals]
    linearised: Callable[[Vector, Vector], tuple[Residuals, list[Array]]]  # and J times each of a stack of vectors
    count: int = dataclasses.field(metadata={"static": True})  # of residuals, a complex one being two
    by_columns: bool = dataclasses.field(metadata={"static": True})  # or else J takes a pass for each residual

    def second_derivative(self, x: Vector, v: Vector) -> list[Array] | None:
        """Of the residuals along v, if JAX can take it."""

        def along(v: Vector) -> list[Array]:
            stack = jax.tree.map(lambda leaf: leaf[None], v)
            return jax.jvp(lambda x: self.linearised(x, stack)[1], (x,), (v,))[1]

        try:  # under vmap, since JAX would otherwise report some missing rules only when it compiles
            return [leaf[0, 0] for leaf in jax.vmap(along)(jax.tree.map(lambda leaf: leaf[None], v))]
        except Exception:
            return None
