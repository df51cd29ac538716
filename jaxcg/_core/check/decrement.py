"""The sum of the decreases along conjugate directions, Newton's step, and whether they show a minimum."""

import operator
from math import inf
from typing import Any, NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.check.probe import (
    FALLS,
    MAX_TRIES,
    MEASURED,
    NOISY,
    QUADRATIC,
    TOO_LONG,
    Measurement,
    NextProbe,
    Tries,
)
from jaxcg._core.check.secant import NEARBY, UNRESOLVED, Secant, Term, differences
from jaxcg._core.check.tolerances import Candidate, Sizes
from jaxcg._core.check.valley import Valley
from jaxcg._core.point import Point
from jaxcg._core.rounding import MARGIN


class Undetermined(NamedTuple):
    """The directions along which f has shown no curvature."""

    directions: Count
    unknowns: Tree  # a mask of those that move along them, or None where there is no room for one

    @classmethod
    def none(cls, x: Vector, has_room: bool) -> "Undetermined":
        return cls(xp.int32(0), xp.tree_map(lambda leaf: xp.zeros_like(leaf, bool), x) if has_room else None)

    def plus(self, directions: Count, unknowns: Tree) -> "Undetermined":
        joined = None if self.unknowns is None else xp.tree_map(operator.or_, self.unknowns, unknowns)
        return Undetermined(self.directions + directions, joined)


