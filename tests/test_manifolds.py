"""Manifolds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SEARCHES, copies_of, linear_cg, path, quadratic, rosenbrock, spd
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._arrays import xp
from jaxcg.manifolds import Grassmann, Manifold, PositiveDefinite, Sphere, Stiefel

A = spd(8, 30)[0]
EIGENVALUES, EIGENVECTORS = np.linalg.eigh(A)
THOMSON = {4: 3.674234614, 6: 9.985281374, 12: 49.165253058}
KINDS = ["float64", "complex128", "float32", "complex64"]


def normal(*shape, kind="float64", seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if "complex" in kind else real).astype(kind)


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def digits(kind):
    return np.finfo(kind).eps


def rayleigh(x, a=A):
    return jnp.vdot(x, a @ x).real


def coulomb(points):
    squares = jnp.sum((points[:, None] - points[None]) ** 2, axis=-1)
    return jnp.sum(jnp.triu((squares + jnp.eye(len(points))) ** -0.5, 1))


def gaussian(covariance, sample):
    return jnp.linalg.slogdet(covariance)[1] + jnp.trace(jnp.linalg.solve(covariance, sample)).real


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("manifold", "shape"), [(Sphere(), (20,)), (Grassmann(), (20, 3))])
@pytest.mark.grid
def test_the_lowest_eigenvalues(manifold, shape, kind):
    a = normal(20, 20, kind=kind, seed=1)
    a = a + adjoint(a)
    result = jaxcg.minimize(rayleigh, 7 * normal(*shape, kind=kind), (a,), manifold=manifold)
    x = np.reshape(result.x, (20, -1))
    assert result.success and result.x.dtype == kind
    assert_allclose(result.fun, np.linalg.eigvalsh(a)[: x.shape[1]].sum(), rtol=100 * digits(kind))
    assert_allclose(adjoint(x) @ x, np.eye(x.shape[1]), atol=10 * digits(kind))
    assert_allclose(np.reshape(result.jac, x.shape), 2 * (a @ x).conj(), atol=1000 * digits(kind))
    assert_allclose(result.grad_norm, 2 * np.linalg.norm(a @ x - x @ adjoint(x) @ a @ x), atol=1000 * digits(kind))


@pytest.mark.parametrize("kind", ["float32", "complex128"])
def test_a_batch_of_procrustes_rotations(kind):
    targets = normal(2, 4, 4, kind=kind) + 2 * np.eye(4, dtype=kind)[None]
    u, _, vh = np.linalg.svd(targets)
    assert "complex" in kind or (np.linalg.det(targets) > 0).all()
    start = np.tile(np.eye(4, dtype=kind), (2, 1, 1))
    result = jaxcg.minimize(lambda q: jnp.sum(abs(q - targets) ** 2), start, manifold=Stiefel())
    assert result.success
    assert_allclose(result.x, u @ vh, atol=30 * digits(kind) ** 0.5)


@pytest.mark.parametrize("kind", ["float32", "complex128"])
@pytest.mark.slow
@pytest.mark.grid
def test_the_sample_covariance_in_mixed_units(kind):
    units = np.array([1e-3, 1, 1e3], kind)
    data = (normal(50, 3, kind=kind) + 1) * units[None]

    def likelihood(p):
        centred = data - p["mean"][None]
        return gaussian(p["covariance"], centred.T @ centred.conj() / 50)

    start = {"mean": np.zeros(3, kind), "covariance": np.eye(3, dtype=kind)}
    result = jaxcg.minimize(likelihood, start, manifold={"mean": None, "covariance": PositiveDefinite()})
    assert result.success
    tolerance = 30 * digits(kind) ** 0.5
    assert_allclose(result.x["mean"] / units, data.mean(0) / units, atol=tolerance)
    assert_allclose((result.x["covariance"] - np.cov(data.T, bias=True)) / np.outer(units, units), 0, atol=tolerance)


def test_the_gradient_of_positive_definite_matrices_is_affine_invariant():
    x = spd(8, 5, seed=1)[0]
    result = jaxcg.minimize(gaussian, x, (A,), manifold=PositiveDefinite(), maxiter=0, gtol=0)
    g = (result.jac + result.jac.T) / 2
    assert_allclose(result.grad_norm, np.trace(g @ x @ g @ x) ** 0.5)


@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.parametrize("chunk", [None, 4])
@pytest.mark.slow
@pytest.mark.grid
def test_the_thomson_problem_in_a_sweep(n, chunk):
    runs = jaxcg.sweep(coulomb, normal(8, n, 3), manifold=Sphere(), chunk=chunk)
    assert runs.success.all()
    assert_allclose(runs.fun, THOMSON[n], atol=1e-8)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.slow
@pytest.mark.grid
def test_every_rule_and_search(search):
    # The second start is nearly the highest eigenvector, so the minimum lies beyond the reach of one retraction.
    starts = np.stack([np.ones(8), EIGENVECTORS[:, -1] + 1e-3])
    runs = jaxcg.sweep(rayleigh, starts, betas=jaxcg.rules.names(), line_search=search, manifold=Sphere(), gtol=1e-6)
    assert runs.success.all()
    assert_allclose(runs.fun, EIGENVALUES[0], atol=1e-10)
    assert_allclose(np.linalg.norm(runs.x, axis=-1), 1, atol=1e-15)


def test_the_iterates_are_those_of_riemannian_cg():
    def tangent(x, v):
        return v - x * (x @ v)

    result, points = path(
        rayleigh, np.full(8, 8**-0.5), beta="RMIL", manifold=Sphere(), gtol=0, maxiter=5, restart=None, history=True
    )
    x = points[0]
    g = tangent(x, 2 * A @ x)
    d = -g
    for step, found in zip(result.history.step[1:], points[1:], strict=True):
        x = (x + step * d) / np.linalg.norm(x + step * d)
        assert_allclose(found, x, atol=1e-12)
        p, d, g = tangent(x, g), tangent(x, d), tangent(x, 2 * A @ x)
        d = g @ (g - p) / (d @ d) * d - g


@pytest.mark.parametrize("options", [{"beta": "MMSSS2"}, {"memory": 3}, {"precondition": lambda v: v / np.diag(A)}])
def test_other_methods_end_on_the_check(options):
    result = jaxcg.minimize(rayleigh, np.ones(8), manifold=Sphere(), **options)
    assert result.success
    assert_allclose(result.fun, EIGENVALUES[0], atol=1e-10)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_minimum_of_zero_with_a_steep_normal(scale, float32):
    target = np.array([0.6, 0, 0.8], "float32")
    result = jaxcg.minimize(lambda x: scale * (1 - x @ target), [1.0, 1.0, 0.0], manifold=Sphere())
    assert result.success
    assert_allclose(result.x, target, atol=2e-3)


def test_max_step_holds_along_the_curve():
    _, points = path(lambda x: x[0], [1.0, 1e-3, 1e-3], manifold=Sphere(), max_step=0.1, gtol=1e-8)
    assert 0.05 < abs(np.diff(points, axis=0)).max() <= 0.1
    assert_allclose(points[-1], [-1, 0, 0], atol=1e-7)


@pytest.mark.slow
def test_a_manifold_of_ones_own_with_a_parameter():
    def lowest(radius):
        ball = Manifold(
            retract=lambda x, v: radius * (x + v) / jnp.linalg.norm(x + v),
            project=lambda x, v: v - x * (x @ v) / (x @ x),
        )
        return jaxcg.minimize(rayleigh, np.ones(8), manifold=ball).fun

    assert_allclose([lowest(1.0), lowest(3.0), jax.grad(lowest)(3.0)], EIGENVALUES[0] * np.array([1, 9, 6]))


def test_an_exponential_map_that_is_nan_at_zero():
    def geodesic(x, v):
        angle = jnp.linalg.norm(v)
        return jnp.cos(angle) * x + jnp.sin(angle) * v / angle

    own = Manifold(geodesic, Sphere().project)
    result = jaxcg.minimize(lambda p: rayleigh(p["a"]), {"a": np.eye(8)[0]}, manifold=own, gtol=1e-6)
    assert result.success
    assert_allclose(result.fun, EIGENVALUES[0])


@pytest.mark.slow
def test_derivatives_of_an_eigenpair():
    change = spd(8, 2, seed=3)[0]

    def by_cg(t):
        result = jaxcg.minimize(rayleigh, np.ones(8), (A + t * change,), manifold=Sphere(), gtol=1e-11)
        return result.fun, result.x**2

    def by_eigh(t):
        values, axes = jnp.linalg.eigh(A + t * change)
        return values[0], axes[:, 0] ** 2

    for derivative in jax.jacrev, lambda f: jax.jacfwd(jax.jacrev(f)):
        assert_allclose(*(np.hstack(jax.jit(derivative(f))(0.0)) for f in (by_cg, by_eigh)), atol=1e-7)


@pytest.mark.slow
def test_derivatives_of_a_subspace_and_a_covariance():
    def solve(t):
        a = A + t * np.diag(np.arange(8.0))
        basis = jaxcg.minimize(rayleigh, normal(8, 2), (a,), manifold=Grassmann(), gtol=1e-10).x
        return basis @ basis.T, jaxcg.minimize(gaussian, np.eye(8), (a,), manifold=PositiveDefinite(), gtol=1e-10).x

    def exact(t):
        a = A + t * np.diag(np.arange(8.0))
        basis = jnp.linalg.eigh(a)[1][:, :2]
        return basis @ basis.T, a

    assert_allclose(jax.jit(jax.jacrev(solve))(0.0), jax.jacfwd(exact)(0.0), atol=1e-7)


@pytest.mark.slow
def test_a_saved_state_resumes(tmp_path):
    init, step, result = jaxcg.solver(rayleigh, manifold=Stiefel())
    state = step(init(normal(8, 2)), 3)
    jaxcg.save_state(tmp_path / "state", state)
    again = jaxcg.load_state(tmp_path / "state", init(normal(8, 2)))
    assert (step(again, 500).x == step(state, 500).x).all() and result(step(again, 500)).success


@pytest.mark.parametrize("learning_rate", [None, 0.01])
@pytest.mark.slow
def test_optax_stays_on_the_manifold(learning_rate, float32):
    opt, x = jaxcg.cg(learning_rate, manifold=Grassmann()), 3 * normal(8, 2, kind="float32")

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(rayleigh)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rayleigh)
        return (optax.apply_updates(x, updates), state), None

    (x, _), _ = jax.lax.scan(step, (x, opt.init(x)), length=2000)
    assert_allclose(x.T @ x, np.eye(2), atol=1e-6)
    assert_allclose(rayleigh(x), EIGENVALUES[:2].sum(), rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_a_learning_rate_moves_a_start_on_first(wrap):
    opt, x = jaxcg.cg(0.1, manifold=PositiveDefinite()), np.diag([1.0, -1.0])
    state, values = opt.init(x), []
    for _ in range(3):
        updates, state = wrap(opt.update)(jax.grad(gaussian)(x, A[:2, :2]), state, x)
        x = optax.apply_updates(x, updates)
        values.append(gaussian(x, A[:2, :2]))
    assert_allclose(values[0], gaussian(np.eye(2), A[:2, :2]))
    assert values[2] < values[1] < values[0] and np.linalg.eigvalsh(x)[0] > 0


def test_small_matrices_are_factored_by_a_loop_only_on_the_cpu(monkeypatch):
    def loops():
        return copies_of("while", jax.make_jaxpr(lambda a: xp.cholesky(a))(A).jaxpr)

    assert loops() == 1
    monkeypatch.setattr("jaxcg._base.devices.platform", lambda: "gpu")
    assert loops() == 0
    assert_allclose(xp.cholesky(A)[1], np.linalg.inv(np.linalg.cholesky(A)), atol=1e-12)


@pytest.mark.slow
def test_a_start_is_moved_on_under_vmap_too():
    starts = np.stack([np.diag([2.0, -3.0]), np.ones((2, 2)), np.zeros((2, 2))])
    solve = jax.vmap(lambda x: jaxcg.minimize(gaussian, x, (A[:2, :2],), manifold=PositiveDefinite()))
    result = jax.jit(solve)(starts)
    assert result.status.tolist() == [0, 0, jaxcg.Status.NOT_FINITE]
    assert_allclose(result.x[:2], [A[:2, :2]] * 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ([[1.0, 0], [0, 0]], {"manifold": Sphere()}, "not zero"),
        (np.ones((3, 2)), {"manifold": Stiefel()}, "independent columns"),
        (np.ones((2, 3)), {"manifold": Grassmann()}, "more columns than rows"),
        (np.ones(3), {"manifold": Stiefel()}, "Sphere"),
        (np.ones((2, 3)), {"manifold": PositiveDefinite()}, "square"),
        (np.zeros(3), {"manifold": Manifold(Sphere().retract, Sphere().project)}, "cannot be moved"),
        (np.ones(3), {"manifold": Manifold(lambda x, v: x[:2], Sphere().project)}, "retract must return"),
        (np.ones(3), {"manifold": Sphere(axis=1)}, "axis"),
        (np.ones(3), {"manifold": Sphere}, r"Sphere\(\)"),
        ({"a": np.ones(3)}, {"manifold": {"b": Sphere()}}, "structure of x0"),
        (np.ones(3), {"manifold": Sphere(), "bounds": (0, 1)}, "bounds cannot go with a manifold"),
        (np.ones(3), {"precondition": abs, "precondition_at": max}, "not both"),
    ],
)
def test_a_wrong_manifold_or_start_names_its_cause(x0, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcg.minimize(lambda x: sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x)), x0, **options)


def test_other_front_ends_refuse_by_name():
    with pytest.raises(ValueError, match=r"starts\[1\]"):
        jaxcg.sweep(jnp.sum, [[1.0, 0], [0, 0]], manifold=Sphere())
    with pytest.raises(ValueError, match="manifold"):
        jaxcg.scipy_method(np.sum, np.ones(2), manifold=Sphere())
    with pytest.raises(TypeError, match="manifold"):
        jaxcg.scale_by_cg(manifold=Sphere())


def test_free_branches_alone_add_nothing():
    def program(**options):
        return jax.make_jaxpr(lambda x: jaxcg.minimize(lambda p: rosenbrock(p[0]), (x,), **options))(np.zeros(2)).jaxpr

    assert copies_of(jax.lax.mul_p, program(manifold=(None,))) == copies_of(jax.lax.mul_p, program())


def test_a_constant_precondition_at_gives_linear_cg():
    a, b = spd(8, 100)
    options = {"beta": "PRP", "line_search": "exact", "gtol": 0, "maxiter": 4, "restart": None}
    _, points = path(quadratic, np.zeros(8), args=(a, b), precondition_at=lambda x, v, a, b: v / jnp.diag(a), **options)
    assert_allclose(points[1:], list(linear_cg(a, b, 4, np.diag(1 / np.diag(a)))), atol=1e-9)


@pytest.mark.parametrize("beta", [None, "HZ+"])
@pytest.mark.slow
@pytest.mark.grid
def test_a_preconditioner_that_follows_x(beta):
    weights = np.geomspace(1, 1e8, 200)

    def entropy(x, weights):
        return jnp.sum(jnp.exp(x) - weights * x)

    def solve(**options):
        return jaxcg.minimize(entropy, np.log(weights) + np.sin(weights), (weights,), beta=beta, gtol=1e-4, **options)

    result = solve(precondition_at=lambda x, v, _: v / jnp.exp(x))
    assert result.success and result.nit < min(30, solve().nit / 2)
    assert_allclose(result.x, np.log(weights), atol=1e-4)
