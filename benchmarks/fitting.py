"""Least squares: many small fits with their errors, badly conditioned ones, and large sparse ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.stats

import jaxcg
from benchmarks.measure import show, timed, warm_times

FITS, POINTS = 10_000, 30
PEER_EVALUATIONS = 50  # where SciPy needs more it takes minutes, and the time shown is then too kind to it


def errors(out):
    """10,000 fits of a decay with their standard errors, beside optimistix under jit(vmap(...))."""
    rng, times = np.random.default_rng(0), jnp.linspace(0, 4, POINTS)

    def residuals(p, data):
        return p[0] * jnp.exp(-p[1] * times) + p[2] - data

    def squares(p, data):
        return jnp.sum(residuals(p, data) ** 2)

    def peer(solve, fun, solver):
        def one(p, data):
            return solve(fun, solver(1e-8, 1e-8), p, data, throw=False).value, None

        return jax.jit(jax.vmap(one))

    def ours(fun, **options):
        def solve(starts, data):
            runs = jaxcg.sweep(fun, starts, batched_args=data, **options)
            return runs.x[0], None if runs.stderr is None else runs.stderr[0]

        return solve

    fit = ours(residuals, residuals=True, covariance=True)
    solvers = {
        "jaxcg, residuals with errors": fit,
        "the same under jit": jax.jit(fit),
        "jaxcg, residuals": ours(residuals, residuals=True),
        "jaxcg, their sum": ours(squares),
        "optimistix BFGS": peer(optimistix.minimise, squares, optimistix.BFGS),
        "optimistix Levenberg-Marquardt": peer(optimistix.least_squares, residuals, optimistix.LevenbergMarquardt),
    }
    truth = rng.uniform([1, 0.5, -1], [5, 3, 1], (FITS, 3))
    data = jax.vmap(residuals)(truth, 0.05 * rng.normal(size=(FITS, POINTS)))
    calls = [lambda solve=solve: solve(jnp.ones((FITS, 3)), data) for solve in solvers.values()]
    first, found = zip(*map(timed, calls), strict=True)
    warm, values = warm_times(*calls, seconds=0.3), np.array([jax.vmap(squares)(x, data) for x, _ in found])
    right = np.sum(values <= np.nanmin(values, axis=0) * (1 + 1e-6), axis=1)

    rows = [["solver", "right", "95% intervals cover", "warm, ms", "over the first", "first call, s"]]
    for k, (name, (x, stderr)) in enumerate(zip(solvers, found, strict=True)):
        width = scipy.stats.t.ppf(0.975, POINTS - 3)
        cover = "" if stderr is None else f"{np.mean(abs(x - truth) < width * stderr):.1%}"
        rows.append([name, right[k], cover, f"{warm[k] * 1e3:.0f}", f"{warm[k] / warm[0]:.1f}", f"{first[k]:.1f}"])
    show("errors", rows, out)


def _noisy(model, truth, noise, rng):
    data = model(truth)
    data = data + noise * rng.normal(size=data.shape)
    return lambda p: model(p) - data


def _mixing(n, rng):
    """A saturating response, seen through a matrix of condition number 1e6."""
    left, right = (np.linalg.qr(rng.normal(size=(size, n)))[0] for size in (4 * n, n))
    matrix = jnp.asarray(left * np.geomspace(1, 1e-6, n) @ right)
    return _noisy(lambda p: matrix @ (p + jnp.tanh(p)), rng.normal(size=n), 1e-8, rng), np.zeros(n)


def _spectrum(n, rng):
    """Overlapping lines, each with a height, a centre and a width."""
    lines, t = n // 3, jnp.linspace(0, n // 3 + 1, 8 * n)

    def model(p):
        height, centre, width = p.reshape(3, -1, 1)
        return jnp.sum(height * jnp.exp(-(((t - centre) / width) ** 2)), axis=0)

    start = np.array([np.full(lines, 1e3), np.arange(1, lines + 1), np.full(lines, 0.6)])
    truth = start + rng.uniform(-1, 1, (3, lines)) * [[400], [0.1], [0.08]]
    return _noisy(model, truth.ravel(), 0.1, rng), start.ravel()


def _conductivity(n, rng):
    """The logarithm of a rod's conductivity, from temperatures under three loads, with a weak smoothness prior."""
    s = np.linspace(0, 1, n)
    loads = jnp.cumsum(jnp.array([1 + 0 * s, s, np.cos(5 * s)]), axis=1) / n
    misfit = _noisy(lambda p: jnp.cumsum(loads * jnp.exp(-p), axis=1).ravel() / n, np.sin(7 * s), 1e-6, rng)
    return lambda p: jnp.concatenate([misfit(p), 1e-6 * jnp.diff(p)]), np.zeros(n)


def conditioning(out):
    """Badly conditioned fits of 50 to 500 unknowns, beside SciPy's least_squares with a jitted Jacobian."""
    rows = [["fit", "n", "iterations", "warm, ms", "under jit", "SciPy", "SciPy's f over ours", "first call, s"]]
    for make in _mixing, _spectrum, _conductivity:
        rows += [_beside_scipy(make, n) for n in (51, 150, 498)]
    show("conditioning", rows, out)


