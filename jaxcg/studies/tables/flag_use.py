"""Flags that name something which the table does not use. Passing over them would count failures as solved."""

import warnings
from collections.abc import Collection

from jaxcg.studies.tables import entries, statuses
from jaxcg.studies.tables.cells import Row
from jaxcg.studies.tables.columns import COST, UNSELECTED
from jaxcg.studies.tables.flags import Flags
from jaxcg.studies.tables.layout import Column


def check_success(body: list[Row], roles: dict[Column, str], flags: Flags) -> None:
    """One of its words must be a status, or the note of a cost."""
    if not flags.success:
        return
    texts = {
        statuses.key(word)
        for column, role in roles.items()
        for word in statuses.words(column, body)
        if role == "status" or (role in (COST, UNSELECTED) and not entries.is_cost(word))
    }
    if not any(statuses.key(each.split("=")[-1]) in text for each in flags.success for text in texts):
        raise ValueError(f"no cell has {flags.success[0]!r} as a status or a note, so --success would do nothing")


def with_failures(body: list[Row], costly: list[int], mark: str, flags: Flags, texts: Collection[str]) -> list[Row]:
    """A number of --failure that is none of the cells' `texts` may be written otherwise, as 1e4 or in 10000/0.4."""
    unmatched = {each: entries.number(each, mark) for each in flags.failure if each not in texts}
    if not unmatched:
        return body
    cells, failed = {row[k] for _, row in body for k in costly}, set()
    for sign, number in unmatched.items():
        matches = {cell for cell in cells if any(entries.number(part, mark) == number for part in entries.parts(cell))}
        if not matches and (entries.marks(sign) or not any(sign in text for text in texts)):
            # A script may give the same marks for many tables, of which some have no failures.
            warnings.warn(f"No cell has {sign!r}, which --failure names.", stacklevel=1)
        failed |= matches
    return [
        (line, ["F" if k in costly and cell in failed else cell for k, cell in enumerate(row)]) for line, row in body
    ]
