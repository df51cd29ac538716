"""The call with no options, as a newcomer makes it: the wait for the first answer, and whether to believe it."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from rich.progress import track

import jaxcg
from benchmarks.measure import geometric_mean, show, timed
from benchmarks.models import MODELS, Model
from benchmarks.solvers import optax_loop
from benchmarks.workloads import WORKLOADS
from jaxcg._runtime import programs
from jaxcg.studies.running.rivals import Stop

SEEDS = 10
ROUNDS = 5
RIGHT = {True: 1e-6, False: 3e-4}  # the share of f that success promises, in float64 and float32


def first(out):
    """The first call with no options, over that of the optax.lbfgs loop. Each is the least of five, taken in turns."""

    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def cold(solve, x0):
        jax.clear_caches()
        programs._slot.cache_clear()
        return timed(lambda: solve(x0))[0]

    cases = [("Rosenbrock", rosenbrock, np.array([-1.2, 1]))]
    for name, n in ("ext_wood", 4), ("hager", 30), ("ext_beale", 100), ("raydan1", 1000):
        cases.append((name, jaxcg.problems.get(name).fun, jaxcg.problems.get(name).start(n)))
    rows = [["function", "n", "jaxcg, s", "optax.lbfgs, s", "ratio"]]
    for name, fun, x0 in cases:
        solvers = functools.partial(jaxcg.minimize, fun), jax.jit(optax_loop(fun, Stop()))
        ours, theirs = np.min([[cold(solve, x0) for solve in solvers] for _ in range(ROUNDS)], axis=0)
        rows.append([name, len(x0), f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"])
    show("first", rows, out)


class _Solvers:
    """Both solvers and the judge, for one function. Each works on the unknowns in one row."""

    def __init__(self, model):
        self.bounds = model.bounds

        def fun(x, *data):
            return model.fun(ravel_pytree(jax.tree.map(jnp.asarray, model.x0))[1](x), *data)

        self.fun, self.both = jax.jit(model.fun), jax.jit(jax.value_and_grad(fun))

    def jaxcg(self, model):
        result = jax.device_get(jaxcg.minimize(self.fun, model.x0, model.data, bounds=self.bounds))
        return _row(result.x), bool(result.success), int(result.nfev)

    def scipy(self, model, x0=None, **options):
        data, bounds = jax.device_put(model.data), self.bounds and scipy.optimize.Bounds(*self.bounds)
        found = scipy.optimize.minimize(
            lambda x: tuple(np.asarray(each, float) for each in self.both(x, *data)),
            _row(model.x0) if x0 is None else x0,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return found.x, found.success, found.nfev

    def excess(self, model, x, answers):
        """The share of f at x by which it exceeds the least that is known: after polishing, in float64."""
        value = float(self.both(x, *model.data)[0])
        polished = self.scipy(model, x, ftol=0, gtol=0, maxiter=200)[0]
        nearby = np.fmin(value, float(self.both(polished, *model.data)[0]))
        least = np.nanmin([nearby, *(float(self.both(each, *model.data)[0]) for each in answers)])
        return (value - least) / abs(value), (value - nearby) / abs(value)


def _row(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def _compare(title, makers, seeds, out):
    header = ["problem", "n", "type", "right", "false", "right without success", "evaluations", "first answer, s"]
    rows, totals = [], {x64: np.zeros((2, 3), int) for x64 in RIGHT}
    ratios, all_waits = {x64: [] for x64 in RIGHT}, []
    for (name, make), x64 in track(list(itertools.product(makers.items(), RIGHT)), description=title):
        jax.clear_caches()
        solvers, counts, work, waits = None, np.zeros((2, 3), int), [], None
        for seed in range(seeds):
            model = make(seed)
            solvers = solvers or _Solvers(model)
            with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):
                calls = (functools.partial(solve, model) for solve in (solvers.jaxcg, solvers.scipy))
                times, found = zip(*map(timed, calls), strict=True)
            waits = waits or times
            work.append([nfev for *_, nfev in found])
            for k, (x, success, _) in enumerate(found):
                right, stationary = np.less_equal(solvers.excess(model, x, [each[0] for each in found]), RIGHT[x64])
                counts[k] += right, success and not stationary, right and not success
        pairs = [*counts.T, np.median(work, axis=0).astype(int), np.round(waits, 1)]
        rows.append([name, len(_row(model.x0)), f"float{64 if x64 else 32}", *(f"{a} / {b}" for a, b in pairs)])
        totals[x64] += counts
        all_waits.append(waits)
        ratios[x64].append([np.divide(*np.median(work, axis=0)), np.divide(*waits)])
    for x64, counts in totals.items():
        means = [f"{geometric_mean(column):.2f} to 1" for column in np.transpose(ratios[x64])]
        rows.append(["all", "", f"float{64 if x64 else 32}", *(f"{a} / {b}" for a, b in counts.T), *means])
    for name, of in {"median": np.median, "least": np.min, "most": np.max}.items():
        rows.append([name, *[""] * 6, "{:.1f} / {:.1f}".format(*of(all_waits, axis=0))])
    show(title, [header, *rows], out)


def models(out):
    """14 statistical models with no options, each on 10 sets of data. Each pair is jaxcg's and L-BFGS-B's."""
    _compare("models", MODELS, SEEDS, out)


def plain(out):
    """The workloads with no options, likewise, once each."""

    def as_model(make):
        def model(seed):
            with jax.enable_x64(True):
                workload = make(seed)
            return Model(workload.fun, workload.x0, (), workload.bounds)

        return model

    _compare("plain", {name: as_model(make) for name, make in WORKLOADS.items()}, 1, out)
