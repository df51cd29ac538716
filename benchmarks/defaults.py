"""The call with no options, as a newcomer makes it: whether to believe it, on either back end."""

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
from benchmarks.cases import PROMISED, Case, row
from benchmarks.measure import geometric_mean, show
from benchmarks.models import MODELS, Model
from benchmarks.workloads import WORKLOADS

SEEDS = 10


class _Solvers:
    """The solvers and the judge, for one function. Each works on the unknowns in one row."""

    def __init__(self, model):
        self.bounds = model.bounds

        def fun(x, *data):
            return model.fun(ravel_pytree(jax.tree.map(jnp.asarray, model.x0))[1](x), *data)

        self.fun, self.both = jax.jit(model.fun), jax.jit(jax.value_and_grad(fun))

    def jaxcg(self, model, jit):
        result = jax.device_get(jaxcg.minimize(self.fun, model.x0, model.data, bounds=self.bounds, jit=jit))
        return row(result.x), bool(result.success), int(result.nfev)

    def scipy(self, model, x0=None, **options):
        data, bounds = jax.device_put(model.data), self.bounds and scipy.optimize.Bounds(*self.bounds)
        found = scipy.optimize.minimize(
            lambda x: tuple(np.asarray(each, float) for each in self.both(x, *data)),
            row(model.x0) if x0 is None else x0,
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


def as_model(name, seed):
    with jax.enable_x64(True):
        workload = WORKLOADS[name](seed)
    return Model(workload.fun, workload.x0, (), workload.bounds)


def _cases(models, x64):
    solvers = _Solvers(models[0])

    def judge(model, x):
        return (solvers.excess(model, x, [])[1] <= PROMISED[x64],) * 2

    return [
        Case(solvers.fun, each.x0, each.data, functools.partial(judge, each), {"bounds": each.bounds})
        for each in models
    ]


def model_cases(name, x64):
    return _cases([MODELS[name](seed) for seed in range(SEEDS)], x64)


def workload_cases(name, x64):
    return _cases([as_model(name, 0)], x64)


def _compare(title, makers, seeds, out):
    header = ["problem", "n", "type", "right", "false", "right without success", "evaluations"]
    rows, totals, ratios = [], {x64: np.zeros((3, 3), int) for x64 in PROMISED}, {x64: [] for x64 in PROMISED}
    for (name, make), x64 in track(list(itertools.product(makers.items(), PROMISED)), description=title):
        jax.clear_caches()
        solvers, counts, work = None, np.zeros((3, 3), int), []
        for seed in range(seeds):
            model = make(seed)
            solvers = solvers or _Solvers(model)
            with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):
                found = solvers.jaxcg(model, jit=False), solvers.jaxcg(model, jit=True), solvers.scipy(model)
            work.append([nfev for *_, nfev in found])
            for k, (x, success, _) in enumerate(found):
                right, stationary = np.less_equal(solvers.excess(model, x, [each[0] for each in found]), PROMISED[x64])
                counts[k] += right, success and not stationary, right and not success
        medians = np.median(work, axis=0)
        cells = map(_side_by_side, [*counts.T, medians.astype(int)])
        rows.append([name, len(row(model.x0)), f"float{64 if x64 else 32}", *cells])
        totals[x64] += counts
        ratios[x64].append(medians / medians[-1])
    for x64, counts in totals.items():
        means = [f"{geometric_mean(column):.2f}" for column in np.transpose(ratios[x64])]
        rows.append(["all", "", f"float{64 if x64 else 32}", *map(_side_by_side, [*counts.T, means])])
    show(title, [header, *rows], out)


def _side_by_side(figures):
    return " / ".join(map(str, figures))


def models(out):
    """14 statistical models with no options, each on 10 sets of data: on NumPy, compiled, and by L-BFGS-B."""
    _compare("models", MODELS, SEEDS, out)


def plain(out):
    """The workloads with no options, likewise, once each."""
    _compare("plain", {name: functools.partial(as_model, name) for name in WORKLOADS}, 1, out)
