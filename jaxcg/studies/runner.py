"""Run every method on every problem, compiling once for each function and size."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from jaxcg._base import vectors
from jaxcg._core.method import Menu, Method, Options
from jaxcg._core.region import Region
from jaxcg._input.problem import Problem
from jaxcg._result import Result, Status
from jaxcg._runtime import loops, threads, xla
from jaxcg.problems import Instance
from jaxcg.studies.results import Run, Store
from jaxcg.studies.text import one_line

PROGRAMS_PER_CORE = 6
REPEAT_BELOW_SECONDS = 0.01
REPEATS = 3

Program = Callable[[Any, int], Result]  # of any start of one function and size, and a position in the menu


def lowered(instance: Instance, menu: Menu, options: Options) -> Callable[[], Program]:
    """Trace under the caller's settings, and return the compilation that is left to do, which any thread can."""

    def run(x0: Any, position: jax.Array, menu: Menu, options: Options) -> Result:
        return loops.solve(Problem(instance.fun), x0, Region(), menu.choose(position), options)

    settings = jax.device_put((menu, options))
    example = instance.x0, np.int32(0), *settings
    traced = xla.jit(run, *example).lower(*example)

    def finish() -> Program:
        program = traced.compile()
        return lambda x0, position: program(x0, np.int32(position), *settings)

    return finish


def run_all(
    problems: Sequence[Instance], methods: Mapping[str, Method], options: Options, store: Store, title: str | None
) -> list[Run]:
    """Add the runs that `store` lacks, and return them all in order. A `title` asks for a progress bar."""
    menu, done = Menu.of(list(methods.values())), {(run.problem, run.method) for run in store.runs}
    groups: dict[tuple, list[Instance]] = {}
    for instance in problems:
        if any((instance.name, name) not in done for name in methods):
            kind = str(jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), instance.x0))
            groups.setdefault((id(instance.fun), kind), []).append(instance)

    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), disable=title is None) as bar:
        task = bar.add_task(title or "", total=len(problems) * len(methods), completed=len(done))
        for group, program in _with_programs(list(groups.values()), menu, options):
            for instance, (position, name) in itertools.product(group, enumerate(methods)):
                if (instance.name, name) not in done:
                    store.add(_run(program, instance, position, name))
                    bar.advance(task)

    by_key = {(run.problem, run.method): run for run in store.runs}
    store.rewrite([by_key[instance.name, name] for instance in problems for name in methods])
    return store.runs


def _with_programs(groups: list[list[Instance]], menu: Menu, options: Options) -> Iterator[tuple]:
    """Compile a few programs on all cores, then hand them out while nothing else runs, so that times are clean."""
    cores = min(threads.cores(), 8)
    for first in range(0, len(groups), PROGRAMS_PER_CORE * cores):
        batch = groups[first : first + PROGRAMS_PER_CORE * cores]
        with threads.pool(cores) as pool:
            futures = [_submitted(pool, group[0], menu, options) for group in batch]
            for future in futures:
                future.exception()  # waits
        yield from zip(batch, (future.result for future in futures), strict=True)


def _submitted(pool: Executor, instance: Instance, menu: Menu, options: Options) -> Future:
    try:
        return pool.submit(lowered(instance, menu, options))
    except Exception as error:  # each of its runs will record it
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _run(program: Callable[[], Program], instance: Instance, position: int, name: str) -> Run:
    head = instance.name, vectors.size(instance.x0), name
    try:
        run, x0, times = program(), jax.device_put(instance.x0), list[float]()
        while len(times) < REPEATS and min(times, default=0) < REPEAT_BELOW_SECONDS:
            began = time.perf_counter()
            result = jax.block_until_ready(run(x0, position))
            times.append(time.perf_counter() - began)
    except Exception as error:  # the problem is the user's code; its failure must not end the study
        return Run(*head, "error", error=one_line(f"{type(error).__name__}: {error}")[:300])
    status, counts = Status(int(result.status)).name.lower(), (int(result.nit), int(result.nfev), int(result.njev))
    return Run(*head, status, *counts, min(times), float(result.fun), float(result.grad_norm))
