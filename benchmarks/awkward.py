"""Problems that are awkward for a convergence check, each in its own way."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
from jax import lax
from jax.numpy import exp, log
from jax.scipy import stats

from benchmarks.cases import PROMISED, Case
from jaxcg.line_search.conditions import SEARCHES

STARTS = 6
ROWS = 24


def _times():
    """Made anew in each trace, since JAX remembers the type that it first gave a NumPy constant."""
    return jnp.linspace(0, 1, ROWS)


def _noise():
    return jnp.sin(jnp.arange(ROWS) ** 2.0)


def _valley(a, b):
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


def _fit(model, truth, noise):
    return lambda *p: jnp.sum((model(*p, _times()) - model(*truth, _times()) * (1 + noise * _noise())) ** 2)


def _noisy(a, b, t):
    return jnp.sum((1e4 + a * t + b * t**2 - (1e4 + 2 * t + 0.1 * _noise())) ** 2)


def _miss(value, slope):
    """`value`, with the derivative of `slope`."""
    return lax.stop_gradient(value - slope) + slope


# A function of three unknowns, a start, and perhaps bounds.
PROBLEMS = {
    "valley": (lambda a, b, c: _valley(a, b) + c * c, [-1.2, 1, 5]),
    "offset": (lambda a, b, c: 1e6 + _valley(a, b) + (c - 1) ** 4, [-1.2, 1, 5]),
    "cancelling": (lambda a, b, c: (1e4 + (a - 1) ** 2 + 10 * (b + 2) ** 2 + (c - a) ** 4) - 1e4, [3, 1, 2]),
    "at zero": (lambda *x: sum(exp(v) - 1 - v for v in x), [1, 0.5, -1]),
    "singular": (lambda a, b, c: (a + 10 * b) ** 2 + (b - 2 * c) ** 4 + 10 * (a - c) ** 4, [3, -1, 1]),
    "units": (lambda a, b, c: _valley(a / 1e4, 1e4 * b) + (c / 1e3 - 2) ** 2, [-1e4, 1e-4, 0]),
    "huge": (lambda a, b, c: 1e18 * (_valley(a, b) + c * c), [-1.2, 1, 1]),
    "overflow": (lambda a, b, c: exp(100 * a) - 300 * a + jnp.cosh(9 * b) + c * c, [-1, 2, 1]),
    "domain": (lambda *x: sum(v - 0.01 * log(v) for v in x), [0.5, 3, 9]),
    "edge": (lambda a, b, c: jnp.sqrt(a) ** 4 + (b - 1) ** 2 + c * c + 1, [1, 3, 1]),
    "entropy": (lambda a, b, c: a * log(a) + b * log(b) + 5 * b + c, [0.9, 0.9, 1], 0, 10),
    "box": (lambda a, b, c: _valley(a, b) + _valley(b, c), [-0.4, 0.3, 0.1], -0.5, 0.6),
    "plateau": (lambda a, b, c: 1 - exp(-((a - 450) ** 2) / 50) + (b - 1) ** 2 + c * c, [485, 0, 1]),
    "saddle": (lambda a, b, c: (a * b - 1) ** 2 + c**4 - c * c, [0, 0, 0]),
    "ring": (lambda a, b, c: jnp.sum(((a * b - 2) * _times() + c - 0.01 * _noise()) ** 2), [1, 3, 1]),
    "humps": (lambda a, b, c: (jnp.sin(9 * a) * jnp.sin(9 * b)) ** 2 + (a * a + b * b + c * c) / 20, [-50, 51, 1]),
    "kink": (lambda a, b, c: abs(a - b) + 0.1 * abs(a + b - 1) + c * c + 1, [2, -3, 1]),
    "wrong slope": (lambda a, b, c: a * a + _miss((b - 5) ** 2, (b - 3) ** 2) + c * c, [1, 1, 1]),
    "overstated slope": (lambda a, b, c: _miss(_valley(a, b) + c * c, 1e6 * (_valley(a, b) + c * c)), [-1.2, 1, 1]),
    "biased slope": (lambda a, b, c: _miss(_valley(a, b) + c * c, _valley(a, b + 1e-9) + c * c), [-1.2, 1, 1]),
    "one unknown": (lambda a, b, c: jnp.cosh(a + b + c), [1, 2, 3]),
    "stiff": (lambda a, b, c: 1e14 + 1e4 * (a + b) ** 2 + (a - b) ** 2 + (c - a) ** 2 / 1e3, [1, 2, 3]),
    "inexact slope": (lambda a, b, c: _miss(1 + _valley(a, b) + c * c, _valley(a, b + 1e-4) + c * c), [-1.2, 1, 1]),
    "noisy": (lambda a, b, c: _noisy(a, b, _times()) + c * c, [1, 1, 1]),
    "unbounded": (lambda a, b, c: b * b + c * c - a * a, [1, 1, 1]),
    "far regressor": (_fit(lambda a, b, c, t: a + b * (1e3 + 4 * t) + c * t**2, [-1e3, 1, 1], 0.03), [0, 0, 0]),
    "steep fit": (_fit(lambda a, b, c, t: a * exp(b / (60 + 70 * t + c)), [0.01, 5e3, 300], 1e-4), [0.03, 3.5e3, 220]),
    "flat fit": (_fit(lambda a, b, c, t: a * (b + 7 + 6 * t) ** (-1 / c), [2e3, 40, 0.9], 1e-4), [1.4e3, 44, 0.8]),
    "peak fit": (_fit(lambda a, b, c, t: a * exp(-(((400 + 90 * t - c) / b) ** 2)), [1, 9, 450], 0.02), [1, 12, 490]),
}


def awkward_cases(copies, name, x64):
    """So many copies of the function, from starts near its own."""
    (one, start, *bounds), rng = PROBLEMS[name], np.random.default_rng(0)
    values, value = jax.jit(lambda x: jax.vmap(one)(*x.reshape(3, -1))), jax.jit(lambda x: one(*x))
    starts = np.repeat(start, copies) * (1 + 0.05 * rng.normal(size=(STARTS, 3 * copies)))

    def judge(x):
        """Nelder and Mead's method needs no slopes, so wrong ones do not mislead it. It tries the highest copy."""
        each = np.asarray(values(x))
        worst = x.reshape(3, -1)[:, np.argmax(each)]
        reach = (abs(worst) + abs(np.array(start)) / 100 + (worst == 0)) / 20
        box = np.clip([worst - reach, worst + reach], *bounds or (-np.inf, np.inf)).T
        least = scipy.optimize.minimize(value, worst, method="Nelder-Mead", bounds=box, tol=0).fun
        allowed = PROMISED[x64] * (abs(each.sum()) + PROMISED[x64] * abs(float(value(np.array(start, float))) - least))
        return (each.max() - least <= allowed,) * 2

    fun = jax.jit(lambda x: jnp.sum(values(x)))
    return [Case(fun, x0, (), judge, {"bounds": tuple(bounds) or None, "maxiter": 2000}) for x0 in starts]


