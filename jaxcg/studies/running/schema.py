"""The settings in `study.json`, under which names. The classes may change; these names may not.

Format 1 wrote a `gtol` of -1 for the default, had no `ftol`, `xtol` or `max_step`, and held two constant entries. It
knew rules and problems by their samples alone, and its `results.csv` had no column of restarts.

Format 3 adds a method's `rho` and a problem's `region`. Each is absent where it is not used, as it was in format 2.
"""

import re
from collections.abc import Iterator
from typing import Any

from jaxcg._core.method import Method, Options

FORMAT = 3
DEFAULT_GTOL = 1e-6

_MEANINGS = (
    {"c1": "the search's c1", "below": "the search's c2", "above": "the search's upper limit on the slope"}
    | {
        "slack": "the search's eps",
        "rho": "the search's rho",
        "probes": "the search's number of trials without a gradient",
        "slope_rule": "the search's first_step=slope",
    }
    | {name: f"the restart setting {name!r}" for name in ("aligned", "opposed", "every", "per_unknown", "drift")}
)


def options(given: Options) -> dict[str, Any]:
    return {
        "gtol": given.gtol,
        "rtol": given.rtol,
        "ftol": given.ftol,
        "xtol": given.xtol,
        "maxiter": given.maxiter,
        "max_evals": given.max_evals,
        "max_step": given.max_step,
        "max_norm": given.max_norm,
        "memory": given.memory,
    }


def method(given: Method) -> dict[str, str]:
    """The search and the restarts, as text because JSON has no infinity."""
    search, restarts = given.search, given.restarts
    numbers = {
        "c1": search.c1,
        "below": search.below,
        "above": search.above,
        "slack": search.slack,
        "probes": search.value_trials,
        "slope_rule": search.slope_rule,
        "aligned": restarts.aligned,
        "opposed": restarts.opposed,
        "every": restarts.every,
        "per_unknown": restarts.per_unknown,
        "drift": restarts.drift,
    }
    numbers |= {} if search.rho is None else {"rho": search.rho}
    return {name: str(value) for name, value in numbers.items()}


def migrated(record: dict[str, Any]) -> Any:
    """The settings of a stored `study.json`, in today's format."""
    settings = record.get("settings")
    if record.get("format") == 1 and isinstance(settings, dict) and isinstance(old := settings.get("options"), dict):
        new = {name: value for name, value in old.items() if name not in ("history_length", "joint")}
        gtol = DEFAULT_GTOL if old.get("gtol") == -1 else old.get("gtol")
        return settings | {
            "options": new | {"gtol": gtol, "ftol": None, "xtol": None, "max_step": None},
            "problems": [{"samples": samples} for samples in settings.get("problems", [])],
        }
    return settings


def without_traces(settings: dict[str, Any]) -> dict[str, Any]:
    """Without the digests of traced functions, which another version of JAX would not repeat."""

    def known(entry: dict[str, str]) -> dict[str, str]:
        is_traced = re.fullmatch("[0-9a-f]{32}", entry.get("code", ""))
        return {key: value for key, value in entry.items() if not (is_traced and key == "code")}

    return settings | {
        "methods": [[name, known(method)] for name, method in settings["methods"]],
        "problems": list(map(known, settings["problems"])),
    }


def differences(stored: dict[str, Any], wanted: dict[str, Any], unsolved: set[str]) -> Iterator[str]:
    """Why the stored results would not be those of the wanted study, which may have further methods and problems.

    The `unsolved` problems have only errors stored, and so are free to change.
    """
    for name, value in wanted["options"].items():
        if stored["options"].get(name) != value:
            yield f"{name} was {stored['options'].get(name)}, and is now {value}"
    methods = dict(wanted["methods"])
    for name, old in stored["methods"]:
        if name not in methods:
            yield f"it has the rule {name!r} too; list that as well, and it will not run again"
        elif not _is_same_rule(old, methods[name]):
            yield f"the rule {name!r} has changed; give it a new label to keep both"
        else:
            for key in [key for key in _MEANINGS if old.get(key) != methods[name].get(key)]:
                yield f"{_MEANINGS[key]} of {name!r} was {old.get(key)}, and is now {methods[name].get(key)}"
    problems = {each["name"]: each for each in wanted["problems"]}
    for old in stored["problems"]:
        name = old.get("name") or max(
            (each for each in problems if old["samples"].startswith(f"{each} ")), key=len, default=None
        )
        if name not in problems:
            yield f"it has the problem {name or old['samples']!r} too"
        elif name in unsolved:
            continue
        elif old.get("region") != problems[name].get("region"):
            yield f"the bounds or the manifold of {name!r} have changed"
        elif any(value != problems[name].get(key) for key, value in old.items()):
            yield f"the problem {name!r} or its start has changed"


def _is_same_rule(old: dict[str, Any], new: dict[str, Any]) -> bool:
    if "formula" in old and old["formula"] == new.get("formula"):  # unlike a trace, text is the same under any JAX
        return True
    return all(old.get(key) == new.get(key) for key in ("samples", "code" if "code" in old else "rule"))
