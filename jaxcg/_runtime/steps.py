"""A compiled solve in pieces, for a loop in Python."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._arrays import xp
from jaxcg._arrays.on_jax import native
from jaxcg._base import internals
from jaxcg._base.types import Number, Vector
from jaxcg._core.augmented.outer import unpacked
from jaxcg._core.check.progress import Progress
from jaxcg._core.gauss_newton import Model
from jaxcg._core.growing_memory import GrowingMemory
from jaxcg._core.limited_memory import Pairs
from jaxcg._core.method import Method, Options
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input import debugging
from jaxcg._input.plan import Plan
from jaxcg._input.problem import Functions, Problem, bind, needs_completion
from jaxcg._result import Iterate, Result
from jaxcg._runtime import compiled, programs, solving
from jaxcg._sensitivity import covariance
from jaxcg.line_search.state import no_bracket


class CompiledSteps(NamedTuple):
    plan: Plan

    def initial(self) -> State:
        return self.advance(programs.call(_blank, self.plan.problem, self.plan.start.x, *self.plan.settings), 1)

    def advance(self, state: State, iterations: Number) -> State:
        iterations = jax.device_put(iterations) if internals.is_plain_call() else iterations
        return programs.call(_advance, self.plan.problem, state, *self.plan.settings, iterations)

    def shapes(self) -> State:
        return jax.eval_shape(lambda: _blank(self.plan.problem, self.plan.start.x, *self.plan.settings))

    def iterate(self, state: State) -> Iterate:
        return solving.iterate_of(state)

    def result(self, state: State) -> Result:
        problem, (region, _, options) = self.plan.problem, self.plan.settings
        if not (needs_completion(problem, options) or problem.constraints):
            return bare_result(state)
        return programs.call(_completed, problem, state.x, bare_result(state), region, options)


def bare_result(state: State) -> Result:
    """Without what must be worked out from the problem."""
    with debugging.off(), jax.transfer_guard("allow"):  # a history ends in NaN, and a status is a constant
        return solving.result(state)


def _completed(problem: Problem | Functions, x: Vector, found: Result, region: Region, options: Options) -> Result:
    objective = bind(problem, x)[0]
    return unpacked(covariance.completed(objective, region, options, found), objective.constraints, region.unfixed)


def _blank(problem: Problem | Functions, x0: Vector, region: Region, method: Method, options: Options) -> State:
    objective, precondition, x0 = bind(problem, x0)
    return solving.blank(objective, solving.setup_for(objective, x0, method, options, region, precondition), x0)


def _advance(
    problem: Problem | Functions, state: State, region: Region, method: Method, options: Options, iterations: Number
) -> State:
    objective, precondition, x = bind(problem, state.x)
    setup = solving.setup_for(objective, x, method, options, region, precondition)
    until = state.nit + jnp.asarray(iterations, state.nit.dtype)
    if objective.constraints is not None:  # its state never reaches a user
        return native.loop(lambda outer: compiled.run(objective, setup, outer, until), state)
    setup, state = _unpickled(setup, state)
    # Between iterations a search has no bracket. That is marked by infinities, which `jax_debug_infs` would report.
    state = _with_bracket(state, xp.varying_like(no_bracket(state.fun), state))
    state = native.loop(lambda state: compiled.run(objective, setup, state, until), state)
    return _with_bracket(state, jax.tree.map(jnp.zeros_like, state.search.high))


def _unpickled(setup: Setup, state: State) -> tuple[Setup, State]:
    """A state that an earlier release pickled lacks some fields, and any matrix beside its pairs."""
    progress, kept = state.progress, state.descent.kept
    if progress is not None and progress.undetermined is None:
        blank = Progress.first(progress.start, not setup.directions.is_single)
        progress = progress._replace(ill_conditioned=blank.ill_conditioned, undetermined=blank.undetermined)
    if isinstance(kept, Model) and kept.start is None:
        kept = kept._replace(start=jnp.zeros_like(kept.norms), longest=jnp.ones_like(kept.damping))
        if state.search.longest is None:
            state = state._replace(search=state.search._replace(longest=jnp.maximum(state.search.step, 1)))
    if isinstance(setup.metric, GrowingMemory) and isinstance(kept, Pairs):
        setup = setup._replace(metric=setup.metric.limited)
    return setup, state._replace(progress=progress, descent=state.descent._replace(kept=kept))


def _with_bracket(state: State, high: Any) -> State:
    return state._replace(search=state.search._replace(high=high))
