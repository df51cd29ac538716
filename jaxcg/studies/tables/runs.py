"""A table with a row for each run: what its columns hold, and which rows to use. In doubt, refuse."""

from collections import defaultdict

from jaxcg.studies.tables import entries, statuses, vocabulary
from jaxcg.studies.tables.cells import Row
from jaxcg.studies.tables.columns import COST, IDENTIFYING, UNSELECTED, check_names
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.tables.layout import Column
from jaxcg.studies.tables.rows import Unused, check_rows

UNKNOWN = "not known"


def method_column(columns: list[Column], body: list[Row], flags: Flags) -> Column | None:
    """The column that names the method, if each row is one run."""
    if flags.method_column is not None:
        check_names([flags.method_column], columns)
        return next(column for column in columns if flags.method_column in column.names)
    for column in columns:
        names = statuses.words(column, body)
        if vocabulary.kind(column.name) != "method" or column.name in flags.ignore or all(map(entries.is_cost, names)):
            continue
        if any(vocabulary.kind(other.name) in IDENTIFYING for other in columns) or len(set(names)) < len(names):
            return column
        if not flags.transpose:
            raise Doubt(
                f"column {column.name!r} seems to name the methods. If the others are problems, pass --transpose.",
                "each row is a method",
                transpose=True,
            )
    return None


def roles(columns: list[Column], body: list[Row], by_run: Column, flags: Flags) -> dict[Column, str]:
    """What each column holds: COST, a kind from the vocabulary, or why it is left out."""
    check_names(flags.ignore, columns)
    found = {column: _by_heading(column, statuses.words(column, body), flags) for column in columns}
    found[by_run] = "method"
    if "metric name" not in found.values():
        check_names(flags.metric, columns, ignoring_case=True)
    unknown = [column for column in columns if found[column] == UNKNOWN]
    if "problem name" not in found.values():
        has_other_names = bool(set(IDENTIFYING) & set(found.values()))
        names = (each for each in unknown if not has_other_names or _is_plain_text(statuses.words(each, body)))
        if column := next(names, None):
            found[column] = "problem name"
            unknown.remove(column)
    table = _Runs(body, found, by_run)
    for column in unknown:
        found[column] = _by_contents(column, table, found, flags)
    return _with_costs(found, body, flags)


def _by_heading(column: Column, words: list[str], flags: Flags) -> str:
    heading, kind = str(column), vocabulary.kind(str(column))
    if column.names & set(flags.ignore):
        return "ignored"
    if flags.selects(heading):
        return COST
    if statuses.is_named(column, words, flags) or vocabulary.heads_statuses(heading, words):
        return "status"
    if kind == "metric":
        return COST
    if kind == "number" and len(set(words)) == len(words) > 1:
        return "row number"
    return "remark" if kind == "method" else kind or UNKNOWN


def _is_plain_text(words: list[str]) -> bool:
    return not all(map(entries.is_cost, words)) and not any(map(vocabulary.succeeded, words))


class _Runs:
    """Each row's problem and method, as far as the headings tell."""

    def __init__(self, body: list[Row], found: dict[Column, str], by_run: Column) -> None:
        identifying = [column for column, role in found.items() if role in IDENTIFYING]
        self.body = filled_down(body, [*identifying, by_run])
        self.problems = [tuple(entries.name(cells[each.place]) for each in identifying) for _, cells in self.body]
        self.methods = statuses.words(by_run, self.body)
        self.has_repeats = len(set(zip(self.problems, self.methods, strict=True))) < len(body)

    def describes_problems(self, column: Column) -> bool:
        """Whether the methods agree on it for each problem, although some may lack a run."""
        seen: dict[tuple, dict[str, set]] = defaultdict(lambda: defaultdict(set))
        for problem, method, (_, cells) in zip(self.problems, self.methods, self.body, strict=True):
            seen[problem][method] |= {entries.name(cells[column.place])} - {""}
        shared = [list(by_method.values()) for by_method in seen.values() if len(by_method) > 1]
        return bool(shared) and all(max(map(len, sets)) == len(set().union(*sets)) for sets in shared)

    def describes_methods(self, column: Column) -> bool:
        pairs = {(method, cells[column.place]) for method, (_, cells) in zip(self.methods, self.body, strict=True)}
        return len(pairs) == len(set(self.methods)) < len(self.body)


