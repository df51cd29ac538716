"""A study: named methods on named problems, run into a folder that can be resumed."""

import dataclasses
import importlib.metadata
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core.method import Method, Options
from jaxcg._input.options import is_built_in
from jaxcg._runtime.host import own_settings
from jaxcg.problems import FUNCTIONS, Instance
from jaxcg.rules import Products
from jaxcg.studies import report, runner, schema
from jaxcg.studies.profiles import Costs
from jaxcg.studies.results import METRICS, Run, Store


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
        return report.summary(tables(self.runs)) + "".join(notes)


def tables(runs: Sequence[Run]) -> list[Costs]:
    return [Costs.of(runs, metric) for metric in METRICS]


def conduct(
    problems: Sequence[Instance],
    methods: Mapping[str, Method],
    options: Options,
    folder: Path,
    overwrite: bool,
    title: str | None,
) -> list[Run]:
    """Run what `folder` lacks, in float64, and write the tables and profiles."""
    with own_settings():
        settings = {
            "methods": [[name, _describe(name, method)] for name, method in methods.items()],
            "options": schema.options(options),
            "problems": [_identify(instance) for instance in problems],
        }
        store = Store(folder, settings, versions(), report.STUDY_FILES, overwrite)
        runs = runner.run_all(problems, methods, options, store, title)
    report.write(tables(runs), folder)
    return runs


def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("jaxcg", "jax", "jaxlib", "numpy")}
    return packages | {
        "python": platform.python_version(),
        "machine": platform.machine(),
        "backend": jax.default_backend(),
    }


def _describe(name: str, method: Method) -> dict[str, Any]:
    """A user's rule is known by its values, so that an edited rule is not mistaken for the one already run."""
    numbers = schema.method(method)
    if is_built_in(method.rule):
        return {"rule": repr(method.rule)} | numbers
    vectors = np.sin(np.arange(1.0, 145) ** 2).reshape(16, 3, 3) * np.geomspace(0.1, 10, 16)[:, None, None]
    try:
        betas = jax.jit(jax.vmap(lambda v: method.rule(Products.of(v[0], v[1], v[2], step=0.3))))(vectors)
    except Exception as error:
        raise ValueError(f"The rule {name!r} fails on jaxcg.Products. {type(error).__name__}: {error}") from error
    return {"rule": method.rule.name, "samples": " ".join(f"{beta:.7g}" for beta in np.asarray(betas))} | numbers


def _identify(instance: Instance) -> str:
    """Likewise a user's problem is known by its value near the start."""
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(instance.x0)])
    label = f"{instance.name} {len(start)} {start @ np.cos(np.arange(len(start))):.7g}"
    if any(instance.fun is function.fun for function in FUNCTIONS.values()):
        return label
    try:
        near = jax.tree.map(lambda leaf: leaf * 1.01 + 0.01, instance.x0)
        return f"{label} {float(jnp.sum(jax.jit(lambda x: instance.fun(x))(near))):.7g}"
    except Exception:  # the run will record why
        return label
