"""Users' options, checked and turned into the numbers that the iteration runs on."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _checks, rules
from jaxcg._programs import is_plain_call
from jaxcg.line_search.conditions import (
    SEARCHES,
    ApproximateWolfe,
    Conditions,
    Exact,
    GeneralizedWolfe,
    LineSearch,
    StrongWolfe,
)
from jaxcg.rules import Products, Rule
from jaxcg.rules.formulas import RULES

Beta = str | Rule | Callable[[Products], Any]

DEFAULT_RULE = "HZ+"
MAX_HISTORY = 10_000_000

PAPER_SEARCHES: dict[str, LineSearch] = {
    "MMSSS2": StrongWolfe(c1=1e-4, c2=1e-3),
    "AMIPRP": StrongWolfe(c1=0.01, c2=0.1),
    "AO": StrongWolfe(c1=1e-4, c2=0.1),
    "NDCG": GeneralizedWolfe(c1=0.01, s1=0.1, s2=0.1, first_step="slope"),
    "HSNHMR": Exact(),
}
LOOSE = ApproximateWolfe(c2=0.9)  # memory makes up for a rough step
# Rules that clip beta, or divide by dd, shrink it by themselves after a poor step, and Powell's test only slows them.
SELF_CORRECTING = frozenset(
    """
    HZ HZ+ DK+ DL+ HS+ PRP+ HHUS HDY HLSCD KK RMIL RMIL+ SMR SMAR SMARZ SM HSMR ISM ISM1
    """.split()
)


class Restarts(NamedTuple):
    """When to set beta to 0, besides when the direction would not go downhill."""

    aligned: Any = math.inf  # when gp >= aligned gg
    opposed: Any = math.inf  # when gp <= -opposed gg
    every: Any = math.inf  # after this many iterations
    per_unknown: Any = math.inf  # after this many iterations for each unknown
    drift: Any = math.inf  # when f turns quadratic, after its misfits to a parabola have added up to this


POWELL = Restarts(aligned=0.2, opposed=0.2)
SPARING = Restarts(opposed=0.7, per_unknown=10.0, drift=0.03)


class Method(NamedTuple):
    rule: Any  # a Rule, or one Chosen from a Menu
    search: Conditions
    restarts: Restarts


def method(
    beta: Beta | None = None, line_search: str | LineSearch | None = None, restart: Any = "auto", memory: int = 0
) -> Method:
    rule = as_rule(beta)
    name = rule.name if is_built_in(rule) else ""
    if line_search is None:
        line_search = PAPER_SEARCHES.get(name, LOOSE if memory else "approximate_wolfe")
    if isinstance(line_search, str):
        line_search = _checks.lookup(SEARCHES, line_search, "line_search")
    if not isinstance(line_search, LineSearch):
        raise TypeError(f"line_search must be a name or an object such as jaxcg.StrongWolfe(), not {line_search!r}")

    if isinstance(restart, str):
        auto = Restarts() if name in PAPER_SEARCHES else SPARING if name in SELF_CORRECTING else POWELL
        restarts = _checks.lookup({"auto": auto, "powell": POWELL}, restart, "restart")
    else:
        restarts = Restarts() if restart is None else Restarts(every=1.0 * _checks.count("restart", restart, 1))
    return Method(rule, line_search._conditions(), restarts)


def is_built_in(rule: Rule) -> bool:
    return rule.name in RULES and rule.formula is RULES[rule.name].formula


def as_rule(beta: Beta | None) -> Rule:
    if beta is None or isinstance(beta, str):
        return rules.get(DEFAULT_RULE if beta is None else beta)
    if isinstance(beta, Rule):
        return beta
    if callable(beta):
        return Rule(getattr(beta, "__name__", type(beta).__name__), beta)
    raise TypeError(f"beta must be a rule's name or a function of jaxcg.Products, not {beta!r}")


class Chosen(NamedTuple):
    """One of several rules. All are computed, as they share most of their few scalar operations."""

    rules: tuple
    position: Array

    def __call__(self, s: Products) -> Array:
        return lax.select_n(self.position, *(rule(s) for rule in self.rules))


class Menu(NamedTuple):
    """Several methods, one of which is chosen at run time, so that one compiled program serves them all."""

    rules: tuple
    search: Conditions
    restarts: Restarts

    @classmethod
    def of(cls, methods: Sequence[Method]) -> "Menu":
        searches = [method.search for method in methods]
        if any(search.probes is not None for search in searches):
            searches = [search._replace(probes=search.probes or 0) for search in searches]
        numbers = [(search, method.restarts) for search, method in zip(searches, methods, strict=True)]
        array: Callable = jnp.array if _checks.is_traced(numbers) else np.array
        return cls(tuple(method.rule for method in methods), *jax.tree.map(lambda *each: array(each), *numbers))

    def choose(self, index: Array) -> Method:
        return Method(
            Chosen(self.rules, index),
            *jax.tree.map(lambda column: jnp.asarray(column)[index], (self.search, self.restarts)),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The stopping test and the budgets, and the options that set the size of the state."""

    gtol: Any
    rtol: Any
    maxiter: Any
    max_evals: Any
    max_norm: bool = dataclasses.field(metadata={"static": True})
    memory: int = dataclasses.field(metadata={"static": True})
    history_length: int = dataclasses.field(metadata={"static": True})
    joint: bool = dataclasses.field(metadata={"static": True})  # whether every value comes with its gradient