def _by_contents(column: Column, table: _Runs, found: dict[Column, str], flags: Flags) -> str:
    """The role of a column whose heading says nothing."""
    words = statuses.words(column, table.body)
    is_text = not any(entries.has_number(word.rstrip("% ")) for word in words)
    may_be_the_status = is_text and any(words) and "status" not in found.values()
    has_verdicts = may_be_the_status and any(map(vocabulary.is_verdict, words))
    if not column.name and all(word.isdigit() for word in words):
        return "row number"
    if not has_verdicts and table.describes_problems(column):
        return "text" if table.has_repeats else "the same for every method"
    if may_be_the_status and (has_verdicts or not table.describes_methods(column)):
        raise statuses.doubt(str(column), words, f"column {str(column)!r} may be a status, or else one to --ignore")
    return "remark" if is_text else COST if vocabulary.mentions_a_cost(str(column)) else UNKNOWN


def _with_costs(found: dict[Column, str], body: list[Row], flags: Flags) -> dict[Column, str]:
    """Settle the columns of numbers under unknown headings."""
    for column in [each for each, role in found.items() if role in (COST, UNKNOWN) and not flags.selects(str(each))]:
        if any(cells[column.place] is entries.ABSENT for _, cells in body):
            found[column] = "not in every file"
        elif flags.metric and "metric name" not in found.values():
            found[column] = UNSELECTED
    costly, unknown = ([str(each) for each, role in found.items() if role == wanted] for wanted in (COST, UNKNOWN))
    if len(unknown) == 1 and not costly and "summary" not in found.values() and not vocabulary.kinds_in(unknown[0]):
        return {column: COST if role == UNKNOWN else role for column, role in found.items()}
    if unknown:
        likely = costly or unknown[:1]
        raise Doubt(
            f"cannot tell whether these columns are costs: {', '.join(map(repr, unknown))}. Name each cost with "
            "--metric. If one is a status, give its value for success as in --success COLUMN=0.",
            f"the costs are {' and '.join(map(repr, likely))}",
            metric=likely,
        )
    if not costly:
        raise ValueError(f"found no column of costs among {', '.join(map(str, found))}. Name one with --metric.")
    return found


def filled_down(body: list[Row], columns: list[Column]) -> list[Row]:
    """A blank in these columns repeats what stands above it."""
    filled: list[Row] = []
    for line, cells in body:
        cells = list(cells)
        for k in [column.place for column in columns if filled and cells[column.place] == ""]:
            cells[k] = filled[-1][1][k]
        filled.append((line, cells))
    return filled


def used(body: list[Row], found: dict[Column, str], flags: Flags, has_summaries: bool) -> tuple[list[Row], Unused]:
    """The rows of the runs to rank, and the other lines."""
    naming = [column for kind in ("problem name", "text") for column, role in found.items() if role == kind][:1]
    by_run = next(column for column, role in found.items() if role == "method")
    body = filled_down(body, [column for column, role in found.items() if role in (*IDENTIFYING, "method")])
    methods = statuses.words(by_run, body)
    if unknown := set(flags.method) - set(methods):
        raise ValueError(f"has no method {min(unknown)!r}. It has {', '.join(dict.fromkeys(methods))}.")
    names = ["".join(entries.name(cells[column.place]) for column in naming) for _, cells in body]
    check_rows(flags, {*names, *(str(line) for line, _ in body)})
    kept, unused = [], []
    for row, name, method in zip(body, names, methods, strict=True):
        handles = {str(row[0]), name}
        if has_summaries and vocabulary.is_summary(name) and not handles & set(flags.keep_row):
            unused.append((row[0], f"{name!r}, a summary"))
        elif handles & set(flags.skip_row) or (flags.method and method not in flags.method):
            unused.append((row[0], f"{name!r}, skipped"))
        else:
            kept.append(row)
    return kept, unused
