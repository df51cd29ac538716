"""Run every method on every problem, compiling once for each function and size."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from jaxcg._base import vectors
from jaxcg._core.method import Menu, Method, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input.problem import Problem
from jaxcg._result import Result, Status
from jaxcg._runtime import loops, threads, xla
from jaxcg.problems import Instance
from jaxcg.rules.products import Direction, Products, as_direction
from jaxcg.studies.results import Run
from jaxcg.studies.running.rivals import Rival
from jaxcg.studies.running.store import Store
from jaxcg.studies.text import one_line

PROGRAMS_PER_CORE = 6
REPEAT_BELOW_SECONDS = 0.01
REPEATS = 3

Program = Callable[[Any, int], Result]  # of any start of one function and size, and a position in the menu


def lowered(instance: Instance, methods: Sequence[Method], options: Options) -> Callable[[], Program]:
    """Trace under the caller's settings, and return the compilation that is left to do, which any thread can.

    The program has the same arithmetic whichever methods share it, since a change of rounding would change the counts.
    So it can always probe and take three terms, and each rule and each kernel is compiled apart. Its `aux` is the
    number of restarts.
    """
    menu = Menu.of(
        [method._replace(search=method.search._replace(probes=method.search.probes or 0)) for method in methods]
    )

    def run(x0: Any, position: jax.Array, menu: Menu, options: Options) -> Result:
        method = menu.choose(position)._replace(rule=Partial(_apart, menu.rules, position))
        return loops.solve(Problem(instance.fun), x0, Region(), method, options, loop=_counting)

    settings = jax.device_put((menu, options))
    example = instance.x0, np.int32(0), *settings
    traced = xla.jit(run, *example, separate_kernels=True).lower(*example)

    def finish() -> Program:
        program = traced.compile()
        return lambda x0, position: program(x0, np.int32(position), *settings)

    return finish


def _apart(rules: tuple, position: jax.Array, s: Products) -> Direction:
    def never_taken(s: Products) -> Direction:
        """It reads every product, so that XLA compiles them alike whatever the rules read."""
        total = sum(jnp.asarray(each, s.gg.dtype) for each in jax.tree.leaves(s))
        return Direction(total, 2 * total, 3 * total)

    branches = [lambda s, rule=rule: as_direction(rule(s)) for rule in rules]
    return jax.lax.switch(position, [*branches, never_taken, never_taken], s)  # it would merge fewer than three


def _counting(objective: Objective, setup: Setup, state: State) -> State:
    state = loops.run(objective, setup, state._replace(restarts=jnp.int32(0)))
    return state._replace(point=state.point._replace(aux=state.restarts))


def run_all(
    problems: Sequence[Instance],
    methods: Mapping[str, Method | Rival],
    options: Options,
    store: Store,
    title: str | None,
) -> list[Run]:
    """Add the runs that `store` lacks, and return them all in order. A `title` asks for a progress bar."""
    done = {(run.problem, run.method) for run in store.runs}
    wanted = {name: each for name, each in methods.items() if any((p.name, name) not in done for p in problems)}
    ours = {name: method for name, method in wanted.items() if isinstance(method, Method)}
    groups: dict[tuple, list[Instance]] = {}
    for instance in problems:
        if any((instance.name, name) not in done for name in methods):
            kind = str(jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), instance.x0))
            groups.setdefault((id(instance.fun), kind), []).append(instance)

    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), disable=title is None) as bar:
        task = bar.add_task(title or "", total=len(problems) * len(methods), completed=len(done))
        for group, program in _with_programs(list(groups.values()), list(ours.values()), options):
            solvers: dict[str, Callable] = {
                name: functools.partial(_positioned, program, k) for k, name in enumerate(ours)
            }
            for name, rival in wanted.items():
                if isinstance(rival, Rival):
                    solvers[name] = functools.cache(
                        functools.partial(rival.program, group[0].fun, group[0].x0, options)
                    )
            for instance, name in itertools.product(group, wanted):
                if (instance.name, name) not in done:
                    store.add(_run(solvers[name], instance, name))
                    bar.advance(task)

    by_key = {(run.problem, run.method): run for run in store.runs}
    store.rewrite([by_key[instance.name, name] for instance in problems for name in methods])
    return store.runs


def _with_programs(groups: list[list[Instance]], methods: list[Method], options: Options) -> Iterator[tuple]:
    """Compile a few programs on all cores, then hand them out while nothing else runs, so that times are clean."""
    cores = min(threads.cores(), 8)
    for first in range(0, len(groups), PROGRAMS_PER_CORE * cores):
        batch = groups[first : first + PROGRAMS_PER_CORE * cores]
        with threads.pool(cores) as pool:
            futures = [_submitted(pool, group[0], methods, options) for group in batch]
            for future in futures:
                future.exception()  # waits
        yield from zip(batch, (future.result for future in futures), strict=True)


def _submitted(pool: Executor, instance: Instance, methods: list[Method], options: Options) -> Future:
    try:
        return pool.submit(lowered(instance, methods, options) if methods else list)
    except Exception as error:  # each of its runs will record it
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _positioned(program: Callable[[], Program], position: int) -> Callable[[Any], Result]:
    compiled = program()
    return lambda x0: compiled(x0, position)


def _run(program: Callable[[], Callable], instance: Instance, name: str) -> Run:
    head = instance.name, vectors.size(instance.x0), name
    try:
        run, x0, times = program(), jax.device_put(instance.x0), list[float]()
        while len(times) < REPEATS and min(times, default=0) < REPEAT_BELOW_SECONDS:
            began = time.perf_counter()
            result = jax.block_until_ready(run(x0))
            times.append(time.perf_counter() - began)
    except Exception as error:  # the problem is the user's code; its failure must not end the study
        return Run(*head, "error", error=one_line(f"{type(error).__name__}: {error}")[:300])
    status, counts = Status(int(result.status)).name.lower(), (int(result.nit), int(result.nfev), int(result.njev))
    restarts = None if result.aux is None else int(result.aux)
    return Run(*head, status, *counts, min(times), float(result.fun), float(result.grad_norm), "", restarts)
