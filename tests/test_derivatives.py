import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations, quadratic, rosenbrock, spd
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.manifolds import PositiveDefinite, Sphere


def quartic(x, t):
    return x**4 / 4 - t * x


SOLVERS = {
    "args": lambda t: jaxcg.minimize(quartic, 1.0, (t,), gtol=1e-12).x,
    "closure": lambda t: jaxcg.minimize(lambda x: quartic(x, t), 1.0, gtol=1e-12).x,
    "jac": lambda t: jaxcg.minimize(quartic, 1.0, (t,), jac=lambda x, t: x**3 - t, gtol=1e-12, memory=2).x,
    "callback": lambda t: jaxcg.minimize(quartic, 1.0, (t,), gtol=1e-12, callback=len).x,
    "in turn": lambda t: jaxcg.sweep(quartic, [1.0, 3.0], (t,), gtol=1e-12, chunk=1).x[0, 1],
    "pool": lambda t: jaxcg.sweep(quartic, [1.0, 3.0], batched_args=jnp.stack([t, t]), gtol=1e-12, chunk=2).x[0, 1],
}


@pytest.mark.parametrize("root", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.grid
def test_the_cube_root(root):
    found = jax.jit(lambda t: jax.jvp(jax.value_and_grad(root), (t,), (1.0,)))(8.0)
    assert_allclose(found, [[2, 1 / 12], [1 / 12, -1 / 144]], rtol=1e-9)


@pytest.mark.slow
def test_under_vmap_without_jit():
    t = np.array([1.0, 8.0, 27.0])
    assert_allclose(jax.vmap(jax.grad(SOLVERS["closure"]))(t), t ** (-2 / 3) / 3)


def test_every_output_of_a_quadratic():
    a, b = spd(6, 100)

    def solve(b):
        def fun(x):
            return quadratic(x, a, b), {"twice": 2 * x + b, "count": 3}

        result = jaxcg.minimize(fun, np.zeros(6), has_aux=True, gtol=1e-11, precondition=lambda v: v / np.diag(a))
        return result.x, result.fun, result.jac, result.aux["twice"]

    inverse = np.linalg.inv(a)
    for found, expected in zip(
        jax.jit(jax.jacrev(solve))(b), [inverse, -inverse @ b, 0, 2 * inverse + np.eye(6)], strict=True
    ):
        assert_allclose(found, expected, atol=1e-9)
    assert_allclose(jax.jit(jax.hessian(lambda b: solve(b)[1]))(b), -inverse, atol=1e-9)


@pytest.mark.slow
def test_a_complex_solution_has_derivatives():
    def solve(t):
        z = jaxcg.minimize(lambda z: abs(z - t * (1 + 2j)) ** 2 + z.imag**2, 0j).x
        return jnp.stack([z.real, z.imag])

    assert_allclose(jax.jacrev(solve)(3.0), [1, 1])


@pytest.mark.slow
def test_bounds_against_finite_differences():
    @jax.jit
    def solve(p):
        return jaxcg.minimize(
            lambda x: rosenbrock(x) + p[0] * x.sum(), np.zeros(3), bounds=(None, [p[1], 2, 2]), gtol=1e-11
        ).x

    p, h = np.array([0.1, 0.6]), 1e-5
    assert solve(p)[0] == 0.6
    differences = np.transpose([(solve(p + e) - solve(p - e)) / (2 * h) for e in h * np.eye(2)])
    assert_allclose(jax.jit(jax.jacrev(solve))(p), differences, atol=1e-6)


def test_an_unconverged_solve_has_nan_derivatives():
    def solve(t, x0):
        return jaxcg.minimize(quartic, x0, (t,), maxiter=1, gtol=1e-12).x

    assert np.isnan(jax.grad(solve, (0, 1))(8.0, 30.0)).all()


@pytest.mark.slow
def test_a_singular_hessian_gives_nan_for_x_but_not_for_the_value():
    def solve(t):
        return jaxcg.minimize(lambda x: (x[0] + x[1] - t) ** 2 + t**2, np.zeros(2))

    assert np.isnan(jax.jacfwd(lambda t: solve(t).x)(1.0)).all()
    assert float(jax.grad(lambda t: solve(t).fun)(1.0)) == pytest.approx(2)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_iterations():
    def bytes_needed(maxiter):
        grad = jax.grad(lambda t: jaxcg.minimize(lambda x: quartic(x, t).sum(), np.ones(5000), maxiter=maxiter).x.sum())
        return jax.jit(grad).lower(8.0).compile().memory_analysis().temp_size_in_bytes

    assert bytes_needed(100_000) < 1.1 * bytes_needed(10)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-4, "beta": "HZ+", "memory": 60}])
