"""The six line searches that users choose from, each a set of conditions on phi(a) = f(x + a d)."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from jaxcg._base import checks
from jaxcg._base.types import Number

VALUE_TRIALS = 4  # by then a gradient tells more than another value
BACKTRACKS = 30  # each at least halves the step
OPTIONAL = "value_trials", "rho"
IN_PAPERS = {"delta": "c1", "rho": "c1", "sigma": "c2", "sigma1": "s1", "sigma2": "s2", "epsilon": "eps"}


class Conditions(NamedTuple):
    """What the search accepts and how it gets there. These are numbers, so a sweep can vary them by lane."""

    c1: Number  # sufficient decrease: phi(a) <= phi(0) + c1 a phi'(0)
    below: Number  # the window of slopes: below phi'(0) <= phi'(a) <= -above phi'(0)
    above: Number
    slack: Number = 0.0  # the error allowed in f beyond its rounding, relative to its recent size
    value_trials: Number = None  # trials that need the value alone come first, up to this many; None compiles none
    slope_rule: Number = False  # first trials as in Sellami and Chaib
    rho: Number = None  # Armijo's trials are its powers, or are interpolated if it is 0; None compiles none

    @property
    def is_exact(self) -> Any:
        return self.below == 0

    @property
    def backtracks(self) -> Any:
        return self.below > 1

    def with_zero_for(self, names: Iterable[str]) -> "Conditions":
        """The same search, with these optional parts compiled even if it does not use them."""
        return self._replace(**{name: 0 for name in names if getattr(self, name) is None})


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """The base of the six searches. Their constants are checked on construction, unless they are traced."""

    def __new__(cls, *_: Any, **settings: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in settings.keys() - set(known):
            cure = f"What papers call {name} is {IN_PAPERS[name]} here. " if IN_PAPERS.get(name) in known else ""
            raise TypeError(f"{cls.__name__} has no setting {name!r}. {cure}It takes {', '.join(known) or 'none'}.")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        self._conditions()

    def _conditions(self) -> Conditions:
        raise NotImplementedError


def _require_wolfe(search: Any) -> None:
    checks.require(type(search).__name__, "0 < c1 < c2 < 1", lambda c1, c2: 0 < c1 < c2 < 1, c1=search.c1, c2=search.c2)


def _is_slope_rule(first_step: str) -> bool:
    return checks.lookup({"scaled": False, "slope": True}, first_step, "first_step")


@dataclasses.dataclass(frozen=True)
class StrongWolfe(LineSearch):
    """Accepts phi(a) <= phi(0) + c1 a phi'(0) with |phi'(a)| <= -c2 phi'(0), found by bracket and zoom.

    `first_step="slope"` tries 1/|g| first, and later the step that repeats the last first-order decrease.
    """

    c1: float = 1e-4
    c2: float = 0.1
    first_step: str = "scaled"

    def _conditions(self) -> Conditions:
        _require_wolfe(self)
        return Conditions(self.c1, self.c2, self.c2, slope_rule=_is_slope_rule(self.first_step))


@dataclasses.dataclass(frozen=True)
class WeakWolfe(LineSearch):
    """Accepts phi(a) <= phi(0) + c1 a phi'(0) with phi'(a) >= c2 phi'(0). `first_step` is as in `StrongWolfe`."""

    c1: float = 1e-4
    c2: float = 0.1
    first_step: str = "scaled"

    def _conditions(self) -> Conditions:
        _require_wolfe(self)
        return Conditions(self.c1, self.c2, math.inf, slope_rule=_is_slope_rule(self.first_step))


@dataclasses.dataclass(frozen=True)
class GeneralizedWolfe(LineSearch):
    """Accepts phi(a) <= phi(0) + c1 a phi'(0) with s1 phi'(0) <= phi'(a) <= -s2 phi'(0).

    Sellami and Chaib 2016 (1.12). `first_step` is as in `StrongWolfe`.
    """

    c1: float = 1e-4
    s1: float = 0.1
    s2: float = 0.1
    first_step: str = "scaled"

    def _conditions(self) -> Conditions:
        wording, holds = "0 < c1 < s1 < 1 and s2 >= 0", lambda c1, s1, s2: 0 < c1 < s1 < 1 and s2 >= 0
        checks.require("GeneralizedWolfe", wording, holds, c1=self.c1, s1=self.s1, s2=self.s2)
        return Conditions(self.c1, self.s1, self.s2, slope_rule=_is_slope_rule(self.first_step))


@dataclasses.dataclass(frozen=True)
class ApproximateWolfe(LineSearch):
    """Hager and Zhang's (2005) search, and the default: it tries values alone before it pays for a gradient.

    Accepts the Wolfe conditions, or c2 phi'(0) <= phi'(a) <= (2 c1 - 1) phi'(0) with phi(a) <= phi(0) + eps |f|,
    where |f| is a running mean over the last few iterates. It is stricter than their paper in two ways: it always
    wants |phi'(a)| <= -c2 phi'(0), and it uses the second test only where the decrease could hide in eps |f|.
    """

    c1: float = 1e-4
    c2: float = 0.6
    eps: float = 1e-6

    def _conditions(self) -> Conditions:
        _require_wolfe(self)
        checks.require(
            "ApproximateWolfe",
            "c1 < 1/2 and 0 <= eps < 1",
            lambda c1, eps: c1 < 0.5 and 0 <= eps < 1,
            c1=self.c1,
            eps=self.eps,
        )
        return Conditions(self.c1, self.c2, self.c2, self.eps, VALUE_TRIALS)


@dataclasses.dataclass(frozen=True)
class Exact(LineSearch):
    """Accepts a local minimiser of phi with phi(a) <= phi(0), located to rounding."""

    def _conditions(self) -> Conditions:
        return Conditions(0.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True)
class Armijo(LineSearch):
    """Accepts phi(a) <= phi(0) + c1 a phi'(0), found by backtracking.

    With a factor `rho` it tries the steps 1, rho, rho^2 and so on, as papers do. Without one it starts from a step that
    is likely too long and shortens it by interpolation, which needs fewer trials and suits any units.
    """

    c1: float = 1e-4
    rho: float | None = None

    def _conditions(self) -> Conditions:
        checks.require("Armijo", "0 < c1 < 1", lambda c1: 0 < c1 < 1, c1=self.c1)
        if self.rho is not None:
            checks.require("Armijo", "0 < rho < 1", lambda rho: 0 < rho < 1, rho=self.rho)
        return Conditions(self.c1, math.inf, math.inf, value_trials=BACKTRACKS, rho=self.rho)


LOOSE = ApproximateWolfe(c2=0.9)  # memory makes up for a rough step

SEARCHES: dict[str, LineSearch] = {
    "strong_wolfe": StrongWolfe(),
    "weak_wolfe": WeakWolfe(),
    "generalized_wolfe": GeneralizedWolfe(),
    "approximate_wolfe": ApproximateWolfe(),
    "exact": Exact(),
    "armijo": Armijo(),
}
