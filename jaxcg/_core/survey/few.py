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
from jaxcg._core.survey.site import Findings, Site
from jaxcg._core.survey.sounding import Depth, Reading, Sounding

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
        steps = jnp.where(x > 0, -1, 1).astype(x.dtype) * _first_share(site) * _reach(site)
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
        s = vectors.flat(vectors.subtract(trial.x, site.point.x))
        y = _gradient(site, trial) - _gradient(site, site.point)
        reading, own_s, stiffness = self._read(site, s, y, trial.fun - site.point.fun, blocked)
        later, depth = sounding.assess(self.sounding, reading, site.point, _floors(site, stiffness))

        size = _unit_size(site.point, depth, _energy(stiffness, own_s))
        usable = depth.sound & jnp.any(own_s != 0) & (depth.done | ~blocked)
        row = jnp.where(usable, own_s, vectors.flat(self.step(site))) * jnp.where(depth.done, 1 / size, depth.factor)
        # A level axis that tilts another is a saddle, such as that of a b at 0. It shows along their diagonal.
        tilts = jnp.where(self.waiting & depth.done & reading.is_level, jnp.sign(vectors.matvec(self.rows, y)), 0)
        rows = self.rows - _first_share(site) * tilts[:, None] * s[None, :]
        finished = self._current & depth.done
        return Survey(
            rows=jnp.where(self._current[:, None], row[None, :], rows),
            waiting=self.waiting & ~finished,
            signs=jnp.where(finished & depth.seen & reading.is_regular, jnp.sign(reading.own_rise), self.signs),
            slopes=jnp.where(finished, depth.slope / size, self.slopes),
            stiffness=stiffness,
            sounding=vectors.where(depth.done, Sounding.first(jnp.zeros_like(size)), later),
            doubt=self.doubt + jnp.where(depth.done, depth.doubt, 0),
            trusted=self.trusted & (depth.trusted | ~depth.done),
        )

    def _read(self, site: Site, s: Array, y: Array, change: Scalar, blocked: Flag) -> tuple[Reading, Array, Array]:
        """The reading of step s, that step made conjugate to the rows already sounded, and the stiffness with it."""
        g, shares = _gradient(site, site.point), self.signs * vectors.matvec(self.rows, y)
        whole = Reading.of(jnp.sum(g * s), jnp.sum(y * s), change, blocked)._replace(shared=jnp.sum(shares * shares))
        rise = abs(whole.rise)
        # Gram-Schmidt, unless it takes more from the step than a parabola could hold, as on a plateau.
        plausible = whole.is_parabolic | (whole.shared <= OVERDRAFT * rise)
        own_s = jnp.where(plausible, s - vectors.matvec(self.rows.T, shares), s)
        stiffness = jnp.maximum(self.stiffness, jnp.where(whole.is_regular & (rise > 0), abs(y) / jnp.sqrt(rise), 0))
        room = NEARBY * jnp.sqrt((_floors(site, stiffness).bulk + abs(site.point.fun)) / _energy(stiffness, own_s))
        room = jnp.where(whole.is_level, 1 / jnp.max(abs(s) / _reach(site)), room)
        return whole._replace(own_slope=jnp.sum(g * own_s), own_rise=jnp.sum(y * own_s), room=room), own_s, stiffness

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


def _unit_size(point: Point, depth: Depth, bulk: Scalar) -> Scalar:
    """What to divide a step by for unit curvature. Along a level valley a slope of rounding alone must not move x."""
    error = rounding.MARGIN * vectors.epsilon(point.x) * jnp.sqrt(abs(point.fun)) * jnp.sqrt(bulk)
    return jnp.sqrt(
        jnp.where(depth.seen | (abs(depth.slope) > error), depth.curvature, jnp.fmax(depth.curvature, bulk))
    )


def _first_share(site: Site) -> float:
    """Of each unknown, for the first try: the step of a central difference."""
    return vectors.epsilon(site.point.x) ** (1 / 3)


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
