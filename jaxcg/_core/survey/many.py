"""The survey of many unknowns: a scale for each, and a sounding along the gradient in those scales.

The scales are step lengths h that equilibrate the Hessian (Ruiz 2001), whose rows are sized by random steps (Bradley
and Murray 2011): they are adjusted until h_i |y_i| is about the same for every unknown. That cannot see a narrow valley
that runs across the axes, so the iteration must also fail to gain anything in these scales.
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
from jaxcg._core.point import Point
from jaxcg._core.rounding import Floors
from jaxcg._core.survey import sounding
from jaxcg._core.survey.site import Findings, Site
from jaxcg._core.survey.sounding import Depth, Reading, Sounding

MAX_DRAWS = 12  # each halves the logarithm of the error in the scales
BELOW, ABOVE = 100, 10  # a share h_i |y_i| may be this far from the mean; further below, since a row can cancel
TOLERANCE = 5  # and once no length is out by this factor more, they have settled
LEEWAY = 20  # the metric keeps a scale that is within this factor, since it may know better
EXACT = 1000  # in floors: as near to f = 0 as the iteration gets among many unknowns
RESOLVED = 64  # the shortest step, in roundings of x
OVERSIZED = 100  # an unknown this many times smaller than the rest is likely to be in other units


class Survey(NamedTuple):
    lengths: Vector  # h, in the memory and so the types of the old direction
    draws: Count
    scaling: Flag
    running: Flag
    strayed: Flag  # whether values and slopes disagreed over the last draw
    floors: Floors
    multiple: Scalar  # of the scaled gradient, for the sounding
    sounding: Sounding
    depth: Depth

    @classmethod
    def begin(cls, site: Site) -> "Survey":
        zero, yes = jnp.zeros_like(site.point.fun), jnp.bool_(True)

        def first_lengths(one: Scalar) -> Vector:
            reach, scale = site.anew(one).reach, _scale(site)
            size = vectors.sums(jax.tree.map(jnp.divide, reach, scale))[0] / float(vectors.size(reach))

            def length(scale: Array, reach: Array) -> Array:
                usual = jnp.where(size > 0, size, 1) * scale
                return jnp.where(reach > 0, jnp.clip(usual, reach / OVERSIZED**0.5, reach * OVERSIZED), usual)

            return vectors.scale(vectors.epsilon(site.spare) ** (1 / 3), jax.tree.map(length, scale, reach))

        lengths = vectors.overwritten(site.spare, first_lengths, site.point.fun)
        depth = Depth(~yes, zero, ~yes, zero, zero + 1, ~yes, zero, ~yes)
        return cls(lengths, jnp.int32(0), yes, yes, ~yes, Floors(zero, zero), zero, Sounding.first(zero), depth)

    def _lengths(self) -> Vector:
        return vectors.entrywise(lambda leaf: leaf.real, self.lengths)

    def step(self, site: Site) -> Vector:
        lengths, g = self._lengths(), site.point.jac
        random = _random_like(g, self.draws)
        downhill = vectors.where(site.point.steepness > 0, vectors.scale(-1, vectors.weighted(lengths, g)), random)
        scaled = vectors.where(self.scaling, random, vectors.scale(self.multiple, downhill))
        return site.restrict(vectors.weighted(lengths, scaled))

    def take(self, site: Site, trial: Point, blocked: Flag) -> "Survey":
        point, g = site.point, site.restrict(site.point.jac)
        s, y = vectors.subtract(trial.x, point.x), site.restrict(vectors.subtract(trial.jac, point.jac))
        slope, rise = vectors.sums(vectors.times(g, s), vectors.times(y, s))
        reading = Reading.of(slope, rise, trial.fun - point.fun, blocked)
        later, depth = sounding.assess(self.sounding, reading, point, self.floors)
        multiple = self.multiple * jnp.where(depth.done, -depth.slope / depth.curvature, depth.factor)
        multiple = jnp.nan_to_num(multiple)  # it overflows where the gradient is about to underflow
        multiple = jnp.where(later.reversed != self.sounding.reversed, -multiple, multiple)
        sounded = self._replace(running=~depth.done, multiple=multiple, sounding=later, depth=depth)
        rescaled = self._rescaled(site, g, y, trial.is_finite)
        # Only a random step moves an unknown whose slope is wrongly given as 0.
        rescaled = rescaled._replace(strayed=sounding.strays(reading, point, rescaled.floors))
        return vectors.where(self.scaling, rescaled, sounded)

    def _rescaled(self, site: Site, g: Vector, y: Vector, finite: Flag) -> "Survey":
        point, h, eps = site.point, self._lengths(), vectors.epsilon(site.point.x)
        unknowns, sizes = float(vectors.size(g)), vectors.entrywise(abs, point.x)
        # A change below half the digits of the gradient may be its rounding.
        changes = vectors.entrywise(lambda y, g: jnp.maximum(abs(y), eps**0.5 * abs(g)), y, g)
        shares = jax.tree.map(jnp.multiply, h, changes)

        def energy(steps: Vector) -> Vector:
            return jax.tree.map(lambda v, h, change: v * change * (v / h), steps, h, changes)

        pulls = vectors.entrywise(lambda h, g: h * abs(g), h, g)
        total, pull, *sums = vectors.sums(shares, pulls, energy(sizes), energy(vectors.entrywise(abs, site.start)))
        floors = Floors.of(eps, sums[0], sums[1], site.first_size)
        mean, aim, seen = total / unknowns, sounding.aim(point, floors.near), finite & (total > 0)

        def surprise(share: Array) -> Array:
            """Whether a share is far out of line. Of n rows, some will cancel to one part in n."""
            too_small = (share > 0) & (share * max(unknowns, BELOW) * TOLERANCE**2 < mean)
            return (too_small | (share > mean * ABOVE * TOLERANCE**2)).astype(share.dtype)

        def adjusted(h: Array, share: Array, size: Array) -> Array:
            correction = jnp.where(share > 0, jnp.clip(share, mean / BELOW, mean * ABOVE) / share, 1)
            factor = jnp.minimum(jnp.sqrt(correction * (aim / total)), sounding.STRIDE)
            return jnp.maximum(
                h * jnp.where(seen, factor, jnp.where(finite, 1, 1 / sounding.STRIDE)), RESOLVED * eps * size
            )

        lengths, (surprises,) = jax.tree.map(adjusted, h, shares, sizes), vectors.sums(jax.tree.map(surprise, shares))
        pull *= jnp.minimum(jnp.sqrt(aim / total), sounding.STRIDE)
        settled = finite & (surprises == 0) | (self.draws + 1 >= MAX_DRAWS)
        return self._replace(
            lengths=vectors.cast_like(lengths, self.lengths),
            draws=self.draws + 1,
            scaling=~settled,
            floors=vectors.where(finite, floors, self.floors),
            multiple=jnp.where(pull > 0, jnp.nan_to_num(unknowns / pull), 1),
        )

    def findings(self, site: Site) -> Findings:
        scale = None
        if site.scale is not None:
            old, new = _scale(site), self._lengths()
            logs = jax.tree.map(lambda new, old: jnp.log(new / old), new, old)
            common = jnp.exp(vectors.sums(logs)[0] / float(vectors.size(new)))
            scale = jax.tree.map(lambda old, h: jnp.clip(old, h / common / LEEWAY, h / common * LEEWAY), old, new)
        gain = self.depth.gain
        # CG takes about the root of the condition number in steps, and that is what magnifies the floor.
        doubt = self.floors.near * site.iterations.astype(gain.dtype) ** 2
        doubt = jnp.where(site.point.size > EXACT * self.floors.near, doubt, 0)
        return Findings(self.step(site), -2 * gain, gain, doubt, self.floors, self.depth.trusted & ~self.strayed, scale)


def _scale(site: Site) -> Vector:
    ones = vectors.entrywise(lambda x: x.real + 1, vectors.zeros_like(site.point.x))
    return ones if site.scale is None else vectors.cast_like(site.scale, ones)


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
    draws = [
        lax.complex(noise(leaf, 2 * k), noise(leaf, 2 * k + 1)) if jnp.iscomplexobj(leaf) else noise(leaf, 2 * k)
        for k, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, draws)
