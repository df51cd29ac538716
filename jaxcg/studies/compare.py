"""`compare`: any rules and searches on any problems."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcg._core.method import Method, Options
from jaxcg._input.options import Choices, as_rule, is_built_in
from jaxcg._input.signatures import offers
from jaxcg._input.start import as_start
from jaxcg._runtime.host import own_settings
from jaxcg.problems import Instance, suite
from jaxcg.rules import Rule
from jaxcg.studies import study
from jaxcg.studies.reports import article, plots
from jaxcg.studies.results import Run
from jaxcg.studies.running import identity, runner, schema
from jaxcg.studies.running.parsing import rule_from
from jaxcg.studies.running.rivals import Rival
from jaxcg.studies.study import Comparison
from jaxcg.studies.text import one_line

CURVES = 4
LEAST_TURNS = 3  # a sound rule may well restart once or twice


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
            formula such as `"(gg - abs(gp)) / dd"`; or the rival "CG_DESCENT" or "L-BFGS-B".
        problems: A suite's name, a list of `problems.Instance`, or a dict `{name: (fun, x0)}`.
        line_search: One search for all the rules, or a list of searches to try with each. None gives each rule its own.
        gtol: Converged when |g| <= max(gtol, rtol |g0|). None means 1e-6, since a study judges the rules alone.
        out: A folder for the results, tables and plots. Running the same comparison into it again resumes it, and
            with further rules or problems runs only those.
        overwrite: Whether to replace whatever results `out` holds.
        progress: Whether to show a progress bar.
        **options
    """
    choices = Choices(beta="HZ+", gtol=schema.DEFAULT_GTOL if gtol is None else gtol, **options)
    settings, chosen, instances = choices.options(), _chosen(rules, line_search, choices), instances_of(problems)
    methods = {name: each if isinstance(each, Rival) else each.method() for name, each in chosen.items()}
    ours = {name: method for name, method in methods.items() if isinstance(method, Method)}
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as place:
        folder = Path(place)
        runs = study.conduct(instances, methods, settings, folder, overwrite, "compare" if progress else None)
    doubts = [doubt for name, method in ours.items() for doubt in _doubts(name, method.rule, runs)]
    if out is not None:
        raised = {run.problem for run in runs if run.error}
        sound = [instance for instance in instances if instance.name not in raised and ours]
        if sound:
            longest = max(run.iterations for run in runs)
            plots.save(plots.convergence_figure(_curves(sound, ours, settings, longest)), folder / "convergence")
        facts = article.facts(runs, chosen, instances, settings, doubts, study.versions())
        article.write(facts, study.tables(runs), bool(sound), folder)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return Comparison(runs)


def _chosen(rules: Any, line_search: Any, choices: Choices) -> dict[str, Choices | Rival]:
    listed = [rules] if isinstance(rules, str) or callable(rules) else rules
    searches = line_search if isinstance(line_search, list | tuple) else [line_search]
    methods: list[tuple[str, Choices | Rival]] = []
    for label, given in listed.items() if isinstance(listed, Mapping) else [(None, rule) for rule in listed]:
        if rival := Rival.named(given):
            for name in [name for name in ("ftol", "xtol", "max_step") if getattr(choices, name) is not None]:
                raise ValueError(f"{rival.name} cannot be compared under {name}")
            methods.append((one_line(str(given if label is None else label)), rival))
            continue
        rule = rule_from(given) if isinstance(given, str) else as_rule(given)
        if label is None:
            label = rule.name if not rule.parameters or rule == rule_from(rule.name) else repr(rule)
        for search in searches:
            name = f"{label} / {search or 'own search'}" if len(searches) > 1 else str(label)
            methods.append((one_line(name), choices._replace(beta=rule, line_search=search)))
    _require_distinct("rule", [name for name, _ in methods])
    return dict(methods)


def _doubts(name: str, rule: Rule, runs: Sequence[Run]) -> Iterator[str]:
    """A user's rule that never got a say has only measured steepest descent."""
    if is_built_in(rule):
        return
    counted = [run for run in runs if run.method == name and run.n > 1]  # one unknown has only one direction
    turns = [(run.restarts, run.iterations - 1) for run in counted if run.restarts is not None]
    always = sum(max(count, 0) for _, count in turns) >= LEAST_TURNS and all(made >= count for made, count in turns)
    with own_settings():
        if always and identity.is_always_nan(rule):
            yield f"The rule {name!r} is always NaN or infinite, so its results are those of steepest descent."
        elif always:
            yield (
                f"The rule {name!r} restarts at every iteration, so its results are those of steepest descent. "
                "Its beta may be 0 or NaN, its direction may go uphill, or the restart test may always hold."
            )


def instances_of(problems: Any) -> list[Instance]:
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
        start = as_start(x0, name=f"the start of {name}").x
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
    recording = dataclasses.replace(options, maxiter=min(longest + 1, options.maxiter), history_length=longest + 2)
    curves = {}
    for k in np.unique(np.linspace(0, len(instances) - 1, CURVES).round().astype(int)):
        with own_settings():
            solve = runner.lowered(instances[k], list(methods.values()), recording)()
            results = {name: jax.device_get(solve(instances[k].x0, position)) for position, name in enumerate(methods)}
        curves[instances[k].name] = {name: r.history.grad_norm[: r.nit + 1] for name, r in results.items()}
    return curves
