"""What a user waits for with no options: the first answer, each evaluation on NumPy, and many calls of one function.

SciPy gets jitted derivatives, and its time includes compiling them.
All but `first64` is in JAX's default, float32.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import constrained
from benchmarks.answers import FITS
from benchmarks.measure import geometric_mean, show, timed
from benchmarks.models import MODELS
from benchmarks.solvers import optax_loop
from benchmarks.workloads import WORKLOADS
from jaxcg._runtime import programs
from jaxcg.studies.running.rivals import Stop

ROUNDS = 3
SMALL = 100  # unknowns
FUNCTIONS = ("ext_rosenbrock", 2), ("ext_wood", 4), ("gen_tridiagonal1", 10), ("hager", 30), ("ext_beale", 100)
COUNTS = 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000
SETTLED = 20  # calls, after which their time is taken to stay as it is until something is compiled


def cold(call):
    jax.clear_caches()
    programs._slot.cache_clear()
    return timed(call)[0]


def _on_host(function):
    return lambda x: jax.tree.map(lambda leaf: np.asarray(leaf, float), function(x))


def _lbfgsb(fun, x0, data=(), bounds=None, both=None):
    row, unravel = (x0, lambda x: x) if isinstance(x0, np.ndarray) else ravel_pytree(x0)
    both = both or jax.jit(jax.value_and_grad(lambda x, *data: fun(unravel(x), *data)))
    data = jax.device_put(data)

    def on_host(x):
        value, grad = both(x, *data)
        return float(value), np.asarray(grad, float)

    bounds = bounds and scipy.optimize.Bounds(*bounds)
    return scipy.optimize.minimize(on_host, row, jac=True, method="L-BFGS-B", bounds=bounds)


def _minimisations(fun, x0, data=(), bounds=None):
    return lambda: jaxcg.minimize(fun, x0, data, bounds=bounds), lambda: _lbfgsb(fun, x0, data, bounds)


def _functions():
    for name, n in FUNCTIONS:
        yield f"{name} {n}", jaxcg.problems.get(name).fun, jaxcg.problems.get(name).start(n)


def _small():
    yield from ((name, _minimisations(fun, x0)) for name, fun, x0 in _functions())
    for name, make in MODELS.items():
        if sum(map(np.size, jax.tree.leaves((model := make()).x0))) <= SMALL:
            yield name, _minimisations(*model)


def _fits():
    for name, (model, truth, span, noise) in FITS.items():
        t, start = np.linspace(*span, 40), 1.2 * np.array(truth)
        exact = np.asarray(model(np.array(truth), t))
        data = exact + noise * abs(exact).max() * np.random.default_rng(0).normal(size=len(t))

        def residuals(p, model=model, t=t, data=data):
            return model(p, t) - data

        def peer(residuals=residuals, start=start):
            fun, jac = (_on_host(jax.jit(each)) for each in (residuals, jax.jacfwd(residuals)))
            return scipy.optimize.least_squares(fun, start, jac)

        yield name, (functools.partial(jaxcg.least_squares, residuals, start, covariance=True), peer)


def _constrained():
    for make, n in (constrained.portfolio, 9), (constrained.chain, 12), (constrained.shooting, 12):
        problem = make(n)
        ours = functools.partial(constrained.SOLVERS["jaxcg"], problem, jit="auto")
        yield f"{make.__name__} {n}", (ours, functools.partial(constrained.SOLVERS["SLSQP"], problem))


def _workloads():
    for name, make in WORKLOADS.items():
        workload = make()
        yield name, _minimisations(workload.fun, workload.x0, (), workload.bounds)


def _compiled():
    for name, fun, x0 in _functions():
        peer = jax.jit(optax_loop(fun, Stop()))
        yield name, (functools.partial(jaxcg.minimize, fun, x0, jit=True), functools.partial(peer, x0))


@jax.enable_x64(False)
def first(out):
    """The first answer over a peer's. Each time is the least of three, taken in turns with empty caches."""
    _first("first", out)


def first64(out):
    """The same in float64."""
    _first("first64", out)


