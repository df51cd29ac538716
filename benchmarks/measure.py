"""Timing, and judging solvers by the true gradient."""

import csv
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from rich.progress import track

from benchmarks.solvers import SOLVERS
from jaxcg.studies import text
from jaxcg.studies.profiles import Costs
from jaxcg.studies.reports import plots


def timed(call):
    began = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - began, output


def warm_times(*calls, seconds=0.03, rounds=3):
    """The median time of each call. They take turns, each turn lasting `seconds` or at least one call."""
    times = [[] for _ in calls]
    for _ in range(rounds):
        for call, found in zip(calls, times, strict=True):
            end = time.perf_counter() + seconds
            found.append(timed(call)[0])
            while time.perf_counter() < end:
                found.append(timed(call)[0])
    return [np.median(found) for found in times]


def first_and_warm(functions, *arguments, **effort):
    """The times of the first calls, the warm times, and the outputs."""
    calls = [functools.partial(function, *arguments) for function in functions]
    first, outputs = zip(*map(timed, calls), strict=True)
    return first, warm_times(*calls, **effort), outputs


def geometric_mean(ratios):
    return np.exp(np.mean(np.log(ratios)))


def race(name, instances, solvers, stops, out, metrics=("evaluations", "time")):
    """Run each solver on each instance, to its stop. The first call is timed once for each function and size."""
    rows, made, shape = [], {}, None
    for instance, stop in track(list(zip(instances, stops, strict=False)), description=name, auto_refresh=False):
        fresh, shape = shape != (instance.fun, instance.x0.shape), (instance.fun, instance.x0.shape)
        if fresh:
            jax.clear_caches()
            made = {solver: SOLVERS[solver](lambda x, fun=instance.fun: fun(x), stop) for solver in solvers}
            gradient = jax.jit(jax.grad(instance.fun))
        x0, winners = jnp.asarray(instance.x0), []
        with warnings.catch_warnings(action="ignore"):
            for solver, solve in made.items():
                call = functools.partial(solve, x0)
                first, (x, nfev, njev, *claimed) = timed(call)
                solved = bool(stop.met(np.asarray(x), np.asarray(gradient(x))))
                rows.append(
                    {
                        "problem": instance.name,
                        "solver": solver,
                        "solved": solved,
                        "false claim": bool(claimed and claimed[0] and not solved),
                        "evaluations": int(nfev) + 2 * int(njev) if solved else np.inf,
                        "time": np.inf,
                        "first call": first if fresh else np.inf,
                    }
                )
                if solved and "time" in metrics:
                    winners.append((rows[-1], call))
            for (row, _), warm in zip(winners, warm_times(*(call for _, call in winners)), strict=True):
                row["time"] = warm
    with open(out / f"{name}.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)

    columns = {key: np.reshape([row[key] for row in rows], (-1, len(solvers))) for key in rows[0]}
    for metric in metrics:
        costs = Costs(metric, [instance.name for instance in instances], solvers, columns[metric].astype(float))
        plots.profile_figure(costs).savefig(out / f"{name}-{metric}.png", dpi=130)
    return columns


def ratio(column, top, bottom):
    """Over the problems where both have a figure."""
    both = np.isfinite(column[:, top]) & np.isfinite(column[:, bottom])
    return f"{geometric_mean(column[both, top] / column[both, bottom]):.2f}"


def show(title, rows, out):
    table = text.to_markdown([[str(cell) for cell in row] for row in rows])
    (out / f"{title}.md").write_text(table)
    print(f"\n## {title}\n\n{table}", flush=True)
