"""Tables with a row for each problem, and several figures under each method."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcg.studies import text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.results import Run


class Measure(NamedTuple):
    heading: str
    values: np.ndarray  # problems by methods, and NaN for a failure
    best: Callable | None = np.min
    form: str | None = None


class Grid(NamedTuple):
    labels: text.Rows  # a header, then what names each problem
    methods: list[str]
    measures: list[Measure]

    @classmethod
    def of_costs(cls, runs: Sequence[Run], tables: Sequence[Costs]) -> "Grid":
        sizes = {run.problem: run.n for run in runs}
        labels = [["problem", "n"], *([name, str(sizes[name])] for name in tables[0].problems)]
        measures = [Measure(costs.metric, np.where(costs.solved, costs.values, np.nan)) for costs in tables]
        return cls(labels, tables[0].methods, measures)

    @classmethod
    def of_runs(cls, runs: Sequence[Run]) -> "Grid":
        """`runs` has every method on the first problem, then on the second, and so on."""
        fields = {"NI": "iterations", "NF": "nfev", "NG": "njev", "time": "time"}
        grid = cls.of_costs(runs, [Costs.of_field(runs, field)._replace(metric=name) for name, field in fields.items()])
        norms = np.reshape([run.grad_norm for run in runs], (-1, len(grid.methods)))
        return grid._replace(measures=[*grid.measures, Measure("||g||", norms, None, ".1e")])

    def rows(self, decimals: int = text.PRINTED, shown: slice = slice(None)) -> list[list[str]]:
        """With a header of two rows, and the best of each problem in bold."""
        header, *labels = self.labels
        methods, gaps = self.methods[shown], [""] * (len(self.measures) - 1)
        rows = [[*header, *(cell for method in methods for cell in [method, *gaps])]]
        rows.append([""] * len(header) + [each.heading for each in self.measures] * len(methods))
        cells = [_cells(each, decimals) for each in self.measures]
        for k, label in enumerate(labels):
            rows.append([*label, *(each[k][j] for j in range(len(self.methods))[shown] for each in cells)])
        return rows

    def pages(self, across: int) -> Iterator[list[list[str]]]:
        """As several tables, each with so many methods."""
        for first in range(0, len(self.methods), across):
            yield self.rows(shown=slice(first, first + across))


def _cells(measure: Measure, decimals: int) -> list[list[str]]:
    form, rows = measure.form or text.number_format(measure.values, decimals), []
    for values in measure.values:
        known = values[~np.isnan(values)]
        best = measure.best(known) if measure.best and known.size else None
        cells = ("F" if np.isnan(value) else format(value, form) for value in values)
        rows.append([text.Bold(cell) if value == best else cell for cell, value in zip(cells, values, strict=True)])
    return rows
