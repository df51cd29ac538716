"""A diagonal preconditioner from random probes (Ruiz 2001; Bradley and Murray 2011).

It is a step length h for each unknown, which is adjusted until h_i |y_i| is about the same for all. The same probes
show the sizes of f, and whether the problem is ill conditioned.
"""

import operator
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar, Tree, Vector
from jaxcg._core.check.probe import MAX_FACTOR
from jaxcg._core.check.tolerances import Candidate, Sizes

EVEN = 10  # h_i |y_i| may be this far from the mean, since y is random
CANCELLED = 25  # times n: once in so many draws, some row of n cancels to less than one part in that
RESOLVED = 64  # the shortest step, in roundings of x
OVERSIZED = 100  # an unknown this many times smaller than the rest is likely to be in other units
SPREAD = 1e3  # the largest entry of y, over a typical one: data in such raw units are seldom centred
CANCELLATION = 1e5  # the terms of f, over f: those of a model that is centred and scaled are smaller


def first_lengths(at: Candidate, scale: Tree) -> Vector:
    """As for a central difference, in the proportions of the metric's `scale`, if there is one."""
    sizes = vectors.entrywise(abs, at.extent)
    scale = xp.tree_map(xp.ones_like, sizes) if scale is None else vectors.cast_like(scale, sizes)
    mean = vectors.sums(xp.tree_map(operator.truediv, sizes, scale))[0] / float(vectors.size(sizes))

    def length(scale: Array, size: Array) -> Array:
        usual = xp.where(mean > 0, mean, 1) * scale
        return at.eps ** (1 / 3) * xp.where(size > 0, xp.clip(usual, size / OVERSIZED**0.5, size * OVERSIZED), usual)

    return xp.tree_map(length, scale, sizes)


class Shares(NamedTuple):
    """Of each unknown in the s·y of a random step."""

    lengths: Vector  # h
    each: Vector  # h_i |y_i|
    total: Scalar
    active: Scalar  # the number of unknowns that have a share
    pull: Scalar  # the sum of h_i |g_i|
    spread: Scalar  # the largest |y_i|, over their geometric mean
    sizes: Sizes

    @classmethod
    def of(cls, at: Candidate, lengths: Vector, y: Vector, error: Scalar) -> "Shares":
        """All the sums are taken in one round, so that XLA stores none of their terms."""
        # A change below half the digits of the gradient may be its rounding.
        changes = vectors.entrywise(lambda y, g: xp.maximum(abs(y), at.eps**0.5 * abs(g)), y, at.gradient)
        each, pulls = (vectors.times(lengths, v) for v in (changes, vectors.entrywise(abs, at.gradient)))
        ones = xp.tree_map(lambda share: (share != 0).astype(share.dtype), each)
        logs = xp.tree_map(lambda change: xp.log(xp.where(change > 0, change, 1)), changes)
        here, first = (xp.tree_map(_term, each, vectors.entrywise(abs, end), lengths) for end in at.ends)
        total, active, pull, log, *sums = vectors.sums(each, ones, pulls, logs, *Sizes.summands(here, first))
        active = xp.maximum(active, 1)
        spread = vectors.max_abs(changes) / xp.exp(log / active)
        return cls(lengths, each, total, active, pull, spread, Sizes.of(at, sums, error))

    @property
    def mean(self) -> Scalar:
        return self.total / self.active

    def are_even(self, ill_conditioned: Flag) -> Flag:
        """Of n rows, some will cancel to one part in n. But so small a share may also hide the end of a valley."""
        by_chance = xp.where(ill_conditioned, EVEN, xp.maximum(self.active, EVEN) * CANCELLED)
        least, most = self.mean / by_chance, self.mean * 2 * EVEN  # the adjustments only approach EVEN
        return ~vectors.any_of(xp.tree_map(lambda share: (share > 0) & (share < least) | (share > most), self.each))

    @property
    def are_badly_scaled(self) -> Flag:
        """Whether the user's own unknowns are, since |y_i| goes as the root of H_ii once the shares are even."""
        return self.spread > SPREAD

    def adjusted(self, at: Candidate, growth: Scalar, is_usable: Flag) -> Vector:
        """Lengths that even out the shares, and multiply their total by `growth`."""

        def length(h: Array, share: Array, size: Array) -> Array:
            correction = xp.where(share > 0, xp.clip(share, self.mean / EVEN, self.mean * EVEN) / share, 1)
            factor = xp.where(self.total > 0, xp.fmin(xp.sqrt(correction * growth), MAX_FACTOR), 1)
            return xp.maximum(h * xp.where(is_usable, factor, 1 / MAX_FACTOR), RESOLVED * at.eps * size)

        return xp.tree_map(length, self.lengths, self.each, vectors.entrywise(abs, at.ends[0]))


def _term(share: Array, size: Array, h: Array) -> Array:
    """H_ii x_i², where H_ii is about |y_i| / h_i."""
    return xp.where(share > 0, share * (size / h) ** 2, 0)


def cancels(at: Candidate, sizes: Sizes) -> Flag:
    """Whether f is the small difference of large terms, as with data far from 0. If f is 0, nothing is left to hide."""
    return (sizes.terms > CANCELLATION * at.point.size) & (at.point.size > at.loose_tolerance(sizes))