@pytest.mark.slow
@pytest.mark.grid
def test_a_ridge_fit_in_the_datas_own_units(options):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 50)) * np.geomspace(1, 1e5, 50)[None]
    data = rng.normal(size=200)

    def solve(t):
        return jaxcg.minimize(lambda w: jnp.sum((design @ w - data) ** 2) + t * w @ w, np.zeros(50), **options).x

    inverse = np.linalg.inv(design.T @ design + np.eye(50))
    assert_allclose(jax.jacrev(solve)(1.0), -inverse @ inverse @ design.T @ data, rtol=1e-3)


def forward_and_reverse(function, weights):
    """The derivative of `function` at 0 by each mode, with the second as weighted sums."""
    value, forward = jax.linearize(function, 0.0)  # so that they share one solve
    return forward(1.0), jax.linear_transpose(forward, 0.0)(jnp.asarray(weights.copy(), value.dtype))[0]


def assert_both_modes(function, expected, **tolerance):
    weights = np.arange(1.0, len(expected) + 1)
    forward, reverse = jax.jit(lambda: forward_and_reverse(function, weights))()
    assert_allclose(np.append(forward, reverse), np.append(expected, weights @ expected), **tolerance)


def random_units(seed, x64, size):
    decades = 6 if x64 else 4
    return 10 ** np.random.default_rng(seed).uniform(-decades, decades, size)


@pytest.mark.parametrize(
    ("n", "bounded", "x64"), [(6, False, False), (6, True, True), (600, False, True), (600, True, False)]
)
@pytest.mark.slow
@pytest.mark.grid
def test_units_do_not_matter(n, bounded, x64):
    (a, b), push = spd(n, 30), np.cos(np.arange(n))
    lower = -0.05 if bounded else -np.inf

    def fun(z, t):
        return quadratic(z, a, b + t * push) + jnp.sum(z**4) / 4

    z = np.asarray(jaxcg.minimize(fun, np.ones(n), (0.0,), bounds=(lower, None), gtol=1e-11).x)
    free, expected = z > lower, np.zeros(n)
    expected[free] = np.linalg.solve((a + np.diag(3 * z**2))[free][:, free], push[free])
    assert free.all() != bounded

    @jax.jit
    def found(factor, units):
        def solve(t):
            bounds = (lower * units, None) if bounded else None
            return jaxcg.minimize(lambda x: factor * fun(x / units, t), units, bounds=bounds).x / units

        return forward_and_reverse(solve, push)

    for seed in range(5):
        factor, *units = random_units(seed, x64, n + 1)
        with jax.enable_x64(x64):
            forward, reverse = jax.device_get(found(factor, np.array(units)))
        assert_allclose(forward, expected, atol=1e-5 if x64 else 5e-3)
        assert_allclose(reverse, expected @ push, rtol=1e-5 if x64 else 5e-3)


@pytest.mark.parametrize(
    ("n", "kind", "x64"), [(4, "real", True), (4, "complex", False), (600, "real", False), (600, "complex", True)]
)
@pytest.mark.slow
@pytest.mark.grid
def test_units_do_not_matter_on_manifolds(n, kind, x64):
    """A unit vector along a target, a covariance in mixed units, and free unknowns that follow the vector."""
    rng = np.random.default_rng(0)
    target, change, root = (
        rng.normal(size=shape) + (1j * rng.normal(size=shape) if kind == "complex" else 0) for shape in (n, n, (3, 9))
    )
    target, change, scatter = target / np.linalg.norm(target), change / n**0.5, root @ root.conj().T / 9

    def flat(vector, covariance, free):
        whole = jnp.hstack([vector, covariance.ravel(), free])
        return jnp.hstack([whole.real, whole.imag])

    def exact(t):
        vector = (target + t * change) / jnp.linalg.norm(target + t * change)
        return flat(vector, scatter + t * np.eye(3), vector[:2].real + t)

    expected = np.asarray(jax.jacfwd(exact)(0.0))

    @jax.jit
    def found(factor, units, sides, target, change, scatter):
        squares = jnp.outer(sides, sides)

        def fun(p, t):
            covariance = p["covariance"] / squares
            value = jnp.trace(jnp.linalg.solve(covariance, scatter + t * np.eye(3))) + jnp.linalg.slogdet(covariance)[1]
            value += jnp.sum((p["free"] / units - p["vector"][:2].real - t) ** 2)
            return factor * (value - jnp.vdot(p["vector"], target + t * change)).real

        def solve(t):
            start = {"vector": target + change, "covariance": jnp.diag(sides**2).astype(scatter.dtype), "free": units}
            shapes = {"vector": Sphere(), "covariance": PositiveDefinite(), "free": None}
            p = jaxcg.minimize(fun, start, (t,), manifold=shapes).x
            return flat(p["vector"], p["covariance"] / squares, p["free"] / units)

        return forward_and_reverse(solve, expected)

    for seed in range(5):
        factor, *units = random_units(seed, x64, 6)
        with jax.enable_x64(x64):
            given = factor, np.array(units[:2]), np.sqrt(units[2:]), target, change, scatter
            forward, reverse = jax.device_get(found(*given))
        assert_allclose(forward, expected, atol=1e-4 if x64 else 2e-2)
        assert_allclose(reverse, expected @ expected, rtol=1e-4 if x64 else 2e-2)


