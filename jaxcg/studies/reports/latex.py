"""The parts of a LaTeX document. Captions arrive as LaTeX, so a user's words in one must already be escaped."""

from collections.abc import Sequence

from jaxcg.studies import text

UNBROKEN = 12  # rows of a table that is kept on one page

_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{array,graphicx,longtable}
\renewcommand{\tablename}{\normalsize Table}
\renewcommand{\arraystretch}{1.1}
\setlength{\emergencystretch}{3em}
\begin{document}
\setlength{\LTcapwidth}{\linewidth}
"""


def document(body: str) -> str:
    page = f"{_PREAMBLE}{body}\n\\end{{document}}\n"
    return text.engine_note(page) + page


def wrapping(*widths: float) -> str:
    """Columns of text, each a share of the line."""
    return "".join(rf">{{\raggedright\arraybackslash}}p{{{width:g}\linewidth}}" for width in widths)


def table(
    rows: text.Rows, caption: str, label: str, columns: str | None = None, headers: int = 1, size: str = "small"
) -> str:
    title = rf"\caption{{{caption}}}\label{{tab:{label}}}"
    body = text.to_latex(rows, columns, headers, title)
    body = body.replace(" \\\\\n", " \\\\*\n") if len(rows) <= UNBROKEN else body
    return rf"{{\{size}\setlength{{\tabcolsep}}{{0.45em}}" + f"\n{body}}}"


def references(kind: str, labels: Sequence[str]) -> str:
    """To a run of tables or of figures."""
    first, last = (rf"\ref{{{kind[:3].lower()}:{label}}}" for label in (labels[0], labels[-1]))
    return f"{kind}s~{first} {'to' if labels[2:] else 'and'}~{last}" if labels[1:] else f"{kind}~{first}"


def figure(file: str, caption: str, width: float) -> str:
    """Its label is fig: and the file's name."""
    picture = rf"\includegraphics[width={width:g}\linewidth,height=0.8\textheight,keepaspectratio]{{{file}.pdf}}"
    title = rf"\caption{{{caption}}}\label{{fig:{file}}}"
    return "\n".join([r"\begin{figure}[!hbp]\centering", picture, title, r"\end{figure}"])