def _first(title, out):
    kinds = {
        f"up to {SMALL} unknowns, over L-BFGS-B": _small,
        "fits with errors, over least_squares": _fits,
        "under constraints, over SLSQP": _constrained,
        "the workloads, over L-BFGS-B": _workloads,
        "with jit=True, over optax.lbfgs": _compiled,
    }
    each, rows = [["problem", "jaxcg, s", "peer, s", "ratio"]], []
    for kind, cases in kinds.items():
        times = {name: np.min([list(map(cold, calls)) for _ in range(ROUNDS)], axis=0) for name, calls in cases()}
        each += [[name, f"{ours:.2f}", f"{peer:.2f}", f"{ours / peer:.2f}"] for name, (ours, peer) in times.items()]
        ours, peer = np.transpose(list(times.values()))
        figures = np.median(ours), np.median(peer), geometric_mean(ours / peer), min(ours / peer), max(ours / peer)
        rows.append([kind, len(times), *(f"{figure:.2f}" for figure in figures)])
    show(f"{title}, each problem", each, out)
    show(title, [["work", "problems", "jaxcg, s", "peer, s", "ratio", "least", "most"], *rows], out)


def _rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@jax.enable_x64(False)
def overhead(out):
    """The time for each evaluation of Rosenbrock's chain with jit=False, beside L-BFGS-B's. The least of ten."""
    rows, both = [["n", "method", "jaxcg, µs", "L-BFGS-B, µs", "ratio"]], jax.jit(jax.value_and_grad(_rosenbrock))
    for n, beta in (2, None), (10, None), (30, None), (100, None), (1000, None), (30, "MMSSS2"):
        x0 = -np.ones(n)
        ours = functools.partial(jaxcg.minimize, _rosenbrock, x0, jit=False, beta=beta, maxiter=300)
        calls = ours, functools.partial(_lbfgsb, _rosenbrock, x0, both=both)
        times = [[seconds / int(found.nfev) for seconds, found in map(timed, calls)] for _ in range(10)]
        ours, peer = np.min(times, axis=0)
        rows.append([n, beta or "default", f"{ours * 1e6:.0f}", f"{peer * 1e6:.0f}", f"{ours / peer:.2f}"])
    show("overhead", rows, out)


def _totals(solve, jit):
    """The time of the first so many calls, for each count. Those after the time has settled are not made."""
    jax.clear_caches()
    programs._slot.cache_clear()
    times, compiled_at = [], math.inf if jit == "auto" else 0
    while len(times) < min(compiled_at + SETTLED, COUNTS[-1]) and (jit is not False or sum(times[1:]) < 3):
        times.append(timed(functools.partial(solve, jit=jit))[0])
        if compiled_at == math.inf and programs._slot.cache_info().currsize:
            compiled_at = len(times)
    return np.cumsum(np.append(times, np.full(COUNTS[-1] - len(times), np.median(times[1:][-SETTLED:]))))


@jax.enable_x64(False)
def calls(out):
    """1 to 10,000 calls of one function, over the better of jit=True and jit=False. Settled times are extrapolated."""
    model, cloud, (curve, truth, span, _) = MODELS["random intercepts"](), WORKLOADS["obstacle"](), FITS["charging"]
    t, budget = np.linspace(*span, 40), constrained.portfolio(9)
    data = np.asarray(curve(np.array(truth), t)) + np.sin(t) / 10
    cases = {
        "Rosenbrock, 2 unknowns": functools.partial(jaxcg.minimize, _rosenbrock, [-1.2, 1]),
        "the same by MMSSS2, to a gtol": functools.partial(
            jaxcg.minimize, _rosenbrock, [-1.2, 1], beta="MMSSS2", gtol=1e-3
        ),
        "a fit with errors": functools.partial(
            jaxcg.least_squares, lambda p: curve(p, t) - data, 1.2 * np.array(truth), covariance=True
        ),
        "a model in four arrays": functools.partial(jaxcg.minimize, model.fun, model.x0, model.data),
        "a portfolio under constraints": functools.partial(constrained.SOLVERS["jaxcg"], budget),
        "10,000 unknowns with bounds": functools.partial(jaxcg.minimize, cloud.fun, cloud.x0, bounds=cloud.bounds),
    }
    rows = [["problem", *(f"{count:,}" for count in COUNTS), "worst", "compiles at call"]]
    for name, solve in cases.items():
        auto, *fixed = (_totals(solve, jit) for jit in ("auto", True, False))
        ratios, switch = auto / np.minimum(*fixed), np.argmax(np.diff(auto, prepend=0)) + 1
        rows.append([name, *(f"{ratios[count - 1]:.1f}" for count in COUNTS), f"{ratios.max():.1f}", switch])
    show("calls", rows, out)
