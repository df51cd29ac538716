"""Statistical models, written as their users would write them, on seeded data.

Each gives the negative log-likelihood or posterior `fun(parameters, *data)`, a start, and its data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_softmax, logsumexp, sigmoid, softplus
from jax.scipy import stats
from jax.scipy.special import gammaln

MODELS: dict[str, Callable] = {}


class Model(NamedTuple):
    fun: Callable
    x0: Any
    data: tuple
    bounds: tuple | None = None


def model(make):
    """Register `make(rng)` under its name. Another seed gives other data for the same function."""
    MODELS[make.__name__.replace("_", " ")] = lambda seed=0: make(np.random.default_rng(seed))
    return make


@model
def random_intercepts(rng, groups=60, rows=900):
    """A hierarchical logistic regression, not centred, with a prior on the spread of the groups."""
    group, features = rng.integers(groups, size=rows), rng.normal(size=(rows, 3)) * [1, 20, 0.1]
    logits = features @ [0.8, -0.03, 5] + rng.normal(size=groups)[group]

    def fun(p, group, features, outcomes):
        logits = p["mean"] + jnp.exp(p["log spread"]) * p["z"][group] + features @ p["slopes"]
        return jnp.sum(softplus(logits) - outcomes * logits) + (p["z"] @ p["z"] + 4 * p["log spread"] ** 2) / 2

    start = {"mean": 0.0, "log spread": 0.0, "z": np.zeros(groups), "slopes": np.zeros(3)}
    return Model(fun, start, (group, features, 1.0 * (rng.logistic(size=rows) < logits)))


@model
def item_response(rng, people=500, items=20):
    """Abilities and items together. Only weak priors settle their origin and their scale."""
    logits = rng.uniform(0.5, 2, items) * (rng.normal(size=(people, 1)) - rng.normal(size=items))

    def fun(p, answers):
        logits = jnp.exp(p["slope"])[None] * (p["ability"][:, None] - p["difficulty"][None])
        prior = p["ability"] @ p["ability"] + p["difficulty"] @ p["difficulty"] / 9 + 16 * p["slope"] @ p["slope"]
        return jnp.sum(softplus(logits) - answers * logits) + prior / 2

    start = {"ability": np.zeros(people), "difficulty": np.zeros(items), "slope": np.zeros(items)}
    return Model(fun, start, (1.0 * (rng.logistic(size=logits.shape) < logits),))


@model
def variance_components(rng, studies=40):
    """Extra variances that may be 0, with bounds."""

    def fun(s, squares):
        return jnp.sum(jnp.log(1 + s**2) + squares / (1 + s**2))

    return Model(fun, np.ones(studies), (rng.uniform(0.5, 3, studies),), (0, np.inf))


@model
def gaussian_mixture(rng):
    """The logits of the weights are identified only up to a shift."""
    draws = np.concatenate(
        [rng.normal(mean, sd, count) for mean, sd, count in [(55, 6, 150), (80, 5, 250), (110, 9, 99)]]
    )

    def fun(p, draws):
        each = stats.norm.logpdf(draws[:, None], p["means"][None], jnp.exp(p["log sd"])[None])
        return -jnp.sum(logsumexp(each + log_softmax(p["logits"])[None], axis=1))

    start = {"means": np.quantile(draws, [0.1, 0.5, 0.9]), "log sd": np.full(3, 2.0), "logits": np.zeros(3)}
    return Model(fun, start, (draws,))


@model
def zero_inflated_counts(rng, rows=400):
    """A mixture of zeros and negative binomial counts."""
    features = np.column_stack([np.ones(rows), rng.uniform(18, 80, rows), rng.integers(2, size=rows)])
    counts = rng.poisson(np.exp(features @ [0.2, 0.02, -0.4]) * rng.gamma(3, 1 / 3, rows)) * (
        rng.uniform(size=rows) > 0.3
    )

    def fun(p, features, k):
        mean, r, zeros = jnp.exp(features @ p[:3]), jnp.exp(p[3]), sigmoid(p[4])
        binomial = (
            gammaln(k + r) - gammaln(r) - gammaln(k + 1) + r * jnp.log(r / (r + mean)) + k * jnp.log(mean / (r + mean))
        )
        return -jnp.sum(jnp.log(zeros * (k == 0) + (1 - zeros) * jnp.exp(binomial)))

    return Model(fun, np.zeros(5), (features, 1.0 * counts))


@model
def student_t(rng):
    """The data are normal, so the best number of degrees of freedom is often infinite."""

    def fun(p, draws):
        return -jnp.sum(stats.t.logpdf(draws, jnp.exp(p[2]), p[0], jnp.exp(p[1])))

    return Model(fun, np.zeros(3), (rng.normal(size=200),))


def _evidence(kernel, outputs):
    factor = jnp.linalg.cholesky(kernel)
    white = jax.scipy.linalg.solve_triangular(factor, outputs, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


@model
def rational_quadratic_kernel(rng, n=80):
    """A Gaussian process whose kernel tends to the squared exponential, as its shape grows without end."""
    t = np.sort(rng.uniform(0, 10, n))

    def fun(raw, t, outputs):
        variance, length, shape, noise = softplus(raw)
        kernel = variance * (1 + (t[:, None] - t[None]) ** 2 / (2 * shape * length**2)) ** -shape
        return _evidence(kernel + (noise + 1e-6) * jnp.eye(n), outputs)

    return Model(fun, np.zeros(4), (t, np.sin(t) + 0.2 * rng.normal(size=n)))


@model
def frozen_kernel(rng, n=80):
    """A Gaussian process with its noise frozen by `stop_gradient`, and an input that does not matter."""
    inputs = rng.uniform(-2, 2, (n, 3))

    def fun(p, inputs, outputs):
        scaled = inputs / jnp.exp(p["lengths"])[None]
        kernel = jnp.exp(p["variance"] - jnp.sum((scaled[:, None] - scaled[None]) ** 2, axis=-1) / 2)
        return _evidence(kernel + lax.stop_gradient(p["noise"]) ** 2 * jnp.eye(n), outputs)

    outputs = np.sin(2 * inputs[:, 0]) + np.cos(inputs[:, 1]) + 0.2 * rng.normal(size=n)
    return Model(fun, {"lengths": np.zeros(3), "variance": 0.0, "noise": 0.25}, (inputs, outputs))


@model
def garch(rng, days=1000):
    """Daily returns in their own units, so the constant is near 1e-6."""
    returns, variance = np.zeros(days), 1e-4
    for day in range(days):
        returns[day] = variance**0.5 * rng.normal()
        variance = 4e-6 + 0.12 * returns[day] ** 2 + 0.84 * variance

    def fun(p, returns):
        def day(variance, r):
            return p[1] + p[2] * r**2 + p[3] * variance, (jnp.log(variance) + r**2 / variance) / 2

        return jnp.sum(lax.scan(day, jnp.var(returns), returns - p[0])[1])

    return Model(fun, np.array([0, 1e-5, 0.1, 0.8]), (returns,), (np.array([-1, 1e-12, 0, 0]), np.ones(4)))


@model
def local_trend(rng, steps=200):
    """A state-space model by the Kalman filter. The variance of the trend is often best at 0."""
    series = 1000 + np.cumsum(0.5 + 3 * rng.normal(size=steps)) + 10 * rng.normal(size=steps)

    def fun(logs, series):
        move, variances = jnp.array([[1.0, 1], [0, 1]]), jnp.exp(logs)

        def step(belief, seen):
            mean, spread = move @ belief[0], move @ belief[1] @ move.T + jnp.diag(variances[:2])
            miss, variance = seen - mean[0], spread[0, 0] + variances[2]
            gain = spread[0] / variance
            later = mean + gain * miss, spread - variance * jnp.outer(gain, gain)
            return later, (jnp.log(variance) + miss**2 / variance) / 2

        return jnp.sum(lax.scan(step, (jnp.array([series[0], 0]), 100 * jnp.eye(2)), series)[1])

    return Model(fun, np.zeros(3), (series,))


@model
def hidden_markov(rng, steps=300):
    """Two regimes of counts. Each row of logits has a shift to spare, and the first state's are frozen."""
    states = np.cumsum(rng.uniform(size=steps) < 0.08) % 2

    def fun(p, counts):
        emitted = stats.poisson.logpmf(counts[:, None], jnp.exp(p["rates"])[None])

        def step(logs, emitted):
            return logsumexp(logs[:, None] + log_softmax(p["moves"]), axis=0) + emitted, None

        return -logsumexp(lax.scan(step, log_softmax(lax.stop_gradient(p["first"])), emitted)[0])

    start = {"rates": np.array([0.5, 2.5]), "moves": np.eye(2), "first": np.zeros(2)}
    return Model(fun, start, (1.0 * rng.poisson(np.array([3, 9])[states]),))


