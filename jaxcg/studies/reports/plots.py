"""Plots for print: lines differ by dash and marker as well as colour, and legends stand clear of the curves."""

import math
import os
import re
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxcg._result import History, Result
from jaxcg.studies.profiles import Costs
from jaxcg.studies.results import METRICS

_COLOURS = ["#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]  # Okabe and Ito's
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
_MARKERS = "os^vDP<X"
_LEGEND_ROWS = 14


def profile_figure(costs: Costs) -> Figure:
    figure = Figure(figsize=(5.2 + 1.6 * math.ceil(len(costs.methods) / _LEGEND_ROWS), 3.8), layout="constrained")
    axes, ratios = figure.subplots(), costs.ratios()
    end = max(ratios[costs.solved].max(initial=1), 1.01) ** 1.08
    marks = np.geomspace(1, end, 8 * len(costs.methods) + 1)[:-1]
    taus = np.unique([*ratios[costs.solved], *marks, end])
    for k, (heights, style) in enumerate(zip(costs.profile(taus).T, _styles(), strict=False)):
        marked = np.searchsorted(taus, marks[k :: len(costs.methods)]).tolist()
        axes.step(taus, heights, where="post", markevery=marked, **style)
    axes.set_xscale("log", base=2)
    if end <= 3:  # powers of 2 would leave a close race without a scale
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif end <= 32:
        axes.xaxis.set_major_locator(LogLocator(2, (1, 1.5), numticks=20))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda tau, _: f"{tau:g}"))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlim=(1, end), ylim=(0, 1.02), ylabel=r"share of problems solved, $\rho(\tau)$")
    axes.set_xlabel(rf"within a factor $\tau$ of the best ({METRICS.get(costs.metric, costs.slug)})")
    axes.grid(color="0.9")
    _legend(figure, axes.lines, costs.methods)
    return figure


def convergence_figure(curves: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """The gradient norm by iteration, with a panel for each problem and a line for each method."""
    columns = min(len(curves), 2)
    rows, methods = math.ceil(len(curves) / columns), list(next(iter(curves.values())))
    figure = Figure(
        figsize=(3.6 * columns + 1.6 * math.ceil(len(methods) / _LEGEND_ROWS), 2.6 * rows + 1), layout="constrained"
    )
    for k, (problem, lines) in enumerate(curves.items()):
        axes = figure.add_subplot(rows, columns, k + 1, xlabel="iteration", ylabel="gradient norm")
        for norms, style in zip(lines.values(), _styles(), strict=False):
            _draw(axes, norms, style, logarithmic=True)
        if max(map(len, lines.values())) > 20 * np.median([len(norms) for norms in lines.values()]):
            axes.set_xscale("symlog", linthresh=1)  # or the slowest method would squash the rest
            axes.set_xlim(left=0)
        axes.set_title(textwrap.fill(problem, 40, max_lines=2), parse_math=False, fontsize="medium")
    _legend(figure, axes.lines, methods)
    return figure


def plot_history(results: Result | Mapping[str, Result], path: str | os.PathLike | None = None) -> Figure:
    """Plot the value and the gradient norm by iteration.

    Args:
        results: A result from `minimize(..., history=True)`, or several by name.
        path: Where to save the figure, if anywhere.

    Returns:
        A matplotlib figure.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    histories = [_trimmed(result) for result in named.values()]
    positive = all((history.fun >= 0).all() for history in histories)
    for history, style in zip(histories, _styles(), strict=False):
        _draw(left, history.fun, style, logarithmic=positive)
        _draw(right, history.grad_norm, style, logarithmic=True)
    left.set(xlabel="iteration", ylabel="value")
    right.set(xlabel="iteration", ylabel="gradient norm")
    if isinstance(results, Mapping):
        _legend(figure, right.lines, list(named))
    if path is not None:
        figure.savefig(path, dpi=200)
    return figure


def save(figure: Figure, stem: Path) -> None:
    """As PNG, and as PDF with fonts that journals accept."""
    import matplotlib

    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(f"{stem}.png", dpi=200)
        figure.savefig(f"{stem}.pdf")
    codes = dict.fromkeys(code for each in caught for code in re.findall(r"^Glyph (\d+) ", str(each.message)))
    if codes:
        warnings.warn(
            f"The plots' font lacks the glyphs {''.join(chr(int(code)) for code in codes)}, so they show as boxes. "
            "Rename those methods, or set font.family in a matplotlibrc.",
            stacklevel=1,
        )


def _trimmed(result: Result) -> History:
    if getattr(result, "history", None) is None or np.ndim(result.nit):
        raise ValueError("plot_history needs the result of a single solve with history=True")
    return History._make(np.asarray(column)[: int(result.nit) + 1] for column in result.history or ())


def _draw(axes: Any, values: Any, style: dict, logarithmic: bool) -> None:
    axes.plot(values, markevery=max(len(values) // 6, 1), **style)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if logarithmic and (np.isfinite(values) & (values > 0)).any():
        axes.set_yscale("log")
    axes.grid(color="0.9")


def _styles() -> Iterator[dict]:
    for colour, dash, marker in zip(cycle(_COLOURS), cycle(_DASHES), cycle(_MARKERS), strict=True):
        yield {"color": colour, "linestyle": dash, "marker": marker, "markersize": 4.5, "fillstyle": "none", "lw": 1.2}


def _legend(figure: Figure, lines: Sequence, names: Sequence[str]) -> None:
    columns = math.ceil(len(names) / _LEGEND_ROWS)
    # Names go in afterwards, as matplotlib would hide one that starts with _ and typeset one between $ signs.
    legend = figure.legend(
        lines, ["x"] * len(names), loc="outside right upper", frameon=False, ncols=columns, handlelength=3
    )
    for label, name in zip(legend.get_texts(), names, strict=True):
        label.set(text=textwrap.fill(str(name), 24, max_lines=3), parse_math=False, fontsize="small")
