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
from jaxcg.studies.profiles import Costs, side_by_side
from jaxcg.studies.reports import files
from jaxcg.studies.results import METRICS, Run
from jaxcg.studies.running.rivals import Rival

SHOWN = 4  # entries of a start
ACROSS = 3  # methods that fit side by side on a page

_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{array,graphicx,longtable}
\newcolumntype{P}[1]{>{\raggedright\arraybackslash}p{#1\linewidth}}
\setlength{\parindent}{0pt}
\setlength{\tabcolsep}{2.5pt}
\begin{document}
\section{Numerical experiments}
"""


class Facts(NamedTuple):
    protocol: str
    methods: text.Rows
    problems: text.Rows
    warnings: list[str]
    errors: text.Rows


def facts(
    runs: Sequence[Run],
    chosen: Mapping[str, Choices | Rival],
    problems: Sequence[Instance],
    options: Options,
    warnings: list[str],
    versions: dict,
) -> Facts:
    protocol = (
        f"Each method was run on {len(problems)} problems in float64. A run succeeds when {_test(options)}, within "
        f"{options.maxiter:,} iterations{_further_limits(options)}. F marks a failure. Evaluations are NF + 2 NG, and "
        "time is in seconds, without compilation. "
        + "Solvers from other packages call the function from Python, which adds to their times. "
        * any(isinstance(each, Rival) for each in chosen.values())
        + f"The software was {', '.join(f'{package} {version}' for package, version in versions.items())}."
    )
    methods = [["method", "rule", "search", "restarts", "tolerance", "restarts made"]]
    for name, each in chosen.items():
        counted = [run for run in runs if run.method == name and run.restarts is not None]
        made = f"{sum(run.restarts or 0 for run in counted)} in {sum(run.iterations for run in counted)} iterations"
        if isinstance(each, Rival):
            setup = [repr(each), "its own", "its own"]
        else:
            setup = [repr(as_rule(each.beta)), repr(each.search()), _restarts(each.method().restarts)]
        methods.append([name, *setup, f"{options.gtol:g}", made if counted else "not counted"])
    listed = [["problem", "n", "start"], *([each.name, *_start(each)] for each in problems)]
    errors = [["problem", "method", "error"], *([run.problem, run.method, run.error] for run in runs if run.error)]
    return Facts(protocol, methods, listed, warnings, errors if errors[1:] else [])


def _test(options: Options) -> str:
    relative = f", or {options.rtol:g} of its first" if options.rtol else ""
    return f"the {'max' if options.max_norm else '2'}-norm of the gradient is at most {options.gtol:g}{relative}"


def _further_limits(options: Options) -> str:
    given = {name: getattr(options, name) for name in ("ftol", "xtol", "max_step", "memory")}
    given["max_evals"] = options.max_evals if options.max_evals < np.iinfo("int32").max else None
    return "".join(f", with {name} = {value:g}" for name, value in given.items() if value)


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
    for name, page in ("report.md", _markdown(known, tables, has_curves)), ("experiments.tex", _latex(known, tables)):
        (folder / name).write_text(page, encoding="utf-8")


def _markdown(known: Facts, tables: Sequence[Costs], has_curves: bool) -> str:
    parts = ["# Comparison\n", known.protocol + "\n", text.to_markdown(known.methods, 6)]
    parts += ["## Warnings\n", text.to_markdown([["warning"], *([each] for each in known.warnings)])] * bool(
        known.warnings
    )
    parts += ["## Errors\n", text.to_markdown(known.errors, 3)] if known.errors else []
    parts += [files.markdown(tables), "[Every run](table-all.md) has the three side by side.\n"]
    parts += ["## Convergence\n\n![Convergence](convergence.png)\n"] * has_curves
    return "\n".join([*parts, "## Problems\n", text.to_markdown(known.problems, 3)])


def _latex(known: Facts, tables: Sequence[Costs]) -> str:
    def table(rows: text.Rows, columns: str | None = None, headers: int = 1, size: str = "small") -> str:
        return rf"{{\{size}" + "\n" + text.to_latex(rows, "longtable", columns, headers) + "}"

    parts = [
        text.in_latex(known.protocol),
        table(known.methods, "P{.14}P{.25}P{.21}P{.13}P{.08}P{.11}", size="footnotesize"),
    ]
    parts += list(map(text.in_latex, known.warnings))
    parts += [table(known.errors, "P{.2}P{.15}P{.6}")] if known.errors else []
    for costs in tables:
        picture = rf"\centerline{{\includegraphics[width=0.7\linewidth]{{profile-{costs.metric}.pdf}}}}"
        parts += [rf"\subsection*{{By {METRICS[costs.metric]}}}", picture, table(costs.ranking())]
    rows = side_by_side(tables, [int(row[1]) for row in known.problems[1:]])
    parts += [r"\subsection*{Every run, with the best in bold}"]
    for first in range(2, len(rows[0]), width := ACROSS * len(tables)):
        parts += [table([[*row[:2], *row[first : first + width]] for row in rows], headers=2, size="scriptsize")]
    parts += [r"\subsection*{Problems}", table(known.problems, "lrl")]
    page = _PREAMBLE + "\n\n".join(parts) + "\n\\end{document}\n"
    return text.engine_note(page) + page