class Check(NamedTuple):
    """Its `directions` are a GramSchmidt, a LinearCG or a TwoStage. Besides their steps, they say:

    - `is_single`: whether there is room for one direction only, and for no vector that sums over them.
    - `is_equilibrating`: whether the next probe is a random one; None if there never are any.
    - `ill_conditioned`: whether they have met a sign of that.
    - `is_conclusive`: whether they can give a verdict all the same.
    - `renews_metric`: whether `measured_scale` has anything for the metric.
    - `sums_every_term`: whether the terms are all that counts. Otherwise a residual holds what they leave out.
    """

    directions: Any
    tries: Tries  # along the present direction, as is the next
    valley: Valley
    sizes: Sizes
    step: Vector | None  # Newton's, so far, if there are several directions
    decrease: Scalar  # that is left along it
    furthest: Scalar  # the largest sum of H_ii s_i² over which f falls, or should
    unresolved: Scalar  # the sum of the bounds on the decrease along all other directions
    undetermined: Undetermined
    finished: Flag

    @classmethod
    def first(cls, kind: Any, at: Candidate, scale: Tree) -> tuple["Check", Vector]:
        """A check and its first probe. `scale` is the metric's."""
        (directions, probe), zero, x = kind.first(at, scale), xp.zeros_like(at.point.fun), at.point.x
        step, none = None if kind.is_single else vectors.zeros_like(x), Undetermined.none(x, not kind.is_single)
        along_one = Tries.first(zero), Valley.first(zero)
        return cls(directions, *along_one, Sizes.none(at), step, zero, zero, zero, none, xp.bool_(False)), probe

    def take(
        self, at: Candidate, tried: Vector, trial: Point, blocked: Flag, beyond: Scalar | None = None
    ) -> tuple["Check", Vector]:
        """The check after the `trial` at the end of the step `tried`, and its next probe; at the end, Newton's step.

        A bound or max_step may have `blocked` that step. With a max_step, f may fall by `beyond` past its end.
        """
        if (equilibrating := self.directions.is_equilibrating) is None:
            return self._probed(at, tried, trial, blocked, beyond)
        carry = self, tried
        carry = xp.when(~equilibrating, lambda carry: carry[0]._probed(at, carry[1], trial, blocked, beyond), carry)
        return xp.when(equilibrating, lambda carry: carry[0]._equilibrated(at, carry[1], trial), carry)

    def _equilibrated(self, at: Candidate, tried: Vector, trial: Point) -> tuple["Check", Vector]:
        _, y, p = differences(at, trial)
        directions, sizes, step = self.directions.equilibrate(at, self.sizes, tried, y, p)
        later = self._replace(directions=directions, sizes=sizes)
        if self.directions.is_single:
            return later, step
        ignored = self.directions.without_effect(at, tried, y)
        (count,) = vectors.sums(xp.tree_map(lambda mask: mask.astype("int32"), ignored))
        return later._replace(undetermined=self.undetermined.plus(count.astype("int32"), ignored)), step

    def _probed(
        self, at: Candidate, tried: Vector, trial: Point, blocked: Flag, beyond: Scalar | None
    ) -> tuple["Check", Vector]:
        secant, directions = Secant.of(at, trial, self.directions, self.sizes)
        p, limits = secant.p, secant.limits(at, self.tries, blocked)
        kind = xp.shared(self.tries.classify(p, limits))
        term = secant.term(at, kind, directions)
        valley = self.valley.after(at, secant, kind, limits, self.decrease, beyond)
        tries, factor = self.tries.after(kind, p, limits)

        # A probe that went too far says nothing of the Hessian at x.
        is_void = (kind == TOO_LONG) & ~limits.is_near(p) | secant.is_void
        directions, sizes = xp.select(is_void, (self.directions, self.sizes), (directions, secant.sizes))
        secant = secant._replace(sizes=sizes)
        following = directions.after(
            at, sizes, Measurement(kind, term.direction, secant.y, term.curvature, secant.target)
        )
        later = (
            self._with_term(term, secant, kind)
            ._with_valley(valley, secant, kind)
            ._with_verdict(at, secant, kind, following)
        )
        later = later._replace(directions=following.directions, tries=tries)

        again = vectors.scale(factor, secant.corrected(tried, kind, blocked))
        newton = term.step if later.step is None else later.step
        return later, xp.select(later.finished, newton, at.restrict(xp.select(kind >= MEASURED, following.step, again)))

    def _with_term(self, term: Term, secant: Secant, kind: Count) -> "Check":
        done, sizes = kind >= MEASURED, secant.sizes
        multiple_squared = xp.where(secant.p.is_surely_lower, 1, xp.where(done, 2 * term.decrease / term.curvature, 0))
        return self._replace(
            sizes=sizes._replace(error=xp.where(kind == NOISY, xp.maximum(sizes.error, secant.p.misfit), sizes.error)),
            step=None if self.step is None else vectors.add_scaled(self.step, 1, term.step),
            furthest=xp.fmax(self.furthest, multiple_squared * secant.length),
            decrease=self.decrease + xp.where(done, term.decrease, 0),
        )

    def _with_valley(self, valley: Valley, secant: Secant, kind: Count) -> "Check":
        is_unresolved = valley.is_unresolved(kind)
        # Linear CG can come back to one valley again and again, so it counts only the direction that ends it.
        is_new = self.directions.sums_every_term | (kind > MEASURED) & (self.undetermined.directions == 0)

        def with_this_direction() -> Undetermined:
            return self.undetermined.plus(xp.int32(1), self.directions.moving(secant.own, secant.target))

        return self._replace(
            valley=xp.select(kind >= MEASURED, Valley.first(valley.bound), valley),
            unresolved=self.unresolved + xp.where(is_unresolved, valley.bound, 0),
            undetermined=xp.either(is_unresolved & is_new & ~valley.has_curved, with_this_direction, self.undetermined),
        )

    def _with_verdict(self, at: Candidate, secant: Secant, kind: Count, following: NextProbe) -> "Check":
        """One probe can refute a minimum: by a lower value, by a kink, or if no length can ever suit it."""
        p, sizes = secant.p, secant.sizes
        falls_away = (kind == FALLS) & (-p.change > MARGIN * sizes.error + at.tolerance(sizes))
        is_lower = p.is_surely_lower & (-p.change > at.loose_tolerance(sizes))
        overflows = secant.is_void & (p.size <= at.target(sizes))  # through the terms of f, and not its own length
        is_stuck = (self.tries.made >= 2 * MAX_TRIES) | overflows
        is_refuted = falls_away | is_lower | is_stuck | (kind == MEASURED) & p.is_kink
        return self._replace(
            unresolved=xp.where(is_refuted, inf, self.unresolved + following.beyond),
            finished=xp.shared(following.finished | is_stuck | falls_away & p.fits(QUADRATIC)),
        )

    def resolved_by(self, decrease: Scalar, at: Candidate) -> "Check":
        """A Jacobian can measure the `decrease` along a valley that is too narrow for any probe."""
        settled = (decrease <= at.loose_tolerance(self.sizes)) & (self.unresolved < inf)
        return self._replace(unresolved=xp.where(settled, 0, self.unresolved))

    @property
    def outgrows_x(self) -> Flag:
        """Whether f falls over a step far longer than x. Then x is not going to 0, and the start says nothing of it."""
        return (self.furthest > (2 * NEARBY) ** 2 * self.sizes.own_terms) & (self.sizes.own_terms > 0)

    def sizes_for_verdict(self, at: Candidate) -> Sizes:
        return xp.select(self.outgrows_x, self.sizes.without_start(at.eps), self.sizes)

    def shows_minimum(self, at: Candidate) -> Flag:
        """Provided that values and slopes agree, and that the iteration finds no decrease either."""
        sizes = self.sizes_for_verdict(at)
        excusable = at.excusable(sizes)
        is_zero = (at.point.size < excusable) & (self.unresolved < inf)  # no valley can lower a sum of squares by more
        is_resolved = self.unresolved <= UNRESOLVED * abs(at.point.fun) + MARGIN * at.tolerance(sizes)
        return (self.decrease <= excusable) & (is_resolved | is_zero) & at.region.contains(at.point.x)
