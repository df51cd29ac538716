"""Fits as people make them: from rough starts, with intervals that should hold the truth."""

import functools
import itertools
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jaxcg
from benchmarks.curves import CURVES
from benchmarks.measure import show, timed

STARTS = 40
SAME_FIT = 1e-3  # of the best value
FITS, POINTS, REAL_ROWS = 4000, 60, 12
OUTLIERS = 0.1  # their share. Each is 10 to 50 standard deviations out.
PROCESSES = 5
UNKNOWNS = 3000


def rough(out):
    """The best fit of everyday curves from rough starts, beside SciPy's least_squares with its defaults."""
    names = "SciPy", "least_squares", "in float32", "minimize on the sum", "in float32"
    counts = {name: best_fits(curve) for name, curve in CURVES.items()}
    total = np.sum(list(counts.values()), axis=0)
    rows = [["curve", *names], *([name, *row] for name, row in counts.items()), ["all", *total]]
    show("rough", [*rows, ["over SciPy", *(f"{each / total[0]:.2f}" for each in total)]], out)


def best_fits(curve):
    data, starts = curve.data(), curve.starts(STARTS)
    residuals = jax.jit(lambda p: curve.residuals(p, curve.times, data))

    def total(p, t, y):
        return jnp.sum(curve.residuals(p, t, y) ** 2)

    with warnings.catch_warnings(action="ignore"):
        best = scipy.optimize.least_squares(residuals, curve.truth).cost
        ends = [[scipy.optimize.least_squares(lambda p: np.asarray(residuals(p)), start).x for start in starts]]
    for (solve, fun), x64 in itertools.product(
        [(jaxcg.least_squares, curve.residuals), (jaxcg.minimize, total)], [True, False]
    ):
        with jax.enable_x64(x64):
            ends.append([solve(fun, start, (curve.times.copy(), data.copy()), jit=False).x for start in starts])
    values = np.array([[np.sum(residuals(np.array(x, float)) ** 2) / 2 for x in each] for each in ends])
    return np.sum(values <= best * (1 + SAME_FIT), axis=1)


def coverage(out):
    """How often the 95% interval of a line's slope holds the truth: with masked rows, and under each loss."""
    rng, times, truth = np.random.default_rng(0), np.linspace(0, 4, POINTS), np.array([2.0, 3.0])
    noise = rng.normal(size=(FITS, POINTS))
    outliers = (
        (rng.random(noise.shape) < OUTLIERS) * rng.choice([-1, 1], noise.shape) * rng.uniform(10, 50, noise.shape)
    )

    def residuals(p, weights, data):
        return weights * (p[0] + p[1] * times - data)

    def covered(errors, weights, **options):
        data, starts = truth[0] + truth[1] * times + errors, np.ones((FITS, 2))
        runs = jaxcg.sweep(residuals, starts, (weights,), batched_args=data, residuals=True, covariance=True, **options)
        width = scipy.stats.t.ppf(0.975, np.count_nonzero(weights) - 2)
        return f"{100 * np.mean(abs(runs.x[0, :, 1] - truth[1]) < width * runs.stderr[0, :, 1]):.0f}"

    sizes, ones = (0.1, 1, 3, 10, 30, 100), np.ones(POINTS)
    mask = 1.0 * (np.arange(POINTS) % (POINTS // REAL_ROWS) == 0)
    rows = [["loss", "outliers", *(f"noise {size:g}" for size in sizes)]]
    rows.append([f"linear, {REAL_ROWS} real rows", "no", *(covered(size * noise, mask) for size in sizes)])
    for loss, is_spoilt in itertools.product(["huber", "soft_l1", "cauchy", "arctan"], [False, True]):
        shares = [covered(size * (noise + is_spoilt * outliers), ones, loss=loss) for size in sizes]
        rows.append([loss, "yes" if is_spoilt else "no", *shares])
    show("coverage", rows, out)


_PROGRAM = """
import sys, time
import jax.numpy as jnp, numpy as np, jaxcg
t = np.linspace(0.25, 10, 40)
y = 14 / (1 + ((t - 3.5) / 0.7) ** 2) + 2 + np.random.default_rng(0).normal(0, 0.5, 40)
residuals = lambda p: (p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] - y) / 0.5
options = {"residuals": sys.argv[1] == "residuals"}
fun = residuals if options["residuals"] else lambda p: jnp.sum(residuals(p) ** 2) / 2
begun = time.perf_counter()
x = jaxcg.minimize(fun, [10, 3, 1, 1], **options).x.block_until_ready()
fitted = time.perf_counter()
assert np.isfinite(jaxcg.profile_intervals(fun, x, **options)).all()
print(fitted - begun, time.perf_counter() - fitted)
"""


def intervals(out):
    """All the profile intervals of a fit with four parameters, beside the fit's own first answer, in a new process."""
    rows = [["objective", "first answer, s", "intervals, s", "ratio"]]
    for kind in "residuals", "likelihood":
        command = [sys.executable, "-c", _PROGRAM, kind]
        fit, rest = np.median([np.array(subprocess.check_output(command).split(), float) for _ in range(PROCESSES)], 0)
        rows.append([kind, f"{fit:.2f}", f"{rest:.2f}", f"{rest / fit:.1f}"])
    show("intervals", rows, out)


def many_errors(out):
    """A first call with covariance=True on a smoothing problem of 3,000 unknowns."""
    data = np.random.default_rng(0).normal(size=UNKNOWNS)

    def residuals(x):
        return jnp.concatenate([x + jnp.tanh(x) / 10 - data, 2 * jnp.diff(x)])

    rows = [["objective", "first call, s"]]
    for name, fun in ("residuals", residuals), ("scalar", lambda x: jnp.sum(residuals(x) ** 2) / 2):
        options = {"residuals": name == "residuals", "covariance": True}
        seconds, result = timed(functools.partial(jaxcg.minimize, fun, 0 * data, **options))
        rows.append([name + ("" if np.isfinite(result.stderr).all() else " (failed)"), f"{seconds:.0f}"])
    show("many_errors", rows, out)
