"""The sum of the decreases along conjugate directions, Newton's step, and whether they show a minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.check.probe import (
    FALLS,
    MAX_FACTOR,
    MAX_TRIES,
    MEASURED,
    MIXED,
    NOISY,
    QUADRATIC,
    REVERSED,
    TOO_LONG,
    TOO_SHORT,
    WINDOW,
    Limits,
    Measurement,
    Probe,
    Tries,
)
from jaxcg._core.check.tolerances import COARSE, Candidate, Sizes, loose_share
from jaxcg._core.point import Point
from jaxcg._core.rounding import MARGIN

NEARBY = 4  # in sizes of x: how far a slope is followed where no curvature shows
UNRESOLVED = 1e-2  # the share of f that it may promise over that distance, which is generous
NARROW = 100  # a valley whose walls curve this many times more than its floor may lend it their curvature
TAIL = 4  # times the decrease that Newton's method sees is left along 1 / x, and half that along exp(-x)


class Check(NamedTuple):
    directions: Any  # a GramSchmidt or a LinearCG
    tries: Tries
    sizes: Sizes
    step: Vector | None  # Newton's, so far, if there are several directions
    decrease: Scalar  # that is left along it
    bound: Scalar  # on the decrease nearby along this direction, once f has proved no quadratic there
    unresolved: Scalar  # the sum of such bounds
    opposite: Scalar  # the last probe's `floor_curvature`, if this probe is its mirror image
    finished: Flag

    @classmethod
    def first(cls, kind: Any, at: Candidate, scale: Tree) -> tuple["Check", Vector]:
        """A check and its first probe. `scale` is the metric's."""
        (directions, probe), zero = kind.first(at, scale), jnp.zeros_like(at.point.fun)
        step = None if directions.is_single else vectors.zeros_like(at.point.x)
        sums = zero, zero + jnp.inf, zero, zero - jnp.inf
        return cls(directions, Tries.first(zero), Sizes.none(at), step, *sums, jnp.bool_(False)), probe

    def take(self, at: Candidate, tried: Vector, trial: Point, blocked: Flag) -> tuple["Check", Vector]:
        """The check after the `trial` at the end of the step `tried`, and its next probe; at the end, Newton's step."""
        if not self.directions.equilibrates:
            return self._probed(at, tried, trial, blocked)

        def equilibrated(carry: tuple) -> tuple:
            (check, tried), (_, y, p) = carry, _differences(at, trial)
            directions, sizes, step = check.directions.equilibrate(at, check.sizes, tried, y, p)
            return check._replace(directions=directions, sizes=sizes), step

        scaling = self.directions.steps < 0
        carry = vectors.when(~scaling, lambda carry: carry[0]._probed(at, carry[1], trial, blocked), (self, tried))
        return vectors.when(scaling, equilibrated, carry)

    def _probed(self, at: Candidate, tried: Vector, trial: Point, blocked: Flag) -> tuple["Check", Vector]:
        s, y, p = _differences(at, trial)
        directions, sizes, length = self.directions.weigh(at, self.sizes, s, y, p)
        sizes, length, f = sizes._replace(error=self.sizes.error), jnp.fmax(length, abs(p.curvature)), at.point.size
        slope_error = at.eps * jnp.sqrt(length) * (jnp.sqrt(f) + at.eps * jnp.sqrt(length))
        target = vectors.shared(at.target(sizes) + 4 * WINDOW * slope_error)
        own, p = directions.conjugate(s, y, at.gradient, p, target)
        p = vectors.shared(p._replace(change=jnp.where(p.is_flat & at.autodiff, 0 * p.change, p.change)))
        limits = self._limits(at, sizes, s, p, target, length, blocked)
        kind = vectors.shared(self.tries.classify(p, limits))
        tries, factor = self.tries.after(kind, p, limits)
        done, falls, measured = kind >= MEASURED, kind == FALLS, kind == MEASURED

        # A fall is taken as it is. A level direction gets a large curvature, so that rounding errors do not move x.
        s, slope = vectors.where(falls, (s, p.change), (own, jnp.where(measured, p.own_slope, 0)))
        curvature = vectors.shared(jnp.where(measured, p.own_curvature, jnp.where(falls, -slope, length + f + target)))
        decrease = jnp.where(p.fits(QUADRATIC), 1, TAIL) * slope * (slope / curvature) / 2
        decrease = directions.with_rounding(decrease, measured, at.eps**2 * f * (length / curvature))
        multiple = jnp.where(abs(slope) > slope_error / MARGIN, -slope / curvature, 0)
        step = vectors.scale(multiple, vectors.where(multiple == 0, vectors.zeros_like(s), s))
        step = step if self.step is None else vectors.add_scaled(self.step, 1, step)

        bound, doubtful = self._bound(at, sizes, p, kind, length, slope_error, limits)
        void = (kind == TOO_LONG) | ~(target < jnp.inf)
        directions, sizes = vectors.where(void, (self.directions, self.sizes), (directions, sizes))
        following = directions.after(at, sizes, Measurement(kind, s, y, curvature, target))
        confirmed = MARGIN * p.misfit < -p.change
        lower = falls & (-p.change > MARGIN * sizes.error + at.tolerance(sizes))
        stuck = self.tries.made >= 2 * MAX_TRIES
        refuted = lower | stuck | measured & p.is_kink | confirmed & (-p.change > at.loose_tolerance(sizes))
        later = Check(
            directions=following.directions,
            tries=tries,
            sizes=sizes._replace(error=jnp.where(kind == NOISY, jnp.maximum(sizes.error, p.misfit), sizes.error)),
            step=None if self.step is None else step,
            decrease=self.decrease + jnp.where(done, decrease, 0),
            bound=jnp.where(done, jnp.inf, bound),
            unresolved=jnp.where(refuted, jnp.inf, self.unresolved + jnp.where(doubtful, bound, 0) + following.beyond),
            opposite=jnp.where(kind == REVERSED, p.floor_curvature, -jnp.inf),
            finished=vectors.shared(following.finished | stuck | lower & p.fits(QUADRATIC)),
        )
        corrected = (abs(p.shared_curvature) > 0) & ~blocked & (kind != REVERSED)
        again = vectors.scale(factor, vectors.where(corrected, own, tried))
        return later, vectors.where(later.finished, step, at.restrict(vectors.where(done, following.step, again)))

    def _bound(
        self, at: Candidate, sizes: Sizes, p: Probe, kind: Count, length: Scalar, slope_error: Scalar, limits: Limits
    ) -> tuple[Scalar, Flag]:
        """The bound after this probe, and whether the direction ends with nothing better.

        Where f is no quadratic, the walls of a valley may have given the curvature, and only the slope is known.
        """
        narrow = p.is_mixed | (length > NARROW * p.size) | (self.bound < jnp.inf)
        by_slope = (kind > MEASURED) | ((kind == MEASURED) | (kind == MIXED)) & narrow & ~p.fits(QUADRATIC)
        reach = NEARBY * jnp.sqrt((sizes.terms + jnp.minimum(length, at.point.size)) / length)
        slope = abs(p.own_slope) + slope_error + jnp.sqrt(sizes.floor) * jnp.sqrt(p.size + sizes.floor)
        promised = jnp.where(p.is_tail, abs(p.change), slope * jnp.where(p.is_flat | limits.blocked, 1, reach))
        convex = p.fits(QUADRATIC) & ~p.is_mixed & (p.curvature > 0)  # noise may spoil a shorter probe, but not this
        convex &= (kind != TOO_SHORT) & (~limits.overshoots | (kind == MEASURED))  # or else the fit may be chance
        on_a_wall = 2 * jnp.sqrt((2 * self.decrease + at.least(sizes)) * p.size)  # what standing off the floor adds
        along_valley = (p.floor_curvature + self.opposite) / 2 - QUADRATIC * p.size - on_a_wall
        convex, curvature = convex | (along_valley > 0), jnp.where(along_valley > 0, along_valley, p.size)
        predicted = p.own_slope * (p.own_slope / curvature) * (UNRESOLVED / loose_share(at.eps))  # it is held to less
        bound = jnp.where(convex, predicted, jnp.where(by_slope, promised, jnp.inf))
        bound = vectors.shared(jnp.fmin(self.bound, bound))
        return bound, (kind > MEASURED) | (kind == MEASURED) & (bound < jnp.inf) & ~convex

    def _limits(
        self, at: Candidate, sizes: Sizes, s: Vector, p: Probe, target: Scalar, length: Scalar, blocked: Flag
    ) -> Limits:
        f, nearby = at.point.size, NEARBY * jnp.sqrt((sizes.terms + at.point.size) / length)
        # Float32 can hide a valley whose floor lies far beyond x, so it looks as far as a step can be resolved.
        room = jnp.fmax(nearby, jnp.sqrt(f / length) / (MARGIN * at.eps)) if at.eps >= COARSE else nearby
        room = jnp.where(p.is_flat, jnp.where(self.tries.made == 0, MAX_FACTOR, 1), room)
        most = jnp.where(sizes.floor > 0, UNRESOLVED * f + at.eps**-1.5 * sizes.floor + at.eps * sizes.terms, jnp.inf)
        far = (nearby < 1 / 2) & ~p.is_flat
        beyond = jax.tree.map(lambda s, x, start: abs(x) < jnp.minimum(abs(s), abs(start)), s, *at.ends)
        overshoots = vectors.any_of(beyond) & (p.size > f)
        trusted = at.eps**0.5 * at.first_size  # an unknown may have shrunk by many orders while its curvature grew
        room, noisy = vectors.shared(room), sizes.error > 0
        return Limits(target, most, at.tolerance(sizes), room, far, overshoots, trusted, blocked, noisy)

    def resolved_by(self, decrease: Scalar, at: Candidate) -> "Check":
        """A Jacobian can measure the `decrease` along a valley that is too narrow for any probe."""
        settled = (decrease <= at.loose_tolerance(self.sizes)) & (self.unresolved < jnp.inf)
        return self._replace(unresolved=jnp.where(settled, 0, self.unresolved))

    def shows_minimum(self, at: Candidate) -> Flag:
        """Provided that values and slopes agree, and that the iteration finds no decrease either."""
        loose = at.loose_tolerance(self.sizes)
        zero = (at.point.size < loose) & (self.unresolved < jnp.inf)  # no valley can lower a sum of squares by more
        resolved = self.unresolved <= UNRESOLVED * abs(at.point.fun) + MARGIN * at.tolerance(self.sizes)
        return (self.decrease <= loose) & (resolved | zero) & at.region.contains(at.point.x)


def _differences(at: Candidate, trial: Point) -> tuple[Vector, Vector, Probe]:
    s, y = at.region.displacement(at.point.x, trial.x), at.restrict(vectors.subtract(trial.jac, at.point.jac))
    slope, curvature = vectors.sums(vectors.times(at.gradient, s), vectors.times(y, s))
    change = trial.fun - at.point.fun
    if at.has_noise:  # within the noise of its two ends, the slopes know the change better
        change = jnp.clip(slope + curvature / 2, change - 2 * at.noise, change + 2 * at.noise)
    return s, y, Probe(change, slope, curvature, slope, curvature)
