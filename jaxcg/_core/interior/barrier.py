"""The bounds on v, in arrays with a row for the lower ones and a row for the upper."""

from typing import NamedTuple

from jax import Array

from jaxcg._arrays import xp
from jaxcg._base.types import Scalar


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    @property
    def is_held(self) -> Array:
        """As a fixed unknown is, and the slack of an equality."""
        return self.lower == self.upper

    @property
    def exist(self) -> Array:
        return xp.isfinite(xp.vstack([self.lower, self.upper])) & ~self.is_held[None, :]

    @property
    def number(self) -> Scalar:
        return xp.maximum(xp.sum(self.exist, dtype=self.lower.dtype), 1)

    def inside(self, v: Array, sizes: Array, share: Scalar | float) -> Array:
        """v, clear of the bounds by this share of its sizes."""
        margin = share * xp.minimum(sizes, self.upper - self.lower)
        return xp.clip(v, self.lower + margin, self.upper - margin)

    def away(self, step: Array) -> Array:
        """How far a step moves from each."""
        return xp.where(self.exist, xp.vstack([step, -step]), 0)


class Barrier(NamedTuple):
    """Where there is no bound, its distance is 1 and its multiplier 0."""

    distances: Array  # kept apart from v, whose rounding they soon fall below
    z: Array  # the multipliers

    @classmethod
    def first(cls, bounds: Bounds, v: Array, mu: Scalar, gradient: Array) -> "Barrier":
        """On the central path, unless a bound must balance more of the Lagrangian's `gradient`."""
        distances = xp.where(bounds.exist, xp.vstack([v - bounds.lower, bounds.upper - v]), 1)
        return cls(distances, xp.where(bounds.exist, xp.maximum(mu / distances, bounds.away(gradient)), 0))

    @property
    def gap(self) -> Scalar:
        """The duality gap, by which the barrier keeps f above its minimum."""
        return xp.sum(self.z * self.distances)

    @property
    def curvature(self) -> Array:
        return xp.sum(self.z / self.distances, axis=0)

    def force(self, bounds: Bounds, target: Array | Scalar | float) -> Array:
        """Minus the gradient of a barrier that aims at this product of each distance and its multiplier."""
        below, above = xp.unstack(xp.where(bounds.exist, target / self.distances, 0))
        return below - above

    def change(self, bounds: Bounds, step: Array, target: Array | Scalar | float) -> "Barrier":
        """Newton's, with a step of v."""
        away = bounds.away(step)
        return Barrier(away, xp.where(bounds.exist, (target - self.z * away) / self.distances - self.z, 0))

    def longest(self, bounds: Bounds, change: "Barrier", share: Scalar | float) -> tuple[Scalar, Scalar]:
        """The multiples of `change`, up to 1, that use up this share of some distance and of some multiplier."""
        primal = xp.max(-change.distances / self.distances)
        dual = xp.max(-change.z / xp.where(bounds.exist, self.z, 1))
        return share / xp.maximum(primal, share), share / xp.maximum(dual, share)

    def moved(self, change: "Barrier", primal: Scalar, dual: Scalar) -> "Barrier":
        return Barrier(self.distances + primal * change.distances, self.z + dual * change.z)
