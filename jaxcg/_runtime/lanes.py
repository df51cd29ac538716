"""Many solves in one compiled program: in turn, in batches, or side by side in a pool that refills.

A lane is one of those solves, as in the lanes of a vector instruction.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._arrays import vectors, xp
from jaxcg._arrays.on_jax import native
from jaxcg._base import devices
from jaxcg._base.types import Count, Vector
from jaxcg._core import iteration, loop
from jaxcg._core.loop import Solve
from jaxcg._core.method import Menu, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._input.problem import Functions, Problem, bind, needs_completion
from jaxcg._result import Result
from jaxcg._runtime import compiled
from jaxcg._runtime.solving import blank, result, setup_for
from jaxcg._sensitivity import covariance, implicit

Prepare = Callable[[Count], tuple[Objective, Setup, Vector]]  # a lane's objective, setup and start

PASSES_PER_REFILL = 4  # a refill costs about as much as a pass
ACCELERATOR_NUMBERS = 2**26  # in the states of all the lanes of a pool: enough to fill a GPU
CACHED_NUMBERS = 2**16  # and as many as stay in a CPU's cache
MIN_CPU_LANES, MAX_CPU_LANES = 16, 128  # fewer cost more than they share, and more gain nothing
EXPENSIVE = 20_000  # in the units of `CallCosts`: an objective that keeps a core busy by itself


class Batch(NamedTuple):
    """Every method on every row. Lane k is method k % methods on row k // methods."""

    rows: tuple[Vector, tuple]  # the starts, and the arguments that go with each
    region: Region
    menu: Menu
    options: Options
    filled: Count | None = None  # the number of rows to solve, if the rest are padding

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.menu.rules), len(jax.tree.leaves(self.rows)[0])

    def lane(self, k: Count) -> tuple[Vector, tuple, Count]:
        """A lane's start, its arguments, and the position of its method."""
        row, position = lax.div(k, jnp.int32(self.shape[0])), lax.rem(k, jnp.int32(self.shape[0]))
        x0, args = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, row, keepdims=False), self.rows)
        return x0, args, position


def solve_all(problem: Problem | Functions, batch: Batch, width: int | None) -> tuple[Result, int]:
    """The results, on axes (methods, rows), and the number of solves under way at a time: `width`, or what suits."""
    lanes = jnp.arange(batch.shape[0] * batch.shape[1], dtype=jnp.int32)

    def prepare(k: Count) -> tuple[Objective, Setup, Vector]:
        x0, args, position = batch.lane(k)
        traced = bind(problem, x0, args), batch.region, batch.menu.choose(position), batch.options
        (objective, precondition, x0), region, method, options = lax.stop_gradient(traced)
        return objective, setup_for(objective, x0, method, options, region, precondition), x0

    @jax.vmap
    def with_derivatives(k: Count, found: Result) -> Result:
        x0, args, _ = batch.lane(k)
        objective, precondition, x0 = bind(problem, x0, args)
        ending = implicit.Ending(batch.options.gtol is not None, len(lanes))
        return compiled.differentiable(ending, objective, batch.region, precondition, x0, found)

    @jax.jit
    def solve(k: Count) -> Result:
        objective, setup, x0 = prepare(k)
        return result(compiled.run(objective, setup, blank(objective, setup, x0)))

    def completed(k: Count, found: Result) -> Result:
        objective, setup, _ = prepare(k)
        row = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, k, keepdims=False), found)
        return covariance.completed(objective, setup.region, setup.options, row)

    def arranged(leaf: Array) -> Array:
        return leaf.reshape(batch.shape[::-1] + leaf.shape[1:]).swapaxes(0, 1)

    total = jnp.int32(len(lanes)) if batch.filled is None else batch.filled * batch.shape[0]
    width = min(width or _best_width(prepare), len(lanes))
    if width == 1:
        found = _in_turn(solve, len(lanes), total)
    elif problem.constraints:  # a pool knows only the inner loop, so here the runs of a batch wait for each other
        found = _in_batches(solve, len(lanes), total, width)
    else:
        found = _pool(prepare, len(lanes), total, width)
    if needs_completion(problem, batch.options):  # in a loop of its own, or its library calls would slow the solves
        each = functools.partial(completed, found=found)
        found = _in_turn(each, len(lanes), total) if width == 1 else lax.map(each, lanes, batch_size=width)
    return jax.tree.map(arranged, with_derivatives(lanes, found)), width


