"""The method gives the same on NumPy as when compiled: in both precisions, for every method, region and status."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import METHODS, every_method
from helpers import MANY, bowl, rosenbrock, spd
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Constraint, Status
from jaxcg._arrays import on_jax, on_numpy, using, vectors, xp
from jaxcg._arrays.random_signs import signs_like
from jaxcg._core.residuals import ROBUST
from jaxcg._input.options import Choices
from jaxcg._input.plan import Plan
from jaxcg._input.problem import Problem
from jaxcg._input.start import as_start
from jaxcg._runtime.numpy_steps import NumPySteps
from jaxcg._runtime.steps import CompiledSteps
from jaxcg.manifolds import Grassmann, Manifold, PositiveDefinite, Sphere, Stiefel

both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
A, B = spd(5, 10)
T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-T) + 0.02 * np.sin(np.arange(20) ** 2)
FEW_STEPS = 3  # before rounding errors have had time to grow


def smooth(x):
    weights = 1 + jnp.arange(x.size).reshape(x.shape) / x.size
    return 1 + jnp.sum(weights * jnp.cosh(x - 1)) + jnp.mean(x) ** 2


def decay(p):
    return p[0] * jnp.exp(-p[1] * T) - Y


def in_leaves(x):
    return smooth(x["a"]) + abs(x["z"] - 1j - x["a"].mean()) ** 2 + (x["b"] - 2) ** 2


def trace(x):
    return jnp.trace(x.T @ A @ x)


def ordered_trace(x):
    return trace(x * np.array([[1.0, 2]]))


def log_det(x):
    return jnp.trace(A @ x) - jnp.linalg.slogdet(x)[1]


OWN_SPHERE = Manifold(lambda x, v: (x + v) / jnp.linalg.norm(x + v), lambda x, v: v - x * (x @ v))
LEAVES = {"a": np.zeros(2), "b": 0.5, "z": np.array(1 + 0j)}
KINDS = {
    "BFGS": (smooth, np.zeros(3), {"covariance": True, "history": True, "maxiter": 100}),
    "L-BFGS in a box": (smooth, np.zeros(MANY), {"bounds": (0, np.linspace(0.5, 2, MANY))}),
    "Gauss-Newton": (decay, [1, 2], {"residuals": True, "loss": "soft_l1", "f_scale": 0.02, "covariance": True}),
    "a rule": (smooth, np.zeros(MANY), {"beta": "MMSSS2", "max_step": 0.5}),
    "a rule with memory": (smooth, np.zeros(4), {"beta": "TTCG", "memory": 2, "gtol": 1e-3, "norm": np.inf}),
    "a rule of one's own": (smooth, np.zeros(4), {"beta": lambda s: jnp.maximum(s.gy / s.pp, 0), "noise": 1e-9}),
    "a preconditioner": (smooth, np.zeros(5), {"precondition": lambda v: v / np.arange(1, 6)}),
    "one that varies": (smooth, np.zeros(5), {"precondition_at": lambda x, v: v / jnp.cosh(x - 1), "beta": "FR"}),
    "real leaves": (
        in_leaves,
        LEAVES | {"z": 1.0},
        {"covariance": True, "bounds": (0.1, {"a": 9, "b": 1.5, "z": None})},
    ),
    "many in leaves": (in_leaves, {"a": np.zeros((MANY, 2)), "b": 0.5, "z": 1.0}, {"precondition": lambda v: v}),
    "complex leaves": (in_leaves, LEAVES, {}),
    "fixed": (in_leaves, LEAVES, {"fixed": {"a": np.array([False, True]), "b": True, "z": False}}),
    "aux and jac": (lambda x: (smooth(x), {"x": x}), np.zeros((2, 2)), {"has_aux": True, "jac": "forward"}),
    "constraints": (smooth, np.zeros(3), {"constraints": Constraint(lambda x: x @ x, None, 1), "bounds": (0, 0.6)}),
    "many constraints": (smooth, np.zeros(MANY), {"constraints": Constraint(jnp.square, None, 0.25)}),
    "a sphere": (lambda x: x @ A @ x, np.ones(5), {"manifold": Sphere(), "covariance": True}),
    "Stiefel": (ordered_trace, np.eye(5, 2), {"manifold": Stiefel()}),
    "Grassmann": (trace, np.eye(5, 2), {"manifold": Grassmann(), "beta": "HZ+"}),
    "positive definite": (log_det, np.eye(5), {"manifold": PositiveDefinite()}),
    "a manifold of one's own": (lambda x: x @ A @ x, np.ones(5), {"manifold": OWN_SPHERE}),
}


def types(tree):
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


def assert_trees_close(first, second, tolerance, size=1):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=tolerance, atol=tolerance * size), first, second)


def on_both(fun, x0, **options):
    results = [jaxcg.minimize(fun, x0, jit=jit, **options) for jit in (False, True)]
    assert types(results[0]) == types(results[1])
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))
    return jax.device_get(results)


@pytest.mark.parametrize("kind", KINDS)
@both_precisions
@pytest.mark.grid
def test_the_first_steps_and_the_answer(kind, x64):
    fun, x0, options = KINDS[kind]
    with jax.enable_x64(x64):
        if "history" not in options:  # which would be a program of its own
            host, compiled = on_both(fun, x0, **options | {"maxiter": FEW_STEPS})
            assert (host.nit, host.nfev, host.njev) == (compiled.nit, compiled.nfev, compiled.njev) or not x64
            assert_trees_close(host.x, compiled.x, 1e-8 if x64 else 2e-2)
            # In float32 a first step can differ by 1%, which changes each slope by a share of the largest.
            size = 1 if x64 else max(1, *(abs(leaf).max() for leaf in jax.tree.leaves(host.jac)))
            assert_trees_close(host.jac, compiled.jac, 1e-8 if x64 else 2e-2, size)
        host, compiled = on_both(fun, x0, **options)
    assert host.success and compiled.success
    assert_allclose(host.fun, compiled.fun, rtol=1e-9 if x64 else 1e-4)
    for name in "x", "aux", "covariance", "stderr", "multipliers":
        assert_trees_close(getattr(host, name), getattr(compiled, name), 1e-4 if x64 else 2e-2)
    if x64 and "history" in options:
        assert_trees_close(*(np.array(each.history)[:, : FEW_STEPS + 1] for each in (host, compiled)), 1e-9)


@pytest.mark.parametrize("kind", KINDS)
@both_precisions
def test_a_state_on_numpy_always_has_the_types_of_a_compiled_one(kind, x64):
    """NumPy would silently widen a float32 that meets an int32, and a solve may be compiled at any iteration."""
    fun, x0, options = KINDS[kind]

    def kind_of(leaf):
        return f"{leaf.dtype}{leaf.shape}"

    with jax.enable_x64(x64):
        choices = Choices(**options)
        plan = Plan.of(Problem.of(fun, (), choices), as_start(x0, choices.fixed), choices)
        wanted = CompiledSteps(plan).shapes()
        on_host = NumPySteps(plan, None)
        states = [on_host.initial()]
        while states[-1].running:
            states.append(on_host.advance(states[-1], 1))
    assert len(states) > 2
    for state in states:
        state = state if on_host.row is None else on_host.row.state(state, wanted)
        assert jax.tree.map(kind_of, state) == jax.tree.map(kind_of, wanted)


@both_precisions
@pytest.mark.slow
@pytest.mark.grid
def test_every_rule_with_every_search(x64):
    x0, options = np.array([-1.0, 0, 3]), {"gtol": 0, "maxiter": FEW_STEPS}
    with jax.enable_x64(x64):
        compiled = every_method(smooth, x0, **options)
        host = [
            jaxcg.minimize(smooth, x0, jit=False, beta=beta, line_search=search, **options) for beta, search in METHODS
        ]
    assert {each.x.dtype for each in host} == {compiled.x.dtype}
    assert_allclose([each.x for each in host], compiled.x, atol=1e-7 if x64 else 1e-2)
    same = np.array([(each.nfev, each.njev) for each in host]) == np.transpose([compiled.nfev, compiled.njev])
    inexact = np.array([search != "exact" for _, search in METHODS])  # an exact search ends on rounding errors
    assert same[inexact].mean() >= (1 if x64 else 0.95)


ENDINGS = {
    Status.CONVERGED: (bowl, {}),
    Status.MAX_ITERATIONS: (rosenbrock, {"maxiter": 2}),
    Status.MAX_EVALUATIONS: (rosenbrock, {"max_evals": 9}),
    Status.PRECISION_LIMIT: (lambda x: jnp.sum((x**2 - 2) ** 2), {"gtol": 0}),
    Status.LINE_SEARCH_FAILED: (bowl, {"jac": lambda x: -jax.grad(bowl)(x), "gtol": 1e-3}),
    Status.NOT_FINITE: (lambda x: jnp.sum(jnp.log(x)), {"gtol": 1e-3}),
    Status.UNBOUNDED: (jnp.sum, {"gtol": 1e-3}),
    Status.STOPPED_BY_CALLBACK: (rosenbrock, {"callback": lambda now: now.nit == 2, "gtol": 1e-3}),
    Status.SMALL_DECREASE: (rosenbrock, {"ftol": 0.5, "gtol": 0}),
    Status.SMALL_STEP: (rosenbrock, {"xtol": 0.5, "gtol": 0}),
    Status.INFEASIBLE: (bowl, {"constraints": Constraint(lambda x: x @ x, None, -1)}),
}


@pytest.mark.parametrize("status", sorted(set(Status) - {Status.RUNNING}), ids=lambda status: status.name)
@both_precisions
@pytest.mark.grid
def test_every_status(status, x64):
    fun, options = ENDINGS[status]
    with jax.enable_x64(x64):
        host, compiled = on_both(fun, [-1.2, 1], **options)
    assert host.status == compiled.status == status and host.success == compiled.success


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_narrow_leaves_keep_their_types_on_numpy(dtype, float32):
    x0 = {"narrow": jnp.zeros(3, dtype), "wide": jnp.zeros(MANY)}
    for start in x0, x0 | {"wide": jnp.zeros(2)}:
        result = jaxcg.minimize(lambda x: smooth(x["wide"]) + smooth(x["narrow"].astype(float)), start, jit=False)
        assert types(result.x) == types(result.jac) == types(start) and result.fun.dtype == "float32"
        assert_allclose(result.x["narrow"].astype(float), jaxcg.minimize(smooth, np.zeros(3)).x, atol=0.1)


SPECIAL = [-np.inf, -1.5, 0.0, 2.0, np.inf, np.nan]


@pytest.mark.parametrize("name", ["maximum", "minimum", "fmax", "fmin"])
def test_choices_between_scalars_are_numpys(name):
    for a in map(np.float32, SPECIAL):
        for b in [*SPECIAL, *map(np.float32, SPECIAL)]:
            for pair in (a, b), (b, a):
                np.testing.assert_array_equal(getattr(on_numpy, name)(*pair), getattr(np, name)(*pair), strict=True)


def test_a_failed_factorisation_gives_nan_for_that_matrix_alone():
    lower, inverse = on_numpy.cholesky(np.stack([A, -A]))
    assert np.isnan(lower[1]).all()
    assert_allclose(lower[0] @ lower[0].T, A)
    assert_allclose(inverse[0] @ lower[0], np.eye(5), atol=1e-14)
    assert np.isnan(on_numpy.solve(0 * A, A)).all() and np.isnan(on_numpy.eigh(np.nan * A)[0]).all()


def test_random_signs_are_the_same():
    like = {"a": np.zeros((3, 4), "float32"), "b": np.float64(0), "z": np.zeros(2, complex)}
    with using(on_numpy), np.errstate(all="ignore"):
        drawn = signs_like(like, np.int32(-3))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), drawn, signs_like(like, jnp.int32(-3)))


def test_a_thread_has_its_own_back_end():
    with using(on_numpy), ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: xp.backend).result() is on_jax and xp.backend is on_numpy
    assert xp.backend is on_jax


@pytest.mark.parametrize("loss", ROBUST.values(), ids=ROBUST)
def test_the_derivatives_of_a_loss(loss):
    r = jnp.array([0.0, 0.3, 0.9, 1.1, 30])
    assert_allclose(loss.slope(r**2), jax.vmap(jax.grad(loss.rho))(r**2))
    assert loss.is_convex == (jax.vmap(jax.hessian(lambda r: loss.rho(r**2)))(r) > -1e-15).all()


@pytest.mark.parametrize("manifold", [Sphere(), Sphere(None), Stiefel(), PositiveDefinite()], ids=repr)
@pytest.mark.parametrize("length", [0.3, 30])
def test_the_velocity_of_a_retraction_is_its_derivative(manifold, length):
    draws = np.random.default_rng(0).normal(size=(3, 2, 4, 4, 2)) @ np.array([1, 1j])
    with using(on_numpy), np.errstate(all="ignore"):
        x = manifold._start(draws[0])
        v, w = manifold.project(x, length * draws[1]), manifold.project(x, draws[2])
        point, velocity = manifold._curve(x, v, w)
        ahead, behind = (manifold.retract(x, vectors.add_scaled(v, h, w)) for h in (1e-5, -1e-5))
    assert_allclose(point, (ahead + behind) / 2, rtol=1e-6, atol=1e-8)
    assert_allclose(velocity, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-7)
