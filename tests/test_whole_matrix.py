"""`memory="full"`, and the matrix that the default takes up in a long solve."""

import itertools
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import rosenbrock
from numpy.testing import assert_allclose, assert_array_equal
from test_optax import train

import jaxcg
from jaxcg._arrays import on_jax, on_numpy, using
from jaxcg._core import bfgs, broyden, growing_memory
from jaxcg._core.metric import Move

BACK_ENDS = pytest.mark.parametrize("back_end", [on_numpy, on_jax], ids=["numpy", "jax"])


def self_scaled_broyden(matrix, s, y, g, t):
    """The update of the inverse Hessian after the step s = -t H g, as Urbán, Stefanou and Pons write it."""
    hy = matrix @ y
    b, h = -t * (s @ g) / (s @ y), y @ hy / (s @ y)
    a = b * h - 1
    r = min(1, h * (1 - np.sqrt(abs(a / (1 + a)))))
    theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma = 1 + a * theta
    p, q = abs(sigma) ** (1 / (1 - len(s))), min(1, 1 / b)
    tau = min(q * p, sigma) if theta <= 0 else q * min(p, 1 / theta)
    v = s / (s @ y) - hy / (y @ hy)
    rest = matrix - np.outer(hy, hy) / (y @ hy) + (1 - theta) / sigma * (y @ hy) * np.outer(v, v)
    return rest / tau + np.outer(s, s) / (s @ y), theta


def learnt(metric, basis, s, y, g):
    """The fall in f is left unknown, so that neither y nor the direction is scaled."""
    nan, no = np.float64("nan"), np.bool_(False)
    return metric.apply(basis, Move(0 * s, s, g, y, nan, lambda v: v, no, nan, nan))


def begun(metric, rows, g):
    return learnt(metric, metric.basis_of(rows.copy(), fitted=True), 0 * g, 0 * g, g)


@BACK_ENDS
@pytest.mark.parametrize("keeps_images", [False, True])
def test_the_update_is_its_formula_on_dense_matrices(back_end, keeps_images):
    metric, thetas = broyden.Broyden(keeps_images=keeps_images), []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows, hessian = np.eye(8) + 0.1 * rng.normal(size=(8, 8)), np.diag(rng.uniform(0.2, 3, 8) * (1 + seed % 2 * 3))
        matrix, g = rows.T @ rows, rng.normal(size=8)
        with using(back_end), np.errstate(all="ignore"):
            applied = begun(metric, rows, g)
            for t in rng.uniform(0.3, 1.5, 5):
                s = -t * matrix @ g
                y = hessian @ s
                (matrix, theta), g = self_scaled_broyden(matrix, s, y, g, t), g + y
                applied = learnt(metric, applied.kept, s, y, g)
                assert_allclose(applied.kept.rows.T @ applied.kept.rows, matrix, atol=1e-10)
                assert_allclose(applied.mg, matrix @ g, atol=1e-10)
                thetas.append(theta)
    assert min(thetas) < 0 < np.median(thetas) and max(thetas) == 1  # beyond BFGS, and as far as DFP


@pytest.mark.parametrize("size", [0.5, 4])
def test_the_update_for_the_fewest_unknowns_is_self_scaled_bfgs(size):
    metric, g = bfgs.BFGS(), np.random.default_rng(0).normal(size=5)
    s, y = -g, -size * np.linspace(0.5, 1.5, 5) * g
    with using(on_numpy), np.errstate(all="ignore"):
        rows = learnt(metric, begun(metric, np.eye(5), g).kept, s, y, g + y).kept.rows
    projection, scale = np.eye(5) - np.outer(s, y) / (s @ y), max(s @ s / (s @ y), 1)
    assert_allclose(rows.T @ rows, scale * projection @ projection.T + np.outer(s, s) / (s @ y), atol=1e-12)


@BACK_ENDS
def test_a_step_off_the_direction_still_meets_the_secant_equation(back_end):
    rng, metric = np.random.default_rng(0), broyden.Broyden(keeps_images=True)
    g = rng.normal(size=6)
    s = -g + 0.5 * rng.normal(size=6)
    y = np.arange(1, 7) * s
    with using(back_end), np.errstate(all="ignore"):
        applied = learnt(metric, begun(metric, np.eye(6), g).kept, s, y, g + y)
    matrix = applied.kept.rows.T @ applied.kept.rows
    assert_allclose(matrix @ y, s)
    assert_allclose(applied.mg, matrix @ (g + y))
    assert np.linalg.eigvalsh(matrix)[0] > 0.01


