"""What a restoration writes: its runs, its table, its pictures and a section for a paper."""

import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from jaxcg._core.method import Options
from jaxcg.studies import text
from jaxcg.studies.reports import article, files, latex, plots
from jaxcg.studies.reports.grids import Grid, Measure
from jaxcg.studies.restoration import impulse
from jaxcg.studies.results import Run

ACROSS = 3  # methods side by side in a table
PANELS = 6  # pictures side by side
PANEL_INCHES = 1.7
MOST_FLOATS = 12  # figures that wait for a place, as LaTeX has room for only so many

_TABLE = (
    "Iterations (NI), seconds and PSNR in decibels. n counts the suspect pixels, and the column \u201cfilter\u201d is "
    "the PSNR of the start. F marks a run that did not meet the test, and the best among all the methods is in bold."
)
_FIELDS = "n", "method", "status", "iterations", "nfev", "njev", "time", "fun", "grad_norm", "error"


class Case(NamedTuple):
    """All the methods on one image at one level of noise."""

    image: str
    noise: float
    noisy_psnr: float
    filter_psnr: float
    runs: list[Run]
    psnr: list[float]


class Files(NamedTuple):
    """Names carry a number, since users' names may differ only in characters that a file's name cannot hold."""

    folder: Path
    images: list[str]
    levels: list[float]
    methods: list[str]

    def prepare(self, sources: Sequence[Path], overwrite: bool) -> None:
        names = ["restoration.csv", "restoration.tex", f"{article.RESTORATION}.tex"]
        names += [f"table-restoration.{suffix}" for suffix in ("csv", "md", "tex")]
        names += [f"{self._figure(image)}.{suffix}" for image in self.images for suffix in ("png", "pdf")]
        paths = [self.folder / name for name in names]
        paths += [path for image in self.images for level in self.levels for path in self._pictures(image, level)]
        for source in {path.resolve() for path in sources} & {path.resolve() for path in paths}:
            raise FileExistsError(f"The results would replace the image {source}. Choose another folder.")
        if not overwrite and (existing := [path for path in paths if path.exists()]):
            raise FileExistsError(f"{existing[0]} holds earlier results. Choose another folder, or pass --overwrite.")
        (self.folder / "restored").mkdir(parents=True, exist_ok=True)

    def write_results(self, cases: Sequence[Case]) -> None:
        rows: list[list] = [["image", "noise", *_FIELDS, "psnr"]]
        for case in cases:
            for run, psnr in zip(case.runs, case.psnr, strict=True):
                rows.append([case.image, case.noise, *(getattr(run, field) for field in _FIELDS), psnr])
        (self.folder / "restoration.csv").write_text(text.to_csv(rows), encoding="utf-8")

    def write_pictures(self, original: np.ndarray, cases: list[Case], pictures: list[list[np.ndarray]]) -> None:
        """Of one image."""
        for case, row in zip(cases, pictures, strict=True):
            for path, picture in zip(self._pictures(case.image, case.noise), [original, *row], strict=True):
                Image.fromarray(picture).save(path)
        plots.save(_figure(original, cases, pictures), self.folder / self._figure(cases[0].image))

    def write_report(self, cases: list[Case], methods: text.Rows, options: Options, seed: int, software: str) -> None:
        files.write_grid(grid(cases), self.folder / "table-restoration", _TABLE)
        pages, figures = list(grid(cases).pages(ACROSS)), list(map(self._figure, self.images))
        tables = [f"restoration-{k}" for k in range(1, len(pages) + 1)]
        parts = [
            r"\section{Restoring images with impulse noise}\label{sec:restoration}",
            _protocol(options, seed),
            text.in_latex(f"{article.TIMING} {software}"),
            rf"Table~\ref{{tab:restoration-methods}} describes the methods. The results are in "
            f"{latex.references('Table', tables)}, and the pictures in {latex.references('Figure', figures)}.",
            article.latex_methods(methods, "restoration-methods"),
        ]
        for rows, label in zip(pages, tables, strict=True):
            parts.append(latex.table(rows, text.in_latex(_TABLE), label, headers=2, size="scriptsize"))
        for k, (image, name) in enumerate(zip(self.images, figures, strict=True), 1):
            caption = f"The image \u201c{image}\u201d, with noise, and as each method restores it, with the PSNR."
            parts.append(latex.figure(name, text.in_latex(caption), 0.95))
            if k % MOST_FLOATS == 0:
                parts.append(r"\clearpage")
        section = "\n\n".join(parts) + "\n"
        for name, page in (
            (article.RESTORATION, text.engine_note(section) + section),
            ("restoration", latex.document(section)),
        ):
            (self.folder / f"{name}.tex").write_text(page, encoding="utf-8")

    def _figure(self, image: str) -> str:
        return f"pictures-{_numbered(image, self.images)}"

    def _pictures(self, image: str, level: float) -> list[Path]:
        names = ["noisy", *(_numbered(method, self.methods) for method in self.methods)]
        names = ["original", *(f"{100 * level:.10g}-{name}" for name in names)]
        return [self.folder / "restored" / f"{_numbered(image, self.images)}-{name}.png" for name in names]


