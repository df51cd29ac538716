"""The inner solves in turn. Each is reviewed as it goes, since it need only be as exact as the multipliers are."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core.augmented import newton_phase, scaling, updates
from jaxcg._core.augmented.outer import MINIMISE, NEWTON, START, Outer
from jaxcg._core.constraints import Constraints, Lagrangian, Parts, violations
from jaxcg._core.method import Method, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State

LEAST_GAIN = 0.03  # an inner solve may end once it gains less between reviews than this share of what an update would
WAIT, WAIT_SHARE = 3, 4  # iterations between reviews, and one more for each so many that have passed


def setup_for(objective: Objective, x: Vector, method: Method, options: Options, region: Region, inverse: Any) -> Setup:
    """As `Setup.of`. A Lagrangian always has noise, from the rounding of c."""
    noisy = dataclasses.replace(options, noise=0.0 if options.noise is None else options.noise)
    is_default = options.memory is None and not options.own_search and inverse is None and options.autodiff
    is_exact = options.noise is None and options.ftol is None and options.max_step is None
    interior = objective.second_order is not None and is_default and is_exact
    return Setup.of(x, method, noisy, region, inverse, objective.costs)._replace(interior=interior)


def run(inner_run: Callable, objective: Objective, setup: Setup, outer: Outer, until: Count | None = None) -> Outer:
    """Solve to the end, or until `nit` reaches `until`. `inner_run` is `loop.run` or does the same."""
    limits = objective.constraints
    assert limits is not None

    def goes_on(outer: Outer) -> Flag:
        return outer.running if until is None else outer.running & ((outer.nit < until) | (outer.inner.nit < 0))

    def next_solve(outer: Outer) -> Outer:
        nearby = scaling.at_offsets(limits.values, setup.region, outer.x, outer.phase == START)
        return updates.after(setup, limits, outer, nearby)

    def to_review(outer: Outer) -> Outer:
        nit = outer.review.nit if until is None else xp.minimum(outer.review.nit, until - outer.spent[0])
        function = _augmented(objective, limits.with_terms(outer.sizes.terms), setup.region, outer.lagrangian(limits))
        inner = inner_run(
            function, outer.inner_setup(setup), outer.inner, nit, functools.partial(_suffices, limits, outer)
        )
        outer, is_over = _reviewed(setup, limits, outer._replace(inner=inner))
        if setup.interior:
            is_due = newton_phase.is_due(setup, limits, outer)
            outer = xp.when(is_due, functools.partial(newton_phase.begun, setup, limits), outer)
            is_over &= ~is_due
        return xp.when(is_over, next_solve, outer)

    def by_either(outer: Outer) -> Outer:
        iterate = functools.partial(newton_phase.after, objective, limits, setup)
        outer = xp.while_loop(lambda outer: goes_on(outer) & (outer.phase == NEWTON), iterate, outer)
        return xp.when(goes_on(outer), to_review, outer)

    return xp.while_loop(goes_on, by_either if setup.interior else to_review, outer)


def _augmented(objective: Objective, limits: Constraints, region: Region, function: Lagrangian) -> Objective:
    def value_and_grad(x: Vector) -> tuple[Scalar, Vector, Parts]:
        (fun, grad, aux), (c, transposed) = objective.value_and_grad(x), limits.linearised(x)
        return function.outputs(Parts(fun, region.unfixed(grad), aux, c), transposed)

    return Objective(lambda x: function.value(objective.value(x), limits.values(x)), value_and_grad, objective.costs)


def _suffices(limits: Constraints, outer: Outer, inner: State) -> Flag:
    """Whether an inner solve has done a job that needs no minimum."""
    function = outer.lagrangian(limits)
    missed = violations(inner.point.aux.c, function.lower, function.upper)
    arrived = ~vectors.any_of(~(missed <= scaling.ROUNDINGS * outer.sizes.rounding))
    return (inner.nit >= 0) & xp.where(outer.with_f, outer.phase != MINIMISE, arrived)


def _reviewed(setup: Setup, limits: Constraints, outer: Outer) -> tuple[Outer, Flag]:
    """And whether the inner solve is over."""
    inner, last, function = outer.inner, outer.review, outer.lagrangian(limits)
    gain, due = function.dual_gain(outer.parts.c), inner.nit >= last.nit
    gains_little = last.fun - inner.fun <= LEAST_GAIN * gain
    minimised = (inner.nit > last.patience) & gains_little & (gain > outer.resolution(setup))
    projected = (inner.nit > 0) & (inner.fun > last.fun / 2) & outer.is_feasible(function)
    review = last._replace(nit=inner.nit + WAIT + inner.nit // WAIT_SHARE, fun=inner.fun)
    is_over = ~inner.running | due & xp.where(outer.with_f, minimised, projected) | _suffices(limits, outer, inner)
    return outer._replace(review=xp.select(due, review, last)), is_over