def _runge_kutta(rate, start, dt, steps):
    def step(u, _):
        k1 = rate(u)
        k2 = rate(u + dt / 2 * k1)
        k3 = rate(u + dt / 2 * k2)
        return u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + dt * k3)), u

    return lax.scan(step, start, length=steps)[1]


@model
def epidemic(rng):
    """An SIR model fitted to counts of reported cases."""

    def cases(p):
        infection, recovery, first, reported = jnp.exp(p)

        def rate(u):
            return jnp.stack([-infection * u[0] * u[1], (infection * u[0] - recovery) * u[1]])

        return reported * _runge_kutta(rate, jnp.stack([1 - first, first]), 0.5, 160)[::2, 1]

    def fun(p, counts):
        return -jnp.sum(stats.poisson.logpmf(counts, cases(p)))

    truth = np.log([0.4, 0.15, 1e-3, 2000])
    return Model(fun, truth + 0.3 * rng.normal(size=4), (1.0 * rng.poisson(cases(truth)),))


@model
def oral_dose(rng):
    """Two compartments as an ODE. Only the ratio of the share absorbed to the volume is identified."""

    def levels(p):
        def rate(u):
            return jnp.stack([-p[0] * u[0], p[0] * u[0] - p[1] * u[1]])

        return _runge_kutta(rate, jnp.array([500.0, 0]), 0.125, 192)[4::8, 1] * p[2] / p[3]

    truth = np.array([1.2, 0.12, 0.8, 35])
    seen = np.asarray(levels(truth)) + 0.2 * rng.normal(size=24)
    return Model(lambda p, seen: jnp.sum((levels(p) - seen) ** 2), truth * np.exp(0.4 * rng.normal(size=4)), (seen,))


@model
def collinear_dummies(rng, rows=500):
    """A Poisson regression with an intercept and every level of two factors."""
    design = np.column_stack([np.ones(rows), *(np.eye(k)[rng.integers(k, size=rows)] for k in (4, 7))])

    def fun(w, design, counts):
        return jnp.sum(jnp.exp(design @ w) - counts * (design @ w) + gammaln(counts + 1))

    return Model(fun, np.zeros(12), (design, 1.0 * rng.poisson(np.exp(1 + design @ rng.normal(size=12) / 2))))
