"""The interior-point method as a phase of the outer loop. Where it cannot confirm a minimum, the inner solves go on."""

from math import inf

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar, Vector
from jaxcg._core import stopping
from jaxcg._core.augmented.outer import NEWTON, START, Best, Outer
from jaxcg._core.constraints import Constraints, Parts, violations
from jaxcg._core.interior import iteration
from jaxcg._core.interior.barrier import Bounds
from jaxcg._core.interior.iterate import CONVERGED, FAILED, NEARLY, RUNNING, late_stiffness
from jaxcg._core.interior.newton import Expansion
from jaxcg._core.point import Objective
from jaxcg._core.setup import Setup
from jaxcg._core.stopping import ends, first_of
from jaxcg._status import Status

DERIVATIVES = 2  # in an iteration: the gradient, and the Jacobian of that and of c


def is_due(setup: Setup, limits: Constraints, outer: Outer) -> Flag:
    """After the first evaluation, unless that has ended the solve."""
    assert outer.interior is not None
    is_sound = outer.inner.point.is_finite & xp.all(xp.isfinite(outer.parts.c) & (limits.lower <= limits.upper))
    return (outer.phase == START) & (outer.interior.nit == 0) & is_sound & ~ends(_budget(setup, outer))[0]


def begun(setup: Setup, limits: Constraints, outer: Outer) -> Outer:
    """Given multipliers may show that the start is nearly a solution, and the barrier can then begin low."""
    assert outer.interior is not None
    point, sizes, eps = outer.inner.point, outer.interior.sizes, vectors.epsilon(outer.x)
    unbalanced = vectors.flat(setup.region.restriction(point.x, point.jac)(point.jac))
    errors = outer.lagrangian(limits).errors(outer.parts.c)[0]
    error = xp.sum(abs(unbalanced) * sizes) + xp.sum(abs(outer.y * errors))
    share = xp.maximum(xp.fmin(error / xp.sum(abs(vectors.flat(outer.parts.grad)) * sizes), 1), eps)
    share = xp.where(xp.any(outer.y != 0), share, 1)
    return outer._replace(phase=xp.int32(NEWTON), interior=outer.interior._replace(start_error=share))


def after(objective: Objective, limits: Constraints, setup: Setup, outer: Outer) -> Outer:
    """One iteration."""
    assert outer.interior is not None
    region, like = setup.region, outer.x

    def model_at(row: Array, y: Array) -> Expansion:
        assert objective.second_order is not None
        return Expansion(*objective.second_order(vectors.unflat(row, like), y))

    def values(row: Array) -> tuple[Scalar, Array]:
        x = vectors.unflat(row, like)
        return objective.value(x), limits.values(x)

    lower, upper = region.flat_bounds(like)
    bounds = Bounds(xp.concatenate([lower, limits.lower]), xp.concatenate([upper, limits.upper]))
    allowance = setup.options.max_evals - outer.nfev - DERIVATIVES
    interior, trials = iteration.after(outer.interior, bounds, model_at, values, allowance)

    def as_best(outer: Outer) -> Best:
        missed = violations(outer.parts.c, limits.lower, limits.upper)
        return Best(outer.x, missed, xp.where(interior.is_feasible(missed), outer.fun, inf))

    best = outer.best.after(as_best(outer), interior.scales.terms)
    outer = _at(objective, limits, setup, outer, vectors.unflat(interior.x, like), interior.multipliers)
    is_minimum = (interior.outcome == CONVERGED) & (as_best(outer).fun < inf) & outer.inner.point.is_finite
    is_beaten = best.beats(outer.fun, interior.scales.worth)
    is_solved = is_minimum & ~is_beaten & (setup.options.gtol is None or outer.grad_norm <= setup.options.gtol)
    outcome = xp.first_of(
        (is_minimum & is_beaten, FAILED),
        (interior.outcome != CONVERGED, interior.outcome),
        (interior.endings >= iteration.MAX_ENDINGS, NEARLY),
        otherwise=RUNNING,
    )
    interior = interior._replace(outcome=outcome)
    nit, nfev, njev = outer.spent
    outer = outer._replace(
        interior=interior,
        best=best,
        rho=interior.rho,
        sizes=outer.sizes._replace(terms=interior.scales.terms, fun=interior.scales.worth),
        spent=(nit + 1, nfev + trials + DERIVATIVES, njev + DERIVATIVES),
    )
    outer = outer._replace(status=first_of((is_solved, Status.CONVERGED), ends(_budget(setup, outer))))
    return xp.when(outer.running & (interior.outcome != RUNNING), lambda outer: _handed_over(setup, outer), outer)


def _budget(setup: Setup, outer: Outer) -> Array:
    return stopping.budget(setup.options, outer.nit, outer.nfev + DERIVATIVES - 1)


def _at(objective: Objective, limits: Constraints, setup: Setup, outer: Outer, x: Vector, y: Array) -> Outer:
    """`outer` with this point, and the gradient of the Lagrangian there."""
    region, (fun, grad, aux), (c, transposed) = setup.region, objective.value_and_grad(x), limits.linearised(x)
    whole = region.unfixed(vectors.add_scaled(grad, 1, transposed(y)))
    point = region.point(x, fun, whole, Parts(fun, region.unfixed(grad), aux, c))
    norm = stopping.gradient_norm(setup.options, region.projected_gradient(x, point.jac), point.one_norm)
    return outer._replace(inner=outer.inner._replace(point=point, grad_norm=norm), y=y)


def _handed_over(setup: Setup, outer: Outer) -> Outer:
    """To start again: from here if that is nearly a minimum, and otherwise from the user's own start.

    A warm start that has not worked out gets a cold one first.
    """
    assert outer.interior is not None and outer.start is not None
    interior, (x0, y0) = outer.interior, outer.start
    was_warm, is_near = xp.any(y0 != 0), interior.outcome == NEARLY
    resumes = is_near & ~was_warm
    fresh = Outer.blank(setup, xp.select(is_near, outer.x, x0), outer.parts.aux, xp.where(resumes, outer.y, 0))

    # Near a solution the gradient may no longer show the size of f, and a weak penalty may lead away again.
    scales, stiffness = interior.scales, xp.minimum(interior.stiffness, late_stiffness(y0))
    resumed = fresh._replace(
        sizes=fresh.sizes._replace(largest=scales.terms, curved=scales.worth, first_fun=interior.first_scales.worth),
        rho=interior._replace(stiffness=stiffness).rho,
        stiffness=xp.zeros_like(y0) + stiffness,
    )
    return xp.select(resumes, resumed, fresh)._replace(
        best=xp.select(outer.was_feasible, outer.best, fresh.best),
        interior=xp.select(was_warm, fresh.interior, interior),
        start=(x0, xp.zeros_like(y0)),
        spent=outer.counts,
    )