@pytest.mark.parametrize(
    ("fun", "slope"),
    [(lambda x, a: x - a * jnp.log(x), 1), (lambda x, a: x - 2 * a * jnp.sqrt(x), 2)],
    ids=["log", "root"],
)
@pytest.mark.slow
@pytest.mark.grid
def test_a_failed_run_spoils_only_what_uses_it(fun, slope):
    def uses(a):
        runs = jaxcg.sweep(fun, [1.0, 5.0, -1.0], (a,), gtol=1e-9)
        return {"best": runs.best().x, "good": runs.fun[0, :2].mean(), "failed": runs.x[0, 2], "all": runs.x.sum()}

    for found in jax.jit(lambda a: (jax.jacfwd(uses)(a), jax.jacrev(uses)(a)))(1.0):
        assert_allclose([found["best"], found["good"]], [slope, jax.grad(fun, 1)(1.0, 1.0)], atol=1e-6)
        assert np.isnan(found["failed"]) and np.isnan(found["all"])


def test_changes_that_cancel_do_not_hide_a_failure():
    def solve(t):
        return jaxcg.minimize(lambda x: quartic(x, t[0] - t[1]), 30.0, maxiter=1, gtol=0).x

    assert np.isnan(jax.jvp(solve, (np.array([8.0, 0]),), (np.array([1.0, -1]),))[1])


@pytest.mark.parametrize(("power", "edge", "side", "x64"), [(0.5, 0, 1, True), (0.1, 0, 1, False), (0.3, 1, -1, True)])
@pytest.mark.slow
@pytest.mark.grid
def test_an_infinite_slope_on_a_bound(power, edge, side, x64):
    def solve(t):
        def fun(x):
            z = side * (x - edge)
            return (1 + t) * jnp.sum(z**power) + jnp.sum((z - np.array([-1, 3])) ** 2)

        result = jaxcg.minimize(fun, edge + side * np.array([0.0, 3.0]), bounds=(edge, None)[::side])
        return jnp.append(side * (result.x - edge), result.fun)

    z = scipy.optimize.brentq(lambda z: power * z ** (power - 1) + 2 * (z - 3), 2, 3)
    expected = [0, -power * z ** (power - 1) / (2 + power * (power - 1) * z ** (power - 2)), z**power]
    with jax.enable_x64(x64):
        assert_both_modes(solve, expected, rtol=1e-4)


@pytest.mark.slow
def test_an_infinite_slope_that_involves_a_free_unknown():
    def solve(t):
        return jaxcg.minimize(
            lambda x: jnp.sqrt(x[0]) * x[1] + (x[1] - 2 - t) ** 2 + 1, np.array([0, 1]), bounds=(0, None)
        ).x

    assert_both_modes(solve, [0, 1], atol=1e-8)


@pytest.mark.parametrize("n", [2, 600])
@pytest.mark.slow
def test_a_frozen_unknown_stays_and_the_others_move(n):
    def solve(t):
        def fun(p):
            sigma = jax.lax.stop_gradient(p["sigma"])
            return jnp.sum((p["mean"] - (1 + t) * sigma) ** 2) / sigma + jnp.log(sigma)

        p = jaxcg.minimize(fun, {"mean": np.zeros(n), "sigma": 2.0}, gtol=1e-9).x
        return jnp.stack([p["mean"].mean(), p["sigma"]])

    assert_both_modes(solve, [2, 0])


@pytest.mark.slow
def test_a_leaf_whose_slope_does_not_involve_the_parameter():
    def solve(t):
        p = jaxcg.minimize(lambda p: (p[0] - t) ** 2 + (p[0] - p[1]) ** 2 + p[1] ** 2, (0.0, 0.0), gtol=1e-9).x
        return jnp.stack(p)

    assert_both_modes(solve, [2 / 3, 1 / 3])


