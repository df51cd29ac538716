"""Write profiles, tables and rankings into a folder."""

from collections.abc import Sequence
from pathlib import Path

from jaxcg.studies import plots, text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.results import METRICS

_SUFFIXES = {"profile": ("png", "pdf"), "table": ("csv", "md", "tex"), "ranking": ("csv", "md", "tex")}


def file_names(metric: str) -> list[str]:
    return [f"{kind}-{metric}.{suffix}" for kind, suffixes in _SUFFIXES.items() for suffix in suffixes]


STUDY_FILES = ["report.md", "convergence.png", "convergence.pdf", *(name for m in METRICS for name in file_names(m))]


def write(tables: Sequence[Costs], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for costs in tables:
        for kind, rows, environment in ("table", costs.table(), "longtable"), ("ranking", costs.ranking(), "tabular"):
            forms = {"csv": text.to_csv(rows), "md": text.to_markdown(rows), "tex": text.to_latex(rows, environment)}
            for suffix, form in forms.items():
                (folder / f"{kind}-{costs.metric}.{suffix}").write_text(form, encoding="utf-8")
        plots.save(plots.profile_figure(costs), folder / f"profile-{costs.metric}")


def refuse_to_overwrite(tables: Sequence[Costs], folder: Path) -> None:
    """Files drawn from these very costs may be drawn again."""
    for costs in tables:
        table = folder / f"table-{costs.metric}.csv"
        same = table.exists() and table.read_text("utf-8", "replace") == text.to_csv(costs.table())
        existing = [name for name in file_names(costs.metric) if (folder / name).exists()]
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
