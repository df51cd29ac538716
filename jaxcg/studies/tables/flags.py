"""What the user says about a table, and the refusal that asks for more."""

from typing import Any, NamedTuple

from jaxcg.studies.tables import vocabulary


class Flags(NamedTuple):
    """Those of `jaxcg profile`."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    table: int | None = None
    header: tuple[str, ...] = ()
    transpose: bool = False
    method_column: str | None = None
    method: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    metric: tuple[str, ...] = ()
    success: tuple[str, ...] = ()
    failure: tuple[str, ...] = ()
    skip_row: tuple[str, ...] = ()
    keep_row: tuple[str, ...] = ()

    def selects(self, metric: str) -> bool:
        return metric.casefold() in map(str.casefold, self.metric)

    def is_metric(self, name: str) -> bool:
        return self.selects(name) or vocabulary.kind(name) in ("metric", "final value", "status")

    def adding(self, more: dict[str, Any]) -> "Flags":
        def joined(old: Any, new: Any) -> Any:
            return tuple(dict.fromkeys([*old, *new])) if isinstance(old, tuple) else new

        return self._replace(**{name: joined(getattr(self, name), value) for name, value in more.items()})

    def arguments(self) -> list[str]:
        """As on the command line."""
        words = []
        for name, given in self._asdict().items():
            for value in given if isinstance(given, tuple) else [given]:
                if value is not None and value is not False:
                    words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
        return words


class Doubt(ValueError):
    """A table that can be read in several ways. `guess` is what the `flags` would tell us."""

    def __init__(self, message: str, guess: str, **flags: Any) -> None:
        super().__init__(message)
        self.guess, self.flags = guess, flags
