"""Real workloads, written as their users would write them, on seeded or bundled data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

WORKLOADS: dict[str, Callable] = {}


class Workload(NamedTuple):
    fun: Callable
    x0: np.ndarray
    bounds: tuple | None = None


def workload(make):
    """Register `make(rng)` under its name. Another seed gives another problem of the same kind."""
    WORKLOADS[make.__name__.replace("_", " ")] = lambda seed=0: make(np.random.default_rng(seed))
    return make


def _features(rng, rows, columns):
    """Standardised, and correlated through a few common factors."""
    table = rng.normal(size=(rows, columns)) + 0.4 * rng.normal(size=(rows, 20)) @ rng.normal(size=(20, columns))
    return (table - table.mean(0)) / table.std(0)


def _logistic(features, labels):
    features, signs = jnp.asarray(features), jnp.asarray(2.0 * labels - 1)

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, -signs * (features @ w[1:] + w[0]))) + 0.5 * w[1:] @ w[1:]

    return Workload(loss, np.zeros(features.shape[1] + 1))


@workload
def logistic_standardised(rng):
    features = _features(rng, 3000, 600)
    return _logistic(features, features @ rng.normal(size=600) / 10 + rng.logistic(size=3000) > 0)


@workload
def logistic_raw(rng):
    return _logistic(*datasets.load_breast_cancer(return_X_y=True))


@workload
def softmax_on_digits(rng):
    images, labels = datasets.load_digits(return_X_y=True)
    images, targets = jnp.asarray(images / 16), jax.nn.one_hot(labels, 10)

    def loss(flat):
        w = flat.reshape(65, 10)
        return -jnp.sum(targets * jax.nn.log_softmax(images @ w[1:] + w[0])) + 0.5 * jnp.sum(w[1:] ** 2)

    return Workload(loss, np.zeros(650))


@workload
def huber_raw(rng):
    standard = _features(rng, 4000, 80)
    features = jnp.asarray((standard + rng.uniform(0, 1, 80)) * 10 ** rng.uniform(-1, 1, 80))
    targets = jnp.asarray(standard @ rng.normal(size=80) + rng.standard_t(2, 4000))
    return Workload(lambda w: jnp.sum(jnp.sqrt(1 + (features @ w[1:] + w[0] - targets) ** 2)), np.zeros(81))


@workload
def ridge_regression(rng):
    features = jnp.asarray(_features(rng, 1500, 800))
    targets = features @ rng.normal(size=800) + rng.normal(size=1500)
    return Workload(lambda w: jnp.sum((features @ w - targets) ** 2) + w @ w, np.zeros(800))


@workload
def deblurring(rng, n=128):
    row, column = np.mgrid[:n, :n] / n
    image = sum(rng.uniform() * (np.hypot(row - a, column - b) < r / 3) for a, b, r in rng.uniform(size=(12, 3)))
    blur = jnp.asarray(np.exp(-80 * (np.fft.fftfreq(n)[:, None] ** 2 + np.fft.rfftfreq(n) ** 2)))

    def blurred(u):
        return jnp.fft.irfft2(blur * jnp.fft.rfft2(u))

    seen = blurred(image) + 0.02 * rng.normal(size=(n, n))

    def energy(flat):
        u = flat.reshape(n, n)
        variation = jnp.sqrt((u - jnp.roll(u, 1, 0)) ** 2 + (u - jnp.roll(u, 1, 1)) ** 2 + 1e-3)
        return 0.5 * jnp.sum((blurred(u) - seen) ** 2) + 0.01 * jnp.sum(variation)

    return Workload(energy, np.ravel(seen))


def _squared_distances(flat):
    """Between all pairs of points, and 1 from each to itself."""
    points = flat.reshape(-1, 3)
    return jnp.sum((points[:, None] - points[None]) ** 2, axis=-1) + jnp.eye(len(points))


@workload
def lennard_jones_cluster(rng):
    def energy(flat):
        inverse = _squared_distances(flat) ** -3
        return 2 * jnp.sum(inverse**2 - inverse)

    lattice = np.array([site for site in np.ndindex(6, 6, 6) if sum(site) % 2 == 0]) * 0.79
    return Workload(energy, np.ravel(lattice + 0.04 * rng.normal(size=lattice.shape)))


@workload
def ions_in_a_trap(rng):
    def energy(flat):
        return 0.5 * jnp.sum(_squared_distances(flat) ** -0.5) + 0.5 * flat @ flat

    return Workload(energy, 2 * rng.normal(size=3 * 80))


def _with_edges(flat, edges):
    return edges.at[1:-1, 1:-1].set(flat.reshape(len(edges) - 2, -1))


@workload
def minimal_surface(rng, n=120):
    row, column = np.mgrid[: n + 2, : n + 2] / (n + 1)
    edges = jnp.asarray(0.3 * np.sin(rng.uniform(4, 6) * row) * np.cos(rng.uniform(4, 6) * column))

    def area(flat):
        u = (n + 1) * _with_edges(flat, edges)
        return jnp.mean(jnp.sqrt(1 + jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2))

    return Workload(area, np.zeros(n * n))


@workload
def ginzburg_landau(rng, n=150):
    field = jnp.asarray(0.05 * rng.normal(size=(n, n)))

    def energy(flat):
        u = flat.reshape(n, n)
        stiffness = (u - jnp.roll(u, 1, 0)) ** 2 + (u - jnp.roll(u, 1, 1)) ** 2
        return jnp.sum(stiffness + 0.02 * (u**2 - 1) ** 2 - field * u)

    return Workload(energy, 0.3 + 0.1 * rng.normal(size=n * n))


@workload
def matrix_completion(rng, rows=300, columns=200, rank=6):
    matrix = rng.normal(size=(rows, rank)) * np.geomspace(3, 0.5, rank) @ rng.normal(size=(rank, columns))
    matrix, seen = jnp.asarray(matrix + 0.1 * rng.normal(size=matrix.shape)), rng.uniform(size=matrix.shape) < 0.25

    def loss(flat):
        factors = flat.reshape(-1, rank)
        return jnp.sum(seen * (factors[:rows] @ factors[rows:].T - matrix) ** 2) + flat @ flat

    return Workload(loss, 0.1 * rng.normal(size=(rows + columns) * rank))


@workload
def tensor_factorisation(rng, n=30, rank=5):
    def product(flat):
        return jnp.einsum("ir,jr,kr->ijk", *flat.reshape(3, n, rank))

    tensor = product(0.5 + rng.normal(size=3 * n * rank)) + 0.1 * rng.normal(size=(n, n, n))
    return Workload(lambda x: jnp.sum((product(x) - tensor) ** 2) + 0.1 * x @ x, 0.3 * rng.normal(size=3 * n * rank))


@workload
def predator_and_prey(rng, dt=0.02):
    def populations(logs):
        a, b, c, d, *start = jnp.exp(logs)

        def rate(u):
            return jnp.stack([u[0] * (a - b * u[1]), u[1] * (d * u[0] - c)])

        def step(u, _):
            k1 = rate(u)
            k2 = rate(u + dt / 2 * k1)
            k3 = rate(u + dt / 2 * k2)
            return u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + dt * k3)), u

        return jax.lax.scan(step, jnp.stack(start), length=500)[1][::10]

    truth = np.log([1.1, 0.4, 0.9, 0.2, 6, 2])
    counts = populations(truth) + 0.2 * rng.normal(size=(50, 2))
    return Workload(lambda logs: jnp.sum((populations(logs) - counts) ** 2), truth + 0.15 * rng.normal(size=6))


@workload
def gaussian_process(rng, n=200):
    inputs = jnp.asarray(rng.uniform(-2, 2, (n, 4)))
    outputs = jnp.sin(inputs * np.array([2, 1.5, 1, 0.7])).sum(1) + 0.1 * rng.normal(size=n)

    def evidence(logs):
        scaled = inputs / jnp.exp(logs[2:])
        kernel = jnp.exp(logs[0] - 0.5 * jnp.sum((scaled[:, None] - scaled[None]) ** 2, axis=-1))
        factor = jnp.linalg.cholesky(kernel + jnp.exp(logs[1]) * jnp.eye(n))
        white = jax.scipy.linalg.solve_triangular(factor, outputs, lower=True)
        return 0.5 * white @ white + jnp.sum(jnp.log(jnp.diag(factor)))

    return Workload(evidence, np.zeros(6))


@workload
def nonnegative_least_squares(rng):
    matrix = jnp.asarray(rng.uniform(size=(1000, 400)))
    targets = matrix @ np.maximum(rng.normal(size=400), 0) + rng.normal(size=1000)
    return Workload(lambda x: jnp.sum((matrix @ x - targets) ** 2), np.ones(400), (0, np.inf))


@workload
def obstacle(rng, n=100):
    row, column = np.mgrid[1 : n + 1, 1 : n + 1] / (n + 1)
    a, b = rng.uniform(0.4, 0.6, 2)
    floor, edges = np.ravel(0.3 - 4 * ((row - a) ** 2 + (column - b) ** 2)), jnp.zeros((n + 2, n + 2))

    def energy(flat):
        u = _with_edges(flat, edges)
        return 0.5 * (jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)) + jnp.mean(flat)

    return Workload(energy, np.maximum(floor, 0), (floor, np.inf))


@workload
def support_vector_dual(rng, n=600):
    points = rng.normal(size=(n, 5))
    signs = np.sign(points[:, 0] * points[:, 1] + 0.3 * rng.normal(size=n))
    kernel = jnp.asarray(np.outer(signs, signs) * np.exp(-0.3 * np.sum((points[:, None] - points) ** 2, axis=-1)))
    return Workload(lambda a: 0.5 * a @ kernel @ a - jnp.sum(a), np.zeros(n), (0, 1))


@workload
def nonnegative_factorisation(rng, rank=8):
    pixels = jnp.asarray(datasets.load_digits().data[:400] / 16)

    def misfit(flat):
        factors = flat.reshape(-1, rank)
        return jnp.sum((factors[:400] @ factors[400:].T - pixels) ** 2) + 0.1 * jnp.sum(flat**2)

    return Workload(misfit, rng.uniform(size=464 * rank) / 2, (0, np.inf))


@workload
def poisson_deconvolution(rng, n=64):
    blur = jnp.asarray(np.exp(-30 * (np.fft.fftfreq(n)[:, None] ** 2 + np.fft.rfftfreq(n) ** 2)))

    def expected(flat):
        return 5 + jnp.fft.irfft2(blur * jnp.fft.rfft2(flat.reshape(n, n)))

    counts = rng.poisson(expected(500.0 * (rng.uniform(size=n * n) < 0.02)))
    return Workload(lambda x: jnp.sum(expected(x) - counts * jnp.log(expected(x))), np.full(n * n, 10.0), (0, np.inf))


@workload
def split_lasso(rng, n=300):
    table = jnp.asarray(_features(rng, 500, n))
    targets = table @ (rng.normal(size=n) * (rng.uniform(size=n) < 0.1)) + rng.normal(size=500)
    return Workload(
        lambda x: jnp.mean((table @ (x[:n] - x[n:]) - targets) ** 2) / 2 + 0.05 * jnp.sum(x),
        np.zeros(2 * n),
        (0, np.inf),
    )


@workload
def limited_torque(rng, steps=200):
    """Bring a pendulum to rest."""
    angle = rng.uniform(2, 2.5)

    def advance(state, torque):
        speed = state[1] + 0.05 * (torque - jnp.sin(state[0]))
        state = jnp.array([state[0] + 0.05 * speed, speed])
        return state, state @ state + 0.1 * torque**2

    def cost(torques):
        return jnp.mean(jax.lax.scan(advance, jnp.array([angle, 0], torques.dtype), torques)[1])

    return Workload(cost, np.zeros(steps), (-0.5, 0.5))
