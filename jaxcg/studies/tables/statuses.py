"""Which runs succeeded, by a column of statuses. Solvers differ in their words, so only the plainest are assumed."""

import re
import unicodedata
import warnings
from collections import Counter

from jaxcg.studies.tables import entries, vocabulary
from jaxcg.studies.tables.cells import Cell, Row
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.tables.layout import Column

MOST_LISTED = 12  # words in a message

Verdicts = dict[Column, dict[str, bool]]  # for each column of statuses, whether each of its words means success


def words(column: Column, body: list[Row]) -> list[str]:
    """Without the rows from files that lack the column."""
    return [entries.name(cells[column.place]) for _, cells in body if cells[column.place] is not entries.ABSENT]


def key(word: str) -> str:
    """Words are the same in any letter case or width, and with a full stop."""
    return unicodedata.normalize("NFKC", word).casefold().rstrip(".! ")


def given_for(heading: str, listed: list[str], flags: Flags) -> dict[str, str]:
    """Each value of --success that is meant for this column, with its word."""
    present = set(map(key, listed))
    named = {each: each.removeprefix(f"{heading}=") for each in flags.success if each.startswith(f"{heading}=")}
    return named | {each: each for each in flags.success if key(each) in present}


def is_named(column: Column, listed: list[str], flags: Flags) -> bool:
    """Whether --success points to this column. A bare number could stand in any."""
    return any(not entries.is_cost(each) for each in given_for(column.heading, listed, flags))


def verdicts(columns: list[Column], body: list[Row], flags: Flags) -> Verdicts:
    """Columns under the same heading, one for each method, share their words."""
    found: Verdicts = {}
    for heading in dict.fromkeys(column.heading for column in columns):
        alike = [column for column in columns if column.heading == heading]
        listed = [word for column in alike for word in words(column, body)]
        found |= dict.fromkeys(alike, _verdicts(heading, listed, flags))
    return found


def _verdicts(heading: str, listed: list[str], flags: Flags) -> dict[str, bool]:
    usual = {word: _usual_meaning(heading, word) for word in listed}
    if given := set(map(key, given_for(heading, listed, flags).values())):
        for word in [word for word, succeeded in usual.items() if succeeded and key(word) not in given]:
            warnings.warn(f"The status {word!r} counts as a failure, since --success does not name it.", stacklevel=1)
        return {word: key(word) in given for word in usual}
    if None in usual.values():
        raise doubt(heading, listed, f"cannot tell which statuses in column {heading!r} mean success")
    return {word: bool(succeeded) for word, succeeded in usual.items()}


def doubt(heading: str, listed: list[str], question: str) -> Doubt:
    usual = {word: _usual_meaning(heading, word) for word, _ in Counter(listed).most_common()}
    likely = [word for word, succeeded in usual.items() if succeeded]
    likely = likely or [word for word, succeeded in usual.items() if succeeded is None][:1] or list(usual)[:1]
    shown = ", ".join(map(repr, list(usual)[:MOST_LISTED])) + (", ..." if len(usual) > MOST_LISTED else "")
    needs_heading = vocabulary.kind(heading) != "status" and any(map(entries.is_cost, likely))
    return Doubt(
        f"{question}. It has {shown}. Name each word for success with --success.",
        f"only {' and '.join(map(repr, likely))} in column {heading!r} is a success",
        success=[f"{heading}={word}" if needs_heading else word for word in likely],
    )


def _usual_meaning(heading: str, word: str) -> bool | None:
    if word in ("0", "1") and re.search(r"(success|converged|solved)\W*$", heading, re.IGNORECASE):
        return word == "1"
    return False if entries.is_failure(word) else vocabulary.succeeded(word)


def has_failed(cells: list[Cell], known: Verdicts) -> bool:
    return any(
        not meanings[entries.name(cells[column.place])]
        for column, meanings in known.items()
        if cells[column.place] is not entries.ABSENT
    )