def _beside_scipy(make, n):
    residuals, x0 = make(n, np.random.default_rng(0))
    fun, jacobian, x0 = jax.jit(residuals), jax.jit(jax.jacfwd(residuals)), jnp.asarray(x0)

    def ours(x0):
        return jaxcg.least_squares(fun, x0)

    def peer(x0):
        found = scipy.optimize.least_squares(
            lambda p: np.asarray(fun(p)), x0, lambda p: np.asarray(jacobian(p)), max_nfev=PEER_EVALUATIONS
        )
        return found.cost, found.success

    calls = [functools.partial(solve, x0) for solve in (ours, jax.jit(ours), peer)]
    (first, result), _, (_, (cost, finished)) = map(timed, calls)
    warm, name = warm_times(*calls), make.__name__.strip("_") + ("" if result.success else " (failed)")
    ratios = f"{warm[1] / warm[0]:.2f}", ("" if finished else "over ") + f"{warm[2] / warm[0]:.1f}"
    return [name, n, result.nit, f"{warm[0] * 1e3:.0f}", *ratios, f"{cost / result.fun:.3g}", f"{first:.1f}"]


def _pose_graph(rng, count=1000):
    """A robot's laps in the plane, with odometry and loop closures."""
    angle = 2 * np.pi * np.arange(count) / 100
    truth = np.stack([10 * np.cos(angle), 10 * np.sin(angle), angle + np.pi / 2], axis=1)
    ends = np.array([(k, k + 1) for k in range(count - 1)] + [(k, k + 100) for k in range(0, count - 100, 3)])

    def relative(poses):
        a, b = poses[ends[:, 0]], poses[ends[:, 1]]
        (dx, dy, turn), cos, sin = (b - a).T, jnp.cos(a[:, 2]), jnp.sin(a[:, 2])
        return jnp.concatenate([cos * dx + sin * dy, cos * dy - sin * dx, 5 * turn, poses[0]])

    return _noisy(relative, truth, 0.02, rng), truth + np.cumsum(rng.normal(0, 0.01, truth.shape), axis=0)


def _bundle_adjustment(rng, cameras=30, points=1200, views=5):
    """Each camera has a rotation, as a Gibbs vector, and a shift. A weak prior holds the frame."""
    truth = {
        "cameras": rng.normal(0, [0.1] * 3 + [1] * 3, (cameras, 6)) + np.eye(6)[5] * 10,
        "points": rng.normal(0, 1.5, (points, 3)),
    }
    seen, by = np.repeat(np.arange(points), views), rng.random((points, cameras)).argsort()[:, :views].ravel()

    def images(p):
        turn, shift, point = p["cameras"][by, :3], p["cameras"][by, 3:], p["points"][seen]
        across = jnp.cross(turn, point)
        moved = point + 2 * (across + jnp.cross(turn, across)) / (1 + jnp.sum(turn**2, axis=1, keepdims=True)) + shift
        return jnp.concatenate([(500 * moved[:, :2] / moved[:, 2:]).ravel(), 10 * p["cameras"].ravel()])

    return _noisy(images, truth, 0.5, rng), jax.tree.map(lambda leaf: leaf + rng.normal(0, 0.02, leaf.shape), truth)


def _chain(rng, n=200_000):
    """The states of a nonlinear recurrence, from noisy readings."""
    readings = jnp.asarray(np.sin(np.arange(n) / 50) + 0.3 * rng.normal(size=n))
    return lambda x: (x - readings, 5 * (x[1:] - x[:-1] + 0.1 * jnp.sin(x[:-1]))), np.zeros(n)


def sparse(out):
    """Large sparse fits, beside minimize on the same sum."""
    rows = [["fit", "n", "iterations", "warm, ms", "minimize on the sum", "its f over ours", "work vectors"]]
    for make in _pose_graph, _bundle_adjustment, _chain:
        residuals, x0 = make(np.random.default_rng(0))
        x0, fun = jax.tree.map(jnp.asarray, x0), jax.jit(residuals)
        total = jax.jit(lambda x, fun=fun: sum(jnp.sum(r**2) for r in jax.tree.leaves(fun(x))) / 2)
        calls = lambda x0=x0, fun=fun: jaxcg.least_squares(fun, x0), lambda x0=x0, f=total: jaxcg.minimize(f, x0)
        (ours, summed), warm = [call() for call in calls], warm_times(*calls)
        n, name = sum(map(np.size, jax.tree.leaves(x0))), make.__name__.strip("_").replace("_", " ")
        memory = jax.jit(calls[0]).lower(x0).compile().memory_analysis().temp_size_in_bytes / (8 * n)
        ratios = f"{warm[1] / warm[0]:.2f}", f"{summed.fun / ours.fun:.6f}", f"{memory:.0f}"
        rows.append([name + ("" if ours.success else " (failed)"), n, ours.nit, f"{warm[0] * 1e3:.0f}", *ratios])
    show("sparse", rows, out)
