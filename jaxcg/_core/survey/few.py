"""The survey of a few unknowns: Gram-Schmidt on the coordinate axes, in the inner product of the Hessian.

Each axis in turn is made conjugate to the directions before it, and sounded. The result is Newton's step. Differencing
the Hessian's columns would lose a narrow valley in the errors of its steep sides; here the valley itself is sounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.types import Flag, Scalar, Vector
from jaxcg._core import rounding
from jaxcg._core.point import Point
from jaxcg._core.rounding import Floors
from jaxcg._core.survey import sounding
from jaxcg._core.survey.sounding import Findings, Reading, Site, Sounding

OVERDRAFT = 4  # in rises; a convex parabola holds 1
NEARBY = 4  # in sizes of x: over a longer step the rounding of the step itself would pass for curvature


class Survey(NamedTuple):
    rows: Array  # directions: of unit curvature once sounded, and until then the step to try
    waiting: Array  # the rows yet to be sounded
    signs: Array  # of the curvature along each sounded row; 0 where none was seen
    slopes: Array  # along each sounded row
    stiffness: Array  # the square root of the Hessian's diagonal, as far as it is known
    sounding: Sounding
    doubt: Scalar
    trusted: Flag

    @classmethod
    def begin(cls, site: Site) -> "Survey":
        x, zeros = vectors.flat(site.point.x), vectors.flat(vectors.zeros_like(site.point.x))
        free = vectors.flat(site.restrict(vectors.unflat(zeros + 1, site.point.x))) > 0
        # With no slope to go by, look towards 0: unknowns on a plateau have usually run off the other way.
        steps = jnp.where(x > 0, -1, 1).astype(x.dtype) * vectors.epsilon(site.point.x) ** (1 / 3) * _reach(site)
        rows = jnp.diag(jnp.where(free, steps, 0))
        return cls(rows, free, zeros, zeros, zeros, Sounding.first(zeros[0]), zeros[0], jnp.bool_(True))

    @property
    def running(self) -> Flag:
        return jnp.any(self.waiting)

    @property
    def _current(self) -> Array:
        positions = jnp.arange(len(self.waiting), dtype="int32")
        return positions == jnp.min(jnp.where(self.waiting, positions, len(positions)))

    def step(self, site: Site) -> Vector:
        row = jnp.sum(jnp.where(self._current[:, None], self.rows, 0), axis=0)
        uphill = jnp.sum(row * _gradient(site, site.point)) > 0
        return vectors.unflat(jnp.where(uphill != self.sounding.reversed, -row, row), site.point.x)

    def take(self, site: Site, trial: Point, blocked: Flag) -> "Survey":
        point, g, reach = site.point, _gradient(site, site.point), _reach(site)
        s, y = vectors.flat(vectors.subtract(trial.x, point.x)), _gradient(site, trial) - g
        slope, rise, overlaps = jnp.sum(g * s), jnp.sum(y * s), vectors.matvec(self.rows, y)
        shares = self.signs * overlaps
        whole = Reading(
            slope, rise, trial.fun - point.fun, slope, rise, jnp.sum(shares * shares), jnp.ones_like(rise), blocked
        )

        # Gram-Schmidt, unless it takes more from the step than a parabola could hold, as on a plateau.
        plausible = whole.is_parabolic | (whole.shared <= OVERDRAFT * abs(rise))
        own_s = jnp.where(plausible, s - vectors.matvec(self.rows.T, shares), s)
        stiffness = jnp.where(
            whole.is_regular & (rise != 0), jnp.maximum(self.stiffness, abs(y) / jnp.sqrt(abs(rise))), self.stiffness
        )
        bulk, featureless = _energy(stiffness, own_s), (slope == 0) & (rise == 0)
        floors = _floors(site, stiffness)
        room = NEARBY * jnp.sqrt((floors.bulk + abs(point.fun)) / bulk)
        room = jnp.where(featureless, 1 / jnp.max(abs(s) / reach), room)
        reading = whole._replace(own_slope=jnp.sum(g * own_s), own_rise=jnp.sum(y * own_s), room=room)
        later, depth = sounding.assess(self.sounding, reading, point, floors)

        # A slope that the rounding of the gradient explains must not send x along a flat valley.
        error = rounding.MARGIN * vectors.epsilon(point.x) * jnp.sqrt(abs(point.fun)) * jnp.sqrt(bulk)
        size = jnp.sqrt(
            jnp.where(depth.seen | (abs(depth.slope) > error), depth.curvature, jnp.fmax(depth.curvature, bulk))
        )
        usable = depth.sound & jnp.any(own_s != 0) & (depth.done | ~blocked)
        row = jnp.where(usable, own_s, vectors.flat(self.step(site))) * jnp.where(depth.done, 1 / size, depth.factor)
        # A level axis that tilts another is a saddle, such as a b at 0. It shows along their diagonal.
        tilted = jnp.where(self.waiting & depth.done & featureless, jnp.sign(overlaps), 0)
        rows = self.rows - vectors.epsilon(point.x) ** (1 / 3) * tilted[:, None] * s[None, :]
        finished = self._current & depth.done
        return Survey(
            rows=jnp.where(self._current[:, None], row[None, :], rows),
            waiting=self.waiting & ~finished,
            signs=jnp.where(finished & depth.seen & reading.is_regular, jnp.sign(reading.own_rise), self.signs),
            slopes=jnp.where(finished, depth.slope / size, self.slopes),
            stiffness=stiffness,
            sounding=vectors.where(depth.done, Sounding.first(jnp.zeros_like(rise)), later),
            doubt=self.doubt + jnp.where(depth.done, depth.doubt, 0),
            trusted=self.trusted & (depth.trusted | ~depth.done),
        )

    def findings(self, site: Site) -> Findings:
        rows, slopes, scale = self.rows, self.slopes, None
        if site.scale is not None:
            # A solve that is still crawling is in a long valley. Starting again from the axes takes it to the floor.
            known = self.stiffness > 0
            axes = jnp.diag(jnp.where(known, 1 / self.stiffness, 0))
            rows, slopes = vectors.where(
                site.arrived | ~jnp.any(known),
                (rows, slopes),
                (axes, vectors.matvec(axes, _gradient(site, site.point))),
            )
            held = ~jnp.any(rows != 0, axis=1)  # such an unknown keeps the scale that it had
            scale = rows + jnp.diag(jnp.where(held, jnp.max(abs(site.scale), axis=0), 0))
        step, gain = vectors.unflat(-vectors.matvec(rows.T, slopes), site.point.x), jnp.sum(self.slopes**2) / 2
        return Findings(step, -jnp.sum(slopes**2), gain, self.doubt, _floors(site, self.stiffness), self.trusted, scale)


def _gradient(site: Site, point: Point) -> Array:
    return vectors.flat(site.restrict(point.jac))


def _reach(site: Site) -> Array:
    reach = jnp.maximum(abs(vectors.flat(site.point.x)), abs(vectors.flat(site.start)))
    return jnp.where(reach > 0, reach, 1)


def _energy(stiffness: Array, step: Array) -> Scalar:
    return jnp.sum((stiffness * step) ** 2)


def _floors(site: Site, stiffness: Array) -> Floors:
    at_x, at_start = (_energy(stiffness, vectors.flat(each)) for each in (site.point.x, site.start))
    return Floors.of(vectors.epsilon(site.point.x), at_x, at_start, site.first_size)