def options(
    gtol: Any = None,
    rtol: Any = 0.0,
    norm: Any = 2,
    maxiter: Any = 10_000,
    max_evals: Any = None,
    memory: Any = 0,
    history: bool = False,
    joint: bool = False,
) -> Options:
    if gtol is not None:
        _checks.require("The stopping test", "gtol >= 0", lambda gtol: gtol >= 0, gtol=gtol)
    _checks.require("The stopping test", "0 <= rtol < inf", lambda rtol: 0 <= rtol < math.inf, rtol=rtol)
    for name, value in {"norm": norm, "memory": memory, "maxiter, with history=True,": history and maxiter}.items():
        if _checks.is_traced(value):
            raise TypeError(f"{name} shapes the compiled program, so it cannot be traced: make it a static argument")
    if norm not in (2, math.inf, "inf"):
        raise ValueError(f"norm must be 2 or inf, not {norm!r}")
    maxiter = _checks.count("maxiter", maxiter)
    if history and maxiter > MAX_HISTORY:
        raise ValueError(f"history=True keeps maxiter + 1 entries, so maxiter must be at most {MAX_HISTORY:,}")
    return Options(
        gtol=-1.0 if gtol is None else _checks.real("gtol", gtol),  # a number either way, so neither compiles anew
        rtol=_checks.real("rtol", rtol),
        maxiter=maxiter,
        max_evals=_checks.count("max_evals", math.inf if max_evals is None else max_evals, 1),
        max_norm=norm != 2,
        memory=_checks.count("memory", memory),
        history_length=maxiter + 1 if history else 0,
        joint=joint,
    )


def named_options(caller: str, given: dict[str, Any], joint: bool) -> Options:
    """`options` from a front end's spare keyword arguments."""
    if unknown := given.keys() - (inspect.signature(options).parameters.keys() - {"joint"}):
        raise TypeError(f"{caller} does not take the option {min(unknown)!r}")
    return options(**given, joint=joint)


def settings(*choices: Any) -> tuple[Method, Options]:
    """`method` of the first three choices and `options` of the rest."""
    if is_plain_call():
        try:
            return _settings_on_device(jax.config.jax_enable_x64, *choices)  # type: ignore[attr-defined]
        except TypeError:  # an array among the choices, or a mistake that is about to be raised again
            pass
    return _checked(*choices)


def _checked(*choices: Any) -> tuple[Method, Options]:
    checked = options(*choices[3:])
    return method(*choices[:3], memory=checked.memory), checked  # type: ignore[misc]


@functools.lru_cache(maxsize=256, typed=True)
def _settings_on_device(x64: bool, *choices: Any) -> tuple[Method, Options]:
    """Checking a dozen numbers and copying them to the device would take longer than a small solve."""
    return jax.tree.map(jax.device_put, _checked(*choices))


def in_precision(numbers: Any, dtype: Any) -> Any:
    """Cast the floats among `numbers`, so that they cannot promote the iteration's scalars."""

    def cast(number: Any) -> Any:
        return jnp.asarray(number, dtype) if jnp.issubdtype(jnp.result_type(number), jnp.floating) else number

    return jax.tree.map(cast, numbers)
