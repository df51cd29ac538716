"""Constraints, against closed forms and SciPy. Limits and units are data, so that many cases share a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Constraint, Status

INF = np.inf


def ellipse(x, *_):
    return x[0] ** 2 + 3 * x[1] ** 2


BUDGET = Constraint(lambda x, *_: jnp.sum(x), 1, 1)  # under which the ellipse is least at (3/4, 1/4), with slope 3/2


def planar(x0, lower, upper, weights=(1, 3, 0), **options):
    """Limits on x + y, on twice that, and on the squared distance from 0."""
    limited = Constraint(lambda x, _: jnp.stack([x.sum(), 2 * x.sum(), x @ x]), lower, upper)
    weights = np.array(weights, float)
    return jaxcg.minimize(lambda x, w: (w[:2] * x) @ x + w[2] * x[0], x0, weights, constraints=limited, **options)


@pytest.mark.parametrize("x64", [True, False])
class TestInThePlane:
    @pytest.fixture(autouse=True)
    def _precision(self, x64):
        with jax.enable_x64(x64):
            yield

    @pytest.mark.parametrize(
        ("x0", "lower", "upper", "x", "multipliers"),
        [
            ([0, 0], [1, -INF, -INF], [1, INF, INF], [0.75, 0.25], [1.5, 0, 0]),
            ([9, -30], [1, -INF, -INF], [5, INF, 100], [0.75, 0.25], [1.5, 0, 0]),
            ([1, 1], [-INF] * 3, [INF, -2, INF], [-0.75, -0.25], [0, -0.75, 0]),
            ([1, 2], [-1, -INF, -INF], [1, INF, 9], [0, 0], [0, 0, 0]),
            ([1, 2], [0, -INF, -INF], [0, INF, INF], [0, 0], [0, 0, 0]),
            ([3, 0.1], [-INF, -INF, 4], [INF, INF, 4], [2, 0], [0, 0, 1]),
        ],
    )
    def test_the_answer_and_the_multipliers(self, x64, x0, lower, upper, x, multipliers):
        result = planar(x0, lower, upper)
        assert result.success and result.violation <= (1e-14 if x64 else 1e-5)
        assert_allclose(result.x, x, atol=1e-5 if x64 else 3e-3)
        assert_allclose(result.multipliers[0], multipliers, atol=1e-4 if x64 else 1e-2)
        assert_allclose(result.fun, ellipse(result.x), rtol=1e-6, atol=1e-30)
        assert_allclose(result.jac, jax.grad(ellipse)(result.x), rtol=1e-6, atol=1e-30)

    def test_redundant_constraints_share_a_multiplier(self):
        result = planar([5, -7], [1, 2, -INF], [1, 2, INF])
        assert result.success
        assert_allclose([*result.x, result.multipliers[0] @ np.array([1, 2, 0])], [0.75, 0.25, 1.5], atol=3e-3)

    def test_a_start_where_a_constraint_is_flat(self):
        result = planar([0, 0], [-INF, -INF, 1], [INF, INF, 1], weights=(0, 0, 1))
        assert result.success
        assert_allclose(result.x, [-1, 0], atol=3e-3)

    @pytest.mark.parametrize(
        ("lower", "upper", "least"),
        [
            ([1, 4, -INF], [1, 4, INF], 0.8),  # the least squares of s - 1 and 2s - 4 are at s = 1.8
            ([3, -INF, -INF], [INF, INF, 1], 3 - 6 ** (1 / 3)),  # and those of 3 - s and s²/2 - 1 at s³ = 6
            ([-INF] * 3, [INF, INF, -1], 1),
        ],
    )
    def test_an_infeasible_problem_ends_promptly_at_the_least_violation(self, lower, upper, least):
        result = planar([3, 1], lower, upper)
        assert result.status == Status.INFEASIBLE and not result.success and result.nfev < 400
        assert_allclose(result.violation, least, rtol=3e-3)

    def test_an_unbounded_problem(self):
        for x0 in np.random.default_rng(0).normal(size=(10, 2)):
            assert planar(x0, [1, -INF, -INF], [1, INF, INF], weights=(0, 0, 1)).status == Status.UNBOUNDED

    def test_a_stated_noise_is_allowed_for(self):
        def noisy(x):
            return x[0] + 2 * x[1] + 1e-4 * jnp.sin(1e5 * jax.lax.stop_gradient(x[0]))

        result = jaxcg.minimize(noisy, [0.3, 0.1], constraints=Constraint(lambda x: x @ x, upper=1), noise=1e-2)
        assert result.success and result.violation < 1e-6 and result.fun < -(5**0.5) + 1e-2

    @pytest.mark.parametrize(("options", "iterations", "evaluations"), [({}, 3, 10), ({"memory": 5}, 12, 30)])
    def test_the_budgets_cover_the_whole_solve(self, options, iterations, evaluations):
        limits = [1, -INF, -INF], [1, INF, INF]
        for most in range(iterations):
            result = planar([0, 0], *limits, maxiter=most, **options)
            assert result.status == Status.MAX_ITERATIONS and result.nit == most
            assert_allclose(result.violation, abs(result.x.sum() - 1), atol=1e-6)
        for most in range(1, evaluations):
            result = planar([0, 0], *limits, max_evals=most, **options)
            assert result.status == Status.MAX_EVALUATIONS and result.nfev <= most


def reciprocals(x):
    """Problem 64 of Hock and Schittkowski, whose KKT conditions have one solution."""
    return jnp.array([5.0, 20, 10]) @ x + jnp.array([5e4, 72e3, 144e3]) @ (1 / x), jnp.array([4.0, 32, 120]) @ (1 / x)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
@pytest.mark.grid
def test_the_answer_is_the_same_in_any_units(x64):
    def at(y):
        return np.sqrt((np.array([5e4, 72e3, 144e3]) + y * np.array([4, 32, 120])) / np.array([5, 20, 10]))

    y = scipy.optimize.brentq(lambda y: reciprocals(at(y))[1] - 1, 0, 1e5)
    least = float(reciprocals(at(y))[0])
    with jax.enable_x64(x64):
        for *sizes, f_unit, c_unit in 10 ** np.random.default_rng(0).uniform(-4, 4, (20, 5)):
            sizes = np.array(sizes)
            limit = Constraint(lambda x, s=sizes, unit=c_unit: unit * reciprocals(x / s)[1], None, c_unit)
            result = jaxcg.minimize(
                lambda x, s=sizes, unit=f_unit: unit * reciprocals(x / s)[0],
                sizes,
                bounds=(1e-5 * sizes, None),
                constraints=limit,
            )
            assert result.success and result.violation <= c_unit * (1e-14 if x64 else 3e-6)
            assert_allclose(result.fun / f_unit, least, rtol=1e-10 if x64 else 2e-5)
            assert_allclose(result.multipliers[0] * c_unit / f_unit, -y, rtol=1e-4 if x64 else 3e-2)


@pytest.mark.slow
def test_thousands_of_constraints():
    """Each of many points is kept within the unit circle."""
    targets = np.random.default_rng(0).normal(size=(2, 3000))
    result = jaxcg.minimize(
        lambda x: jnp.sum((x - targets) ** 2), 0 * targets, constraints=Constraint(lambda x: jnp.sum(x**2, 0), None, 1)
    )
    lengths = np.maximum(np.linalg.norm(targets, axis=0), 1)
    assert result.success and result.violation < 1e-13
    assert_allclose(result.x, targets / lengths, atol=1e-4)
    assert_allclose(result.multipliers[0], 1 - lengths, atol=1e-3)


def test_a_rule_with_gtol_and_a_callback():
    seen = []
    result = jaxcg.minimize(ellipse, [0, 0], constraints=BUDGET, beta="MMSSS2", gtol=1e-7, callback=seen.append)
    assert result.success and np.linalg.norm(result.jac - result.multipliers[0]) <= 1e-7
    assert [each.nit for each in seen] == list(range(1, result.nit + 1))
    assert_allclose([each.fun for each in seen], [ellipse(each.x) for each in seen])
    stopped = jaxcg.minimize(
        ellipse, [0, 0], constraints=BUDGET, beta="MMSSS2", gtol=1e-7, callback=lambda now: now.nit == 3
    )
    assert stopped.status == Status.STOPPED_BY_CALLBACK and stopped.nit == 3


@pytest.mark.slow
def test_limits_that_are_traced_with_gtol():
    solve = jax.jit(lambda lower, upper: planar([3, 1], lower, upper, gtol=1e-6).status)
    for lower, upper, status in [
        ([1, -INF, -INF], [1, INF, INF], Status.CONVERGED),
        ([3, -INF, -INF], [INF, INF, 1], Status.INFEASIBLE),
        ([2, -INF, -INF], [1, INF, INF], Status.INFEASIBLE),
        ([np.nan, -INF, -INF], [1, INF, INF], Status.NOT_FINITE),
    ]:
        assert solve(np.array(lower), np.array(upper)) == status


def test_the_counts_are_true():
    calls = []

    def jac(x):
        jax.debug.callback(lambda: calls.append(1))
        return jax.grad(ellipse)(x)

    with jax.numpy_dtype_promotion("strict"):
        result = jaxcg.minimize(ellipse, [0, 0], jac=jac, constraints=BUDGET)
    jax.effects_barrier()
    assert result.success and result.njev == len(calls)


def test_residuals_pytrees_fixed_unknowns_and_scipys_forms():
    start, held = {"a": np.array([1.0, 5, 5]), "z": np.array(1j)}, {"a": np.array([True, False, False]), "z": False}
    constraints = [
        {"type": "ineq", "fun": lambda p, least: p["a"].sum() - least, "args": (4,)},
        scipy.optimize.NonlinearConstraint(lambda p: abs(p["z"]) ** 2, -INF, 1),
    ]
    result = jaxcg.least_squares(lambda p, z: (p["a"], p["z"] - z), start, 3 + 4j, fixed=held, constraints=constraints)
    assert result.success and result.jac["a"][0] == 0
    assert_allclose([*result.x["a"], result.x["z"], *result.multipliers], [1, 1.5, 1.5, 0.6 + 0.8j, 1.5, -2], atol=1e-4)


@pytest.mark.slow
def test_a_sweep_of_linear_programs_and_its_best_run():
    matrix = scipy.sparse.csr_array([[1.0, 1], [1, 3]])
    constraints = [scipy.optimize.LinearConstraint(matrix, -INF, [4, 6]), Constraint(lambda x, least: x[0] - least, 0)]
    least = np.array([0, 3.5, 50])
    runs = jaxcg.sweep(
        lambda x, _: -x[0] - 2 * x[1],
        np.zeros((3, 2)),
        batched_args=least,
        bounds=(0, 99),
        constraints=constraints,
        chunk=2,
    )
    assert runs.status.tolist() == [[Status.CONVERGED, Status.CONVERGED, Status.INFEASIBLE]]
    assert_allclose(runs.x[0, :2], [[3, 1], [3.5, 0.5]], atol=1e-9)
    assert_allclose(runs.multipliers[0][0, :2], [[-0.5, -0.5], [-2, 0]], atol=1e-4)
    assert runs.fun[0, 2] < -5 and runs.best().success and runs.best().fun == pytest.approx(-5)


@pytest.mark.slow
def test_derivatives_by_args_closures_and_limits():
    """The nearest point of a ball, stated twice, with an unknown on its bound and a constraint that does not bind."""

    def solved(p, weight, square):
        ball = [Constraint(lambda x, _, k=k: k * weight * x @ x, None, k * square) for k in (1, 2)]
        constraints = [*ball, Constraint(lambda x, _: x.sum(), -5, 9)]
        result = jaxcg.minimize(
            lambda x, p: jnp.sum((x - p) ** 2), jnp.zeros(3), p, bounds=(0, None), constraints=constraints
        )
        return result.x, result.fun, result.multipliers[0] + 2 * result.multipliers[1]

    def exact(p, weight, square):
        length, radius = jnp.linalg.norm(p[:2]), jnp.sqrt(square / weight)
        x = jnp.maximum(p, 0) * radius / length
        return x, jnp.sum((x - p) ** 2), (1 - length / radius) / weight

    at = jnp.array([3.0, 4, -1]), 2.0, 0.5
    for mode in jax.jacfwd, jax.jacrev:
        found, wanted = (jax.jit(mode(each, (0, 1, 2)))(*at) for each in (solved, exact))
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4, atol=1e-6), found, wanted)


@pytest.mark.slow
def test_derivatives_with_many_unknowns_under_vmap(float32):
    weights = np.arange(1.0, 601)

    def first(total):
        budget = Constraint(jnp.sum, total, total)
        return jaxcg.minimize(lambda x: weights @ x**2, jnp.zeros(600), constraints=budget).x[0]

    assert_allclose(jax.vmap(jax.grad(first))(jnp.array([1e-3, 50])), 1 / np.sum(1 / weights), rtol=1e-3)


@pytest.mark.parametrize("with_jacobians", [True, False])
def test_scipy_method_agrees_with_slsqp(with_jacobians):
    calls, seen = [], []

    def fun(x):
        calls.append(1)
        return scipy.optimize.rosen(x)

    disc = {"type": "ineq", "fun": lambda x, r: float(r - x @ x), "args": (1,)}
    disc |= {"jac": lambda x, r: -2 * x} if with_jacobians else {}
    constraints = [disc, scipy.optimize.LinearConstraint([[1, 0, -2]], 0.1, 0.1)]
    given = {
        "constraints": constraints,
        "bounds": [(0.3, 2)] * 3,
        "jac": scipy.optimize.rosen_der if with_jacobians else None,
    }
    peer = scipy.optimize.minimize(scipy.optimize.rosen, [2, 2, 2], method="SLSQP", tol=1e-13, **given)
    result = scipy.optimize.minimize(fun, [2, 2, 2], method=jaxcg.scipy_method, callback=seen.append, **given)
    assert result.success and result.violation < 1e-14 and (result.nfev, result.nit) == (len(calls), len(seen))
    assert_allclose(result.x, peer.x, atol=1e-5)
    assert_allclose(result.jac, -2 * result.x * result.multipliers[0] + result.multipliers[1] * [1, 0, -2], atol=1e-3)

    given["constraints"] = [disc | {"args": (-1,)}, constraints[1]]
    assert scipy.optimize.minimize(fun, [2, 2, 2], method=jaxcg.scipy_method, **given).status == 4


def test_scipy_method_with_values_in_float32():
    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    result = scipy.optimize.minimize(
        lambda x: np.float32(ellipse(x)), [0, 0], method=jaxcg.scipy_method, constraints=budget
    )
    assert result.success
    assert_allclose(result.x, [0.75, 0.25], atol=3e-3)


@pytest.mark.parametrize(
    ("constraints", "options", "error", "words"),
    [
        (Constraint(jnp.sum, 2, 1), {}, ValueError, r"constraints\[0\] leaves no room"),
        (Constraint(jnp.sum, np.nan), {}, ValueError, "NaN"),
        (Constraint(jnp.sum), {}, ValueError, "no limit"),
        ([BUDGET, Constraint(jnp.sin, [0, 0, 0])], {}, ValueError, r"constraints\[1\] returns shape \(2,\).*\(3,\)"),
        (Constraint(lambda x: x > 0, 1), {}, TypeError, "real numbers"),
        (jnp.sum, {}, TypeError, "must be a jaxcg.Constraint"),
        ({"type": "le", "fun": jnp.sum}, {}, ValueError, '"eq" or "ineq"'),
        ({"type": "eq", "fun": lambda x: np.asarray(x).sum()}, {}, TypeError, r"constraints\[0\].*scipy_method"),
        (scipy.optimize.LinearConstraint([[1, 1, 1]], 0, 1), {}, ValueError, "3 columns"),
        (scipy.optimize.LinearConstraint([[1, 1]], 0, 1, keep_feasible=True), {}, ValueError, "keep_feasible"),
        (BUDGET, {"manifold": jaxcg.manifolds.Sphere()}, ValueError, "manifold cannot be combined"),
        (BUDGET, {"covariance": True}, ValueError, "covariance cannot be combined"),
        (BUDGET, {"history": True}, ValueError, "history cannot be combined"),
    ],
)
def test_mistakes_are_named(constraints, options, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(ellipse, [1, 1], constraints=constraints, **options)


def test_front_ends_without_constraints_refuse_them():
    for make in jaxcg.cg, jaxcg.scale_by_cg, lambda **options: jaxcg.solver(ellipse, **options):
        with pytest.raises(TypeError, match="constraints"):
            make(constraints=BUDGET)
