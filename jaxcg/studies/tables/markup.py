"""The cells of tables in Markdown, in LaTeX, and in columns lined up with spaces."""

import re
from collections import Counter

from jaxcg.studies.text import from_latex

Table = list[tuple[int, list[str]]]  # rows with their line numbers

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
_OPTION = r"(?:\[[^\]]*\])?"
_TABULAR = re.compile(
    rf"\\begin\{{(tabular[*xy]?|longtable\*?|supertabular|tblr|array)\}}(?:\s*(?:{_GROUP}|\[[^\]]*\])){{0,3}}?"
    rf"(?=\s*[^\s{{\[])(.*?)\\end\{{\1\}}",
    re.DOTALL,
)
_NO_CONTENT = re.compile(
    rf"\\(?:hline|toprule|midrule|bottomrule|addlinespace|end(?:first)?head|end(?:last)?foot|tabularnewline)(?![a-z]){_OPTION}"
    rf"|\\(?:cline|cmidrule|hhline|noalign|rowcolor|cellcolor|caption|label){_OPTION}(?:\([a-z]*\))?\s*{_GROUP}"
)
_LATER_HEAD = re.compile(r"\\endfirsthead.*?\\endhead", re.DOTALL)  # a longtable's header for its further pages
_SPANNING = re.compile(rf"\s*\\multicolumn\s*\{{(\d{{1,3}})\}}\s*{_GROUP}(.*)", re.DOTALL)
_RULE = re.compile(r"\s*\|?\s*:?-+:?\s*(?:\|\s*:?-+:?\s*)*\|?\s*")


def latex(text: str) -> list[Table]:
    """Each tabular, or the rows of one that came without its environment."""
    text = re.sub(r"(?<!\\)%.*", "", text)
    bodies = [(found.start(2), found[2]) for found in _TABULAR.finditer(text)]
    if not bodies and len(re.findall(r"&.*\\\\", text)) > 1:
        bodies = [(0, text)]
    return [_latex_rows(text.count("\n", 0, start) + 1, body) for start, body in bodies]


def _latex_rows(line: int, body: str) -> Table:
    rows = []
    has_first_head = "&" in body.partition(r"\endfirsthead")[0]
    for pattern in [_LATER_HEAD, _NO_CONTENT] if has_first_head else [_NO_CONTENT]:
        body = pattern.sub(lambda found: "\n" * found[0].count("\n"), body)
    for row in re.split(r"\\\\\*?(?:\[[^\]]*\])?", body):
        cells = []
        for cell in re.split(r"(?<!\\)&", row):
            spanning = _SPANNING.match(cell)
            content = re.sub(
                rf"\\multirow{_OPTION}\s*{_GROUP}\s*(?:\*|{_GROUP})", "", spanning[2] if spanning else cell
            )
            cells += [from_latex(content), *[""] * (int(spanning[1]) - 1 if spanning else 0)]
        if any(cells):
            rows.append((line + row[: len(row) - len(row.lstrip())].count("\n"), cells))
        line += row.count("\n")
    return rows


def markdown(text: str) -> list[Table]:
    """Each run of lines with bars that has a rule of dashes near its top."""
    runs: list[list[tuple[int, str]]] = [[]]
    for number, line in enumerate(text.split("\n"), 1):
        if "|" in line:
            runs[-1].append((number, line))
        elif runs[-1]:
            runs.append([])
    # Further down, a row of dashes is a problem that every method failed.
    tables = [[run[0], *run[2:]] for run in runs if len(run) > 1 and _RULE.fullmatch(run[1][1])]
    rows = ([(number, _markdown_cells(line)) for number, line in table] for table in tables)
    return [[row for row in table if any(row[1])] for table in rows]


def _markdown_cells(line: str) -> list[str]:
    cells = re.findall(r"((?:\\.|[^|\\])*)\|", line.strip().removeprefix("|") + "|")
    cells = cells[:-1] if re.search(r"(?<!\\)(?:\\\\)*\|\s*$", line) else cells
    plain = (re.sub(r"^(\*{1,2}|_{1,2}|`)([^*_`].*?)(?<!\\)\1$", r"\2", cell.strip()) for cell in cells)
    return [re.sub(r"\\([^\w\s]|_)", r"\1", cell) for cell in plain]


def aligned(text: str) -> Table | None:
    """Columns between runs of spaces, as MATLAB, R and pandas print them; None if that is not what `text` holds."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if re.search(r"[^\s_=-]", line)]
    lines = [(number, re.sub(r"\{\s*'([^']*)'\s*\}", r"'\1'", line)) for number, line in lines]
    for cell in r"'[^']*'|\"[^\"]*\"|\S+(?: \S+)*", r"'[^']*'|\"[^\"]*\"|\S+":
        rows = [(number, re.findall(cell, line)) for number, line in lines]
        width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0] if rows else (0, 0)
        separated = any(re.search(r"^[,;]|[,;]$", each) for _, cells in rows if len(cells) == width for each in cells)
        if width < 2 or count < 2 or separated:
            continue
        rows = rows[next(k for k, (_, cells) in enumerate(rows) if len(cells) == width) :]
        if all(len(cells) in (1, width) for _, cells in rows):  # a blank cell would shift the rest
            return [(number, [re.sub(r"^(['\"])(.*)\1$", r"\2", each) for each in cells]) for number, cells in rows]
    return None
