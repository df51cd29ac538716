"""The rules for beta, by name.

>>> import jaxcg
>>> s = jaxcg.Products.of([3.0, 4.0], [1.0, 2.0], [-1.0, -2.0])
>>> float(jaxcg.rules.get("fr")(s))
5.0
>>> jaxcg.rules.get("NDCG", mu=0.5)
NDCG(lam=0.5, mu=0.5)
"""

from typing import Any

from jaxcg._base import checks
from jaxcg.rules import directions  # noqa: F401  (importing it adds its rules)
from jaxcg.rules.formulas import RULES
from jaxcg.rules.products import Direction, Products
from jaxcg.rules.rule import Rule

__all__ = ["Direction", "Products", "Rule", "get", "names"]


def names() -> list[str]:
    """The names of all the rules, the five papers' first."""
    return list(RULES)


def get(name: str, **parameters: Any) -> Rule:
    """The rule of that name, in any letter case, with any of its parameters changed."""
    name = checks.lookup({key: key for key in RULES}, name, "rule for beta")
    formula, needs, holds = RULES[name]
    defaults = formula.__kwdefaults__ or {}
    if unknown := parameters.keys() - defaults.keys():
        raise ValueError(f"{name} has no parameter {min(unknown)!r}; it has {', '.join(defaults) or 'none'}")
    values = {key: checks.real(key, value) for key, value in (defaults | parameters).items()}
    checks.require(name, needs, holds, **values)
    return Rule(name, formula, values)


DEFAULT = get("HZ+")
