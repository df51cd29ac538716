"""The reasons to stop that are SciPy's own, tested between iterations."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxcg._base import checks
from jaxcg._core.stopping import IN_A_ROW
from jaxcg._scipy.differences import HostObjective
from jaxcg._scipy.driver import Report
from jaxcg._status import SUCCESSES, Status

SCIPY_GTOL = 1e-5


@dataclasses.dataclass
class SciPyStops:
    """SciPy's options, then what the tests remember of the solve."""

    gtol: float | None
    rtol: float
    norm: float
    ftol: float | None
    maxfun: float | None
    maxls: int | None
    constrained: bool
    first_norm: float = math.nan
    last_fun: float = math.nan
    small_decreases: int = 0
    long_searches: int = 0
    coarse: bool = True  # whether every value so far has been a float32

    def for_the_method(self) -> dict[str, Any]:
        for name in "gtol", "ftol", "maxfun":
            if getattr(self, name) is not None:
                checks.require(
                    "scipy_method",
                    f"{name} >= 0",
                    lambda **given: min(given.values()) >= 0,
                    **{name: getattr(self, name)},
                )
        if self.constrained:  # only the method knows whether x is feasible
            return {"gtol": self.gtol, "norm": self.norm, "ftol": self.ftol}
        if checks.real("norm", self.norm) in (2, math.inf):
            return {"gtol": self.gtol, "norm": self.norm}
        return {"gtol": None if self.gtol is None else 0.0, "rtol": 0.0}

    def status(self, now: Report, objective: HostObjective, moved: bool) -> Status:
        spent = self.maxfun is not None and objective.nfev >= self.maxfun
        if self.constrained:
            return Status.MAX_EVALUATIONS if spent and now.status == Status.RUNNING else now.status
        with np.errstate(all="ignore"):
            size = np.linalg.norm(np.clip(now.jac, now.x - objective.upper, now.x - objective.lower), self.norm)
            self.coarse &= float(np.float32(now.fun)) == now.fun
        self.first_norm = float(size) if math.isnan(self.first_norm) else self.first_norm
        if moved and self.ftol is not None:
            small = self.last_fun - now.fun <= self.ftol * max(abs(self.last_fun), abs(now.fun), 1)
            self.small_decreases, self.last_fun = self.small_decreases + 1 if small else 0, now.fun
        self.long_searches = self.long_searches + 1 if self.maxls is not None and now.trials > self.maxls else 0

        # The check takes the values for float64, and would chase their rounding errors.
        gtol = SCIPY_GTOL if self.gtol is None and self.coarse and now.nit > 0 else self.gtol
        passes = (gtol is not None and size <= gtol) or (self.rtol > 0 and size <= self.rtol * self.first_norm)
        in_order = [
            (now.status in (*SUCCESSES, Status.NOT_FINITE, Status.UNBOUNDED), now.status),
            (passes, Status.CONVERGED),
            (self.small_decreases >= IN_A_ROW, Status.SMALL_DECREASE),
            (now.status != Status.RUNNING, now.status),
            (spent, Status.MAX_EVALUATIONS),
            (self.long_searches >= IN_A_ROW, Status.LINE_SEARCH_FAILED),
        ]
        return next((status for holds, status in in_order if holds), Status.RUNNING)
