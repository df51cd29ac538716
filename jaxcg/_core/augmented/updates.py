"""From one inner solve to the next: the multipliers, the penalties and the verdict.

Success needs a point that is feasible to rounding, and no duality gap: its Lagrangian must be the minimum that the last
inner solve's convergence check has found.
"""

import functools
from math import inf
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag
from jaxcg._core import state, stopping
from jaxcg._core.augmented import scaling
from jaxcg._core.augmented.outer import APPROACH, MINIMISE, PROJECT, RESTORE, START, VERIFY, Best, Dual, Outer, Review
from jaxcg._core.check.tolerances import loose_share
from jaxcg._core.constraints import Constraints, violations
from jaxcg._core.rounding import MARGIN
from jaxcg._core.setup import Setup
from jaxcg._core.stopping import ends, first_of
from jaxcg._status import Status, is_success

RAISE = 10  # a penalty starts at this many times its balance, and grows by it if its error shrinks too slowly
SLOW = 0.25  # the share of the last error that means that
JUMP = RAISE**2  # it grows by this after an inner solve that ran off, or a projection that failed
FAR = 100  # times any earlier violation: the penalties were too weak to give the inner problem a minimum
NEAR = 1000  # resolutions: from a gain this small on, the active set is taken as known
GAP = 4  # resolutions, for the errors of the two values that a duality gap compares
CLEAR = 100  # times its rounding errors, for a value that is surely not 0
OUTWEIGHS = 1e4  # once a penalty costs this many times what f can gain, f is not what keeps x from the constraints
MAX_FAILURES = 6  # or twice that for inner solves that run off, whose penalties have then grown by 1e24
MAX_SOLVES = 200  # ten times what a solve takes as a rule


class Ended(NamedTuple):
    """An inner solve that is over."""

    setup: Setup
    limits: Constraints
    outer: Outer
    missed: Array  # by each constraint
    is_feasible: Flag


class NextSolve(NamedTuple):
    """What is to follow it."""

    outer: Outer
    factors: Array  # for the penalties
    eases: Flag  # whether they may also fall, where f has become flatter or the terms larger
    afresh: Flag  # whether the metric that was learnt is of no use
    goes_back: Flag  # to the best point


def after(setup: Setup, limits: Constraints, outer: Outer, nearby: Array) -> Outer:
    """The state for the next inner solve, or `outer` with its final status. `nearby` is c at the offsets."""
    parts, phase, no = outer.parts, outer.phase, xp.bool_(False)
    sizes = xp.when(outer.running, lambda old: old.after(limits, outer.x, parts, nearby, phase == START), outer.sizes)
    missed, last = violations(parts.c, limits.lower, limits.upper), outer.sizes.largest
    function = outer.lagrangian(limits)._replace(lower=limits.lower, upper=limits.upper)
    is_feasible = outer._replace(sizes=sizes).is_feasible(function, slack=2)  # the sizes may have changed since
    diverged = (outer.inner.status == int(Status.UNBOUNDED)) | ~outer.inner.point.is_finite
    diverged |= vectors.any_of((missed > FAR * last) & (last > 0))
    here = Best(outer.x, xp.nan_to_num(missed, nan=inf, posinf=inf), xp.where(is_feasible, outer.fun, inf))
    is_beaten = (phase == VERIFY) & is_feasible & outer.best.beats(outer.fun - outer.dual.error, sizes.fun)

    later = outer._replace(
        phase=xp.where(phase == PROJECT, VERIFY, xp.int32(MINIMISE)),
        review=Review(xp.int32(0), outer.review.fun, xp.int32(0)),
        sizes=sizes,
        keeps_active=no,
        held=xp.tree_map(xp.zeros_like, outer.held),
        best=outer.best.after(here, sizes.unit),
        solves=outer.solves + 1,
        spent=outer.counts,
    )
    ended = Ended(setup, limits, outer, missed, is_feasible)
    following = NextSolve(later, xp.ones_like(missed), no, ~outer.inner.point.is_finite, no)
    for applies, change in (
        (phase == START, _started),
        ((phase == MINIMISE) & ~diverged, _updated),
        ((phase == MINIMISE) & diverged, _retried),
        ((phase == VERIFY) & ~is_beaten, _verified),
        (is_beaten, _beaten),
        (phase >= RESTORE, _restored),
    ):
        following = xp.when(applies, functools.partial(change, ended), following)

    own = following.outer.status
    status = first_of(
        (is_success(own) | (own == int(Status.NOT_FINITE)) | (own == int(Status.INFEASIBLE)), own),
        ends(stopping.budget(setup.options, *later.spent[:2])),
        ends(own),
        (later.solves > MAX_SOLVES, Status.PRECISION_LIMIT),
    )
    return xp.when(status == int(Status.RUNNING), lambda _: _begun(ended, following), outer._replace(status=status))


