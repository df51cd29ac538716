"""What defines a solve, as numbers: the rule, the search and the restarts, and the options."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._arrays import xp
from jaxcg._base import checks
from jaxcg._base.types import Count, Number, Scalar
from jaxcg._core.restarts import Restarts
from jaxcg.line_search.conditions import OPTIONAL, Conditions
from jaxcg.rules.products import Direction, Products, as_direction

FULL = "full"  # the memory that is a whole matrix

Formula = Any  # a pytree that takes Products to beta or a Direction: a Rule, a traced one, or one Chosen from a Menu


class Method(NamedTuple):
    rule: Formula
    search: Conditions
    restarts: Restarts


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The tests for stopping, the budgets, and what shapes the state. An option that is None compiles to nothing."""

    gtol: Number | None
    rtol: Number
    maxiter: Number
    max_evals: Number
    ftol: Number | None = None
    xtol: Number | None = None
    max_step: Number | None = None
    noise: Number | None = None
    max_trials: Number | None = None  # in a search
    max_norm: bool = _static(False)
    memory: int | str | None = _static(0)  # None leaves the whole method to be chosen by size
    own_search: bool = _static(True)  # whether the search was chosen by the user, and so must stay
    history_length: int = _static(0)
    preconditioner_varies: bool = _static(False)
    autodiff: bool = _static(True)  # whether the gradient comes from JAX
    joint: bool = _static(False)  # whether every value comes with its gradient
    covariance: int | None = _static(None)  # if it is wanted, the least number of residuals that will do
    absolute_sigma: bool = _static(False)


class Chosen(NamedTuple):
    """One of several rules. All are computed, as they share most of their few scalar operations."""

    rules: tuple[Formula, ...]
    position: Count

    def __call__(self, s: Products) -> Scalar | Direction:
        answers = [rule(s) for rule in self.rules]
        if any(isinstance(answer, Direction) for answer in answers):
            answers = list(map(as_direction, answers))
        return xp.select_n(self.position, answers)


class Menu(NamedTuple):
    """Several methods, one of which is chosen at run time, so that one program serves them all."""

    rules: tuple[Formula, ...]
    search: Conditions
    restarts: Restarts

    @classmethod
    def of(cls, methods: Sequence[Method]) -> "Menu":
        used = [name for name in OPTIONAL if any(getattr(method.search, name) is not None for method in methods)]
        searches = [method.search.with_zero_for(used) for method in methods]
        numbers = [(search, method.restarts) for search, method in zip(searches, methods, strict=True)]
        array: Callable = xp.asarray if checks.is_traced(numbers) else np.array
        return cls(tuple(method.rule for method in methods), *xp.tree_map(lambda *each: array(each), *numbers))

    def choose(self, index: Count) -> Method:
        return Method(
            Chosen(self.rules, index),
            *xp.tree_map(lambda column: xp.asarray(column)[index], (self.search, self.restarts)),
        )
