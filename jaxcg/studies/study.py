"""A study: named methods on named problems, run into a folder that can be resumed."""

import dataclasses
import importlib.metadata
import platform
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcg._core.method import Method, Options
from jaxcg._input.options import is_built_in
from jaxcg._runtime.settings import in_float64
from jaxcg.problems import Instance
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import article, files
from jaxcg.studies.reports.grids import Grid
from jaxcg.studies.results import METRICS, Run
from jaxcg.studies.running import identity, runner
from jaxcg.studies.running.rivals import Rival
from jaxcg.studies.running.store import Store

LEAST_TURNS = 3  # a sound rule may well restart once or twice


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of a study. Printing it shows the rankings.

    Attributes:
        runs: A record for each problem and method, with the columns of `results.csv` as attributes.
    """

    runs: list[Run]

    def costs(self, metric: str = "evaluations") -> np.ndarray:
        """Problems by methods, infinite for a failure. `metric` is "iterations", "evaluations" or "time"."""
        return Costs.of(self.runs, metric).values

    def ranking(self, metric: str = "evaluations") -> list[str]:
        """The methods' names, best first by the area under the performance profile."""
        return [row[0] for row in Costs.of(self.runs, metric).ranking()[1:]]

    def __repr__(self) -> str:
        errors = {run.problem: run.error for run in self.runs if run.error}
        notes = [f"\n\n{name} raised {error}" for name, error in list(errors.items())[:5]]
        return files.summary(tables(self.runs)) + "".join(notes)


def tables(runs: Sequence[Run]) -> list[Costs]:
    return [Costs.of(runs, metric) for metric in METRICS]


def conduct(
    problems: Sequence[Instance],
    methods: Mapping[str, Method | Rival],
    options: Options,
    folder: Path,
    overwrite: bool,
    title: str | None,
) -> list[Run]:
    """Run what `folder` lacks, in float64, and write the tables and profiles."""
    with in_float64():
        settings = identity.settings(problems, methods, options)
        store = Store(folder, settings, versions(methods.values()), files.STUDY_FILES, overwrite)
        for run, _ in runner.runs(problems, methods, options, title, {(run.problem, run.method) for run in store.runs}):
            store.add(run)
    by_key = {(run.problem, run.method): run for run in store.runs}
    runs = [by_key[instance.name, name] for instance in problems for name in methods]
    store.rewrite(runs)
    files.write(tables(runs), folder)
    files.write_grid(Grid.of_costs(runs, tables(runs)), folder / "table-all", article.ALL_COSTS)
    files.write_grid(Grid.of_runs(runs), folder / "table-runs", article.EVERY_RUN)
    return runs


def idle_rules(methods: Mapping[str, Method | Rival], runs: Sequence[Run]) -> list[str]:
    """A warning for each of the user's rules that has only measured steepest descent."""
    found = []
    for name, method in methods.items():
        if isinstance(method, Rival) or is_built_in(method.rule):
            continue
        counted = [run for run in runs if run.method == name and run.n > 1]  # one unknown has only one direction
        turns = [(run.restarts, run.iterations - 1) for run in counted if run.restarts is not None]
        if sum(max(count, 0) for _, count in turns) < LEAST_TURNS or any(made < count for made, count in turns):
            continue
        with in_float64():
            is_nan = identity.is_always_nan(method.rule)
        found.append(
            f"The rule {name!r} is always NaN or infinite, so its results are those of steepest descent."
            if is_nan
            else f"The rule {name!r} restarts at every iteration, so its results are those of steepest descent. "
            "Its beta may be 0 or NaN, its direction may go uphill, or the restart test may always hold."
        )
    return found


def versions(methods: Iterable[Any] = ()) -> dict[str, str]:
    """Of the software, with that of any rivals among `methods`."""
    names = "jaxcg", "jax", "jaxlib", "numpy", *(each.package for each in methods if isinstance(each, Rival))
    packages = {name: importlib.metadata.version(name) for name in names}
    return packages | {
        "python": platform.python_version(),
        "machine": platform.machine(),
        "backend": jax.default_backend(),
    }
