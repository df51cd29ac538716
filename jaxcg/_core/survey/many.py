"""The survey of many unknowns: a scale for each, and a sounding along the gradient in those scales.

The scales equilibrate the Hessian (Ruiz 2001), whose rows are sized by random steps (Bradley and Murray 2011): a round
of steps of length h_i in each unknown changes g_i by up to m_i, and the scale is sqrt(h_i / m_i). It cannot see a narrow
valley that runs across the axes, so the iteration must also fail to gain anything in these scales.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core import rounding
from jaxcg._core.point import Point
from jaxcg._core.survey import sounding
from jaxcg._core.survey.sounding import Depth, Findings, Floors, Reading, Site, Sounding

ROUND = 3  # steps; with fewer, some rows of a million would cancel in all of them
MAX_ROUNDS = 8  # each halves the logarithm of the error in the scales
TOLERANCE = 5  # scales that are right within this factor are left alone, since the measurement is no better
RESOLVED = 64  # the shortest step, in roundings of x


class Survey(NamedTuple):
    lengths: Vector  # h while scaling; then the scales
    peaks: Vector  # m
    taken: Count  # random steps
    scaling: Flag
    running: Flag
    floors: Floors
    multiple: Scalar  # of the scaled gradient, for the sounding
    sounding: Sounding
    depth: Depth

    @classmethod
    def begin(cls, site: Site) -> "Survey":
        scale, zero = _scale(site), jnp.zeros_like(site.point.fun)
        length = vectors.epsilon(site.point.x) ** 0.5 * _typical(jax.tree.map(jnp.divide, site.reach, scale))
        lengths, yes = _resolved(site, vectors.scale(length, scale)), jnp.bool_(True)
        depth = Depth(~yes, zero, ~yes, zero, zero + 1, ~yes, zero, ~yes)
        return cls(lengths, vectors.zeros_like(lengths), jnp.int32(0), yes, yes, Floors(zero, zero), zero, Sounding.first(zero), depth)

    def step(self, site: Site) -> Vector:
        return vectors.where(self.scaling, self._random_step(site), vectors.scale(self.multiple, self._descent(site)))

    def _random_step(self, site: Site) -> Vector:
        return site.restrict(vectors.weighted(self.lengths, _random_like(site.point.x, self.taken)))

    def _descent(self, site: Site) -> Vector:
        g = site.restrict(site.point.jac)
        downhill = vectors.scale(-1, vectors.weighted(self.lengths, vectors.weighted(self.lengths, g)))
        return vectors.where(site.point.steepness > 0, downhill, self._random_step(site))

    def take(self, site: Site, trial: Point, blocked: Flag) -> "Survey":
        point, g = site.point, site.restrict(site.point.jac)
        s, y = vectors.subtract(trial.x, point.x), site.restrict(vectors.subtract(trial.jac, point.jac))
        slope, rise = vectors.sums(vectors.times(g, s), vectors.times(y, s))
        room = jnp.where((slope == 0) & (rise == 0), 1, jnp.inf).astype(slope.dtype)
        reading = Reading(slope, rise, trial.fun - point.fun, slope, rise, jnp.zeros_like(rise), room, blocked)
        later, depth = sounding.assess(self.sounding, reading, point, self.floors)
        multiple = self.multiple * jnp.where(depth.done, -depth.slope / depth.curvature, depth.factor)
        multiple = jnp.where(later.reversed != self.sounding.reversed, -multiple, multiple)
        sounded = self._replace(running=~depth.done, multiple=multiple, sounding=later, depth=depth)
        return vectors.where(self.scaling, self._rescaled(site, g, y, trial.is_finite), sounded)

    def _rescaled(self, site: Site, g: Vector, y: Vector, finite: Flag) -> "Survey":
        point, h, taken = site.point, self.lengths, self.taken + 1
        eps, unknowns = vectors.epsilon(point.x), vectors.size(point.x)
        peaks = vectors.entrywise(lambda m, y: jnp.where(finite, jnp.maximum(m, abs(y)), m), self.peaks, y)
        # A change below the rounding of the gradient would not have shown.
        sizes = vectors.entrywise(lambda m, g: jnp.maximum(m, eps**0.5 * abs(g)), peaks, g)
        scale = jax.tree.map(lambda h, m: jnp.where(m > 0, jnp.sqrt(h) / jnp.sqrt(m), 0), h, sizes)

        def energy(steps: Vector) -> Vector:
            return jax.tree.map(lambda v, c: jnp.where(c > 0, v / c, 0) ** 2, steps, scale)

        slopes = vectors.entrywise(lambda c, g: (c * abs(g)) ** 2, scale, g)
        floor, wide_floor, gg = vectors.sums(
            energy(rounding.resolution(point.x, site.start)), energy(vectors.scale(eps, site.reach)), slopes
        )
        aim = sounding.aim(point, floor)
        ratios = jax.tree.map(jnp.divide, scale, h)
        typical = _typical(ratios)
        errors = jax.tree.map(lambda ratio: jnp.where(ratio > 0, jnp.maximum(ratio / typical, typical / ratio), 1), ratios)
        settled = (vectors.max_abs(errors) <= TOLERANCE**2) | (taken >= ROUND * MAX_ROUNDS)
        round_over = (taken % ROUND == 0) & (finite | (taken >= ROUND * MAX_ROUNDS))
        over = round_over & settled

        def next_length(h: Array, c: Array, reach: Array) -> Array:
            wanted = jnp.minimum(c * jnp.sqrt(aim / unknowns), h * sounding.STRIDE)
            shorter = jnp.where(reach > 0, jnp.minimum(h, eps**0.5 * reach), h) / TOLERANCE**2
            return jnp.where(round_over, jnp.where(c > 0, wanted, h), jnp.where(finite, h, shorter))

        lengths = _resolved(site, jax.tree.map(next_length, h, scale, site.reach))
        return self._replace(
            lengths=vectors.where(over, scale, lengths),
            peaks=vectors.where(round_over | ~finite, vectors.zeros_like(peaks), peaks),
            taken=taken,
            scaling=~over,
            floors=Floors(floor, wide_floor),
            multiple=jnp.sqrt(aim) / jnp.sqrt(jnp.where(gg > 0, gg, unknowns)),
        )

    def findings(self, site: Site) -> Findings:
        scale = None
        if site.scale is not None:
            old = _scale(site)
            common = _typical(jax.tree.map(jnp.divide, self.lengths, old))
            scale = jax.tree.map(
                lambda old, c: jnp.where(c > 0, jnp.clip(old, c / common / TOLERANCE, c / common * TOLERANCE), old),
                old,
                self.lengths,
            )
        step = vectors.scale(self.multiple, self._descent(site))
        return Findings(step, self.depth.gain, jnp.zeros_like(self.depth.gain), self.floors, self.depth.trusted, scale)


def _scale(site: Site) -> Vector:
    ones = vectors.entrywise(lambda x: jnp.zeros_like(x.real) + 1, site.point.x)
    return ones if site.scale is None else vectors.cast_like(site.scale, ones)


def _resolved(site: Site, lengths: Vector) -> Vector:
    least = rounding.resolution(site.point.x, site.start)
    return jax.tree.map(lambda h, least: jnp.maximum(h, RESOLVED * least), lengths, least)


def _typical(sizes: Vector) -> Scalar:
    """The geometric mean of the positive entries, or 1."""
    logs = jax.tree.map(lambda size: jnp.where(size > 0, jnp.log(size), 0), sizes)
    total, count = vectors.sums(logs, jax.tree.map(lambda size: (size > 0).astype(size.dtype), sizes))
    return jnp.exp(total / jnp.maximum(count, 1))


def _random_like(x: Vector, draw: Count) -> Vector:
    """Entries of either sign, between 1/2 and 1 in size. A hash of the position needs no key and no memory."""

    def noise(leaf: Array, stream: int) -> Array:
        strides = [math.prod(leaf.shape[axis + 1 :]) % 2**32 for axis in range(leaf.ndim)]
        axes = (lax.broadcasted_iota("uint32", leaf.shape, k) * np.uint32(stride) for k, stride in enumerate(strides))
        bits = functools.reduce(jnp.add, axes, (draw.astype("uint32") + np.uint32(stream << 8)) * np.uint32(0x9E3779B9))
        for multiplier in np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35):  # the finaliser of MurmurHash3
            bits = (bits ^ bits >> np.uint32(16)) * multiplier
        uniform = bits.astype("float32") / 2.0**32 - 0.5
        return (uniform + jnp.where(uniform < 0, -0.5, 0.5).astype("float32")).astype(leaf.real.dtype)

    leaves, structure = jax.tree.flatten(x)
    return structure.unflatten(
        lax.complex(noise(leaf, 2 * k), noise(leaf, 2 * k + 1)) if jnp.iscomplexobj(leaf) else noise(leaf, 2 * k)
        for k, leaf in enumerate(leaves)
    )
