"""A comparison in words: `report.md`, and `experiments.tex` to print."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxcg._core.method import Options
from jaxcg._core.restarts import Restarts
from jaxcg._input.options import Choices, as_rule
from jaxcg.problems import Instance
from jaxcg.studies import text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import files, latex
from jaxcg.studies.reports.grids import Grid
from jaxcg.studies.results import Run
from jaxcg.studies.running import runner
from jaxcg.studies.running.rivals import Rival

SHOWN = 4  # entries of a start
ACROSS = 2  # methods that fit side by side on a page
RESTORATION = "restoration-section"  # which `jaxcg restore` may have written into the same folder

ALL_COSTS = "Iterations, evaluations (NF + 2 NG) and seconds. F marks a failure, and the least of a row is in bold."
EVERY_RUN = (
    "Iterations (NI), evaluations of the function (NF) and of the gradient (NG), seconds, and the final norm of the "
    "gradient. F marks a failure. The least cost among all the methods is in bold."
)
TIMING = (
    "Times are in seconds, without compilation, and after an untimed start of the same run. The methods then take "
    f"turns for up to {runner.ROUNDS} further rounds, each until it has had {runner.BUDGET:g} s, and the least time "
    "counts."
)
_PROFILES = (
    "The methods are compared by the performance profiles of Dolan and Moré (Mathematical Programming 91, "
    "201\u2013213, 2002). A method's ratio on a problem is its cost over the least cost of any method there, and is "
    "infinite if it fails. Its profile at τ is the share of the problems on which that ratio is at most τ. The costs "
    "are the iterations, the evaluations NF + 2 NG, where NF counts values of the function and NG counts gradients, "
    "and the time."
)
_RANKING_COLUMNS = {
    "solved": "counts the problems on which the method succeeds",
    "best on": "is the share on which it has the least cost, ties included",
    "mean ratio": "is the geometric mean of its ratios on the problems that it solves",
    "total": "is the sum of its costs on those problems",
    "area": "is the mean height of its profile over log τ, up to twice the largest finite ratio, and sets the order",
}
_RANKINGS = "In a ranking, " + "; ".join(f"\u201c{name}\u201d {what}" for name, what in _RANKING_COLUMNS.items()) + "."
_METHODS = (
    "A restart is an iteration along the steepest descent, and the last column counts those after the first iteration "
    "over all the problems. In a restart test g is the gradient and p is the one before it, so gp is their "
    "inner product."
)
_CURVES = "The norm of the gradient at each iteration of the rules, on problems evenly spaced through the list."


class Facts(NamedTuple):
    protocol: str
    methods: text.Rows
    problems: text.Rows
    warnings: list[str]
    errors: text.Rows
    runs: Grid


def facts(
    runs: Sequence[Run],
    chosen: Mapping[str, Choices | Rival],
    problems: Sequence[Instance],
    options: Options,
    warnings: list[str],
    versions: dict,
) -> Facts:
    protocol = f"{_protocol(problems, options)} {TIMING} {software(chosen, versions)}"
    methods, listed = methods_table(runs, chosen), _problems_table(problems)
    return Facts(protocol, methods, listed, warnings, _errors_table(runs), Grid.of_runs(runs))


def _protocol(problems: Sequence[Instance], options: Options) -> str:
    sentences = [
        f"Each method was run on {len(problems)} problems in float64.",
        f"A run succeeds when {_test(options)}, within {options.maxiter:,} iterations{_further_limits(options)}.",
    ]
    if any(each.bounds is not None for each in problems):
        sentences.append("With bounds, the gradient is the projected gradient.")
    if any(each.manifold is not None for each in problems):
        sentences.append("On a manifold, it is the Riemannian gradient.")
    return " ".join(sentences)


def _problems_table(problems: Sequence[Instance]) -> text.Rows:
    rows = [["problem", "n", "start", "subject to"], *([each.name, *_start(each), _limits(each)] for each in problems)]
    return rows if any(map(_limits, problems)) else [row[:-1] for row in rows]


def _errors_table(runs: Sequence[Run]) -> text.Rows:
    rows = [[run.problem, run.method, run.error] for run in runs if run.error]
    return [["problem", "method", "error"], *rows] if rows else []


def software(chosen: Mapping[str, Choices | Rival], versions: Mapping[str, str]) -> str:
    packages = ", ".join(f"{name} {each}" for name, each in versions.items() if name not in ("machine", "backend"))
    ours = f"The software was {packages}, on the {versions['backend'].upper()} ({versions['machine']})."
    rivals = {each.name: each.package for each in chosen.values() if isinstance(each, Rival)}
    if not rivals:
        return ours
    sources = ", and ".join(f"{name} is from {package} {versions[package]}" for name, package in rivals.items())
    return f"{ours} {sources}. A solver from another package calls the function from Python, which adds to its time."


def methods_table(runs: Sequence[Run], chosen: Mapping[str, Choices | Rival]) -> text.Rows:
    methods = [["method", "rule", "search", "restarts", "restarts made"]]
    for name, each in chosen.items():
        counted = [run for run in runs if run.method == name and run.restarts is not None]
        made = f"{sum(run.restarts or 0 for run in counted)} in {sum(run.iterations for run in counted)} iterations"
        if isinstance(each, Rival):
            setup = [repr(each), "its own", "its own"]
        else:
            setup = [repr(as_rule(each.beta)), repr(each.search()), _restarts(each.method().restarts)]
        methods.append([name, *setup, made if counted else "not counted"])
    return methods


def _limits(instance: Instance) -> str:
    return repr(instance.manifold) if instance.manifold is not None else "" if instance.bounds is None else "bounds"


def _test(options: Options) -> str:
    relative = f", or {options.rtol:g} of its first" if options.rtol else ""
    return f"the {'max' if options.max_norm else '2'}-norm of the gradient is at most {options.gtol:g}{relative}"


def _further_limits(options: Options) -> str:
    given = {name: getattr(options, name) for name in ("ftol", "xtol", "max_step", "memory")}
    given["max_evals"] = options.max_evals if options.max_evals < np.iinfo("int32").max else None
    shown = {name: value if isinstance(value, str) else f"{value:g}" for name, value in given.items() if value}
    return "".join(f", with {name} = {value}" for name, value in shown.items())


def _restarts(restarts: Restarts) -> str:
    reasons = {
        f"gp >= {restarts.aligned:g} gg": restarts.aligned,
        f"gp <= -{restarts.opposed:g} gg": restarts.opposed,
        f"every {restarts.every:g} iterations": restarts.every,
        f"every {restarts.per_unknown:g} n iterations": restarts.per_unknown,
        "once f turns quadratic": restarts.drift,
    }
    return "; ".join(["if not downhill", *(reason for reason, limit in reasons.items() if limit < math.inf)])


def _start(instance: Instance) -> tuple[str, str]:
    entries = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(instance.x0)])
    shown = [f"{entry:g}" for entry in entries[: SHOWN + 1]]
    shown = shown if len(entries) <= SHOWN + 1 else [*shown[:SHOWN], "...", f"{entries[-1]:g}"]
    return str(len(entries)), f"({', '.join(shown)})"


def write(known: Facts, tables: Sequence[Costs], has_curves: bool, folder: Path) -> None:
    (folder / "report.md").write_text(_markdown(known, tables, has_curves), encoding="utf-8")
    (folder / "experiments.tex").write_text(_latex(known, tables, has_curves), encoding="utf-8")


def _markdown(known: Facts, tables: Sequence[Costs], has_curves: bool) -> str:
    parts = ["# Comparison\n", known.protocol + "\n", text.to_markdown(known.methods, 5), _METHODS + "\n"]
    if known.warnings:
        parts += ["## Warnings\n", text.to_markdown([["warning"], *([each] for each in known.warnings)])]
    if known.errors:
        parts += ["## Errors\n", text.to_markdown(known.errors, 3)]
    parts += ["## Profiles\n", _PROFILES + "\n", _RANKINGS + "\n", files.markdown(tables)]
    parts += ["[Every run](table-runs.md) is listed with NF, NG and the final norm of the gradient.\n"]
    if has_curves:
        parts += [f"## Convergence\n\n{_CURVES}\n\n![Convergence](convergence.png)\n"]
    return "\n".join([*parts, "## Problems\n", text.to_markdown(known.problems, 4)])


def latex_methods(rows: text.Rows, label: str) -> str:
    columns = latex.wrapping(0.14, 0.23, 0.25, 0.19, 0.1)
    return latex.table(rows, f"The methods. {_METHODS}", label, columns, size="footnotesize")


def _latex_guide(tables: Sequence[Costs], pages: Sequence[str], has_curves: bool, has_errors: bool) -> str:
    """The paragraph that refers to each figure and table of results."""
    profiles = latex.references("Figure", [f"profile-{costs.slug}" for costs in tables])
    rankings = latex.references("Table", [f"ranking-{costs.slug}" for costs in tables])
    sentences = [f"{profiles} show the profiles, and {rankings} rank the methods.", text.in_latex(_RANKINGS)]
    if has_curves:
        sentences.append(r"Figure~\ref{fig:convergence} follows the norm of the gradient on a few problems.")
    sentences.append(f"Every run is listed in {latex.references('Table', pages)}.")
    if has_errors:
        sentences.append(r"The runs in Table~\ref{tab:errors} raised an error, and count as failures.")
    return " ".join(sentences)


def _latex(known: Facts, tables: Sequence[Costs], has_curves: bool) -> str:
    pages = {f"runs-{k}": rows for k, rows in enumerate(known.runs.pages(ACROSS), 1)}
    parts = [
        r"\section{Numerical experiments}\label{sec:experiments}",
        r"Table~\ref{tab:methods} describes the methods, and Table~\ref{tab:problems} lists the problems. "
        + text.in_latex(known.protocol),
        *map(text.in_latex, known.warnings),
        text.in_latex(_PROFILES),
        _latex_guide(tables, list(pages), has_curves, bool(known.errors)),
        latex_methods(known.methods, "methods"),
    ]
    parts += [latex.table(each.ranking(), f"The ranking by {each.title}.", f"ranking-{each.slug}") for each in tables]
    parts += [latex.figure(f"profile-{each.slug}", f"Performance profiles by {each.title}.", 0.7) for each in tables]
    if has_curves:
        parts += [latex.figure("convergence", _CURVES, 0.95)]
    parts += [r"\clearpage"]  # a longtable may overrun a page that it shares with a waiting figure
    for label, rows in pages.items():
        names = text.in_latex(" and ".join(filter(None, rows[0][len(known.runs.labels[0]) :])))
        parts += [latex.table(rows, f"The runs of {names}. {EVERY_RUN}", label, headers=2, size="scriptsize")]
    if known.errors:
        parts += [latex.table(known.errors, "Runs that raised an error.", "errors", latex.wrapping(0.2, 0.15, 0.6))]
    caption, columns = "The problems, each with its number of unknowns n.", "lrll"[: len(known.problems[0])]
    parts += [latex.table(known.problems, caption, "problems", columns, size="footnotesize")]
    return latex.document("\n\n".join([*parts, rf"\InputIfFileExists{{{RESTORATION}}}{{\clearpage}}{{}}"]))
