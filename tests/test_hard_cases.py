"""Kinds of fault that users of other minimisers have met."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import assert_all, assert_solved, every_method
from helpers import bowl, compilations, copies_of, python, rosenbrock
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status


@pytest.mark.slow
def test_overflow_at_a_trial_step(float32):
    def fun(x):
        s = jnp.exp(100 * x) / (1 + jnp.exp(100 * x))
        return -700 * jnp.log(s) - 300 * jnp.log(1 - s)

    assert_solved(every_method(fun, 0.0), np.log(7 / 3) / 100, 1e-7)


@pytest.mark.parametrize("guard", [lambda x, value: value, lambda x, value: jnp.where(x > 0, value, jnp.inf)])
@pytest.mark.slow
@pytest.mark.grid
def test_edge_of_the_domain(guard):
    assert_solved(every_method(lambda x: guard(x, x - 0.01 * jnp.log(x)), 0.5), 0.01, 1e-7)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [(lambda x: jnp.nan * x, 1.0), (jnp.square, np.inf), (jnp.sqrt, 0.0), (lambda x: jnp.exp(-x), np.inf)],
)
@pytest.mark.grid
def test_not_finite_at_the_start(fun, x0):
    result = jaxcg.minimize(fun, x0)
    assert (result.status, result.success, result.nit, result.nfev) == (Status.NOT_FINITE, False, 0, 1)


@pytest.mark.slow
def test_zero_denominator_in_beta():
    assert_solved(every_method(lambda x: jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5), 50.0), 0, 1e-6)


def test_the_best_point_is_kept():
    result = every_method(lambda x: abs(x - 1 / 3), 2.0)
    assert_all(abs(result.x - 1 / 3) < 1e-9)
    assert_all(result.fun == abs(result.x - 1 / 3))
    assert_all(~result.success & (result.nfev < 2000))


def test_a_kink_is_no_success_in_float32(float32):
    assert not jaxcg.minimize(lambda x: abs(x[0] - x[1]) + 0.1 * abs(x[0] + x[1] - 1), [2, -3]).success


@pytest.mark.slow
def test_a_wrong_gradient_fails_the_search_soon():
    result = every_method(jnp.square, 1.0, jac=lambda x: -2 * x)
    assert_all((result.status == Status.LINE_SEARCH_FAILED) & (result.nfev < 200) & (result.x == 1))
    assert "gradient" in Status.LINE_SEARCH_FAILED.message


@pytest.mark.slow
def test_wrong_gradient_in_float32(float32):
    assert_all(~every_method(bowl, np.zeros(2), jac=lambda x: jnp.array([2 * (x[0] - 3), 20 * (x[1] + 2)])).success)


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.slow
@pytest.mark.grid
def test_a_flat_trial_is_not_taken_for_a_minimum(offset):
    result = every_method(lambda x: offset - x * (1 - x) ** 2, 0.0)
    # With the offset a long first step may clear the hump at 1, beyond which there is no bottom.
    assert_all(result.success & (abs(result.x - 1 / 3) < 1e-6) | (offset > 0) & (result.x > 2))


@pytest.mark.parametrize("fun", [lambda x: jnp.sum(x**2), lambda x: 3])
def test_start_at_the_minimum(fun):
    result = jaxcg.minimize(fun, np.zeros(3))
    assert result.success and result.nit == 0 and (result.x == 0).all() and result.nfev <= 10
    assert jaxcg.minimize(fun, np.zeros(3), gtol=1e-6).nfev == 1


@pytest.mark.parametrize(("x64", "offset", "gtol"), [(True, 1e12, 1e-8), (False, 1e8, 1e-4)])
@pytest.mark.slow
@pytest.mark.grid
def test_a_large_offset_in_f_does_no_harm(x64, offset, gtol):
    with jax.enable_x64(x64):
        assert_solved(every_method(lambda x: offset + bowl(x), np.zeros(2), gtol=gtol), [1, -2], gtol)


@pytest.mark.slow
def test_cancellation_inside_the_function():
    result = every_method(lambda x: (1e6 + bowl(x) + (x[0] - 1) ** 4) - 1e6, np.zeros(2), gtol=1e-9)
    assert_solved(result, [1, -2], 1e-9)


@pytest.mark.parametrize(("x64", "c"), [(True, 1e12), (True, 1e-12), (True, 1e200), (False, 1e20), (False, 1e-25)])
@pytest.mark.grid
def test_the_scale_of_f_does_not_matter(x64, c):
    with jax.enable_x64(x64):
        assert_solved(every_method(lambda x: c * bowl(x), np.zeros(2), gtol=0, rtol=1e-6), [1, -2], 1e-4)


def test_tolerance_below_rounding(float32):
    result = every_method(lambda x: 1000 * (x**2 - 2) ** 2, 1.0, gtol=1e-5)
    assert_all((result.status == Status.PRECISION_LIMIT) & (abs(result.x - 2**0.5) < 3e-7) & (result.nfev < 150))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("fun", [lambda x: x, lambda x: -(x**2)])
@pytest.mark.slow
@pytest.mark.grid
def test_a_function_with_no_bottom_ends_as_unbounded(fun, x64):
    with jax.enable_x64(x64):
        result = every_method(fun, 1.0)
    assert_all((result.status == Status.UNBOUNDED) & np.isfinite(result.x) & (result.nfev < 2000))


def test_a_rough_function_does_not_pass_by_luck():
    ulp = np.spacing(1.0)

    def solve(jump):
        def fun(x):
            return 1 + (x - 1) ** 2 + jnp.where(x > 1 + 9 * ulp, jump, 0)

        return jaxcg.minimize(fun, 1 + 20 * ulp, gtol=1e-15, maxiter=1)

    smooth, rough = solve(0.0), solve(1e-5)
    assert smooth.x == rough.x and smooth.success and not rough.success


def test_a_newcomers_first_call(float32):
    result = jaxcg.minimize(rosenbrock, [-1.2, 1])
    assert result.success and result.nit < 100 and result.x.dtype == np.float32
    assert_allclose(result.x, 1, atol=1e-4)


def test_float32_ends_promptly_at_any_scale_and_from_the_solution(float32):
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(300, 8)), rng.choice([-1.0, 1.0], 300)

    def loss(w, scale):
        return scale * jnp.mean(jnp.logaddexp(0, -labels * (features @ w)))

    with jax.enable_x64(True):
        exact = jaxcg.minimize(loss, np.zeros(8), (1.0,), gtol=1e-12).x
    for scale in 1e-9, 1.0, 1e9:
        for x0 in np.zeros(8), np.asarray(exact):
            result = jaxcg.minimize(loss, x0, (scale,))
            assert result.success and result.nfev < 300
            assert_allclose(result.x, exact, atol=2e-6)


def test_an_integer_start_becomes_floating():
    assert_allclose(jaxcg.minimize(lambda x: jnp.sum((x - 0.5) ** 2), [0, 2]).x, [0.5, 0.5])


def test_no_dtype_drift():
    result = jaxcg.minimize(lambda x: jnp.sum((x - np.array([0.1, 2.0])) ** 2), np.zeros(2, np.float32))
    assert result.success and {result.x.dtype, result.fun.dtype, result.jac.dtype} == {np.dtype("float32")}


@pytest.mark.parametrize("options", [{}, {"jac": "forward"}, {"memory": 2}])
def test_complex_unknowns_reach_the_minimum(options):
    def fun(z):
        return abs(z[0] - 1) ** 2 + 5 * abs(z[1] - 1j) ** 2

    assert_allclose(jaxcg.minimize(fun, np.zeros(2, complex), **options).x, [1, 1j], atol=1e-6)
    z = np.array([2j, 3])
    assert_allclose(jaxcg.minimize(fun, z, maxiter=0, **options).jac, jax.grad(fun)(z))


@pytest.mark.parametrize("memory", [0, 3])
def test_a_mixed_pytree_keeps_its_dtypes_under_strict_promotion(memory):
    x0 = {"a": np.zeros(2, np.float32), "b": (np.zeros(()), np.zeros(3, np.complex64))}

    def fun(x):
        return sum(k * jnp.sum(abs(leaf - k) ** 2).astype(float) for k, leaf in enumerate(jax.tree.leaves(x), 1))

    with jax.numpy_dtype_promotion("strict"):
        result = jaxcg.minimize(fun, x0, memory=memory)
    assert result.success and jax.tree.map(lambda leaf: leaf.dtype, result.x) == jax.tree.map(
        lambda leaf: leaf.dtype, x0
    )
    for k, leaf in enumerate(jax.tree.leaves(result.x), 1):
        assert_allclose(leaf, k, atol=1e-5)


@pytest.mark.parametrize("x0", [np.zeros((2, 3)), [[0, 0, 0], [0, 0, 0]], 0.0])
def test_the_shape_comes_back(x0):
    assert jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), x0).x.shape == np.shape(x0)


def test_aux_belongs_to_the_returned_point():
    def fun(x):
        return rosenbrock(x), {"x": x}

    for budget in [{"maxiter": k} for k in (0, 1, 3)] + [{"max_evals": k} for k in range(1, 12)]:
        result = jaxcg.minimize(fun, [-1.2, 1], has_aux=True, **budget)
        assert (result.aux["x"] == result.x).all()
        assert_allclose(result.fun, rosenbrock(result.x))


@pytest.mark.parametrize("jit", [False, True])
def test_new_values_compile_nothing(jit):
    def fun(x, t):
        return (x - t) ** 2

    def solve(t):
        rule, search = jaxcg.rules.get("MMSSS2", mu=t / 10), jaxcg.StrongWolfe(c2=t / 10)
        return jaxcg.minimize(fun, -t, (t,), beta=rule, line_search=search, gtol=t * 1e-9, maxiter=int(10 * t), jit=jit)

    solve(1.0)
    with compilations() as compiled:
        assert [float(solve(t).x) for t in (2.0, 3.0, 4.0, 5.0)] == pytest.approx([2, 3, 4, 5])
    assert not compiled


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.grid
def test_closures_are_not_kept_alive(jit):
    def solve():
        data = np.random.default_rng(0).normal(size=125_000)
        assert jaxcg.minimize(lambda x: jnp.mean((x - data) ** 2), 0.0, jit=jit).success
        return weakref.ref(data)

    references = [solve() for _ in range(4)]
    gc.collect()
    assert [reference() for reference in references] == [None] * 4


@pytest.mark.parametrize("chunk", [1, 8])
@pytest.mark.slow
def test_the_objective_appears_once_with_its_gradient_and_once_without(chunk):
    def fun(x):
        return jnp.sum(x**2 + jax.lax.erf_inv(x))

    swept = jax.make_jaxpr(lambda x: jaxcg.sweep(fun, x, betas=jaxcg.rules.names(), chunk=chunk))(np.zeros((3, 2)))
    single = jax.make_jaxpr(lambda x: jaxcg.minimize(fun, x))(np.zeros(2))
    assert 1 <= copies_of("erf_inv", swept.jaxpr) <= 2 and 1 <= copies_of("erf_inv", single.jaxpr) <= 2


@pytest.mark.slow
def test_one_bad_lane(capfd):
    result = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x))(np.array([[1, 1], [-1.2, 1], [np.nan, 0]]))
    assert result.success.tolist() == [True, True, False]
    assert result.nit[0] == 0 and result.nfev[2] == 1 and 10 < result.nit[1] < 100
    assert capfd.readouterr() == ("", "")


def test_forward_mode_only_objective():
    def fun(x):
        return (jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] / 2), (0, x))[1] - 1) ** 2

    assert float(jaxcg.minimize(fun, 0.0, jac="forward").x) == pytest.approx(8)
    with pytest.raises(ValueError, match='jac="forward"'):
        jaxcg.minimize(fun, 0.0)


@pytest.mark.parametrize("fun", [lambda x: (np.asarray(x)[0] - 2) ** 2, lambda x: (float(x[0]) - 2) ** 2])
def test_an_objective_outside_jax_is_sent_to_scipy(fun):
    with pytest.raises(TypeError, match="scipy_method"):
        jaxcg.minimize(fun, [0.0], jac=lambda x: 2 * (x - 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"beta": "MMSS2"}, "beta.*MMSSS2"),
        ({"beta": 3}, "beta"),
        ({"beta": lambda s: jnp.ones(2)}, "beta.*scalar"),
        ({"line_search": "wolf"}, "line_search"),
        ({"line_search": jaxcg.Exact}, "line_search"),
        ({"restart": 0}, "restart"),
        ({"restart": "often"}, "restart"),
        ({"fun": lambda x: x}, "fun.*scalar"),
        ({"fun": lambda x: x[0] * 1j}, "fun.*real"),
        ({"fun": lambda x: (x[0], x)}, "has_aux"),
        ({"has_aux": True}, "has_aux"),
        ({"jac": "2-point"}, "jac"),
        ({"jac": lambda x: x[:1]}, "jac.*shape"),
        ({"precondition": np.eye(2)}, "precondition"),
        ({"bounds": (1, 0)}, "bounds.*lower <= upper"),
        ({"bounds": (np.nan, 0)}, "bounds"),
        ({"bounds": (np.zeros(3), None)}, "bounds.*shape"),
        ({"bounds": [(0, 1), (0, 1)]}, "bounds.*pair"),
        ({"bounds": (0, 1), "x0": [1j, 0]}, "bounds.*complex"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": np.zeros(0)}, "x0 is empty"),
        ({"x0": "zero"}, "x0"),
        ({"gtol": -1}, "gtol"),
        ({"rtol": np.nan}, "rtol"),
        ({"norm": 1}, "norm"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"max_evals": 0}, "max_evals"),
        ({"memory": -1}, "memory"),
        ({"callback": 1}, "callback"),
        ({"history": True, "maxiter": 10**9}, "history"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcg.minimize(**{"fun": bowl, "x0": [0, 0]} | call)


@pytest.mark.parametrize("kind", [jaxcg.StrongWolfe, jaxcg.WeakWolfe, jaxcg.ApproximateWolfe])
def test_c1_must_be_below_c2(kind):
    with pytest.raises(ValueError, match="c1 < c2"):
        kind(c1=0.3, c2=0.3)


def test_importing_is_light_and_changes_nothing():
    python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import jaxcg; assert dict(jax.config.values) == before;"
        "assert not {'matplotlib', 'scipy.optimize', 'optax', 'typer'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2)",  # refused once a back end has started
    )