def network(width, count=200):
    """The loss of a tanh network on a smooth function, and its weights."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1, 1, (count, 2))
    targets = np.sin(2 * inputs[:, 0] + inputs[:, 1]) * np.exp(inputs[:, 1])

    def loss(weights):
        hidden = jnp.tanh(jnp.tanh(inputs @ weights[0] + weights[1][None]) @ weights[2])
        return jnp.mean((hidden @ weights[3] - targets) ** 2)

    shapes = (2, width), (width,), (width, width), (width,)
    return loss, tuple(jnp.asarray(rng.normal(size=shape) / np.sqrt(shape[0])) for shape in shapes)


@pytest.mark.parametrize("x64", [True, False])
def test_a_network_trains_to_a_far_lower_loss(x64):
    with jax.enable_x64(x64):
        loss, weights = network(22)
        full, limited = (jaxcg.minimize(loss, weights, memory=m, max_evals=800, jit=False) for m in ("full", 10))
        assert loss(full.x) < loss(limited.x) / 100


@pytest.mark.slow
def test_cg_takes_the_same_steps_and_goes_on_from_a_file(tmp_path):
    (loss, weights), opt = network(22), jaxcg.cg(memory="full")
    state, points = train(opt, loss, weights, 6)
    jaxcg.save_state(tmp_path / "state", state)
    loaded = jaxcg.load_state(tmp_path / "state", opt.init(weights))
    later = train(opt, loss, tuple(leaf[-1] for leaf in points), 6, loaded)[1]
    for ours, theirs in zip(later, jaxcg.minimize(loss, weights, memory="full", gtol=0, maxiter=12).x, strict=True):
        assert_allclose(ours[-1], theirs, atol=1e-9)


@pytest.mark.slow
def test_cg_stays_at_the_answer_long_after_float32_has_run_out(float32):
    scales = np.geomspace(1, 1e4, 60, dtype="float32")
    points = train(jaxcg.cg(memory="full"), lambda x: jnp.sum(scales * jnp.cosh(x - 0.3)), np.zeros(60), 3000)[1]
    assert_allclose(points[500:], 0.3, atol=1e-3)


def quadratic(n, condition):
    scales, centre = np.geomspace(1, condition, n), np.cos(np.arange(n))
    return lambda x: 1 + jnp.sum(scales * (x - centre) ** 2), centre


@pytest.mark.parametrize("x64", [True, False])
def test_the_check_takes_far_fewer_gradients_than_there_are_unknowns(x64):
    fun, centre = quadratic(1000, 10)
    with jax.enable_x64(x64):
        result = jaxcg.minimize(fun, np.zeros(1000), memory="full")
    assert result.success and result.njev < 150
    assert_allclose(result.x, centre, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"beta": "PRP+"}, {"line_search": "strong_wolfe"}], ids=str)
def test_a_whole_matrix_works_within_bounds(options):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(size=(400, 150)), rng.normal(size=400) + 30
    found = jaxcg.minimize(
        lambda x: jnp.sum((a @ x - b) ** 2), np.ones(150), bounds=(0, None), memory="full", **options
    )
    assert found.success and found.njev < 300
    assert_allclose(found.x, scipy.optimize.nnls(a, b)[0], atol=1e-6)


def test_a_matrix_that_starts_far_too_large_is_shrunk_as_a_whole():
    """A factorisation starts beside a saddle, where f has hardly any curvature."""
    rng = np.random.default_rng(0)
    table = 3 * rng.normal(size=(150, 3)) @ rng.normal(size=(3, 150))

    def misfit(x):
        return jnp.sum((x[:150] @ x[150:].T - table) ** 2) + jnp.sum(x**2)

    result = jaxcg.minimize(misfit, 0.1 * rng.normal(size=(300, 3)), memory="full", maxiter=150)
    assert result.fun < 1.05 * np.sum(2 * np.linalg.svdvals(table)[:3] - 1)


@pytest.mark.slow
def test_every_front_end():
    x0 = np.resize([-1.2, 1], 50)
    init, step, result = jaxcg.solver(lambda z: rosenbrock(z.real) + jnp.sum((z.imag - 2) ** 2), memory="full")
    assert_allclose(result(step(init(x0[:4] + 0j), 1000)).x, 1 + 2j, atol=1e-6)
    runs = jaxcg.sweep(rosenbrock, np.stack([0 * x0, 0 * x0 + 2]), betas=[None, "FR"], memory="full")
    assert runs.success.all()
    assert_allclose(runs.x, 1, atol=1e-6)
    early = jaxcg.sweep(rosenbrock, x0[None], betas=[None, "FR"], memory="full", maxiter=5)
    for x, beta in zip(early.x, [None, "FR"], strict=True):
        assert_allclose(x[0], jaxcg.minimize(rosenbrock, x0, beta=beta, memory="full", maxiter=5).x)
    found = scipy.optimize.minimize(
        scipy.optimize.rosen,
        0 * x0,
        jac=scipy.optimize.rosen_der,
        method=jaxcg.scipy_method,
        options={"memory": "full"},
    )
    assert found.success and abs(found.x - 1).max() < 1e-6
    plane = jaxcg.Constraint(jnp.sum, 50, 50)
    assert_allclose(jaxcg.minimize(lambda x: x @ x, x0, constraints=plane, memory="full").x, 1, atol=1e-6)


def test_what_cannot_have_a_matrix_is_refused():
    large = np.zeros(50_000)
    for call in (
        lambda: jaxcg.minimize(jnp.sum, large, memory="full"),
        lambda: jaxcg.sweep(jnp.sum, large[None], memory="full"),
        lambda: jaxcg.solver(jnp.sum, memory="full").init(large),
        lambda: jaxcg.cg(memory="full").init(large),
        lambda: scipy.optimize.minimize(pytest.fail, large, method=jaxcg.scipy_method, options={"memory": "full"}),
    ):
        with pytest.raises(ValueError, match=r"up to 20,000 unknowns.*20\.0 GB"):
            call()
    with pytest.raises(ValueError, match="cannot go with a preconditioner"):
        jaxcg.minimize(jnp.sum, np.ones(2), memory="full", precondition=lambda v: v)
    with pytest.raises(ValueError, match="cannot go with a manifold"):
        jaxcg.minimize(jnp.sum, np.ones(2), memory="full", manifold=jaxcg.manifolds.Sphere())


@pytest.mark.slow
def test_there_is_one_copy_of_the_matrix():
    n = 1500
    fun, x0 = quadratic(n, 1e4)[0], jnp.zeros(n)
    compiled = jax.jit(lambda x: jaxcg.minimize(fun, x, memory="full").x).lower(x0).compile()
    assert 1 <= compiled.memory_analysis().temp_size_in_bytes / (8 * n * n) < 1.2
    tracemalloc.start()
    try:
        jaxcg.minimize(fun, x0, memory="full", maxiter=5, jit=False)
        assert 1 <= tracemalloc.get_traced_memory()[1] / (8 * n * n) < 1.2
    finally:
        tracemalloc.stop()


def test_an_iteration_takes_two_products_with_the_matrix(monkeypatch):
    count = itertools.count()
    for name in "matvec", "vecmat":
        monkeypatch.setitem(jaxcg._arrays._FUNCTIONS[on_numpy], name, lambda a, b: (next(count), a @ b)[1])
    jaxcg.minimize(quadratic(100, 1e4)[0], np.zeros(100), memory="full", gtol=0, maxiter=20, jit=False)
    assert next(count) == 2 * 21


def test_the_default_takes_up_a_matrix_only_once_the_solve_is_long(monkeypatch):
    loss, weights = network(22)
    with_matrix = jaxcg.minimize(loss, weights, maxiter=1400, history=True, jit=False).history.fun
    monkeypatch.setattr(growing_memory, "LEAST_STEPS", 10**6)
    without = jaxcg.minimize(loss, weights, maxiter=1400, history=True, jit=False).history.fun
    assert_array_equal(with_matrix[:500], without[:500])
    assert with_matrix[-1] < without[-1] / 30


@pytest.mark.slow
def test_a_long_default_solve_goes_on_from_a_file_with_or_without_its_matrix(tmp_path):
    loss, weights = network(22)
    init, step, _ = jaxcg.solver(loss)
    early, late = step(init(weights), 10), step(init(weights), 700)
    assert late.descent.kept.basis.fitted
    jaxcg.save_state(tmp_path / "late", late)
    assert step(jaxcg.load_state(tmp_path / "late", early), 5).fun == step(late, 5).fun

    older = pickle.loads(pickle.dumps(early._replace(descent=early.descent._replace(kept=early.descent.kept.pairs))))
    jaxcg.save_state(tmp_path / "older", older)
    for state in older, jaxcg.load_state(tmp_path / "older", late):
        assert_allclose(step(state, 5).fun, step(early, 5).fun, rtol=1e-9)
