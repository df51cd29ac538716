"""The call with no options, as a newcomer makes it: whether to believe it, on either back end."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from rich.progress import track

import jaxcg
from benchmarks.measure import geometric_mean, show
from benchmarks.models import MODELS, Model
from benchmarks.workloads import WORKLOADS

SEEDS = 10
RIGHT = {True: 1e-6, False: 3e-4}  # the share of f that success promises, in float64 and float32


class _Solvers:
    """The solvers and the judge, for one function. Each works on the unknowns in one row."""

    def __init__(self, model):
        self.bounds = model.bounds

        def fun(x, *data):
            return model.fun(ravel_pytree(jax.tree.map(jnp.asarray, model.x0))[1](x), *data)

        self.fun, self.both = jax.jit(model.fun), jax.jit(jax.value_and_grad(fun))

    def jaxcg(self, model, jit):
        result = jax.device_get(jaxcg.minimize(self.fun, model.x0, model.data, bounds=self.bounds, jit=jit))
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
    header = ["problem", "n", "type", "right", "false", "right without success", "evaluations"]
    rows, totals, ratios = [], {x64: np.zeros((3, 3), int) for x64 in RIGHT}, {x64: [] for x64 in RIGHT}
    for (name, make), x64 in track(list(itertools.product(makers.items(), RIGHT)), description=title):
        jax.clear_caches()
        solvers, counts, work = None, np.zeros((3, 3), int), []
        for seed in range(seeds):
            model = make(seed)
            solvers = solvers or _Solvers(model)
            with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):
                found = solvers.jaxcg(model, jit=False), solvers.jaxcg(model, jit=True), solvers.scipy(model)
            work.append([nfev for *_, nfev in found])
            for k, (x, success, _) in enumerate(found):
                right, stationary = np.less_equal(solvers.excess(model, x, [each[0] for each in found]), RIGHT[x64])
                counts[k] += right, success and not stationary, right and not success
        medians = np.median(work, axis=0)
        cells = map(_side_by_side, [*counts.T, medians.astype(int)])
        rows.append([name, len(_row(model.x0)), f"float{64 if x64 else 32}", *cells])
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

    def as_model(make):
        def model(seed):
            with jax.enable_x64(True):
                workload = make(seed)
            return Model(workload.fun, workload.x0, (), workload.bounds)

        return model

    _compare("plain", {name: as_model(make) for name, make in WORKLOADS.items()}, 1, out)