def _started(ended: Ended, following: NextSolve) -> NextSolve:
    """Limits that are traced could not be checked before."""
    status = first_of(
        (~ended.outer.inner.point.is_finite | vectors.any_of(~xp.isfinite(ended.missed)), Status.NOT_FINITE),
        (vectors.any_of(ended.limits.lower > ended.limits.upper), Status.INFEASIBLE),
    )
    rho = xp.maximum(RAISE * following.outer.sizes.balance(following.outer.sizes.unit), ended.outer.rho)
    later = following.outer._replace(rho=rho, status=status)
    return following._replace(outer=later, afresh=xp.bool_(True))


def _updated(ended: Ended, following: NextSolve) -> NextSolve:
    """The method's own step: y + rho e, and larger penalties where e is slow to shrink."""
    setup, limits, outer, *_ = ended
    inner, sizes, function = outer.inner, following.outer.sizes, outer.lagrangian(limits)
    e, y = function.errors(outer.parts.c)
    wrong_sign = outer.keeps_active & (limits.lower < limits.upper) & (y * xp.sign(outer.y) < 0)
    now, before = abs(e) / sizes.unit, vectors.max_abs(outer.errors / sizes.unit)
    clear = abs(e) > MARGIN * sizes.rounding
    slow = clear & (now > SLOW * before)

    gain, resolution = function.dual_gain(outer.parts.c), outer.resolution(setup)
    settled = ~inner.running & ((gain <= resolution) | ~vectors.any_of(clear)) & ~vectors.any_of(wrong_sign & clear)
    if setup.options.gtol is not None:
        settled |= is_success(inner.status) & (inner.nit == 0)
    eases = settled | (gain < sizes.fun)
    # Penalties that are far too stiff for the sizes here may have hidden a decrease from the check.
    settled &= (sizes.fun == 0) | ~vectors.any_of(outer.rho > RAISE * outer.stiffness * sizes.balance(sizes.terms))
    restores = ~settled & vectors.any_of(slow) & (gain > OUTWEIGHS * xp.maximum(sizes.worth, sizes.first_fun))
    # With many unknowns a slow update more often comes of a loose inner solve than of a weak penalty.
    patience = xp.where(vectors.any_of(slow), inner.nit * 5 // 4, inner.nit // 2) * int(scaling.are_many(outer.x))
    free = setup.region.restriction(outer.x, inner.point.jac)(xp.tree_map(xp.ones_like, outer.x))
    later = following.outer._replace(
        phase=xp.first_of((settled, PROJECT), (restores, RESTORE), otherwise=MINIMISE),
        review=following.outer.review._replace(patience=patience),
        y=xp.where(wrong_sign, 0, y),
        errors=abs(e),
        keeps_active=settled | ~restores & (gain < NEAR * resolution),
        held=xp.tree_map(lambda free: settled & (free == 0), free),
        dual=Dual(inner.fun, GAP * resolution, inner.status, inner.progress and inner.progress.findings),
    )
    factors = xp.where(slow, RAISE, following.factors)
    failed = ~inner.running & ~is_success(inner.status)
    return NextSolve(later, factors, eases, following.afresh | failed, restores)


def _retried(ended: Ended, following: NextSolve) -> NextSolve:
    """An inner solve that ran off is tried again with larger penalties, unless it kept to the constraints."""
    outer, share, failures = ended.outer, loose_share(vectors.epsilon(ended.outer.x)), ended.outer.failures + 1
    strayed = ended.missed > share * following.outer.sizes.terms
    unbounded = (outer.inner.status == int(Status.UNBOUNDED)) & ~vectors.any_of(strayed)
    has_bottom = outer.inner.point.is_finite & (outer.inner.status != int(Status.UNBOUNDED))
    status = first_of(
        (~outer.inner.point.is_finite, Status.NOT_FINITE),
        (has_bottom, Status.LINE_SEARCH_FAILED),
        (True, Status.UNBOUNDED),
    )
    status = first_of((unbounded & outer.was_feasible | (failures >= 2 * MAX_FAILURES), status))
    restores = ~outer.was_feasible & (unbounded | (failures >= MAX_FAILURES // 2))
    later = following.outer._replace(
        phase=xp.where(restores, RESTORE, following.outer.phase),
        sizes=outer.sizes,
        best=outer.best,
        failures=failures,
        status=status,
    )
    jump = JUMP ** xp.where(has_bottom, failures, 1).astype(ended.missed.dtype)  # that may lie ever so deep
    factors = xp.where((ended.missed > 0) & ~unbounded, jump, following.factors)
    return following._replace(outer=later, factors=factors, goes_back=xp.bool_(True))


def _verified(ended: Ended, following: NextSolve) -> NextSolve:
    setup, _, outer, missed, is_feasible = ended
    dual, sizes, checked = outer.dual, following.outer.sizes, is_success(outer.dual.status)
    if setup.options.gtol is None:
        coarsest = loose_share(vectors.epsilon(outer.x)) * (abs(outer.fun) + sizes.fun)
        is_sharp = (sizes.fun == 0) | (dual.error <= coarsest + CLEAR * (setup.noise + sizes.vanished))
        is_optimal = is_sharp & (abs(outer.inner.fun - dual.fun) <= dual.error)
    else:
        is_optimal = outer.grad_norm <= setup.options.gtol
    failures = outer.failures + 2 - checked.astype("int32")  # an inner solve that has failed is the less likely to mend
    status = first_of(
        (is_feasible & is_optimal & checked, dual.status),
        (failures >= MAX_FAILURES, xp.where(checked, int(Status.PRECISION_LIMIT), dual.status)),
    )
    later = following.outer._replace(errors=missed + inf, keeps_active=xp.bool_(True), failures=failures, status=status)
    factors = xp.where(~is_feasible & (missed > MARGIN * sizes.rounding), JUMP, following.factors)
    return following._replace(outer=later, factors=factors)


def _beaten(ended: Ended, following: NextSolve) -> NextSolve:
    """Weak penalties have led from a feasible point to a higher one, such as a box with no volume."""
    y, failures = xp.zeros_like(ended.outer.y), ended.outer.failures + 1
    status = first_of((failures >= MAX_FAILURES, Status.LINE_SEARCH_FAILED))
    later = following.outer._replace(y=y, errors=y + inf, failures=failures, status=status)
    return following._replace(
        outer=later, factors=JUMP ** failures.astype(y.dtype) * following.factors, goes_back=xp.bool_(True)
    )


def _restored(ended: Ended, following: NextSolve) -> NextSolve:
    """A minimum of the violation that is not 0 shows that nothing nearby is feasible."""
    inner, y, failures = ended.outer.inner, xp.zeros_like(ended.outer.y), ended.outer.failures + 1
    if inner.progress is None:  # with gtol there is no check, and the inner solve has gone on until it stalled
        is_far = vectors.any_of(ended.missed > loose_share(vectors.epsilon(inner.x)) * following.outer.sizes.unit)
        is_least = is_far & (inner.status != int(Status.NOT_FINITE))
    else:
        is_least = is_success(inner.status) & (inner.fun > CLEAR * inner.progress.floor)
    phase = xp.where(is_least & ~ended.is_feasible, APPROACH, following.outer.phase)
    status = first_of(
        ((ended.outer.phase == APPROACH) & ~ended.is_feasible, Status.INFEASIBLE),
        ((phase == MINIMISE) & (failures >= MAX_FAILURES), Status.PRECISION_LIMIT),
    )
    later = following.outer._replace(phase=phase, y=y, errors=xp.full_like(y, inf), failures=failures, status=status)
    return following._replace(outer=later, afresh=xp.bool_(True))


def _begun(ended: Ended, following: NextSolve) -> Outer:
    later, factors, learnt = following.outer, following.factors, ended.outer.inner.descent
    if scaling.are_many(later.x):  # the entries of one constraint keep their penalties in proportion
        factors = scaling.by_constraint(ended.limits, vectors.max_abs, factors)
    inner = state.blank(ended.setup, xp.select(following.goes_back, later.best.x, later.x), later.parts)
    carried = inner.descent._replace(kept=learnt.kept, unit=learnt.unit)
    inner = inner._replace(descent=xp.select(following.afresh | following.goes_back, inner.descent, carried))
    return _raised(later, factors, following.eases)._replace(inner=inner)


def _raised(outer: Outer, factors: Array, eases: Flag) -> Outer:
    eps, balance, rho = vectors.epsilon(outer.x), outer.sizes.balance(outer.sizes.terms), outer.rho * factors
    stiffness = xp.where(factors > 1, xp.fmax(outer.stiffness, rho / balance), outer.stiffness)
    stiffness = xp.minimum(stiffness, 1 / eps)
    most = xp.where(eases & (outer.sizes.fun > 0), stiffness * balance, inf)
    rho = xp.clip(rho, outer.sizes.balance(outer.sizes.unit), xp.minimum(most, eps * vectors.finfo(rho.dtype).max))
    return outer._replace(rho=rho, stiffness=stiffness)