def _best_width(prepare: Prepare) -> int:
    """Native solves in turn take half the time of a pool. Other cheap ones need one, to share the cost of kernels."""
    objective, setup, x0 = prepare(jnp.int32(0))
    numbers = vectors.size(jax.eval_shape(lambda: blank(objective, setup, x0)))
    if devices.platform() != "cpu":
        return max(ACCELERATOR_NUMBERS // numbers, 1)
    width = min(CACHED_NUMBERS // numbers, MAX_CPU_LANES)
    if width < MIN_CPU_LANES or objective.costs.both > EXPENSIVE or compiled.is_native(objective, x0):
        return 1
    return width


def _in_turn(solve: Callable, room: int, total: Count) -> Result:
    def store(k: Count, results: Result) -> Result:
        return jax.tree.map(lambda rows, new: xp.put(rows, k, new), results, solve(k))

    def solve_each(total: Count) -> Result:
        empty = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(room, *leaf.shape)), jax.eval_shape(solve, total))
        return lax.fori_loop(jnp.int32(0), total, store, empty)

    return native.loop(solve_each, total, constant=True)


def _in_batches(solve: Callable, room: int, total: Count, width: int) -> Result:
    def solve_batch(k: Count) -> Result:
        return jax.vmap(solve)(jnp.minimum(k * width + jnp.arange(width, dtype=jnp.int32), total - 1))

    batches = _in_turn(solve_batch, -(-room // width), -(-total // width))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:room], batches)


def _pool(prepare: Prepare, room: int, total: Count, width: int) -> Result:
    """Run `width` lanes in step, and give a finished lane's place to the next one."""

    @jax.jit
    @jax.vmap
    def fresh(k: Count) -> Solve:
        objective, setup, x0 = prepare(k)
        return Solve.of(setup, blank(objective, setup, x0))

    @jax.vmap
    def advance(k: Count, solve: Solve) -> Solve:
        objective, setup, _ = prepare(k)
        return lax.fori_loop(0, PASSES_PER_REFILL, lambda _, solve: _one_pass(objective, setup, solve), solve)

    def lanes_at(places: Array) -> Array:
        """A place beyond the last lane repeats that one."""
        return jnp.minimum(places, total - 1)

    def refill(carry: tuple) -> tuple:
        places, solves, waiting, results = carry
        solves = advance(lanes_at(places), solves)
        done = ~solves.state.running & (places < total)
        into = jnp.where(done, places, room)
        results = jax.tree.map(lambda out, new: out.at[into].set(new, mode="drop"), results, result(solves.state))
        places = jnp.where(done, waiting + jnp.cumsum(done, dtype=jnp.int32) - 1, places)
        solves = jax.vmap(xp.select)(done & (places < total), fresh(lanes_at(places)), solves)
        return places, solves, waiting + jnp.sum(done, dtype=jnp.int32), results

    places = jnp.arange(width, dtype=jnp.int32)
    solves = fresh(lanes_at(places))
    if width == room:  # none is waiting
        carry_on = functools.partial(advance, lanes_at(places))
        return result(xp.while_loop(lambda solves: jnp.any(solves.state.running), carry_on, solves).state)
    results = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape[1:]), leaf.dtype), result(solves.state))
    start = places, solves, jnp.int32(width), results
    return xp.while_loop(lambda carry: jnp.any(carry[0] < total), refill, start)[3]


def _one_pass(objective: Objective, setup: Setup, solve: Solve) -> Solve:
    """At most one value alone and one gradient, so that no lane waits for another's search."""
    state, line = solve.state, solve.state.search
    if setup.method.search.value_trials is not None:
        line = xp.select(line.wants_value, iteration.try_value(objective, setup, state, line), line)
    asking = solve._replace(state=state._replace(search=line))
    x, velocity = iteration.trial(setup, state, line)
    answered = loop.take_gradient(setup, asking, x, *objective.value_and_grad(x), velocity)
    return xp.select(state.running, xp.select(line.wants_slope, answered, asking), solve)
