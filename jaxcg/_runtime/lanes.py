"""Two ways to run many solves in one compiled program: in turn, or side by side in a pool that refills."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.types import Count, Vector
from jaxcg._core import implicit, iteration, surveying
from jaxcg._core.method import Menu, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, result
from jaxcg._input.problem import Functions, Problem, bind, blank, solve
from jaxcg._result import Result
from jaxcg._runtime import xla

PASSES_PER_REFILL = 4  # a refill costs about as much as a pass
ACCELERATOR_UNKNOWNS = 2**22  # in all the lanes of a pool: enough to fill a GPU
CACHED_UNKNOWNS = 2**14  # and as many as stay in a CPU's cache
MAX_CPU_LANES = 128  # more gain nothing
LARGE = 1024  # unknowns that keep a CPU core busy by themselves


class Batch(NamedTuple):
    """Every method on every row. Lane k is method k // rows on row k % rows."""

    rows: tuple[Vector, tuple]  # the starts, and the arguments that go with each
    region: Region
    menu: Menu
    options: Options

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.menu.rules), len(jax.tree.leaves(self.rows)[0])

    def lane(self, k: Count) -> tuple[Vector, tuple, Count]:
        """A lane's start, its arguments, and the position of its method."""
        position, row = lax.div(k, jnp.int32(self.shape[1])), lax.rem(k, jnp.int32(self.shape[1]))
        x0, args = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, row, keepdims=False), self.rows)
        return x0, args, position


def solve_all(problem: Problem | Functions, batch: Batch, width: int | None, plain: bool) -> Result:
    """The results, on axes (methods, rows), with `width` solves under way at a time. None suits the back end."""
    lanes = jnp.arange(batch.shape[0] * batch.shape[1], dtype=jnp.int32)

    @jax.jit
    def solve_one(x0: Vector, args: tuple, position: Count) -> Result:
        return solve(problem, x0, batch.region, batch.menu.choose(position), batch.options, args)

    if width is None:
        example = batch.lane(lanes[0])
        unknowns = vectors.size(example[0])
        if jax.default_backend() != "cpu":
            width = max(ACCELERATOR_UNKNOWNS // unknowns, 1)
        elif unknowns >= LARGE or batch.options.history_length or xla.is_native(solve_one, example, plain):
            width = 1
        else:
            width = min(CACHED_UNKNOWNS // unknowns, MAX_CPU_LANES)
    if width == 1:
        results = lax.map(lambda k: solve_one(*batch.lane(k)), lanes)
    else:
        results = _pool(problem, batch, lanes, min(width, len(lanes)))
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[1:]), results)


def _pool(problem: Problem | Functions, batch: Batch, lanes: Array, width: int) -> Result:
    """Run `width` lanes in step, and give a finished lane's place to the next one."""
    total = len(lanes)

    def prepare(x0: Vector, args: tuple, position: Count) -> tuple[Objective, Setup, Vector]:
        traced = bind(problem, x0, args), batch.region, batch.menu.choose(position), batch.options
        (objective, precondition, x0), region, method, options = lax.stop_gradient(traced)
        return objective, Setup.of(x0, method, options, region, precondition), x0

    @jax.jit
    @jax.vmap
    def fresh(k: Count) -> State:
        return blank(*prepare(*batch.lane(k)))

    @jax.vmap
    def advance(k: Count, state: State) -> State:
        objective, setup, _ = prepare(*batch.lane(k))
        return lax.fori_loop(0, PASSES_PER_REFILL, lambda _, state: _one_pass(objective, setup, state), state)

    @jax.vmap
    def survey(k: Count, state: State) -> State:
        objective, setup, _ = prepare(*batch.lane(k))
        return surveying.survey_if_due(objective, setup, state)

    def refill(carry: tuple) -> tuple:
        places, states, waiting, results = carry
        held = jnp.minimum(places, total - 1)
        states = advance(held, states)
        if states.watch is not None:  # a survey takes many passes, so lanes wait until most of them want one
            most = jnp.sum(surveying.is_due(states)) > jnp.sum(iteration.is_searching(states))
            states = lax.cond(most, survey, lambda _, states: states, held, states)
        done = ~states.running & (places < total)
        into = jnp.where(done, places, total)
        results = jax.tree.map(lambda out, new: out.at[into].set(new, mode="drop"), results, result(states))
        places = jnp.where(done, waiting + jnp.cumsum(done, dtype=jnp.int32) - 1, places)
        states = jax.vmap(vectors.where)(done & (places < total), fresh(jnp.minimum(places, total - 1)), states)
        return places, states, waiting + jnp.sum(done, dtype=jnp.int32), results

    states = fresh(lanes[:width])
    results = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape[1:]), leaf.dtype), result(states))
    start = lanes[:width], states, jnp.int32(width), results
    results = vectors.while_loop(lambda carry: jnp.any(carry[0] < total), refill, start)[3]

    @jax.vmap
    def with_derivatives(k: Count, found: Result) -> Result:
        x0, args, _ = batch.lane(k)
        objective, precondition, x0 = bind(problem, x0, args)
        return implicit.differentiable(
            lambda *given: given[-1], batch.options.gtol is not None, objective, batch.region, precondition, x0, found
        )

    return with_derivatives(lanes, results)


def _one_pass(objective: Objective, setup: Setup, state: State) -> State:
    """Each part of an iteration at most once, so that no lane waits for another's search."""
    line = state.search
    if setup.method.search.probes is not None:
        line = vectors.where(line.wants_value, iteration.probe(objective, setup, state, line), line)
    answered, point = iteration.attempt(objective, setup, state, line)
    searching = state._replace(search=vectors.where(line.wants_slope, answered, line))
    advanced = vectors.where(searching.search.is_over, iteration.conclude(setup, searching, point), searching)
    return vectors.where(iteration.is_searching(state), advanced, state)
