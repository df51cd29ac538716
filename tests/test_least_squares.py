import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import path

import jaxcg
from jaxcg._arrays import matrices

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * RNG.normal(size=30)
SPOILT = Y + np.isin(np.arange(30), [3, 11, 20]) * np.array([2.0, -1.5] * 15)
ONES = np.ones(3)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def decay_jacobian(p, y=Y):
    return jnp.stack([jnp.exp(-p[1] * T), -p[0] * T * jnp.exp(-p[1] * T), jnp.ones(30)], axis=1)


def by_scipy(y=Y, **options):
    return scipy.optimize.least_squares(decay, ONES, decay_jacobian, args=(y,), **TIGHT, **options)


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy"])
@pytest.mark.slow
@pytest.mark.grid
def test_each_loss_is_scipys(loss):
    result = jaxcg.least_squares(decay, ONES, (SPOILT,), loss=loss, f_scale=0.1)
    peer = by_scipy(SPOILT, loss=loss, f_scale=0.1)
    assert result.success and result.fun == pytest.approx(peer.cost, rel=1e-11)
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-5)


def test_soft_l1_keeps_its_digits_far_inside_its_scale(float32):
    result = jaxcg.least_squares(lambda x: x - jnp.array([0.1, 0.3]), 0, loss="soft_l1", f_scale=1e4)
    assert result.success and float(result.fun) == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parametrize("rows", [12, 3000])
def test_the_damped_step_solves_the_normal_equations(rows):
    jacobian, r = np.random.default_rng(1).normal(size=(rows, 4)), np.cos(np.arange(rows))
    basis, step = matrices.damped_least_squares(jnp.array(jacobian.T), jnp.array(r), 0.3)
    inverse = np.linalg.inv(jacobian.T @ jacobian + 0.3 * np.eye(4))
    np.testing.assert_allclose(basis.T @ basis, inverse, rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(step, -inverse @ jacobian.T @ r, rtol=1e-9)


def test_the_iterates_do_not_depend_on_the_units():
    units = np.array([2.0**30, 2.0**-25, 2.0**-8])
    _, plain = path(decay, ONES, residuals=True)
    _, scaled = path(lambda p: 2.0**20 * decay(p / units), units, residuals=True)
    np.testing.assert_allclose(np.array(scaled[:5]) / units, plain[:5], rtol=1e-9)


def test_a_badly_conditioned_fit_takes_tens_of_iterations():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 60)))[0] for size in (200, 60))
    matrix, truth = left * np.geomspace(1, 1e-6, 60) @ right, rng.uniform(0.5, 1.5, 60)
    result = jaxcg.least_squares(lambda p: matrix @ (p + p**3 / 10 - truth - truth**3 / 10), np.ones(60))
    assert result.success and result.nit < 40
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)


@pytest.mark.slow
def test_an_unknown_that_shrinks_by_many_orders_brings_no_false_success(float32):
    t = jnp.linspace(50, 125, 16)
    y = 0.005 * jnp.exp(6200 / (t + 345))
    starts = np.outer(np.linspace(1, 1.1, 16), [2, 4e5, 2.5e4])
    runs = jaxcg.sweep(lambda p: p[0] * jnp.exp(p[1] / (t + p[2])) - y, starts, residuals=True)
    assert runs.success.mean() > 0.7  # on the way along the valley the first unknown shrinks to 1e-20
    np.testing.assert_allclose(runs.x[runs.success][:, 0], 0.005, rtol=0.05)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
@pytest.mark.grid
def test_a_start_far_too_large_brings_no_false_success(x64):
    t = np.linspace(100, 2000, 40)
    y = 3e-5 * t**2.4 + 12 + 7 * np.cos(t)
    starts = np.array([[1e-4, power, 30] for power in np.linspace(4, 9 if x64 else 6, 100)])
    least = scipy.optimize.least_squares(lambda p: p[0] * t ** p[1] + p[2] - y, [3e-5, 2.4, 12], x_scale="jac").cost
    with jax.enable_x64(x64):
        runs = jaxcg.sweep(lambda p, t, y: p[0] * t ** p[1] + p[2] - y, starts, (t, y), residuals=True)
    ended = runs.success & (runs.x[..., 1] > 0)  # a few run off to a plateau, where the power is 0 at every t
    assert ended.sum() >= 85
    np.testing.assert_allclose(runs.fun[ended], least, rtol=1e-3)


