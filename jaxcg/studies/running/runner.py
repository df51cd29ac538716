"""Run every method on every problem, and time them alike."""

import functools
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import jax
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from jaxcg._arrays import vectors
from jaxcg._core.method import Method, Options
from jaxcg._runtime import threads
from jaxcg._status import Status
from jaxcg.problems import Instance
from jaxcg.studies.results import Run
from jaxcg.studies.running import programs
from jaxcg.studies.running.programs import Runnable
from jaxcg.studies.running.rivals import Rival
from jaxcg.studies.text import one_line

PROGRAMS_PER_CORE = 6
BUDGET = 0.5  # seconds: a run is repeated until it has had so long. Beyond that, a stray pause counts for little.
ROUNDS = 5  # the most, after its first run
TURN = 0.001  # seconds: a turn repeats its run this long, so that it owes nothing to the method before it

Solver = Callable[[Instance], Runnable]


def runs(
    problems: Sequence[Instance],
    methods: Mapping[str, Method | Rival],
    options: Options,
    title: str | None,
    done: Collection[tuple[str, str]] = (),
) -> Iterator[tuple[Run, Any]]:
    """Each run that is not `done`, with its final point, in any order. A `title` asks for a progress bar."""
    wanted = {name: each for name, each in methods.items() if any((p.name, name) not in done for p in problems)}
    groups: dict[tuple, list[Instance]] = {}
    for instance in problems:
        if any((instance.name, name) not in done for name in methods):
            groups.setdefault(programs.key(instance), []).append(instance)

    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), disable=title is None) as bar:
        task = bar.add_task(title or "", total=len(problems) * len(methods), completed=len(done))
        for group, solvers in _with_solvers(list(groups.values()), wanted, options):
            for instance in group:
                lacking = {name: solvers[name] for name in wanted if (instance.name, name) not in done}
                for outcome in _race(instance, lacking):
                    yield outcome
                    bar.advance(task)


def _with_solvers(
    groups: list[list[Instance]], methods: dict[str, Method | Rival], options: Options
) -> Iterator[tuple[list[Instance], dict[str, Solver]]]:
    """Compile a few programs on all cores, then hand them out while nothing else runs, so that times are clean."""
    ours = {name: method for name, method in methods.items() if isinstance(method, Method)}
    rivals = {name: rival for name, rival in methods.items() if isinstance(rival, Rival)}
    cores = min(threads.cores(), 8)
    for first in range(0, len(groups), PROGRAMS_PER_CORE * cores):
        batch = groups[first : first + PROGRAMS_PER_CORE * cores]
        with threads.pool(cores) as pool:
            futures = [_submitted(pool, group[0], list(ours.values()), options) for group in batch]
            for future in futures:
                future.exception()  # waits
        for group, future in zip(batch, futures, strict=True):
            solvers = {name: programs.for_rival(rival, group[0], options) for name, rival in rivals.items()}
            yield group, solvers | {name: functools.partial(_ours, future, k) for k, name in enumerate(ours)}


def _submitted(pool: Executor, example: Instance, methods: list[Method], options: Options) -> Future:
    try:
        return pool.submit(programs.lowered(example, methods, options) if methods else list)
    except Exception as error:  # each of its runs will record it
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _ours(program: Future, position: int, instance: Instance) -> Runnable:
    return program.result()(position, instance)


def _race(instance: Instance, solvers: dict[str, Solver]) -> Iterator[tuple[Run, Any]]:
    """No method pays for a cold call, and short runs take turns, so that their times do not depend on the order."""
    short = []
    for name, solver in solvers.items():
        head = instance.name, vectors.size(instance.x0), name
        try:
            solve = solver(instance)
            jax.block_until_ready(solve.warm_up())
            seconds, output = _timed(solve.run)
            result = solve.result(output)
        except Exception as error:  # the problem is the user's code; its failure must not end the study
            yield Run(*head, "error", error=one_line(f"{type(error).__name__}: {error}")[:300]), None
            continue
        status, counts = Status(int(result.status)).name.lower(), (int(result.nit), int(result.nfev), int(result.njev))
        restarts = None if result.aux is None else int(result.aux)
        run = Run(*head, status, *counts, seconds, float(result.fun), float(result.grad_norm), "", restarts)
        if seconds < BUDGET:
            short.append((run, result.x, solve))
        else:
            yield run, result.x
    times = [[run.time] for run, _, _ in short]
    for _ in range(ROUNDS):
        for taken, (_, _, solve) in zip(times, short, strict=True):
            taken += [_least_time(solve.run)] if sum(taken) < BUDGET else []
    for taken, (run, x, _) in zip(times, short, strict=True):
        yield run._replace(time=min(taken)), x


def _least_time(call: Callable[[], Any]) -> float:
    times = [_timed(call)[0]]
    while sum(times) < TURN:
        times.append(_timed(call)[0])
    return min(times)


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - began, output
