"""`compare`: any rules and searches on any problems."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcg._core.method import Method, Options
from jaxcg._input.options import Choices
from jaxcg._input.signatures import offers
from jaxcg._runtime.settings import in_float64
from jaxcg.problems import Instance
from jaxcg.studies import study
from jaxcg.studies.reports import article, plots
from jaxcg.studies.running import inputs, programs, schema
from jaxcg.studies.study import Comparison

CURVES = 4


@offers("restart", "memory", "max_step", "rtol", "norm", "ftol", "xtol", "maxiter", "max_evals")
def compare(
    rules: Sequence[Any] | Mapping[str, Any],
    problems: str | Iterable[Any] | Mapping[str, tuple] = "mmsss2",
    *,
    line_search: Any = None,
    gtol: float | None = None,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Run every rule on every problem, in float64, and rank them.

    Args:
        rules: A list of rules, or a dict of them by label. Each is anything that `minimize` takes as `beta`; a
            formula such as `"(gg - abs(gp)) / dd"`; or the rival "CG_DESCENT", "L-BFGS-B" or "SciPy-CG".
        problems: A suite's name, a list of `problems.Instance`, or a dict `{name: (fun, x0)}`. A problem may have a
            third item, `{"bounds": ...}` or `{"manifold": ...}`.
        line_search: One search for all the rules, or a list of searches to try with each. None gives each rule its own.
        gtol: Converged when |g| <= max(gtol, rtol |g0|). None means 1e-6, since a study judges the rules alone.
        out: A folder for the results, tables and plots. Running the same comparison into it again resumes it, and
            with further rules or problems runs only those.
        overwrite: Whether to replace whatever results `out` holds.
        progress: Whether to show a progress bar.
        **options
    """
    choices = Choices(beta="HZ+", gtol=schema.DEFAULT_GTOL if gtol is None else gtol, **options)
    settings, chosen = choices.options(), inputs.chosen(rules, line_search, choices)
    instances, methods = inputs.instances(problems), inputs.methods(chosen)
    inputs.check_rivals(methods, instances)
    ours = {name: method for name, method in methods.items() if isinstance(method, Method)}
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as place:
        folder = Path(place)
        runs = study.conduct(instances, methods, settings, folder, overwrite, "compare" if progress else None)
    notes = study.idle_rules(methods, runs)
    if out is not None:
        raised = {run.problem for run in runs if run.error}
        sound = [instance for instance in instances if instance.name not in raised and ours]
        if sound:
            longest = max(run.iterations for run in runs)
            plots.save(plots.convergence_figure(_curves(sound, ours, settings, longest)), folder / "convergence")
        facts = article.facts(runs, chosen, instances, settings, notes, study.versions(methods.values()))
        article.write(facts, study.tables(runs), bool(sound), folder)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return Comparison(runs)


def _curves(instances: list[Instance], methods: dict[str, Method], options: Options, longest: int) -> dict:
    """Gradient norms on a few problems, evenly spaced through the list. Recording them would slow the timed runs."""
    recording = dataclasses.replace(options, maxiter=min(longest + 1, options.maxiter), history_length=longest + 2)
    curves = {}
    for k in np.unique(np.linspace(0, len(instances) - 1, CURVES).round().astype(int)):
        with in_float64():
            solve = programs.lowered(instances[k], list(methods.values()), recording)()
            results = {name: jax.device_get(solve(j, instances[k]).run()) for j, name in enumerate(methods)}
        curves[instances[k].name] = {name: r.history.grad_norm[: r.nit + 1] for name, r in results.items()}
    return curves
