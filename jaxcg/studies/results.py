"""The record of one run, which is a row of `results.csv`."""

import math
from typing import NamedTuple

from jaxcg._status import SUCCESSES, Status
from jaxcg.studies.text import from_cell

SOLVED = frozenset(status.name.lower() for status in SUCCESSES)
STATUSES = frozenset([*(status.name.lower() for status in Status), "error"])
METRICS = {"iterations": "iterations", "evaluations": "evaluations, NF + 2 NG", "time": "time"}


class Run(NamedTuple):
    """One method on one problem. `status` is the name of a `Status` in lower case, or "error"."""

    problem: str
    n: int
    method: str
    status: str
    iterations: int = 0
    nfev: int = 0
    njev: int = 0
    time: float = math.nan  # seconds, without compilation
    fun: float = math.nan
    grad_norm: float = math.nan
    error: str = ""
    restarts: int | None = None  # iterations after the first along the steepest descent; None if not counted

    @property
    def solved(self) -> bool:
        return self.status in SOLVED

    @property
    def evaluations(self) -> int:
        return self.nfev + 2 * self.njev

    @classmethod
    def from_cells(cls, cells: list[str]) -> "Run":
        *kinds, _ = cls.__annotations__.values()
        *cells, restarts = cells if len(cells) > len(kinds) else [*cells, ""]
        fields = (from_cell(cell) if kind is str else kind(cell) for kind, cell in zip(kinds, cells, strict=True))
        return cls._make([*fields, int(restarts) if restarts else None])
