"""Dolan and Moré's performance profiles, and the ranking that goes with them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcg.studies import text
from jaxcg.studies.results import METRICS, Run


class Costs(NamedTuple):
    """The cost of each method (columns) on each problem (rows), infinite for a failure."""

    metric: str
    problems: list[str]
    methods: list[str]
    values: np.ndarray

    @classmethod
    def of(cls, runs: Sequence[Run], metric: str) -> "Costs":
        if metric not in METRICS:
            raise ValueError(f"Unknown metric {metric!r}. Choose from {', '.join(METRICS)}.")
        return cls.of_field(runs, metric)

    @classmethod
    def of_field(cls, runs: Sequence[Run], field: str) -> "Costs":
        """Problems and methods keep the order in which they first appear. A missing run is a failure."""
        rows = {name: k for k, name in enumerate(dict.fromkeys(run.problem for run in runs))}
        columns = {name: k for k, name in enumerate(dict.fromkeys(run.method for run in runs))}
        values = np.full((len(rows), len(columns)), np.inf)
        for run in runs:
            if run.solved:
                values[rows[run.problem], columns[run.method]] = getattr(run, field)
        return cls(field, list(rows), list(columns), values)

    @property
    def slug(self) -> str:
        """The metric, for a file's name."""
        return re.sub(r"[\W_]+", "-", self.metric).strip("-")[:40] or "cost"

    @property
    def title(self) -> str:
        return METRICS.get(self.metric, self.metric)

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
        form = text.number_format(self.values, text.PRINTED)
        for k in np.argsort(-areas, kind="stable"):
            solved = self.solved[:, k]
            mean = f"{np.exp(np.log(ratios[solved, k]).mean()):.2f}" if solved.any() else "F"
            total = text.number(self.values[solved, k].sum(), form)
            rows.append(
                [self.methods[k], f"{solved.sum()}/{len(solved)}", f"{wins[k]:.0%}", mean, total, f"{areas[k]:.3f}"]
            )
        return rows

    def table(self, decimals: int = text.PRINTED) -> list[list[str]]:
        form = text.number_format(self.values, decimals)
        cells = ([text.number(value, form) for value in row] for row in self.values)
        return [["problem", *self.methods], *([name, *row] for name, row in zip(self.problems, cells, strict=True))]