def test_a_minimum_with_no_curvature_is_not_taken_for_frozen():
    assert np.isnan(jax.grad(lambda t: jaxcg.minimize(quartic, 0.0, (t,), gtol=1e-9).x)(0.0))


@pytest.mark.slow
def test_a_complex_minimiser_at_exactly_zero():
    assert_allclose(
        jax.grad(lambda t: jaxcg.minimize(lambda z: abs(z) ** 2 - t * z.real, 0j, gtol=1e-9).x.real)(0.0), 1 / 2
    )


@pytest.mark.parametrize(("n", "gtol", "x64"), [(0, None, False), (0, 1e-3, True), (600, 1e-3, True)])
@pytest.mark.slow
@pytest.mark.grid
def test_a_curved_valley_of_solutions_has_no_derivative(n, gtol, x64):
    def solve(t, x0):
        return jaxcg.minimize(lambda x: (x[0] * x[1] - t) ** 2 + jnp.sum((x[2:] - t) ** 2), x0, gtol=gtol).x[0]

    starts = np.random.default_rng(0).uniform(0.5, 3, (20, n + 2))
    with jax.enable_x64(x64):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(solve), (None, 0)))(2.0, starts)
    assert np.isfinite(values).all() and np.isnan(slopes).all()


@pytest.mark.slow
def test_a_valley_along_an_axis_has_no_derivative():
    def solve(t, x0):  # with no amplitude, any rate will do
        times = np.linspace(0, 1, 9)

        def fun(x):
            return jnp.sum((x[0] * jnp.exp(-x[1] * times) - t * times) ** 2) + jnp.sum((x[2:] - t) ** 2)

        return jaxcg.minimize(fun, x0, gtol=1e-5).x[1]

    starts = np.random.default_rng(0).uniform(0.5, 1, (20, 6))
    assert np.isnan(jax.jit(jax.vmap(jax.grad(solve), (None, 0)))(0.0, starts)).all()


def test_a_squared_norm_whose_gradient_is_nan_at_the_minimiser():
    def solve(t):
        return jaxcg.minimize(lambda x: jnp.linalg.norm((x - t) * np.array([1, 3])) ** 2, np.zeros(2), gtol=1e-6).x

    assert_both_modes(lambda t: solve(t + 1), [1, 1])


@pytest.mark.slow
def test_a_symmetry_of_a_manifold_leaves_only_the_value_a_derivative():
    a = spd(5, 10)[0]

    def solve(t, x0):
        result = jaxcg.minimize(lambda z: jnp.vdot(z, (a + t * a @ a) @ z).real, x0, manifold=Sphere())
        return result.x[0].real, result.fun

    starts = np.exp(1j * np.random.default_rng(0).normal(size=(20, 5)))
    dx, dfun = jax.jit(jax.vmap(jax.jacfwd(solve), (None, 0)))(0.0, starts)
    assert np.isnan(dx).all()
    assert_allclose(dfun, 1, rtol=1e-5)


def with_slope(slope, curvature=0.0):
    """The identity, with a rule that says otherwise."""

    @jax.custom_jvp
    def derivative(t):
        return slope + 0 * t

    @jax.custom_jvp
    def identity(t):
        return t

    derivative.defjvp(lambda primals, tangents: (derivative(*primals), curvature * tangents[0]))
    identity.defjvp(lambda primals, tangents: (identity(*primals), derivative(*primals) * tangents[0]))
    return identity


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
@pytest.mark.grid
def test_each_custom_rule_on_a_parameter_is_its_own(wrap):
    def solution(rule):
        return wrap(lambda t: jaxcg.minimize(lambda x: (x - rule(t)) ** 2, 0.0, beta="SD", gtol=1e-9).x)

    assert_allclose([jax.grad(solution(with_slope(slope)))(1.0) for slope in (2.0, 3.0)], [2, 3])
    assert_allclose([jax.hessian(solution(with_slope(2.0, bend)))(1.0) for bend in (4.0, 5.0)], [4, 5])


@pytest.mark.slow
def test_a_derivative_through_a_custom_rule_compiles_once():
    def slope(data):
        def solve(t):
            return jaxcg.minimize(lambda x: jnp.sum(jax.nn.softplus(x) - t * data * x), np.zeros(2), gtol=1e-9).x.sum()

        return jax.grad(solve)(1.0)

    slope(np.array([0.1, 0.2]))
    with compilations() as compiled:
        assert_allclose(slope(np.array([0.5, 0.75])), 2 + 4, rtol=1e-5)
    assert not compiled
