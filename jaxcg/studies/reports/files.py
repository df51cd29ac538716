"""Write profiles, tables and rankings into a folder."""

from collections.abc import Sequence
from pathlib import Path

from jaxcg.studies import text
from jaxcg.studies.profiles import Costs, side_by_side
from jaxcg.studies.reports import plots
from jaxcg.studies.results import METRICS

_SUFFIXES = {"profile": ("png", "pdf"), "table": ("csv", "md", "tex"), "ranking": ("csv", "md", "tex")}


def file_names(metric: str) -> list[str]:
    return [f"{kind}-{metric}.{suffix}" for kind, suffixes in _SUFFIXES.items() for suffix in suffixes]


STUDY_FILES = ["report.md", "experiments.tex", "convergence.png", "convergence.pdf"]
STUDY_FILES += [f"table-all.{suffix}" for suffix in _SUFFIXES["table"]] + [
    name for m in METRICS for name in file_names(m)
]


def write(tables: Sequence[Costs], folder: Path) -> None:
    if len({costs.slug.lower() for costs in tables}) < len(tables):
        raise ValueError(f"The metrics {', '.join(costs.metric for costs in tables)} need names that differ in letters")
    folder.mkdir(parents=True, exist_ok=True)
    for costs in tables:
        for kind, rows, environment in ("table", costs.table(), "longtable"), ("ranking", costs.ranking(), "tabular"):
            _write_table(folder / f"{kind}-{costs.slug}", rows, text.to_latex(rows, environment))
        plots.save(plots.profile_figure(costs), folder / f"profile-{costs.slug}")


def write_side_by_side(tables: Sequence[Costs], sizes: Sequence[int], folder: Path) -> None:
    rows = side_by_side(tables, sizes)
    _write_table(folder / "table-all", rows, text.to_latex(rows, "longtable", headers=2))


def _write_table(stem: Path, rows: text.Rows, latex: str) -> None:
    for suffix, form in {"csv": text.to_csv(rows), "md": text.to_markdown(rows), "tex": latex}.items():
        Path(f"{stem}.{suffix}").write_text(form, encoding="utf-8")


def refuse_to_overwrite(tables: Sequence[Costs], folder: Path) -> None:
    """Files drawn from these very costs may be drawn again."""
    for costs in tables:
        table = folder / f"table-{costs.slug}.csv"
        same = table.exists() and table.read_text("utf-8", "replace") == text.to_csv(costs.table())
        existing = [name for name in file_names(costs.slug) if (folder / name).exists()]
        if existing and not same:
            raise FileExistsError(
                f"{folder} already holds other results ({existing[0]}). Choose another folder, or pass --overwrite."
            )


def summary(tables: Sequence[Costs]) -> str:
    """The rankings, for a terminal."""
    return "\n\n".join(f"Ranking by {METRICS.get(c.metric, c.metric)}\n{text.to_plain(c.ranking())}" for c in tables)


def markdown(tables: Sequence[Costs]) -> str:
    """The rankings with their profiles, for `report.md`."""
    return "\n".join(
        f"## By {METRICS[c.metric]}\n\n{text.to_markdown(c.ranking())}\n![Profile](profile-{c.metric}.png)\n"
        for c in tables
    )
