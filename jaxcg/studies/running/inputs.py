"""The methods and problems of a study, from the forms in which users give them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg._core.method import Method
from jaxcg._input import plan
from jaxcg._input.options import Choices, as_rule
from jaxcg._input.start import as_start
from jaxcg._runtime.settings import in_float64
from jaxcg.problems import Instance, suite
from jaxcg.studies.running.parsing import rule_from
from jaxcg.studies.running.programs import region_of
from jaxcg.studies.running.rivals import Rival
from jaxcg.studies.text import one_line

_FORMS = (
    "problems must be a suite's name, a list of problems.Instance, or {name: (fun, x0)}. "
    "A third item may be a dict with bounds or manifold."
)


def chosen(rules: Any, line_search: Any, choices: Choices) -> dict[str, Choices | Rival]:
    """Each rule with each search, by label."""
    listed = [rules] if isinstance(rules, str) or callable(rules) else rules
    searches = line_search if isinstance(line_search, list | tuple) else [line_search]
    named: list[tuple[str, Choices | Rival]] = []
    for label, given in listed.items() if isinstance(listed, Mapping) else [(None, rule) for rule in listed]:
        if rival := Rival.named(given):
            for name in [name for name in ("ftol", "xtol", "max_step") if getattr(choices, name) is not None]:
                raise ValueError(f"{rival.name} cannot be compared under {name}")
            named.append((one_line(str(given if label is None else label)), rival))
            continue
        rule = rule_from(given) if isinstance(given, str) else as_rule(given)
        if label is None:
            label = rule.name if not rule.parameters or rule == rule_from(rule.name) else repr(rule)
        for search in searches:
            name = f"{label} / {search or 'own search'}" if len(searches) > 1 else str(label)
            named.append((one_line(name), choices._replace(beta=rule, line_search=search)))
    _require_distinct("rule", [name for name, _ in named])
    return dict(named)


def methods(named: Mapping[str, Choices | Rival]) -> dict[str, Method | Rival]:
    return {name: each if isinstance(each, Rival) else each.method() for name, each in named.items()}


def instances(problems: Any) -> list[Instance]:
    if isinstance(problems, str):
        return suite(problems)
    try:
        if isinstance(problems, Mapping):
            given = [(name, fun, x0, dict(*rest)) for name, (fun, x0, *rest) in problems.items()]
        else:
            given = [(each.name, each.fun, each.x0, _limits(each)) for each in problems]
    except (AttributeError, TypeError, ValueError):
        raise TypeError(_FORMS) from None
    found = [_instance(one_line(str(name)), *parts) for name, *parts in given]
    _require_distinct("problem", [instance.name for instance in found])
    return found


def _limits(problem: Any) -> dict[str, Any]:
    return {"bounds": problem.bounds, "manifold": problem.manifold} if isinstance(problem, Instance) else {}


def _instance(name: str, fun: Any, x0: Any, limits: dict[str, Any]) -> Instance:
    for key in limits.keys() - {"bounds", "manifold"}:
        raise ValueError(f"The problem {name!r} has the option {key!r}, but a study takes only bounds or manifold")
    start = as_start(x0, name=f"the start of {name}").x
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, complex if np.iscomplexobj(leaf) else float), start)
    instance = Instance(name, fun, wide, **limits)
    try:
        with in_float64():
            plan.check_starts(region_of(instance), instance.x0)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"In the problem {name!r}, {error}") from None
    return instance


def check_rivals(named: Mapping[str, Method | Rival], problems: Sequence[Instance]) -> None:
    """A rival that ignored the bounds or the manifold would be solving another problem."""
    for rival in [each for each in named.values() if isinstance(each, Rival)]:
        for instance in problems:
            if instance.manifold is not None:
                raise ValueError(f"{rival.name} cannot keep to a manifold, as the problem {instance.name!r} must")
            if instance.bounds is not None and not rival.takes_bounds:
                raise ValueError(f"{rival.name} cannot keep to the bounds of {instance.name!r}, as L-BFGS-B can")


def _require_distinct(kind: str, names: list[str]) -> None:
    if not names:
        raise ValueError(f"There is no {kind} to compare")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"Two {kind}s are named {name!r}. Give each a name of its own.")
