"""Write profiles, tables and rankings into a folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxcg.studies import text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import plots
from jaxcg.studies.reports.grids import Grid
from jaxcg.studies.results import METRICS

_SUFFIXES = {"profile": ("png", "pdf"), "table": ("csv", "md", "tex"), "ranking": ("csv", "md", "tex")}


def file_names(metric: str) -> list[str]:
    return [f"{kind}-{metric}.{suffix}" for kind, suffixes in _SUFFIXES.items() for suffix in suffixes]


STUDY_FILES = ["report.md", "experiments.tex", "convergence.png", "convergence.pdf"]
STUDY_FILES += [f"table-{name}.{suffix}" for name in ("all", "runs") for suffix in _SUFFIXES["table"]]
STUDY_FILES += [name for metric in METRICS for name in file_names(metric)]


def write(tables: Sequence[Costs], folder: Path) -> None:
    if len({costs.slug.lower() for costs in tables}) < len(tables):
        raise ValueError(f"The metrics {', '.join(costs.metric for costs in tables)} need names that differ in letters")
    folder.mkdir(parents=True, exist_ok=True)
    for costs in tables:
        caption = f"The cost of each method, by {costs.title}. F marks a failure."
        _write_table(folder / f"table-{costs.slug}", costs.table(text.STORED), costs.table(), caption)
        _write_table(folder / f"ranking-{costs.slug}", costs.ranking(), costs.ranking())
        plots.save(plots.profile_figure(costs), folder / f"profile-{costs.slug}")


def write_grid(grid: Grid, stem: Path, caption: str) -> None:
    _write_table(stem, grid.rows(text.STORED), grid.rows(), caption, headers=2)


def _write_table(stem: Path, stored: text.Rows, printed: text.Rows, caption: str = "", headers: int = 1) -> None:
    title = caption and rf"\caption{{{text.in_latex(caption)}}}\label{{tab:{stem.name.removeprefix('table-')}}}"
    latex = text.to_latex(printed, headers=headers, caption=title)
    for suffix, form in {"csv": text.to_csv(stored), "md": text.to_markdown(printed), "tex": latex}.items():
        Path(f"{stem}.{suffix}").write_text(form, encoding="utf-8")


def refuse_to_overwrite(tables: Sequence[Costs], folder: Path) -> None:
    """Files drawn from these very costs may be drawn again."""
    for costs in tables:
        table = folder / f"table-{costs.slug}.csv"
        existing = [name for name in file_names(costs.slug) if (folder / name).exists()]
        if existing and not (table.exists() and _holds(table, costs)):
            raise FileExistsError(
                f"{folder} already holds other results ({existing[0]}). Choose another folder, or pass --overwrite."
            )


def _holds(table: Path, costs: Costs) -> bool:
    def as_in_format_2(cost: float) -> str:
        return text.number(cost, ".0f" if cost == np.round(cost) else ".4e" if cost < 0.1 else ".4f")

    rows = costs.table(text.STORED)
    older = [[name, *map(as_in_format_2, row)] for name, row in zip(costs.problems, costs.values, strict=True)]
    return table.read_text("utf-8", "replace") in map(text.to_csv, (rows, [rows[0], *older]))


def summary(tables: Sequence[Costs]) -> str:
    """The rankings, for a terminal."""
    return "\n\n".join(f"Ranking by {c.title}\n{text.to_plain(c.ranking())}" for c in tables)


def markdown(tables: Sequence[Costs]) -> str:
    """The rankings with their profiles, for `report.md`."""
    return "\n".join(
        f"## By {c.title}\n\n{text.to_markdown(c.ranking())}\n![Profile](profile-{c.slug}.png)\n" for c in tables
    )
