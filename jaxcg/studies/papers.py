"""The five papers' experiments, and their claims as checks on our results."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcg import problems, rules
from jaxcg._base import checks
from jaxcg._input.options import PAPER_SEARCHES, Choices
from jaxcg.line_search.conditions import StrongWolfe, WeakWolfe
from jaxcg.studies import study, text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import files

SHARE_TOLERANCE = 0.05
TOTAL_TOLERANCE = 1.5
CRITERIA = (
    f"A share holds within {100 * SHARE_TOLERANCE:.0f} points (100% only exactly), and a total within a factor of "
    f"{TOTAL_TOLERANCE}. Totals are over the problems that the method solves. "
    "The top profile is the one with the largest area."
)


class Verdict(NamedTuple):
    claim: str
    published: str
    measured: str
    holds: bool | np.bool_


Claim = Callable[[Mapping[str, Costs]], Verdict]


def solves(method: str, share: float) -> Claim:
    def check(tables: Mapping[str, Costs]) -> Verdict:
        costs = tables["iterations"]
        solved = costs.solved[:, costs.methods.index(method)]
        holds = solved.all() if share == 1 else abs(solved.mean() - share) <= SHARE_TOLERANCE
        return Verdict(
            f"{method} solves", f"{100 * share:g}%", f"{solved.mean():.1%} ({solved.sum()}/{len(solved)})", holds
        )

    return check


def _totals(costs: Costs) -> dict[str, float]:
    return dict(zip(costs.methods, np.where(costs.solved, costs.values, 0).sum(axis=0), strict=True))


def total_iterations(method: str, published: int) -> Claim:
    def check(tables: Mapping[str, Costs]) -> Verdict:
        total = _totals(tables["iterations"])[method]
        holds = published / TOTAL_TOLERANCE <= total <= published * TOTAL_TOLERANCE
        return Verdict(f"{method} total iterations", f"{published:,}", f"{total:,.0f}", holds)

    return check


def least_total(method: str, metric: str) -> Claim:
    def check(tables: Mapping[str, Costs]) -> Verdict:
        totals = _totals(tables[metric])
        leader = min(totals, key=totals.__getitem__)
        return Verdict(f"least total {metric}", method, leader, totals[method] == totals[leader])

    return check


def top_profile(method: str, metric: str) -> Claim:
    def check(tables: Mapping[str, Costs]) -> Verdict:
        areas = dict(zip(tables[metric].methods, tables[metric].areas(), strict=True))
        order = sorted(areas, key=lambda name: -areas[name])
        other = order[1] if order[0] == method else method
        measured = f"{order[0]} (area {areas[order[0]]:.3f}; {other} {areas[other]:.3f})"
        return Verdict(f"top profile in {metric}", method, measured, areas[method] == areas[order[0]])

    return check


def best_on(method: str, metric: str, share: float) -> Claim:
    def check(tables: Mapping[str, Costs]) -> Verdict:
        wins = tables[metric].profile([1])[0, tables[metric].methods.index(method)]
        return Verdict(
            f"{method} is best in {metric} on", f"{share:.0%}", f"{wins:.0%}", abs(wins - share) <= SHARE_TOLERANCE
        )

    return check


@dataclasses.dataclass(frozen=True)
class Paper:
    citation: str
    methods: dict[str, tuple[Any, Any]]  # label: (rule, search)
    claims: list[Claim]
    gtol: float = 1e-6
    norm: float = 2
    note: str = ""


def _under_search_of(*names: str) -> dict[str, tuple[Any, Any]]:
    return {name: (name, PAPER_SEARCHES[names[0]]) for name in names}


def _top(method: str, *more_metrics: str) -> list[Claim]:
    return [top_profile(method, metric) for metric in ("iterations", *more_metrics, "time")]


_MALIK_TABLE_2 = {
    "MMSSS2": (4_675, 1.0),
    "RMIL": (8_419, 0.89),
    "FR": (35_402, 0.93),
    "CD": (37_031, 0.93),
    "DY": (32_135, 0.91),
    "WYL": (69_374, 0.97),
    "NPRP": (9_625, 0.96),
}
_HSNHMR_SOLVED = {"HSNHMR": 1.0, "HS": 0.85, "NHMR": 1.0, "FR": 0.9875, "WYL": 0.94375}
_SELLAMI_STRONG = StrongWolfe(0.01, 0.1, first_step="slope")

PAPERS = {
    "mmsss2": Paper(
        "Malik et al. 2020a, A new modification of NPRP conjugate gradient method for unconstrained optimization",
        _under_search_of(*_MALIK_TABLE_2),
        [
            *(total_iterations(method, total) for method, (total, _) in _MALIK_TABLE_2.items()),
            *(solves(method, share) for method, (_, share) in _MALIK_TABLE_2.items()),
            least_total("MMSSS2", "iterations"),
            least_total("MMSSS2", "time"),
            *_top("MMSSS2"),
        ],
    ),
    "amiprp": Paper(
        "Alhawarat et al., A modified NPRP nonlinear conjugate gradient method with global convergence properties",
        _under_search_of("AMIPRP", "NPRP", "WYL", "VHS", "DPRP"),
        _top("AMIPRP"),
        note="The paper's text names DPRP as a rival where its figures name WYL, so both run.",
    ),
    "ao": Paper(
        "Abashar et al. 2022, Global convergence of a modified RMIL+ nonlinear conjugate gradient method "
        "with strong Wolfe",
        _under_search_of("AO", "FR", "RMIL", "RMIL+", "NPRP"),
        [solves("AO", 1.0), *_top("AO")],
        note="The paper gives no constants for its search, so these are our choice.",
    ),
    "ndcg": Paper(
        "Sellami and Chaib 2016, New conjugate gradient method for unconstrained optimization",
        {
            "NDCG-SW": ("NDCG", PAPER_SEARCHES["NDCG"]),
            "NDCG-W": (rules.get("NDCG", mu=0.5), WeakWolfe(0.01, 0.1, first_step="slope")),
            "PRP": ("PRP", _SELLAMI_STRONG),
            "PRP+": ("PRP+", _SELLAMI_STRONG),
        },
        [
            solves("NDCG-SW", 0.95),
            best_on("NDCG-SW", "iterations", 0.43),
            best_on("NDCG-SW", "evaluations", 0.32),
            best_on("NDCG-SW", "time", 0.70),
            *_top("NDCG-SW", "evaluations"),
        ],
        gtol=1e-5,
        norm=math.inf,
        note="This runs 65 of the paper's 68 problems (455 instances): no formula for PPQ2, SQ1 or SQ2 could be found.",
    ),
    "hsnhmr": Paper(
        "Malik et al. 2020b, Solving unconstrained minimization problems with a new hybrid conjugate gradient method",
        _under_search_of(*_HSNHMR_SOLVED),
        [*(solves(method, share) for method, share in _HSNHMR_SOLVED.items()), *_top("HSNHMR")],
    ),
}


def reproduce(name: str, folder: Path, overwrite: bool = False) -> str:
    """Run a paper's study into `folder`, and return its claims beside our measurements, for a terminal."""
    paper = checks.lookup(PAPERS, name, "study")
    methods = {label: Choices(rule, search, None).method() for label, (rule, search) in paper.methods.items()}
    options = Choices(gtol=paper.gtol, norm=paper.norm, memory=0).options()
    tables = study.tables(study.conduct(problems.suite(name), methods, options, folder, overwrite, name))

    verdicts = [claim({costs.metric: costs for costs in tables}) for claim in paper.claims]
    rows = [["claim", "published", "measured", "verdict"]]
    rows += [[*verdict[:3], "holds" if verdict.holds else "does not hold"] for verdict in verdicts]
    setup = [["method", "rule", "search"]]
    setup += [[label, repr(methods[label].rule), repr(search)] for label, (_, search) in paper.methods.items()]
    stop = f"Float64; stop at a {paper.norm:g}-norm of {paper.gtol:g} or after {options.maxiter:,} iterations."
    software = ", ".join(f"{package} {version}" for package, version in study.versions().items())
    parts = [
        f"# {name}",
        f"{paper.citation}. {paper.note}",
        text.to_markdown(rows, 4),
        CRITERIA,
        text.to_markdown(setup, 3),
    ]
    (folder / "report.md").write_text(
        "\n\n".join([*parts, f"{stop} Run with {software}.", files.markdown(tables)]), encoding="utf-8"
    )
    return "\n\n".join(filter(None, [f"{name}: {paper.citation}", paper.note, text.to_plain(rows), CRITERIA]))
