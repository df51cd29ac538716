"""Two ways to run many solves in one compiled program: in turn, or side by side in a pool that refills."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _implicit, _iteration, _kernel, _problem, _tree
from jaxcg._iteration import Setup, State
from jaxcg._method import Menu, Options
from jaxcg._objective import Objective
from jaxcg._problem import Problem
from jaxcg._region import Region
from jaxcg._result import Result
from jaxcg._tree import Tree

PASSES_PER_REFILL = 4
LARGE = 1024  # unknowns that keep a CPU core busy by themselves


class Batch(NamedTuple):
    """Every method on every row. Lane k is method k // rows on row k % rows."""

    rows: tuple[Tree, tuple]  # the starts, and the arguments that go with each
    region: Region
    menu: Menu
    options: Options

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.menu.rules), len(jax.tree.leaves(self.rows)[0])

    def lane(self, k: Array) -> tuple[Tree, tuple, Array]:
        """A lane's start, its arguments, and the position of its method."""
        position, row = lax.div(k, jnp.int32(self.shape[1])), lax.rem(k, jnp.int32(self.shape[1]))
        x0, args = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, row, keepdims=False), self.rows)
        return x0, args, position


def solve_all(problem: Problem, batch: Batch, width: int | None, plain: bool) -> Result:
    """The results, on axes (methods, rows), with `width` solves under way at a time. None suits the back end."""
    lanes = jnp.arange(batch.shape[0] * batch.shape[1], dtype=jnp.int32)

    @jax.jit
    def solve_one(x0: Tree, args: tuple, position: Array) -> Result:
        return _problem.solve(problem.with_args(args), x0, batch.region, batch.menu.choose(position), batch.options)

    if width is None:
        example = batch.lane(lanes[0])
        unknowns = _tree.size(example[0])
        if jax.default_backend() != "cpu":
            width = max(2**22 // unknowns, 1)
        elif unknowns >= LARGE or batch.options.history_length or _kernel.is_native(solve_one, example, plain):
            width = 1
        else:
            width = min(2**14 // unknowns, 128)  # the pool stays in the cache
    if width == 1:
        results = lax.map(lambda k: solve_one(*batch.lane(k)), lanes)
    else:
        results = _pool(problem, batch, lanes, min(width, len(lanes)))
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[1:]), results)


def _pool(problem: Problem, batch: Batch, lanes: Array, width: int) -> Result:
    """Run `width` lanes in step, and give a finished lane's place to the next one."""
    total = len(lanes)

    def prepare(x0: Tree, args: tuple, position: Array) -> tuple[Objective, Setup, Tree]:
        traced = problem.with_args(args).trace(x0), batch.region, batch.menu.choose(position), batch.options
        (objective, precondition, x0), region, method, options = lax.stop_gradient(traced)
        return objective, Setup.of(x0, method, options, region, precondition), x0

    @jax.jit
    @jax.vmap
    def fresh(k: Array) -> State:
        return _problem.start(*prepare(*batch.lane(k)))

    @jax.vmap
    def advance(k: Array, state: State) -> State:
        objective, setup, _ = prepare(*batch.lane(k))
        return lax.fori_loop(0, PASSES_PER_REFILL, lambda _, state: _one_pass(objective, setup, state), state)

    def refill(carry: tuple) -> tuple:
        places, states, waiting, results = carry
        states = advance(jnp.minimum(places, total - 1), states)
        done = ~states.running & (places < total)
        into = jnp.where(done, places, total)
        results = jax.tree.map(lambda out, new: out.at[into].set(new, mode="drop"), results, _iteration.result(states))
        places = jnp.where(done, waiting + jnp.cumsum(done, dtype=jnp.int32) - 1, places)
        states = jax.vmap(_tree.where)(done & (places < total), fresh(jnp.minimum(places, total - 1)), states)
        return places, states, waiting + jnp.sum(done, dtype=jnp.int32), results

    states = fresh(lanes[:width])
    results = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape[1:]), leaf.dtype), _iteration.result(states))
    start = lanes[:width], states, jnp.int32(width), results
    results = _tree.while_loop(lambda carry: jnp.any(carry[0] < total), refill, start)[3]

    @jax.vmap
    def with_derivatives(k: Array, result: Result) -> Result:
        x0, args, _ = batch.lane(k)
        objective, precondition, x0 = problem.with_args(args).trace(x0)
        return _implicit.differentiable(lambda *given: given[-1], objective, batch.region, precondition, x0, result)

    return with_derivatives(lanes, results)


def _one_pass(objective: Objective, setup: Setup, state: State) -> State:
    """Each part of an iteration at most once, so that no lane waits for another's search."""
    line = state.search
    if setup.method.search.probes is not None:
        line = _tree.where(line.wants_value, _iteration.probe(objective, setup, state, line), line)
    answered, point = _iteration.attempt(objective, setup, state, line)
    searching = state._replace(search=_tree.where(line.wants_slope, answered, line))
    advanced = _tree.where(searching.search.is_over, _iteration.conclude(setup, searching, point), searching)
    return _tree.where(state.running, advanced, state)