def test_the_acceleration_follows_a_parabola():
    """The path is then the floor of the valley, so one step reaches its end. A straight one would go to y = 1.4."""
    result = jaxcg.least_squares(lambda p: (p[1] - p[0] ** 2, p[0] - 1.2), [1.0, 1.0], maxiter=1, gtol=0)
    np.testing.assert_allclose(result.x, [1.2, 1.44], rtol=1e-9)


def test_float32_sees_the_end_of_a_narrow_valley_that_bends(float32):
    t = np.linspace(50, 125, 16)
    y = 0.005 * np.exp(6200 / (t + 345)) + 3 * np.cos(t)
    peer = scipy.optimize.least_squares(lambda p: np.exp(p[0] + p[1] / (t + p[2])) - y, [-5.3, 6200, 345], **TIGHT)
    starts = np.outer(np.linspace(0.9, 1.1, 16), [0.02, 4000, 250])
    runs = jaxcg.sweep(lambda p: p[0] * jnp.exp(p[1] / (t + p[2])) - y, starts, residuals=True)
    assert runs.success.sum() >= 10 and np.median(runs.nit) < 80
    np.testing.assert_allclose(runs.x[runs.success][:, 1], peer.x[1], rtol=2e-3)


def test_large_residuals_do_not_slow_it():
    # Gauss-Newton alone gains a factor of only 0.98 in each iteration here (Dennis and Schnabel, section 10.2).
    result = jaxcg.least_squares(lambda x: jnp.array([x + 1, 0.98 * x**2 + x - 1]), 1.0)
    assert result.success and abs(result.x) < 1e-5 and result.nit < 30


def test_bounds_are_scipys():
    bounds = [0, 0, 0.6], [2.2, 5, 5]
    result, peer = jaxcg.least_squares(decay, ONES, bounds=bounds), by_scipy(bounds=bounds)
    assert result.success and (result.x[0], result.x[2]) == (2.2, 0.6)
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-6)


def test_an_infinite_slope_at_a_bound_is_no_obstacle():
    result = jaxcg.least_squares(lambda p: decay(p.at[2].set(jnp.sqrt(p[2]) + 1)), ONES, bounds=(0, None))
    peer = scipy.optimize.least_squares(lambda p: decay([*p, 1]), [1, 1], **TIGHT)
    assert result.success
    np.testing.assert_allclose(result.x, [*peer.x, 0], rtol=1e-5)


def test_pytrees_of_unknowns_and_of_residuals_with_one_fixed():
    def residuals(p):
        r = decay([p["height"], *p["rest"]])
        return {"early": r[:10].reshape(2, 5), "late": (r[10:29], r[29])}, p["height"] * 2

    fixed = {"height": False, "rest": np.array([False, True])}
    result = jaxcg.least_squares(residuals, {"height": 1, "rest": np.array([1, 0.5])}, fixed=fixed, has_aux=True)
    peer = scipy.optimize.least_squares(lambda p: decay([*p, 0.5]), [1, 1], **TIGHT)
    assert result.success and result.aux == 2 * result.x["height"]
    np.testing.assert_allclose([result.x["height"], *result.x["rest"]], [*peer.x, 0.5], rtol=1e-6)


def test_complex_residuals_and_unknowns():
    rng = np.random.default_rng(0)
    matrix, b = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in [(9, 3), 9])
    result = jaxcg.least_squares(lambda z: matrix @ z - b, np.zeros(3, complex))
    assert result.success and result.nit < 8
    np.testing.assert_allclose(result.x, np.linalg.lstsq(matrix, b)[0], rtol=1e-6)


