"""Times that are written with their unit, as in 12 ms. They can be compared only if all have the same."""

from jaxcg.studies.tables import entries
from jaxcg.studies.tables.cells import Cell, Row
from jaxcg.studies.tables.flags import Doubt, Flags


def dropped(body: list[Row], places: list[int], flags: Flags) -> list[Row]:
    """`body` without the unit that the columns at `places` share."""
    examples = {
        entries.time_unit(cells[k]): (line, cells[k])
        for line, cells in reversed(body)
        for k in places
        if entries.has_number(cells[k])
    }
    units = sorted(examples.keys() - {"", *flags.failure})
    if not units:
        return body
    if units[1:]:
        first, second = (examples[unit] for unit in units[:2])
        raise ValueError("line {} has {!r} but line {} has {!r}: use one unit of time".format(*first, *second))
    (unit,) = units
    if "" in examples and unit not in flags.success:
        raise Doubt(
            "line {} has {!r} but line {} has {!r}. ".format(*examples[unit], *examples[""])
            + f"Name {unit!r} with --success if they are in the same unit, or with --failure if it marks a failure.",
            f"all those numbers are in {unit}",
            success=[unit],
        )

    def bare(cell: Cell) -> Cell:
        return entries.name(cell).removesuffix(unit).strip() if entries.time_unit(cell) == unit else cell

    return [(line, [bare(cell) if k in places else cell for k, cell in enumerate(cells)]) for line, cells in body]
