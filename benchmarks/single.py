"""One problem at a time: the papers' problems, and CUTEst."""

from itertools import repeat
from pathlib import Path

import jax
import numpy as np

import jaxcg
from benchmarks.measure import geometric_mean, race, ratio, show
from benchmarks.solvers import SOLVERS
from benchmarks.workloads import WORKLOADS
from jaxcg.studies.running.rivals import Stop


def workloads(out):
    """Real workloads, to a millionth of the first projected gradient. Figures are each solver's over jaxcg's."""
    made = {name: make() for name, make in WORKLOADS.items()}
    free = ["jaxcg", "jaxcg under jit", "optax.lbfgs", "SciPy L-BFGS-B", "CG_DESCENT, memory 11"]
    for title, solvers in ("workloads", free), ("bounded", ["jaxcg", "jaxcg under jit", "SciPy L-BFGS-B"]):
        chosen = {name: each for name, each in made.items() if (each.bounds is None) == (solvers is free)}
        instances = [jaxcg.problems.Instance(name, each.fun, each.x0) for name, each in chosen.items()]
        columns = race(title, instances, solvers, map(_millionth, chosen.values()), out)
        times, first = columns["time"], columns["first call"]
        figures = np.column_stack([times[:, 1:], times[:, 2:].min(axis=1)]) / times[:, :1]
        figures = np.column_stack([figures, first[:, 2] / first[:, 0]])
        rows = [
            [name, each.x0.size, f"{time * 1e3:.3g}", *(f"{figure:.2f}" for figure in row)]
            for (name, each), time, row in zip(chosen.items(), times[:, 0], figures, strict=True)
        ]
        known = [column[np.isfinite(column)] for column in figures.T]
        summaries = {"geometric mean": geometric_mean, "median": np.median, "least": np.min, "most": np.max}
        rows += [[name, "", "", *(f"{of(column):.2f}" for column in known)] for name, of in summaries.items()]
        header = ["workload", "n", "jaxcg, ms", *solvers[1:], "fastest peer", f"first call of {solvers[2]}"]
        show(title, [header, *rows], out)
        print(f"solved: {columns['solved'].sum(axis=0)}; false claims: {columns['false claim'].sum()}")


def _millionth(workload):
    stop, grad = Stop(bounds=workload.bounds), np.asarray(jax.jit(jax.grad(workload.fun))(workload.x0))
    return stop._replace(gtol=1e-6 * float(np.linalg.norm(stop.projected(workload.x0, grad))))


def papers(out):
    """The 98 problems of the mmsss2 suite. Figures are each solver's over jaxcg's."""
    solvers = [name for name in SOLVERS if "memory" not in name]
    columns, metrics = (
        race("papers", jaxcg.problems.suite("mmsss2"), solvers, repeat(Stop()), out),
        ["evaluations", "time", "first call"],
    )
    rows = [
        [name, columns["solved"][:, k].sum(), *(ratio(columns[m], k, 0) for m in metrics)]
        for k, name in enumerate(solvers)
    ]
    show("papers", [["solver", "solved", *metrics], *rows], out)
    warm, first = (geometric_mean([t for t in columns[m][:, 0] if t < np.inf]) for m in metrics[1:])
    print(
        f"jaxcg: {warm * 1e6:.0f} microseconds warm, {first:.2f} s first; false claims: {columns['false claim'].sum()}"
    )


def cutest(out):
    """70 CUTEst problems. Figures are jaxcg's over each solver's."""
    import sif2jax  # slow to import

    def instance(problem):
        return jaxcg.problems.Instance(
            problem.name, lambda x: problem.objective(x, problem.args), np.asarray(problem.y0, float)
        )

    by_name = {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}
    instances = [instance(by_name[name]) for name in (Path(__file__).parent / "cutest.txt").read_text().split()]
    solvers = [name for name in SOLVERS if name.startswith(("jaxcg", "CG_DESCENT", "SciPy")) and "jit" not in name]
    columns = race("cutest", instances, solvers, repeat(Stop(norm=np.inf)), out, ["evaluations"])
    figures = [("evaluations", ours) for ours in (0, 1)]
    rows = [
        [name, columns["solved"][:, k].sum(), *(ratio(columns[metric], ours, k) for metric, ours in figures)]
        for k, name in enumerate(solvers)
    ]
    show("cutest", [["solver", "solved", *(f"{metric} of {solvers[ours]}" for metric, ours in figures)], *rows], out)
    print(f"false claims of success: {columns['false claim'].sum()}")


def rules(out):
    """Every rule as it runs by default, then every search under the default rule."""
    searches = ["approximate_wolfe", "strong_wolfe", "weak_wolfe", "generalized_wolfe", "exact", "armijo"]
    for name, betas, line_search in ("rules", jaxcg.rules.names(), None), ("searches", ["HZ+"], searches):
        jaxcg.compare(betas, "mmsss2", line_search=line_search, out=out / name, overwrite=True, progress=True)
        print((out / name / "ranking-evaluations.md").read_text())