def test_a_loss_acts_on_the_modulus_of_a_complex_residual():
    points = np.array([0, 1, 1j, 9 + 7j])
    result = jaxcg.least_squares(lambda p: p[0] + 1j * p[1] - points, [0, 0], loss="cauchy")
    peer = scipy.optimize.least_squares(lambda p: abs(p[0] + 1j * p[1] - points), [0.3, 0.2], loss="cauchy", **TIGHT)
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-5)


def test_a_rotation_is_procrustes():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(20, 3))
    moved = points @ scipy.linalg.expm(np.cross(np.eye(3), [0.3, -0.9, 0.5])) + 0.01 * rng.normal(size=(20, 3))
    result = jaxcg.least_squares(lambda q: points @ q - moved, np.eye(3), manifold=jaxcg.manifolds.Stiefel())
    assert result.success and result.nit < 15
    np.testing.assert_allclose(result.x, scipy.linalg.orthogonal_procrustes(points, moved)[0], atol=1e-7)


def forward_only(p):
    start = 0, jnp.zeros(30)
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + decay(p) / 2), start)[1]


@jax.custom_vjp
def reverse_only(p):
    return decay(p)


reverse_only.defvjp(lambda p: (decay(p), p), lambda p, r: (r @ decay_jacobian(p),))


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (forward_only, None),
        (reverse_only, None),
        (decay, "forward"),
        (lambda p: jax.lax.stop_gradient(decay(p)), decay_jacobian),
        (lambda p: (decay(p), decay_jacobian(p)), True),
    ],
)
def test_every_kind_of_derivative(fun, jac):
    result, peer = jaxcg.least_squares(fun, ONES, jac=jac, covariance=True), by_scipy()
    assert result.success
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, 2 * peer.cost / 27 * np.linalg.inv(peer.jac.T @ peer.jac), rtol=1e-4)


def test_a_jacobian_in_blocks_with_a_fixed_leaf():
    def residuals(p):
        r = decay([*p["b"], p["a"]], SPOILT)
        return r[:20], r[20:]

    options = {"fixed": {"a": True, "b": False}, "loss": "huber", "f_scale": 0.1}
    result = jaxcg.least_squares(residuals, {"a": 0.5, "b": np.ones(2)}, jac=jax.jacobian(residuals), **options)
    peer = scipy.optimize.least_squares(
        lambda p: np.array(decay([*p, 0.5], SPOILT)), [1, 1], loss="huber", f_scale=0.1, **TIGHT
    )
    np.testing.assert_allclose(result.x["b"], peer.x, rtol=1e-5)


def test_a_wrong_jacobian_brings_no_success():
    assert not jaxcg.least_squares(decay, ONES, jac=lambda p: decay_jacobian(p).at[:, 1].add(0.5)).success


def test_a_named_rule_runs_on_the_sum():
    options = {"beta": "MMSSS2", "gtol": 1e-6, "maxiter": 6}
    _, ours = path(decay, ONES, residuals=True, **options)
    _, summed = path(lambda p: jnp.sum(decay(p) ** 2) / 2, ONES, **options)
    np.testing.assert_allclose(ours, summed, rtol=1e-7)


@pytest.mark.slow
def test_many_unknowns_form_no_jacobian():
    def chain(x):
        return x - 1, 2 * jnp.diff(x) ** 2

    solve = jax.jit(lambda x: jaxcg.least_squares(chain, x))
    x0 = jnp.cos(jnp.arange(20_000.0))
    assert solve.lower(x0).compile().memory_analysis().temp_size_in_bytes < 100 * x0.nbytes
    np.testing.assert_allclose(solve(x0).x, 1, atol=1e-6)


@pytest.mark.parametrize("most", [None, 1, 2, 7])
def test_counts_are_true_and_within_the_budget(most):
    calls = []

    def counted(p):
        jax.debug.callback(lambda: calls.append(1))
        return decay(p)

    result = jax.block_until_ready(jaxcg.least_squares(counted, ONES, max_evals=most))
    jax.effects_barrier()
    assert result.nfev == len(calls) <= (most or np.inf)


