"""The default call, judged by the answer: curve fits in their own units, and test functions in random ones."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp
from rich.progress import track

import jaxcg
from benchmarks.cases import Case, on_host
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


@functools.cache
def _fit_draws():
    rng = np.random.default_rng(0)
    return {name: (rng.normal(size=40), rng.uniform(-0.7, 0.7, (STARTS, len(fit[1])))) for name, fit in FITS.items()}


def fit_cases(name, x64):
    (model, truth, span, noise), (errors, spread) = FITS[name], _fit_draws()[name]
    t = np.linspace(*span, len(errors))
    exact = np.asarray(model(np.array(truth), t))
    data = exact + noise * abs(exact).max() * errors
    residuals = jax.jit(lambda p: model(p, t) - data)
    jacobian = jax.jit(jax.jacfwd(residuals))

    def least_near(p):
        reach = 0.9 * abs(p) + 1e-300
        box, tight = (p - reach, p + reach), {"xtol": 1e-14, "ftol": 1e-14, "gtol": None}
        return 2 * scipy.optimize.least_squares(residuals, p, jacobian, box, x_scale=reach, **tight).cost

    least = least_near(np.array(truth, float))

    def judge(p):
        error = float(np.sum(np.square(residuals(p))))
        right = error <= 1.01 * least
        return right, right or (np.isfinite(error) and error <= 1.01 * least_near(p))

    fun = jax.jit(lambda p, t, data: jnp.sum((model(p, t) - data) ** 2))
    return [Case(fun, start, (t, data), judge) for start in truth * np.exp(spread)]


@functools.cache
def _starts_and_units(decades):
    rng, found = np.random.default_rng(0), {}
    for label, size in zip(jaxcg.problems.names(), itertools.cycle(SIZES)):
        problem = jaxcg.problems.get(label)
        n = max(size, problem.min_size)
        x0 = problem.start(problem.fixed_size or n + -n % problem.multiple_of)
        found[label] = x0, 10 ** rng.uniform(-decades, decades, (STARTS, len(x0) + 1))
    return found


def unit_cases(label, x64):
    plain, (x0, factors) = jaxcg.problems.get(label).fun, _starts_and_units(6 if x64 else 4)[label]
    both = on_host(jax.jit(jax.value_and_grad(plain)))

    def judge(units, scaled):
        """Whether L-BFGS-B, in the function's own units and float64, gains little within 1/2 of x."""
        x = scaled / units
        if not np.isfinite(value := both(x)[0]):
            return False, False
        box, options = scipy.optimize.Bounds(x - 0.5, x + 0.5), {"ftol": 0, "gtol": 0, "maxiter": 300}
        least = np.fmin(scipy.optimize.minimize(both, x, jac=True, bounds=box, options=options).fun, value)
        return (value - least <= (1e-8 if x64 else 1e-4) * (abs(least) + min(abs(both(x0)[0] - least), 1)),) * 2

    fun = jax.jit(lambda x, units, factor: factor * plain(x / units))
    return [Case(fun, x0 * row[1:], (row[1:], row[0]), functools.partial(judge, row[1:])) for row in factors]


@functools.lru_cache(maxsize=1)
def _with_gradient(fun):
    return on_host(jax.jit(jax.value_and_grad(fun)))


def _scipy(method, case, x64):
    args = tuple(map(np.array, case.args))  # copies, since JAX remembers the type that it first gave a NumPy array
    with jax.enable_x64(x64):
        return scipy.optimize.minimize(_with_gradient(case.fun), case.x0, args, jac=True, method=method)


SOLVERS = {
    "jaxcg on NumPy": functools.partial(Case.solve, jit=False),
    "jaxcg, compiled": functools.partial(Case.solve, jit=True),
    "SciPy BFGS": functools.partial(_scipy, "BFGS"),
    "SciPy L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
}


def _table(title, cases, names, out):
    counts = {solver: np.zeros((2, 3), int) for solver in SOLVERS}
    for name, (column, x64) in track(list(itertools.product(names, enumerate([True, False]))), description=title):
        jax.clear_caches()
        with warnings.catch_warnings(action="ignore"):
            for case, (solver, solve) in itertools.product(cases(name, x64), SOLVERS.items()):
                found = solve(case, x64)
                right, is_minimum = case.judge(np.asarray(found.x, float))
                counts[solver][column] += right, found.success and not is_minimum, right and not found.success
    kinds = [
        f"{kind}, {dtype}" for dtype in ("float64", "float32") for kind in ("right", "false", "right without success")
    ]
    show(title, [["solver", *kinds], *([name, *each.ravel()] for name, each in counts.items())], out)


def fits(out):
    """12 curve fits in their own units, each from 10 starts, with no options."""
    _table("fits", fit_cases, FITS, out)


def units(out):
    """The 82 test functions with 2 to 30 unknowns, each in 10 sets of random units, with no options."""
    _table("units", unit_cases, jaxcg.problems.names(), out)
