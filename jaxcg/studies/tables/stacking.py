"""Several files as one table with a row for each run. A file that names no methods is one method, under its name."""

from collections import Counter
from pathlib import Path

from jaxcg.studies.tables import entries, runs, vocabulary
from jaxcg.studies.tables.cells import Row
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.tables.layout import Column, Layout

METHOD = Column(0, "method")


class Line(int):
    """The number of a line, which prints with the name of its file."""

    path: Path

    @classmethod
    def of(cls, number: int, path: Path) -> "Line":
        line = cls(number)
        line.path = path
        return line

    def __repr__(self) -> str:
        return f"{int(self)} of {self.path}"


def stacked(tables: dict[Path, Layout], flags: Flags) -> Layout:
    """Columns are matched by their headings. The first is METHOD."""
    columns, places = {"method": METHOD}, {}
    for path, table in tables.items():
        by_run = runs.method_column(table.columns, table.body, flags)
        keys = ["method" if column == by_run else _key(column, table.columns) for column in table.columns]
        if repeated := [key for key, count in Counter(keys).items() if count > 1]:
            raise ValueError(f"{path} has two columns named {repeated[0]!r}")
        places[path] = {key: column.place for key, column in zip(keys, table.columns, strict=True)}
        for key, column in zip(keys, table.columns, strict=True):
            columns.setdefault(key, Column(len(columns), f"{column.name} {column.metric}".strip()))
    _check_shared(columns, places, tables, flags)

    body: list[Row] = []
    for (path, table), name in zip(tables.items(), _names(list(tables)), strict=True):
        absent = dict.fromkeys(columns, entries.ABSENT) | {"method": name}
        for line, cells in table.body:
            body.append((line, [cells[places[path][key]] if key in places[path] else absent[key] for key in columns]))
    return Layout(list(columns.values()), body, [], [each for table in tables.values() for each in table.unused])


def _key(column: Column, columns: list[Column]) -> str:
    """Files may spell the heading of the problems or of their sizes differently."""
    kind = vocabulary.kind(column.name)
    is_only = [vocabulary.kind(each.name) for each in columns].count(kind) == 1
    return kind if is_only and kind in ("problem name", "size") else f"heading {column}".casefold()


def _check_shared(
    columns: dict[str, Column], places: dict[Path, dict[str, int]], tables: dict[Path, Layout], flags: Flags
) -> None:
    shared = set.intersection(*map(set, places.values())) - {"method"}
    for key, column in columns.items():
        if flags.selects(column.name) and key not in shared:
            path = next(path for path in places if key not in places[path])
            raise ValueError(f"{path} has no column {column.name!r}. Give every file the same headings with --header.")
    if len(shared) < 2:
        message = "the files share no columns of problems and costs. Give them the same headings with --header."
        first, *others = (table.columns for table in tables.values())
        if any(len(other) != len(first) for other in others):
            raise ValueError(message)
        header = "problem,cost" if len(first) == 2 else ",".join(map(str, first))
        raise Doubt(message, "they have their columns in the same order", header=[header])


def _names(paths: list[Path]) -> list[str]:
    for names in [path.stem for path in paths], [path.absolute().parent.name for path in paths]:
        if len(set(names)) == len(paths):
            return names
    return list(map(str, paths))
