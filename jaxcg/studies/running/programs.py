"""The compiled solvers of a study. Each serves every problem with the same function, size and kind of region."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxcg._arrays import vectors
from jaxcg._arrays.on_jax import xla
from jaxcg._core.method import Menu, Method, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Box, Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input import objective, plan
from jaxcg._input.options import Choices
from jaxcg._input.problem import Problem
from jaxcg._result import Result
from jaxcg._runtime import compiled
from jaxcg._status import Status
from jaxcg.line_search.conditions import OPTIONAL
from jaxcg.problems import Instance
from jaxcg.rules.products import Direction, Products, as_direction
from jaxcg.studies.running.rivals import Found, Rival, Stop

WARM_UP = 2  # iterations, which reach every part of a solver


class Runnable(NamedTuple):
    """One method, ready to run on one problem. Only `run` is timed."""

    warm_up: Callable[[], Any]
    run: Callable[[], Any]
    result: Callable[[Any], Result]  # from what `run` returned. Its `aux` is the number of restarts, or None


def region_of(instance: Instance) -> Region:
    return plan.region_for(Choices(bounds=instance.bounds, manifold=instance.manifold), instance.x0)


def flat_bounds(box: Box, x: Any) -> tuple[np.ndarray, ...]:
    def whole(side: Any) -> np.ndarray:
        return np.asarray(vectors.flat(jax.tree.map(lambda bound, leaf: np.full(leaf.shape, bound, float), side, x)))

    return whole(box.lower), whole(box.upper)


def key(instance: Instance) -> tuple:
    """Problems with the same key share their programs."""
    leaves, structure = jax.tree.flatten((instance.x0, region_of(instance)))
    return id(instance.fun), structure, tuple(map(jax.typeof, leaves))


def lowered(example: Instance, methods: Sequence[Method], options: Options) -> Callable[[], Callable[..., Runnable]]:
    """Trace under the caller's settings, and return the compilation that is left to do, which any thread can.

    That gives a function of a position in `methods` and a problem. The program has the same arithmetic whichever
    methods share it, since a change of rounding would change the counts. So it has every optional part of a search and
    all three terms of a direction, and each rule and each kernel is compiled apart.
    """
    menu = Menu.of([method._replace(search=method.search.with_zero_for(OPTIONAL)) for method in methods])

    def run(x0: Any, region: Region, position: jax.Array, menu: Menu, options: Options) -> Result:
        method = menu.choose(position)._replace(rule=Partial(_apart, menu.rules, position))
        return compiled.solve(Problem(example.fun), x0, region, method, options, run=_counting_restarts)

    menu, whole, brief = jax.device_put((menu, options, dataclasses.replace(options, maxiter=WARM_UP)))
    arguments = example.x0, region_of(example), np.int32(0), menu, whole
    traced = xla.jit(run, *arguments, separate_kernels=True).lower(*arguments)

    def solve(program: Callable, position: int, instance: Instance) -> Runnable:
        given = *jax.device_put((instance.x0, region_of(instance), np.int32(position))), menu
        return Runnable(lambda: program(*given, brief), lambda: program(*given, whole), jax.device_get)

    return lambda: functools.partial(solve, traced.compile())


def _apart(rules: tuple, position: jax.Array, s: Products) -> Direction:
    def never_taken(s: Products) -> Direction:
        """It reads every product, so that XLA compiles them alike whatever the rules read."""
        total = sum(jnp.asarray(each, s.gg.dtype) for each in jax.tree.leaves(s))
        return Direction(total, 2 * total, 3 * total)

    branches = [lambda s, rule=rule: as_direction(rule(s)) for rule in rules]
    beta, theta, gamma = jax.lax.switch(position, [*branches, never_taken, never_taken], s)  # XLA merges fewer than 3
    # A state keeps beta alone. The least float changes no step, and tells a direction of other terms from a restart.
    has_other_terms = (theta != 1) | (gamma != 0)
    return Direction(jnp.where((beta == 0) & has_other_terms, jnp.finfo(s.gg.dtype).tiny, beta), theta, gamma)


def _counting_restarts(objective: Objective, setup: Setup, state: State) -> State:
    """The usual loop, a search at a time, with the count as the point's `aux`."""

    def one_search(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        last, restarts = carry
        state = compiled.unconstrained(objective, setup, last, None, lambda state: state.nfev > last.nfev)
        return state, restarts + ((last.nit > 0) & (last.descent.beta == 0) & (state.nit > last.nit)).astype("int32")

    state, restarts = jax.lax.while_loop(lambda carry: carry[0].running, one_search, (state, jnp.int32(0)))
    return state._replace(point=state.point._replace(aux=restarts))


def for_rival(rival: Rival, example: Instance, options: Options) -> Callable[[Instance], Runnable]:
    """The rival is judged by the gradient at the point that it returns."""

    def fun(row: jax.Array) -> jax.Array:
        return objective.outputs(example.fun, False, False, vectors.unflat(row, example.x0), ())[0]

    solver, value_and_grad = rival.solver(fun), jax.jit(jax.value_and_grad(fun))

    def solve(instance: Instance) -> Runnable:
        region = region_of(instance)
        x0 = np.asarray(vectors.flat(region.start(instance.x0)))
        bounds = flat_bounds(region, instance.x0) if isinstance(region, Box) else None
        stop = Stop(options.gtol or 0, np.inf if options.max_norm else 2, options.maxiter, bounds)
        if options.rtol:
            stop = stop._replace(gtol=max(stop.gtol, options.rtol * stop.grad_norm(x0, value_and_grad(x0)[1])))

        def result(found: Found) -> Result:
            value, grad = jax.device_get(value_and_grad(found.x))
            status = _status(found, bool(np.isfinite(value)) and stop.met(found.x, grad), options)
            x, jac = (vectors.unflat(jnp.asarray(row), instance.x0) for row in (found.x, grad))
            norm, success = stop.grad_norm(found.x, grad), status == Status.CONVERGED
            fields: Any = x, value, jac, norm, *found[1:], status, success, None, None
            return Result(*fields)

        return Runnable(lambda: solver(x0, stop._replace(maxiter=WARM_UP)), lambda: solver(x0, stop), result)

    return solve


def _status(found: Found, converged: bool, options: Options) -> Status:
    if found.nit > options.maxiter:
        return Status.MAX_ITERATIONS
    if found.nfev > options.max_evals:
        return Status.MAX_EVALUATIONS
    if converged:
        return Status.CONVERGED
    return Status.MAX_ITERATIONS if found.nit == options.maxiter else Status.LINE_SEARCH_FAILED
