"""The default call, judged by the answer: curve fits in their own units, and test functions in random ones."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp
from rich.progress import track

import jaxcg
from benchmarks.measure import show

STARTS = 10  # for each fit and each function
SIZES = 2, 4, 8, 12, 20, 30

# A model, its true parameters, the range of its data, and the noise relative to the largest value.
FITS = {
    "saturation": (lambda p, t: p[0] * t / (p[1] + t), [3.2e-6, 4.5e-4], (2e-5, 3e-3), 1e-2),
    "charging": (lambda p, t: p[0] * (1 - exp(-t / p[1])), [480, 2200], (50, 900), 3e-4),
    "Arrhenius": (lambda p, t: p[0] * exp(-p[1] / t), [2e9, 7500], (290, 360), 1e-3),
    "vapour pressure": (lambda p, t: exp(p[0] - p[1] / (t + p[2])), [16.4, 3900, 230], (0, 100), 1e-3),
    "power law": (lambda p, t: p[0] * t ** p[1] + p[2], [3e-5, 2.4, 12], (100, 2000), 3e-3),
    "two decays": (lambda p, t: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t), [9e3, 4e-3, 2e3, 9e-4], (0, 3e3), 1e-3),
    "three decays": (
        lambda p, t: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t) + p[4] * exp(-p[5] * t),
        [0.3, 0.8, 1.1, 2.7, 1.7, 7.1],
        (0, 2),
        1e-4,
    ),
    "spectral line": (lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2)) + p[3], [5e4, 60, 18, 900], (0, 120), 1e-2),
    "growth": (lambda p, t: p[0] / (1 + exp(p[1] - p[2] * t)), [7e6, 5.5, 0.04], (0, 250), 2e-2),
    "dose": (lambda p, t: p[0] + p[1] / (1 + (p[2] / t) ** p[3]), [0.1, 2.4, 3e-8, 1.3], (1e-9, 3e-7), 1e-2),
    "rational": (
        lambda p, t: (p[0] + p[1] * t + p[2] * t**2) / (1 + p[3] * t + p[4] * t**2),
        [2, 0.05, 4e-3, 6e-3, 2e-4],
        (5, 700),
        3e-3,
    ),
    "trend in years": (lambda p, t: p[0] + p[1] * t, [-2900, 1.6], (1960, 2020), 5e-3),
}


def _scipy(method):
    def make(fun):
        both = jax.jit(jax.value_and_grad(fun))

        def solve(x0, *args):
            found = scipy.optimize.minimize(_on_host(both), x0, args, jac=True, method=method)
            return found.x, found.success

        return solve

    return make


def _on_host(both):
    return lambda x, *args: tuple(np.asarray(each, float) for each in both(x, *args))


def _ours(**options):
    def make(fun):
        jitted = jax.jit(fun)

        def solve(x0, *args):
            result = jaxcg.minimize(jitted, x0, args, **options)
            return np.asarray(result.x, float), bool(result.success)

        return solve

    return make


SOLVERS = {
    "jaxcg on NumPy": _ours(jit=False),
    "jaxcg, compiled": _ours(jit=True),
    "SciPy BFGS": _scipy("BFGS"),
    "SciPy L-BFGS-B": _scipy("L-BFGS-B"),
}


def _table(title, runs, out):
    """`runs(x64)` yields a solver, whether it is right, its success, and whether it stopped short of a minimum."""
    counts = {name: np.zeros((2, 3), int) for name in SOLVERS}
    for column, x64 in enumerate([True, False]):
        with warnings.catch_warnings(action="ignore"):
            for name, right, success, short in runs(x64):
                counts[name][column] += right, success and short, right and not success
    kinds = [
        f"{kind}, {dtype}" for dtype in ("float64", "float32") for kind in ("right", "false", "right without success")
    ]
    show(title, [["solver", *kinds], *([name, *each.ravel()] for name, each in counts.items())], out)


def fits(out):
    """12 curve fits in their own units, each from 10 starts, with no options."""

    def runs(x64):
        rng = np.random.default_rng(0)
        for model, truth, span, noise in track(FITS.values(), description="fits"):
            t = np.linspace(*span, 40)
            exact = np.asarray(model(np.array(truth), t))
            data = exact + noise * abs(exact).max() * rng.normal(size=len(t))
            residuals = jax.jit(lambda p, model=model, t=t, data=data: model(p, t) - data)
            jacobian = jax.jit(jax.jacfwd(residuals))

            def least_near(p, residuals=residuals, jacobian=jacobian):
                reach = 0.9 * abs(p) + 1e-300
                box, tight = (p - reach, p + reach), {"xtol": 1e-14, "ftol": 1e-14, "gtol": None}
                return 2 * scipy.optimize.least_squares(residuals, p, jacobian, box, x_scale=reach, **tight).cost

            least, starts = (
                least_near(np.array(truth, float)),
                truth * np.exp(rng.uniform(-0.7, 0.7, (STARTS, len(truth)))),
            )
            for name, make in SOLVERS.items():
                solve = make(lambda p, t, data, model=model: jnp.sum((model(p, t) - data) ** 2))
                for start in starts:
                    with jax.enable_x64(x64):
                        p, success = solve(start, jnp.array(t.tolist()), jnp.array(data.tolist()))
                    error = float(np.sum(residuals(p) ** 2))
                    right = error <= 1.01 * least
                    yield name, right, success, success and not right and not error <= 1.01 * least_near(p)

    _table("fits", runs, out)


def units(out):
    """The 82 test functions with 2 to 30 unknowns, each in 10 sets of random units, with no options."""

    def runs(x64):
        rng, decades = np.random.default_rng(0), 6 if x64 else 4
        for k, label in enumerate(track(jaxcg.problems.names(), description="units")):
            problem = jaxcg.problems.get(label)
            n = max(SIZES[k % len(SIZES)], problem.min_size)
            x0 = problem.start(problem.fixed_size or n + -n % problem.multiple_of)
            factors = 10 ** rng.uniform(-decades, decades, (STARTS, len(x0) + 1))
            both = _on_host(jax.jit(jax.value_and_grad(problem.fun)))

            def is_right(x, both=both, x0=x0):
                """Whether L-BFGS-B, in the function's own units and float64, gains little within 1/2 of x."""
                if not np.isfinite(value := both(x)[0]):
                    return False
                box, options = scipy.optimize.Bounds(x - 0.5, x + 0.5), {"ftol": 0, "gtol": 0, "maxiter": 300}
                least = np.fmin(scipy.optimize.minimize(both, x, jac=True, bounds=box, options=options).fun, value)
                return value - least <= (1e-8 if x64 else 1e-4) * (abs(least) + min(abs(both(x0)[0] - least), 1))

            for name, make in SOLVERS.items():
                solve = make(lambda x, sizes, factor, fun=problem.fun: factor * fun(x / sizes))
                for row in factors:
                    with jax.enable_x64(x64):
                        x, success = solve(x0 * row[1:], row[1:], row[0])
                    right = bool(is_right(x / row[1:]))
                    yield name, right, success, not right

    _table("units", runs, out)