@pytest.mark.slow
def test_derivatives_of_a_ridge_fit():
    matrix = np.stack([np.ones(30), T, T**2], axis=1)

    def ours(y, weight):
        return jaxcg.least_squares(lambda p: (matrix @ p - y, weight * p), ONES, covariance=True).x

    def exact(y, weight):
        return jnp.linalg.solve(matrix.T @ matrix + weight**2 * jnp.eye(3), matrix.T @ y)

    for found, wanted in zip(*(jax.jacrev(f, (0, 1))(Y, 0.7) for f in (ours, exact)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_the_derivative_by_f_scale():
    found = jax.jacfwd(lambda c: jaxcg.least_squares(decay, ONES, (SPOILT,), loss="soft_l1", f_scale=c).x)(0.1)
    ahead, behind = (by_scipy(SPOILT, loss="soft_l1", f_scale=0.1 + h).x for h in (1e-3, -1e-3))
    np.testing.assert_allclose(found, (ahead - behind) / 2e-3, rtol=2e-3)


@pytest.mark.parametrize("chunk", [None, 2])
@pytest.mark.slow
@pytest.mark.grid
def test_a_sweep_with_errors_and_a_run_that_fails(chunk):
    data = np.stack([Y, SPOILT, np.where(T > 3.8, np.nan, Y)])
    runs = jaxcg.sweep(decay, np.ones((3, 3)), batched_args=data, residuals=True, covariance=True, chunk=chunk)
    assert runs.success.tolist() == [[True, True, False]] and "2 residuals are not finite" in runs.message
    for k in 0, 1:
        peer = by_scipy(data[k])
        errors = np.sqrt(2 * peer.cost / 27 * np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
        np.testing.assert_allclose([runs.x[0, k], runs.stderr[0, k]], [peer.x, errors], rtol=1e-4)
    assert np.isnan(runs.covariance[0, 2]).all() and np.array_equal(runs.best().stderr, runs.stderr[0, 0])


@pytest.mark.slow
def test_a_solver_saves_and_resumes(tmp_path):
    init, step, result = jaxcg.solver(decay, residuals=True, covariance=True)
    jaxcg.save_state(tmp_path / "state", step(init(ONES), 2))
    resumed = result(step(jaxcg.load_state(tmp_path / "state", init(ONES)), 100))
    whole = jaxcg.least_squares(decay, ONES, covariance=True, callback=lambda _: None, jit=True)
    assert resumed.success and (resumed.nit, resumed.nfev) == (whole.nit, whole.nfev)
    np.testing.assert_array_equal(resumed.stderr, whole.stderr)


def test_missing_data_are_counted():
    result = jaxcg.least_squares(decay, ONES, (np.where(T < 0.3, np.nan, Y),), loss="cauchy")
    assert result.status == jaxcg.Status.NOT_FINITE and result.message.startswith("3 residuals are not finite")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxcg.minimize(jnp.sum, ONES, loss="huber"), "scalar objective.*least_squares"),
        (lambda: jaxcg.minimize(jnp.sum, ONES, f_scale=2), "scalar objective"),
        (lambda: jaxcg.least_squares(jnp.sum, ONES, loss="huber"), "one scalar"),
        (lambda: jaxcg.minimize(decay, ONES), "residuals=True"),
        (lambda: jaxcg.least_squares(decay, ONES, loss="hubert"), "Did you mean huber"),
        (lambda: jaxcg.least_squares(decay, ONES, loss=abs), "loss must be one of"),
        (lambda: jaxcg.least_squares(decay, ONES, loss="huber", f_scale=0), "f_scale"),
        (lambda: jaxcg.least_squares(lambda p: None, ONES), "returned none"),
        (lambda: jaxcg.least_squares(lambda p: (p, "text"), ONES), "returned str"),
        (lambda: jaxcg.least_squares(decay, ONES, jac=lambda p: decay_jacobian(p).T), r"\(30, 3\).*\(3, 30\)"),
        (lambda: jaxcg.least_squares(decay, ONES, jac=lambda p: p), "their Jacobian"),
        (lambda: jaxcg.cg(residuals=True), "'residuals'.*least_squares"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
