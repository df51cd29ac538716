"""A whole solve: iterate, and whenever a survey is due, make it and end or go on as it finds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core import iteration, stopping, verdict
from jaxcg._core.point import Objective
from jaxcg._core.quasi_newton import Full
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, recorded
from jaxcg._core.stopping import ends, first_of
from jaxcg._core.survey import few
from jaxcg._core.survey.site import Site
from jaxcg._result import Status


class Underway(NamedTuple):
    survey: Any  # of the setup's kind
    nfev: Count  # the solve's, so far


def run(
    objective: Objective, setup: Setup, state: State, until: Count | None = None, iterate: Callable = iteration.iterate
) -> State:
    """Solve to the end, or until `nit` reaches `until`."""
    if setup.survey is None:
        return iterate(objective, setup, state, until)
    return vectors.while_loop(
        lambda state: state.running if until is None else state.running & (state.nit < until),
        lambda state: survey_if_due(objective, setup, iterate(objective, setup, state, until)),
        state,
    )


def survey_if_due(objective: Objective, setup: Setup, state: State) -> State:
    def survey(state: State) -> State:
        def sound(underway: Underway) -> Underway:
            x = trial_x(setup, state, underway)
            return take(setup, state, underway, x, *objective.value_and_grad(x)[:2])

        underway = vectors.vary(begin(setup, state), vectors.varying_axes(state))
        return finish(setup, state, vectors.while_loop(lambda each: goes_on(setup, state, each), sound, underway))

    return vectors.while_loop(is_due, survey, state)  # once at most; unlike `cond`, it is skipped under vmap too


def is_due(state: State) -> Flag:
    return state.running & ~iteration.is_searching(state)


def begin(setup: Setup, state: State) -> Underway:
    return Underway(setup.survey.begin(_site(setup, state, state.nfev)), state.nfev)


def goes_on(setup: Setup, state: State, underway: Underway) -> Flag:
    return is_due(state) & underway.survey.running & (underway.nfev < setup.options.max_evals)


def trial_x(setup: Setup, state: State, underway: Underway) -> Vector:
    step = underway.survey.step(_site(setup, state, underway.nfev))
    if setup.options.max_step is not None:
        step = vectors.scale(jnp.minimum(setup.region.longest(state.x, step, setup.options.max_step), 1), step)
    return setup.region.moved(state.x, step)


def take(setup: Setup, state: State, underway: Underway, x: Vector, value: Scalar, grad: Vector) -> Underway:
    site = _site(setup, state, underway.nfev)
    step = underway.survey.step(site)
    blocked = jnp.asarray(setup.region.blocks(x, step))
    if setup.options.max_step is not None:
        blocked |= setup.region.longest(state.x, step, setup.options.max_step) < 1
    trial = setup.region.point(x, value, grad)._replace(x=setup.region.charted(state.x, x))
    return Underway(underway.survey.take(site, trial, blocked), underway.nfev + 1)


def finish(setup: Setup, state: State, underway: Underway) -> State:
    """End the solve, or head for the minimum that the survey has found."""
    assert state.watch is not None
    point, watch, record, norm = state.point, state.watch, state.record, state.grad_norm
    found, cut_short = underway.survey.findings(_site(setup, state, underway.nfev)), underway.survey.running
    status = first_of(
        (cut_short, Status.MAX_EVALUATIONS), ends(stopping.budget(setup.options, state.nit, underway.nfev))
    )
    if setup.options.gtol is None:
        small = norm <= jnp.where(state.nit >= setup.options.maxiter, stopping.SMALL_GRADIENT, record.tolerance)
        minimum, hopeless = verdict.judge(watch, point, found, setup.survey is few.Survey, small)
        trouble = jnp.where(
            found.trusted | (watch.trouble == int(Status.NOT_FINITE)), watch.trouble, int(Status.LINE_SEARCH_FAILED)
        )
        status = first_of((minimum & ~cut_short, Status.CONVERGED), ends(status), (hopeless, trouble))

    kept = state.heading.kept if found.scale is None else setup.metric.rescaled(state.heading.kept, found.scale)
    step = setup.region.inward(point.x, found.step)
    state = state._replace(
        heading=state.heading.along(step, found.slope, jnp.zeros_like(norm), True, kept),
        record=record._replace(idle=jnp.zeros_like(norm), failures=jnp.zeros_like(record.failures)),
        watch=verdict.after_survey(watch, point, norm, found, state.nit),
        nfev=underway.nfev,
        njev=state.njev + underway.nfev - state.nfev,
        status=status,
    )
    return recorded(iteration.with_search(setup, state, jnp.ones_like(norm)), norm, moved=False)


def _site(setup: Setup, state: State, nfev: Count) -> Site:
    assert state.watch is not None
    scale = setup.metric.scale(state.heading.kept)
    if setup.survey is few.Survey and not isinstance(setup.metric, Full):
        scale = None
    site = Site(
        state.point._replace(x=setup.region.charted(state.x, state.x)),
        setup.region.charted(state.watch.start, state.watch.start),
        state.record.evidence.first_size,
        setup.region.restriction(state.x, state.point.jac),
        scale,
        state.watch.arrived,
        state.nit,
        state.heading.direction,
    )
    return site.anew((nfev > 0).astype(state.fun.dtype))
