"""A study: named methods on named problems, run into a folder that can be resumed."""

import dataclasses
import importlib.metadata
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from jaxcg._core.method import Method, Options
from jaxcg._runtime.host import own_settings
from jaxcg.problems import Instance
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import files
from jaxcg.studies.results import METRICS, Run
from jaxcg.studies.running import identity, runner
from jaxcg.studies.running.rivals import Rival
from jaxcg.studies.running.store import Store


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
    with own_settings():
        settings = identity.settings(problems, methods, options)
        store = Store(folder, settings, versions(), files.STUDY_FILES, overwrite)
        runs = runner.run_all(problems, methods, options, store, title)
    files.write(tables(runs), folder)
    files.write_side_by_side(tables(runs), list({run.problem: run.n for run in runs}.values()), folder)
    return runs


def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("jaxcg", "jax", "jaxlib", "numpy")}
    return packages | {
        "python": platform.python_version(),
        "machine": platform.machine(),
        "backend": jax.default_backend(),
    }
