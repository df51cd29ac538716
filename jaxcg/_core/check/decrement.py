"""The sum of the decreases along conjugate directions, Newton's step, and whether they show a minimum."""

from math import inf
from typing import Any, NamedTuple

from jaxcg._arrays import vectors, xp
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
        (directions, probe), zero = kind.first(at, scale), xp.zeros_like(at.point.fun)
        step = None if directions.is_single else vectors.zeros_like(at.point.x)
        sums = zero, zero + inf, zero, zero - inf
        return cls(directions, Tries.first(zero), Sizes.none(at), step, *sums, xp.bool_(False)), probe

    def take(self, at: Candidate, tried: Vector, trial: Point, blocked: Flag) -> tuple["Check", Vector]:
        """The check after the `trial` at the end of the step `tried`, and its next probe; at the end, Newton's step."""
        if not self.directions.equilibrates:
            return self._probed(at, tried, trial, blocked)

        def equilibrated(carry: tuple) -> tuple:
            (check, tried), (_, y, p) = carry, _differences(at, trial)
            directions, sizes, step = check.directions.equilibrate(at, check.sizes, tried, y, p)
            return check._replace(directions=directions, sizes=sizes), step

        scaling = self.directions.steps < 0
        carry = xp.when(~scaling, lambda carry: carry[0]._probed(at, carry[1], trial, blocked), (self, tried))
        return xp.when(scaling, equilibrated, carry)

    def _probed(self, at: Candidate, tried: Vector, trial: Point, blocked: Flag) -> tuple["Check", Vector]:
        s, y, p = _differences(at, trial)
        directions, sizes, length = self.directions.weigh(at, self.sizes, s, y, p)
        sizes, length, f = sizes._replace(error=self.sizes.error), xp.fmax(length, abs(p.curvature)), at.point.size
        slope_error = at.eps * xp.sqrt(length) * (xp.sqrt(f) + at.eps * xp.sqrt(length))
        target = xp.shared(at.target(sizes) + 4 * WINDOW * slope_error)
        own, p = directions.conjugate(s, y, at.gradient, p, target)
        p = xp.shared(p._replace(change=xp.where(p.is_flat & at.autodiff, 0 * p.change, p.change)))
        limits = self._limits(at, sizes, s, p, target, length, blocked)
        kind = xp.shared(self.tries.classify(p, limits))
        tries, factor = self.tries.after(kind, p, limits)
        done, falls, measured = kind >= MEASURED, kind == FALLS, kind == MEASURED

        # A fall is taken as it is. A level direction gets a large curvature, so that rounding errors do not move x.
        s, slope = xp.select(falls, (s, p.change), (own, xp.where(measured, p.own_slope, 0)))
        curvature = xp.shared(xp.where(measured, p.own_curvature, xp.where(falls, -slope, length + f + target)))
        decrease = xp.where(p.fits(QUADRATIC), 1, TAIL) * slope * (slope / curvature) / 2
        decrease = directions.with_rounding(decrease, measured, at.eps**2 * f * (length / curvature))
        multiple = xp.where(abs(slope) > slope_error / MARGIN, -slope / curvature, 0)
        step = vectors.scale(multiple, xp.select(multiple == 0, vectors.zeros_like(s), s))
        step = step if self.step is None else vectors.add_scaled(self.step, 1, step)

        bound, doubtful = self._bound(at, sizes, p, kind, length, slope_error, limits)
        void = (kind == TOO_LONG) | ~(target < inf)
        directions, sizes = xp.select(void, (self.directions, self.sizes), (directions, sizes))
        following = directions.after(at, sizes, Measurement(kind, s, y, curvature, target))
        confirmed = MARGIN * p.misfit < -p.change
        lower = falls & (-p.change > MARGIN * sizes.error + at.tolerance(sizes))
        stuck = self.tries.made >= 2 * MAX_TRIES
        refuted = lower | stuck | measured & p.is_kink | confirmed & (-p.change > at.loose_tolerance(sizes))
        later = Check(
            directions=following.directions,
            tries=tries,
            sizes=sizes._replace(error=xp.where(kind == NOISY, xp.maximum(sizes.error, p.misfit), sizes.error)),
            step=None if self.step is None else step,
            decrease=self.decrease + xp.where(done, decrease, 0),
            bound=xp.where(done, inf, bound),
            unresolved=xp.where(refuted, inf, self.unresolved + xp.where(doubtful, bound, 0) + following.beyond),
            opposite=xp.where(kind == REVERSED, p.floor_curvature, -inf),
            finished=xp.shared(following.finished | stuck | lower & p.fits(QUADRATIC)),
        )
        corrected = (abs(p.shared_curvature) > 0) & ~blocked & (kind != REVERSED)
        again = vectors.scale(factor, xp.select(corrected, own, tried))
        return later, xp.select(later.finished, step, at.restrict(xp.select(done, following.step, again)))

    def _bound(
        self, at: Candidate, sizes: Sizes, p: Probe, kind: Count, length: Scalar, slope_error: Scalar, limits: Limits
    ) -> tuple[Scalar, Flag]:
        """The bound after this probe, and whether the direction ends with nothing better.

        Where f is no quadratic, the walls of a valley may have given the curvature, and only the slope is known.
        """
        narrow = p.is_mixed | (length > NARROW * p.size) | (self.bound < inf)
        by_slope = (kind > MEASURED) | ((kind == MEASURED) | (kind == MIXED)) & narrow & ~p.fits(QUADRATIC)
        reach = NEARBY * xp.sqrt((sizes.terms + xp.minimum(length, at.point.size)) / length)
        slope = abs(p.own_slope) + slope_error + xp.sqrt(sizes.floor) * xp.sqrt(p.size + sizes.floor)
        promised = xp.where(p.is_tail, abs(p.change), slope * xp.where(p.is_flat | limits.blocked, 1, reach))
        convex = p.fits(QUADRATIC) & ~p.is_mixed & (p.curvature > 0)  # noise may spoil a shorter probe, but not this
        convex &= (kind != TOO_SHORT) & (~limits.overshoots | (kind == MEASURED))  # or else the fit may be chance
        on_a_wall = 2 * xp.sqrt((2 * self.decrease + at.least(sizes)) * p.size)  # what standing off the floor adds
        along_valley = (p.floor_curvature + self.opposite) / 2 - QUADRATIC * p.size - on_a_wall
        convex, curvature = convex | (along_valley > 0), xp.where(along_valley > 0, along_valley, p.size)
        predicted = p.own_slope * (p.own_slope / curvature) * (UNRESOLVED / loose_share(at.eps))  # it is held to less
        bound = xp.where(convex, predicted, xp.where(by_slope, promised, inf))
        bound = xp.shared(xp.fmin(self.bound, bound))
        return bound, (kind > MEASURED) | (kind == MEASURED) & (bound < inf) & ~convex

    def _limits(
        self, at: Candidate, sizes: Sizes, s: Vector, p: Probe, target: Scalar, length: Scalar, blocked: Flag
    ) -> Limits:
        f, nearby = at.point.size, NEARBY * xp.sqrt((sizes.terms + at.point.size) / length)
        # Float32 can hide a valley whose floor lies far beyond x, so it looks as far as a step can be resolved.
        room = xp.fmax(nearby, xp.sqrt(f / length) / (MARGIN * at.eps)) if at.eps >= COARSE else nearby
        room = xp.where(p.is_flat, xp.where(self.tries.made == 0, MAX_FACTOR, 1), room)
        most = xp.where(sizes.floor > 0, UNRESOLVED * f + at.eps**-1.5 * sizes.floor + at.eps * sizes.terms, inf)
        far = (nearby < 1 / 2) & ~p.is_flat
        beyond = xp.tree_map(lambda s, x, start: abs(x) < xp.minimum(abs(s), abs(start)), s, *at.ends)
        overshoots = vectors.any_of(beyond) & (p.size > f)
        trusted = at.eps**0.5 * at.first_size  # an unknown may have shrunk by many orders while its curvature grew
        room, noisy = xp.shared(room), sizes.error > 0
        return Limits(target, most, at.tolerance(sizes), room, far, overshoots, trusted, blocked, noisy)

    def resolved_by(self, decrease: Scalar, at: Candidate) -> "Check":
        """A Jacobian can measure the `decrease` along a valley that is too narrow for any probe."""
        settled = (decrease <= at.loose_tolerance(self.sizes)) & (self.unresolved < inf)
        return self._replace(unresolved=xp.where(settled, 0, self.unresolved))

    def shows_minimum(self, at: Candidate) -> Flag:
        """Provided that values and slopes agree, and that the iteration finds no decrease either."""
        loose = at.loose_tolerance(self.sizes)
        zero = (at.point.size < loose) & (self.unresolved < inf)  # no valley can lower a sum of squares by more
        resolved = self.unresolved <= UNRESOLVED * abs(at.point.fun) + MARGIN * at.tolerance(self.sizes)
        return (self.decrease <= loose) & (resolved | zero) & at.region.contains(at.point.x)


def _differences(at: Candidate, trial: Point) -> tuple[Vector, Vector, Probe]:
    s, y = at.region.displacement(at.point.x, trial.x), at.restrict(vectors.subtract(trial.jac, at.point.jac))
    slope, curvature = vectors.inner_products((at.gradient, s), (y, s))
    change = trial.fun - at.point.fun
    if at.has_noise:  # within the noise of its two ends, the slopes know the change better
        change = xp.clip(slope + curvature / 2, change - 2 * at.noise, change + 2 * at.noise)
    return s, y, Probe(change, slope, curvature, slope, curvature)
