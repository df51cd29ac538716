"""The settings in `study.json`, under which names. The classes may change; these names may not.

Format 1 wrote a `gtol` of -1 for the default, had no `ftol`, `xtol` or `max_step`, and held two constant entries.
"""

from typing import Any

from jaxcg._core.method import Method, Options

FORMAT = 2
DEFAULT_GTOL = 1e-6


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
        "probes": search.probes,
        "slope_rule": search.slope_rule,
        "aligned": restarts.aligned,
        "opposed": restarts.opposed,
        "every": restarts.every,
        "per_unknown": restarts.per_unknown,
        "drift": restarts.drift,
    }
    return {name: str(value) for name, value in numbers.items()}


def migrated(record: dict[str, Any]) -> Any:
    """The settings of a stored `study.json`, in today's format."""
    settings = record.get("settings")
    if record.get("format") == 1 and isinstance(settings, dict) and isinstance(old := settings.get("options"), dict):
        new = {name: value for name, value in old.items() if name not in ("history_length", "joint")}
        gtol = DEFAULT_GTOL if old.get("gtol") == -1 else old.get("gtol")
        return settings | {"options": new | {"gtol": gtol, "ftol": None, "xtol": None, "max_step": None}}
    return settings