def rule_cases(name, x64):
    """Rules and searches take turns over the starts. With a gtol, success promises no minimum."""
    methods = itertools.cycle(itertools.product(["HZ+", "HS", "FR"], SEARCHES))
    methods = itertools.islice(methods, STARTS * list(PROBLEMS).index(name), None)

    def with_rule(case, beta, search):
        options = case.options | {"beta": beta, "line_search": search, "gtol": 1e-7, "maxiter": 500}
        return case._replace(options=options, judge=lambda x: (case.judge(x)[0], True))

    return [with_rule(case, *next(methods)) for case in awkward_cases(1, name, x64)]


def _milliseconds(start, rng):
    return np.vander(1.7e12 + 2.9e6 * np.arange(30), 2), 20 + 0.1 * np.arange(30) + 0.1 * rng.normal(size=30), start


def _tiny(size, start, rng):
    t = np.linspace(0, 1, ROWS)
    return np.vander(t, 2), size * (1 + t + 0.05 * rng.normal(size=ROWS)), start


def _offset(columns, offset, rng):
    design = np.column_stack([np.ones(5 * columns), offset + rng.normal(size=(5 * columns, columns - 1))])
    return design, design @ rng.normal(size=columns) + rng.normal(size=len(design)) + 3 * offset, 0


def _years(columns, first, rng):
    year = first + rng.uniform(0, 20, 1000)
    design = np.column_stack([rng.normal(size=(1000, columns)), np.vander(year, 3)])
    trend = (year - first - 10) ** 2 / 300
    return design, design[:, :columns] @ rng.normal(size=columns) + trend + rng.normal(size=1000), 0


def _polynomial(columns, degree, rng):
    t = rng.uniform(0, 1, 1000)
    design = np.column_stack([rng.normal(size=(1000, columns)), np.vander(t, degree + 1)])
    return design, design[:, :columns] @ rng.normal(size=columns) + np.sin(12 * t) + 0.1 * rng.normal(size=1000), 0


# The function that draws a design, data and a start, and the number of seeds.
REGRESSIONS = {
    "a line in milliseconds": (functools.partial(_milliseconds, 1), 20),
    "the same with no first intercept": (functools.partial(_milliseconds, [1, 0]), 10),
    **{
        f"data of {size:g} from {at}": (functools.partial(_tiny, size, at), 5)
        for size, at in ((1e-12, 1), (1e-16, 1), (1e-16, 0), (5e-20, 0))
    },
    **{f"{n} columns at {at}": (functools.partial(_offset, n, at), 4) for n in (40, 600) for at in (1, 30, 1000)},
    **{
        f"years from {at} and {n} columns": (functools.partial(_years, n, at), 3)
        for n in (57, 597)
        for at in (50, 2000)
    },
    **{f"degree {k} and 597 columns": (functools.partial(_polynomial, 597, k), 3) for k in (3, 5)},
}