def _numbered(name: str, names: list[str]) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", f"{names.index(name) + 1} {name[:30]}").strip("-")


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def grid(cases: Sequence[Case]) -> Grid:
    labels = [["image", "noise", "n", "filter"]]
    labels += [[each.image, _percent(each.noise), str(each.runs[0].n), f"{each.filter_psnr:.2f}"] for each in cases]

    def costs(field: str) -> np.ndarray:
        return np.array([[getattr(run, field) if run.solved else np.nan for run in each.runs] for each in cases], float)

    psnr = Measure("PSNR", np.round([each.psnr for each in cases], 2), np.max, ".2f")
    methods = [run.method for run in cases[0].runs]
    return Grid(labels, methods, [Measure("NI", costs("iterations")), Measure("time", costs("time")), psnr])


def summary(cases: Sequence[Case]) -> str:
    return "\n\n".join(map(text.to_plain, grid(cases).pages(ACROSS)))


def _protocol(options: Options, seed: int) -> str:
    return (
        f"A share of the pixels of each 8-bit grey image is set to 0 or 255 at random, with the seed {seed}. The image "
        "is restored in the two phases of Chan, Ho and Nikolova (IEEE Transactions on Image Processing 14, 1479--1485, "
        f"2005). First an adaptive median filter, with windows up to {impulse.WIDEST} pixels wide, marks the suspect "
        r"pixels and gives their start. Then each method minimises the sum of $\varphi(u_i - u_j)$, where "
        rf"$\varphi(t) = \sqrt{{t^2 + {impulse.ALPHA}}}$, over all pairs of horizontal or vertical neighbours that "
        "hold a suspect, with the other pixels fixed. This is the functional of Cai, Chan and Di Fiore (Journal of "
        "Mathematical Imaging and Vision 29, 79--91, 2007). Each method works in float64, and succeeds when the "
        f"2-norm of the gradient is at most {options.rtol:g} of its first, within {options.maxiter:,} iterations. "
        r"The result is rounded to 8 bits, and its peak signal-to-noise ratio is $\mathrm{PSNR} = 10 \log_{10}(255^2 / "
        r"\mathrm{MSE})$, where MSE is its mean squared difference from the original."
    )


def _figure(original: np.ndarray, cases: list[Case], pictures: list[list[np.ndarray]]) -> Figure:
    """Each level of noise starts a row."""
    rows_each = math.ceil((len(pictures[0]) + 1) / PANELS)
    columns = math.ceil((len(pictures[0]) + 1) / rows_each)
    height = PANEL_INCHES * np.clip(original.shape[0] / original.shape[1], 1 / 4, 2) + 0.45
    figure = Figure(figsize=(PANEL_INCHES * columns, height * rows_each * len(cases)), layout="constrained")
    for k, (case, row) in enumerate(zip(cases, pictures, strict=True)):
        titles = ["original\n", f"{_percent(case.noise)} noise\n{case.noisy_psnr:.2f} dB"]
        for run, psnr in zip(case.runs, case.psnr, strict=True):
            name = textwrap.fill(run.method, 22, max_lines=2)
            titles.append(f"{name}\n{psnr:.2f} dB{'' if run.solved else ', failed'}")
        for j, (title, picture) in enumerate(zip(titles, [original, *row], strict=True)):
            axes = figure.add_subplot(rows_each * len(cases), columns, k * rows_each * columns + j + 1)
            axes.imshow(picture, cmap="gray", vmin=impulse.BLACK, vmax=impulse.WHITE)
            axes.set_title(title, parse_math=False, fontsize="small")
            axes.set(xticks=[], yticks=[])
    return figure
