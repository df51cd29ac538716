"""Constraints by their Jacobian: trajectories, warm starts, and what Newton's method must not take for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Constraint, Status
from jaxcg._core.interior.barrier import Barrier, Bounds
from jaxcg._core.interior.newton import Expansion, System

INF = np.inf
BOTH = pytest.mark.parametrize("x64", [True, False])
# With max_step the inner solves do all the work, as they do for SciPy's callers and for large problems.
EITHER_WAY = pytest.mark.parametrize("options", [{}, {"max_step": 1e30}], ids=["newton", "inner solves"])


def test_the_step_solves_the_whole_primal_dual_system():
    """Two unknowns, one with a bound; an equality, and an inequality with an upper limit."""
    rng = np.random.default_rng(0)
    g, e, y, rho = rng.normal(size=2), rng.normal(size=2), rng.normal(size=2), np.array([30.0, 70])
    jacobian, hessian, mu = rng.normal(size=(2, 2)), np.array([[2.0, 1], [1, 3]]), 0.1
    bounds = Bounds(np.array([0, -INF, 1, -INF]), np.array([INF, INF, 1, 4]))
    distances, z = np.array([[0.5, 1, 1, 1], [1, 1, 1, 2]]), np.array([[0.3, 0, 0, 0], [0, 0, 0, 0.7]])
    parts = Expansion(0.0, g, e, jacobian.T, hessian), bounds, Barrier(distances, z), y, rho, jnp.zeros(()), np.ones(2)
    step = System.of(*jax.tree.map(jnp.asarray, parts)).step(e, mu)

    def equations(u):
        dx, ds, dy, (below, above) = u[:2], u[2], u[3:5], u[5:]
        stationary = g + hessian @ dx + jacobian.T @ (y + dy) - [0.3 + below, 0]
        feasible = e + jacobian @ dx - [0, ds] - dy / rho
        centred = 0.5 * (0.3 + below) + 0.3 * dx[0] - mu, 2 * (0.7 + above) - 0.7 * ds - mu
        return [*stationary, 0.7 + above - y[1] - dy[1], *feasible, *centred]

    found = np.array([*step.v[:2], step.v[3], *step.y, step.barrier.z[0, 0], step.barrier.z[1, 3]])
    assert_allclose(equations(found), 0, atol=1e-12)


def race(steps):
    """The least time for p' = v, v' = u - v under a speed limit, as a problem and its start."""

    def rates(state, u):
        return jnp.stack([state[1], u - state[1]])

    def defects(p):
        state, u, h = p["state"][:, :-1], p["u"], p["time"] / steps
        first = rates(state, u)
        second = rates(state + h / 2 * first, u)
        third = rates(state + h / 2 * second, u)
        return p["state"][:, 1:] - state - h / 6 * (first + 2 * second + 2 * third + rates(state + h * third, u))

    constraints = [
        Constraint(defects, 0, 0),
        Constraint(lambda p: jnp.append(p["state"][:, 0], p["state"][0, -1] - 1), 0, 0),
        Constraint(lambda p: p["state"][1] + jnp.sin(2 * jnp.pi * p["state"][0]) / 2, upper=1),
    ]
    start = {"state": np.outer([0, 1], np.ones(steps + 1)), "u": np.zeros(steps), "time": 1}
    return {"constraints": constraints, "bounds": ({"u": 0, "time": 0}, {"u": 1})}, start


@BOTH
@pytest.mark.slow
def test_a_least_time_trajectory_and_a_start_at_its_answer(x64):
    with jax.enable_x64(x64):
        limits, start = race(100)
        result = jaxcg.minimize(lambda p: p["time"], start, **limits)
        again = jaxcg.minimize(lambda p: p["time"], result.x, multipliers=result.multipliers, **limits)
    assert result.success and result.njev < 1000 and again.success and (again.nit <= 3 or not x64)
    assert_allclose([result.fun, again.fun], 1.904634, rtol=1e-6 if x64 else 1e-4)


def projection(target, x0=(0.0, 0, 0), **options):
    """Onto the part of the unit ball in which x sums to 1 and is not negative."""
    constraints = [Constraint(lambda x, _: x.sum(), 1, 1), Constraint(lambda x, _: jnp.stack([x @ x, x[0]]), None, 0.6)]
    return jaxcg.minimize(
        lambda x, p: jnp.sum((x - p) ** 2), jnp.array(x0), target, bounds=(0, None), constraints=constraints, **options
    )


def test_few_unknowns_take_few_gradients_and_end_exactly_on_their_bounds():
    result = projection(np.array([2.0, 1, -1]))
    assert result.success and result.njev <= 25 and result.undetermined == 0
    assert result.x[2] == 0 and result.multipliers[1][0] == 0
    assert_allclose([*result.x, result.multipliers[0], result.multipliers[1][1]], [0.6, 0.4, 0, -1.2, -1.6], atol=1e-9)


@pytest.mark.slow
def test_multipliers_may_be_traced():
    cold = projection(np.array([2.0, 1, -1]))
    warm = jax.jit(lambda x, y: projection(np.array([2.0, 1, -1]), x, multipliers=y))(cold.x, cold.multipliers)
    assert warm.success and warm.nit <= 2 < cold.nit
    assert_allclose(warm.x, cold.x, atol=1e-9)


@EITHER_WAY
def test_wrong_multipliers_cost_only_time(options):
    result = projection(np.array([2.0, 1, -1]), multipliers=[50, [7, -30]], **options)
    assert result.success
    assert_allclose(result.x, [0.6, 0.4, 0], atol=1e-6)


def test_scipy_method_takes_multipliers():
    chain = {"type": "eq", "fun": lambda x: np.diff(x) - 0.1 * np.sin(x[:-1]) - 0.1}
    given = {"method": jaxcg.scipy_method, "constraints": chain, "jac": lambda x: 2 * x}
    cold = scipy.optimize.minimize(lambda x: x @ x, np.ones(20), **given)
    warm = scipy.optimize.minimize(lambda x: x @ x, cold.x, options={"multipliers": cold.multipliers}, **given)
    assert cold.success and warm.success and warm.nit < cold.nit / 2
    assert_allclose(warm.fun, cold.fun, rtol=1e-9)


@pytest.mark.parametrize(
    ("multipliers", "words"),
    [
        ([0, [1, 2, 3]], r"constraints\[1\] returns shape \(2,\).*multipliers.*\(3,\)"),
        ([0], "each of 2 constraints"),
        ([np.nan, [0, 0]], r"constraints\[0\] must be finite"),
    ],
)
def test_wrong_multipliers_are_named(multipliers, words):
    with pytest.raises(ValueError, match=words):
        projection(np.ones(3), multipliers=multipliers)


def test_multipliers_need_constraints():
    with pytest.raises(ValueError, match="there are none"):
        jaxcg.minimize(jnp.sum, [1, 1], multipliers=[1])


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_an_inflection_is_no_minimum(start):
    result = jaxcg.minimize(
        lambda x: x[0] ** 3 + x[1] ** 2, [start, 1], bounds=(-1, 1), constraints=Constraint(jnp.sum, -5)
    )
    assert result.success and (result.fun == -1 or result.undetermined)


def test_a_barrier_does_not_pass_for_curvature():
    result = jaxcg.minimize(lambda x: x[0], [3, 0.5], bounds=(0, 9), constraints=Constraint(lambda x: x[0], 1))
    assert result.success and result.undetermined == 1


def test_functions_with_no_second_derivative_go_to_the_inner_solves():
    square = jax.custom_vjp(lambda x: x @ x)
    square.defvjp(lambda x: (x @ x, x), lambda x, g: (jax.pure_callback(lambda x: 2 * x, x, x) * g,))
    result = jaxcg.minimize(square, [3, 0], constraints=Constraint(jnp.sum, 1, 1))
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-6)


def test_so_does_a_primitive_with_none():
    def fun(x):
        return (jax.scipy.special.gammainc(x[0], 2.0) - 0.5) ** 2 + x[1] ** 2

    result = jaxcg.minimize(fun, [2, 2], bounds=(0.1, None), constraints=Constraint(lambda x: x[1], 1))
    assert result.success
    assert_allclose([scipy.special.gammainc(result.x[0], 2), result.x[1]], [0.5, 1], atol=1e-5)


def volume(x):
    return -jnp.prod(x)


@BOTH
@EITHER_WAY
def test_the_largest_box_is_not_the_empty_one(x64, options):
    surface = Constraint(lambda x: 2 * (x[0] * x[1] + x[1] * x[2] + x[0] * x[2]), upper=24)
    with jax.enable_x64(x64):
        result = jaxcg.minimize(volume, [2, 4, 0.1], bounds=(0, None), constraints=surface, **options)
    assert result.success
    assert_allclose(result.x, 2, rtol=1e-3)


@pytest.mark.parametrize(("n", "x64", "options"), [(30, True, {}), (30, True, {"max_step": 1e30}), (10, False, {})])
def test_a_product_within_bounds_is_not_unbounded(n, x64, options):
    with jax.enable_x64(x64):
        ball = Constraint(lambda x: x @ x, upper=1)
        result = jaxcg.minimize(volume, np.full(n, 0.05), bounds=(0, 5), constraints=ball, **options)
    assert result.success
    assert_allclose(result.x, n**-0.5, rtol=1e-3)


@EITHER_WAY
def test_a_barely_infeasible_problem(options):
    limits = {"bounds": (None, 0.333333), "constraints": Constraint(jnp.sum, 1, 1)}
    assert jaxcg.minimize(lambda x: x @ x, np.zeros(3), **limits, **options).status == Status.INFEASIBLE


@EITHER_WAY
def test_a_small_disc_far_from_the_origin(options, float32):
    disc = Constraint(lambda x: (x[0] - 5e5) ** 2 + (x[1] - 5e6) ** 2, upper=1e4)
    result = jaxcg.minimize(jnp.sum, [0, 0], constraints=disc, **options)
    assert not result.success or np.hypot(*(np.array(result.x, float) - [5e5, 5e6])) < 102  # x is rounded to a half


def test_a_constraint_that_takes_no_args_is_told_so():
    with pytest.raises(TypeError, match=r"constraints\[0\].*receive args"):
        jaxcg.minimize(lambda x, a: a * x @ x, [1, 1], (2.0,), constraints=Constraint(jnp.sum, 1, 1))


def test_the_callers_of_slsqp_and_trust_constr():
    states = []

    def solve(**options):
        line = scipy.optimize.LinearConstraint([[1, 1]], 1, 1, keep_feasible=True)
        constraints = (each for each in [line, {"type": "ineq", "fun": lambda x: 9 - x @ x}])
        return scipy.optimize.minimize(
            scipy.optimize.rosen, [0, 0], method=jaxcg.scipy_method, constraints=constraints, **options
        )

    result = solve(tol=1e-10, options={"xtol": 1e-8}, callback=lambda x, state: states.append(state))
    assert result.success and states[-1].nit == result.nit and states[-1].constr_violation < 1e-6
    assert_allclose(result.x, [0.6187956, 0.3812044], atol=1e-6)
    assert solve(callback=lambda x, state: state.nit == 2).nit == 2


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.grid
def test_a_trajectory_that_is_far_larger_than_its_start_of_zeros(x64):
    steps, dt = 30, 0.2

    def defects(p):  # of a soft landing from a height of 20, against gravity and drag
        height, speed, thrust = p[: steps + 1], p[steps + 1 : -steps], p[-steps:]
        pull = thrust - 1.62 - 0.01 * speed[:-1] * abs(speed[:-1])
        ends = jnp.array([height[0] - 20, speed[0] + 2, height[-1], speed[-1]])
        return jnp.concatenate([jnp.diff(height) - dt * speed[:-1], jnp.diff(speed) - dt * pull, ends])

    def effort(p):
        return dt * jnp.sum(p[-steps:] ** 2)

    counts, x0 = [steps + 1, steps + 1, steps], np.zeros(3 * steps + 2)
    bounds = scipy.optimize.Bounds(np.repeat([0, -np.inf, 0], counts), np.repeat([np.inf, np.inf, 4], counts))
    limits = {"type": "eq", "fun": jax.jit(defects), "jac": jax.jit(jax.jacobian(defects))}
    both = jax.jit(jax.value_and_grad(effort))
    peer = scipy.optimize.minimize(both, x0, jac=True, bounds=bounds, constraints=limits, tol=1e-10)
    with jax.enable_x64(x64):
        result = jaxcg.minimize(effort, x0, bounds=bounds, constraints=jaxcg.Constraint(defects, 0, 0), jit=False)
    assert peer.success and result.success and result.njev < 60 and float(result.fun) == pytest.approx(peer.fun, 1e-5)