@jax.jit
def _squared_errors(w, design, data):
    return jnp.sum((design @ w - data) ** 2)


def regression_cases(name, x64):
    def case(design, data, start):
        basis = np.linalg.qr(design / abs(design).max(axis=0))[0]
        least = np.sum((basis @ (basis.T @ data) - data) ** 2)

        def judge(w):
            rounding = 2 * np.sum((np.finfo(float if x64 else "float32").eps * design * w) ** 2)
            return (np.sum((design @ w - data) ** 2) <= 1.003 * least + 8 * rounding,) * 2

        return Case(_squared_errors, np.zeros(design.shape[1]) + start, (design, data), judge, {"maxiter": 1000})

    draw, seeds = REGRESSIONS[name]
    return [case(*draw(np.random.default_rng(seed))) for seed in range(seeds)]


@jax.jit
def _step(p, t, data):
    return jnp.sum((p[0] / (1 + exp(-(p[1] + p[2] * t))) - data) ** 2)


def _wall(rng, x64):
    """The best fit lies beyond where exp overflows in float32."""
    t = np.sort(rng.uniform(0, 10, 20))
    data = 1.0 * (t > 5.1) + 0.1 * rng.normal(size=20)

    def exact(p):
        return np.sum((p[0] * scipy.special.expit(p[1] + p[2] * t) - data) ** 2)

    def judge(p):
        least = scipy.optimize.minimize(exact, p, method="Nelder-Mead", tol=0).fun
        return (exact(p) <= (1 + PROMISED[x64]) * least,) * 2

    return Case(_step, np.full(3, 0.5), (t, data), judge)


@jax.jit
def _chain(x):
    return jnp.sum(_valley(x[:-1], x[1:]))


def _stated_noise(rng, x64):
    """The chain has a second minimum, near 4."""
    return Case(_chain, rng.uniform(-2, 2, 60), (), lambda x: (_chain(x) < 4 + 8,) * 2, {"noise": 1.0})


@jax.jit
def _normal(p, sample):
    return -jnp.sum(stats.norm.logpdf(sample, *p))


def _far_sample(rng, x64):
    sample = (1e5 + rng.normal(size=200)).astype("float32").astype(float)
    least = _normal(np.array([sample.mean(), sample.std()]), sample)
    return Case(_normal, np.arange(2.0), (sample,), lambda p: (_normal(p, sample) <= (1 + PROMISED[x64]) * least,) * 2)


@jax.jit
def _student(p, sample):
    return -jnp.sum(stats.t.logpdf(sample, exp(p[2]), p[0], exp(p[1])))


def _infinite_parameter(rng, x64):
    sample = rng.normal(size=200)
    limit = 100 * (np.log(2 * np.pi * sample.var()) + 1)

    def judge(p):
        return (
            -scipy.stats.t.logpdf(sample, np.exp(p[2]), p[0], np.exp(p[1])).sum() <= (1 + PROMISED[x64]) * limit,
        ) * 2

    return Case(_student, np.zeros(3), (sample,), judge)


@jax.jit
def _factors(flat, matrix):
    left, right = flat.reshape(2, len(matrix), -1)
    return jnp.sum((left @ right.T - matrix) ** 2)


def _equal_columns(rows, rng, x64):
    """Two columns that start equal stay so, as far as a saddle."""
    matrix = rng.normal(size=(rows, 2)) * [2, rng.uniform(0.3, 1)] @ rng.normal(size=(2, rows)) + rng.normal(
        size=(rows, rows)
    )
    least = np.sum(np.linalg.svd(matrix)[1][2:] ** 2)
    return Case(_factors, np.full(4 * rows, 0.5), (matrix,), lambda x: (_factors(x, matrix) <= 1.001 * least,) * 2)


@jax.jit
def _parabola(p, t, data):
    return jnp.sum((p[0] + p[1] * t + p[2] * t**2 - data) ** 2)


def _dates(rng, x64):
    """Julian days, or in float32 years, which are as near to the limit of that type."""
    u, first = rng.uniform(size=rng.choice([20, 50])), 2460000 if x64 else 2000
    data = np.polyval(rng.normal(size=3) + np.array([3, 0, 0]), u) + 0.07 * rng.normal(size=len(u))
    least = np.linalg.lstsq(np.vander(u, 3), data)[1][0]

    def judge(p):
        return (np.sum((np.polyval(p[::-1].astype(np.longdouble), first + 10 * u) - data) ** 2) <= 1.1 * least,) * 2

    return Case(_parabola, np.zeros(3), (first + 10 * u, data), judge)


SEEDED = {
    "a parabola in dates": _dates,
    "a saddle of 120": functools.partial(_equal_columns, 30),
    "a saddle of 600": functools.partial(_equal_columns, 150),
    "a wall": _wall,
    "a stated noise": _stated_noise,
    "a sample far from 0": _far_sample,
    "an infinite parameter": _infinite_parameter,
}


def seeded_cases(name, x64):
    return [SEEDED[name](np.random.default_rng(seed), x64) for seed in range(20)]
