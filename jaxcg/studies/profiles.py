"""Dolan and Moré's performance profiles, and the ranking that goes with them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcg.studies.results import METRICS, Run
from jaxcg.studies.text import Bold


class Costs(NamedTuple):
    """The cost of each method (columns) on each problem (rows), infinite for a failure."""

    metric: str
    problems: list[str]
    methods: list[str]
    values: np.ndarray

    @classmethod
    def of(cls, runs: Sequence[Run], metric: str) -> "Costs":
        """Problems and methods keep the order in which they first appear. A missing run is a failure."""
        if metric not in METRICS:
            raise ValueError(f"Unknown metric {metric!r}. Choose from {', '.join(METRICS)}.")
        rows = {name: k for k, name in enumerate(dict.fromkeys(run.problem for run in runs))}
        columns = {name: k for k, name in enumerate(dict.fromkeys(run.method for run in runs))}
        values = np.full((len(rows), len(columns)), np.inf)
        for run in runs:
            if run.solved:
                values[rows[run.problem], columns[run.method]] = getattr(run, metric)
        return cls(metric, list(rows), list(columns), values)

    @property
    def slug(self) -> str:
        """The metric, for a file's name."""
        return re.sub(r"[\W_]+", "-", self.metric).strip("-")[:40] or "cost"

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.values)

    def ratios(self) -> np.ndarray:
        """Each cost over the least on its problem, so all who tie for the least get 1.

        A cost of 0 counts as the smallest that the table can show: 1, or its least positive entry if that is smaller.
        """
        floor = self.values[self.values > 0].min(initial=1.0)
        costs = np.maximum(self.values, floor)
        return np.divide(costs, costs.min(axis=1, keepdims=True), out=np.full_like(costs, np.inf), where=self.solved)

    def profile(self, taus: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each tau (rows) and method, the share of all problems solved within tau times the least cost."""
        ratios = np.sort(self.ratios(), axis=0)
        limits = np.minimum(taus, np.finfo(float).max)
        return np.stack([np.searchsorted(column, limits, side="right") for column in ratios.T], axis=1) / len(ratios)

    def areas(self) -> np.ndarray:
        """The mean height of each profile over log tau, from 1 to twice the worst ratio."""
        logs = np.log2(self.ratios())
        span = logs[self.solved].max(initial=0) + 1
        return np.maximum(1 - logs / span, 0).mean(axis=0)

    def ranking(self) -> list[list[str]]:
        """A table of the methods, best first by the area under the profile."""
        ratios, areas, wins = self.ratios(), self.areas(), self.profile([1])[0]
        rows = [["method", "solved", "best on", "mean ratio", "total", "area"]]
        for k in np.argsort(-areas, kind="stable"):
            solved = self.solved[:, k]
            mean = f"{np.exp(np.log(ratios[solved, k]).mean()):.2f}" if solved.any() else "F"
            total = _number(self.values[solved, k].sum())
            rows.append(
                [self.methods[k], f"{solved.sum()}/{len(solved)}", f"{wins[k]:.0%}", mean, total, f"{areas[k]:.3f}"]
            )
        return rows

    def table(self) -> list[list[str]]:
        cells = ([problem, *map(_number, row)] for problem, row in zip(self.problems, self.values, strict=True))
        return [["problem", *self.methods], *cells]


def side_by_side(tables: Sequence[Costs], sizes: Sequence[int]) -> list[list[str]]:
    """Every metric under each method, in a header of two rows, with the best of each problem in bold."""
    methods, metrics = tables[0].methods, [costs.metric for costs in tables]
    rows = [["problem", "n", *(name for method in methods for name in [method, *[""] * (len(tables) - 1)])]]
    rows.append(["", "", *metrics * len(methods)])
    for k, (problem, size) in enumerate(zip(tables[0].problems, sizes, strict=True)):
        figures = [(costs.values[k, j], costs.values[k].min()) for j in range(len(methods)) for costs in tables]
        cells = (Bold(_number(cost)) if cost == least < np.inf else _number(cost) for cost, least in figures)
        rows.append([problem, str(size), *cells])
    return rows


def _number(value: float) -> str:
    # Four decimals in the exponent form, since three would look like a thousands separator.
    return (
        "F"
        if np.isinf(value)
        else f"{value:.0f}"
        if value == round(value)
        else f"{value:.4e}"
        if value < 0.1
        else f"{value:.4f}"
    )
