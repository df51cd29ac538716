"""`compare`: any rules and searches on any problems."""

import contextlib
import dataclasses
import os
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcg._core.method import Menu, Method, Options
from jaxcg._input.options import Choices, as_rule
from jaxcg._input.signatures import offers
from jaxcg._input.start import as_start
from jaxcg._runtime.host import own_settings
from jaxcg.problems import Instance, suite
from jaxcg.studies import plots, report, runner, schema, study
from jaxcg.studies.formula import rule_from
from jaxcg.studies.study import Comparison
from jaxcg.studies.text import one_line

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
        rules: A list of rules, or a dict of them by label. Each is anything that `minimize` takes as `beta`, or a
            formula such as `"(gg - abs(gp)) / dd"`.
        problems: A suite's name, a list of `problems.Instance`, or a dict `{name: (fun, x0)}`.
        line_search: One search for all the rules, or a list of searches to try with each. None gives each rule its own.
        gtol: Converged when |g| <= max(gtol, rtol |g0|). None means 1e-6, since a study judges the rules alone.
        out: A folder for the results, tables and plots. Running the same comparison into it again resumes it.
        overwrite: Whether to replace whatever results `out` holds.
        progress: Whether to show a progress bar.
        **options
    """
    choices = Choices(beta="HZ+", gtol=schema.DEFAULT_GTOL if gtol is None else gtol, **options)
    settings, methods, instances = choices.options(), _methods(rules, line_search, choices), _instances(problems)
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as place:
        folder = Path(place)
        runs = study.conduct(instances, methods, settings, folder, overwrite, "compare" if progress else None)
    if out is not None:
        raised = {run.problem for run in runs if run.error}
        sound = [instance for instance in instances if instance.name not in raised]
        page = "# Comparison\n\n" + report.markdown(study.tables(runs))
        if sound:
            longest = max(run.iterations for run in runs)
            plots.save(plots.convergence_figure(_curves(sound, methods, settings, longest)), folder / "convergence")
            page += "\n## Convergence\n\n![Convergence](convergence.png)\n"
        (folder / "report.md").write_text(page, encoding="utf-8")
    return Comparison(runs)


def _methods(rules: Any, line_search: Any, choices: Choices) -> dict[str, Method]:
    listed = [rules] if isinstance(rules, str) or callable(rules) else rules
    searches = line_search if isinstance(line_search, list | tuple) else [line_search]
    methods = []
    for label, given in listed.items() if isinstance(listed, Mapping) else [(None, rule) for rule in listed]:
        rule = rule_from(given) if isinstance(given, str) else as_rule(given)
        if label is None:
            label = rule.name if not rule.parameters or rule == rule_from(rule.name) else repr(rule)
        for search in searches:
            name = f"{label} / {search or 'own search'}" if len(searches) > 1 else str(label)
            methods.append((one_line(name), choices._replace(beta=rule, line_search=search).method()))
    _require_distinct("rule", [name for name, _ in methods])
    return dict(methods)


def _instances(problems: Any) -> list[Instance]:
    if isinstance(problems, str):
        return suite(problems)
    try:
        if isinstance(problems, Mapping):
            triples = [(name, fun, x0) for name, (fun, x0) in problems.items()]
        else:
            triples = [(each.name, each.fun, each.x0) for each in problems]
    except (AttributeError, TypeError, ValueError):
        raise TypeError("problems must be a suite's name, a list of problems.Instance, or {name: (fun, x0)}") from None

    def in_float64(name: str, x0: Any) -> Any:
        start = as_start(x0, f"the start of {name}")
        return jax.tree.map(lambda leaf: np.asarray(leaf, complex if np.iscomplexobj(leaf) else float), start)

    instances = [Instance(one_line(str(name)), fun, in_float64(name, x0)) for name, fun, x0 in triples]
    _require_distinct("problem", [instance.name for instance in instances])
    return instances


def _require_distinct(kind: str, names: list[str]) -> None:
    if not names:
        raise ValueError(f"There is no {kind} to compare")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"Two {kind}s are named {name!r}. Give each a name of its own.")


def _curves(instances: list[Instance], methods: dict[str, Method], options: Options, longest: int) -> dict:
    """Gradient norms on a few problems, evenly spaced through the list. Recording them would slow the timed runs."""
    menu = Menu.of(list(methods.values()))
    recording = dataclasses.replace(options, maxiter=min(longest + 1, options.maxiter), history_length=longest + 2)
    curves = {}
    for k in np.unique(np.linspace(0, len(instances) - 1, CURVES).round().astype(int)):
        with own_settings():
            solve = runner.lowered(instances[k], menu, recording)()
            results = {name: jax.device_get(solve(instances[k].x0, position)) for position, name in enumerate(methods)}
        curves[instances[k].name] = {name: r.history.grad_norm[: r.nit + 1] for name, r in results.items()}
    return curves
