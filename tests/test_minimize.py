import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations, copies_of, quadratic, rosenbrock, spd
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status

X0 = np.array([-1.2, 1.0, 0.5])


@pytest.mark.parametrize("beta", [None, "MMSSS2"])
@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.grid
def test_counts_are_true(beta, joint, jit):
    calls = {"values": 0, "gradients": 0}

    def counted(kind, function, shape):
        def on_host(x):
            calls[kind] += 1
            return function(np.asarray(x))

        return lambda x: jax.experimental.io_callback(on_host, jax.ShapeDtypeStruct(shape, float), x)

    value, grad = counted("values", scipy.optimize.rosen, ()), counted("gradients", scipy.optimize.rosen_der, (3,))
    fun, jac = ((lambda x: (value(x), grad(x))), True) if joint else (value, grad)
    for max_evals in None, 1, 2, 3, 17:
        calls.update(values=0, gradients=0)
        result = jax.block_until_ready(jaxcg.minimize(fun, X0, jac=jac, beta=beta, max_evals=max_evals, jit=jit))
        assert (result.nfev, result.njev) == (calls["values"], calls["gradients"])
        assert result.status == (Status.MAX_EVALUATIONS if max_evals else Status.CONVERGED)
        assert result.nfev <= (max_evals or np.inf) and result.fun <= rosenbrock(X0)


@pytest.mark.parametrize("norm", [2, np.inf])
@pytest.mark.grid
def test_success_means_the_true_gradient_passes(norm):
    first = np.linalg.norm(scipy.optimize.rosen_der(X0), norm)
    for gtol, rtol in (1e-1, 0.0), (1e-9, 0.0), (0.0, 1e-4):
        final = jaxcg.minimize(rosenbrock, X0, gtol=gtol, rtol=rtol, norm=norm)
        for maxiter in int(final.nit) - 1, int(final.nit):
            result = jaxcg.minimize(rosenbrock, X0, gtol=gtol, rtol=rtol, norm=norm, maxiter=maxiter)
            true = np.linalg.norm(scipy.optimize.rosen_der(np.asarray(result.x)), norm)
            assert result.success == (true <= max(gtol, rtol * first)) == (maxiter == final.nit)
            assert_allclose(result.grad_norm, true, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_history_and_its_plot(tmp_path):
    seen = []
    result = jaxcg.minimize(rosenbrock, X0, history=True, maxiter=500, callback=seen.append)
    history, nit = result.history, int(result.nit)
    assert_allclose(history.fun[: nit + 1], [rosenbrock(X0)] + [rosenbrock(it.x) for it in seen], atol=1e-20)
    assert history.grad_norm[nit] == result.grad_norm and history.nfev[nit] == result.nfev
    assert np.isnan(history.fun[nit + 1 :]).all() and len(history.fun) == 501

    figure = jaxcg.plot_history({"_$x": result}, tmp_path / "history.png")
    assert_allclose(figure.axes[1].lines[0].get_ydata(), history.grad_norm[: nit + 1])
    assert figure.legends[0].get_texts()[0].get_text() == "_$x" and (tmp_path / "history.png").exists()
    with pytest.raises(ValueError, match="history=True"):
        jaxcg.plot_history(jaxcg.minimize(rosenbrock, X0))


def test_the_result_reads_well():
    result = jaxcg.minimize(rosenbrock, X0, maxiter=3)
    assert "Raise maxiter" in result.message and result.message in repr(result) and "nit: 3" in repr(result)
    assert "int32" in repr(jax.eval_shape(lambda: result))


@pytest.mark.slow
def test_scan_and_traced_options():
    def solve(x, options):
        mu, c2, maxiter = options
        rule, search = jaxcg.rules.get("MMSSS2", mu=mu), jaxcg.StrongWolfe(c2=c2)
        result = jaxcg.minimize(rosenbrock, x, beta=rule, line_search=search, maxiter=maxiter)
        return result.x, result.nit

    options = np.array([0.2, 0.9]), np.array([0.1, 0.5]), np.array([3, 5])
    x, nits = jax.lax.scan(solve, X0, options)
    assert nits.tolist() == [3, 5]
    assert_allclose(x, solve(solve(X0, (0.2, 0.1, 3))[0], (0.9, 0.5, 5))[0])


@pytest.mark.slow
def test_static_args_methods_and_callable_pytrees():
    class Model:
        def loss(self, x, kind, weight):
            return weight * (x - {"one": 1, "two": 2}[kind]) ** 2

    model = Model()
    assert [round(float(jaxcg.minimize(model.loss, 0.0, (kind, 3)).x), 6) for kind in ("one", "two")] == [1, 2]
    jaxcg.minimize(jax.tree_util.Partial(quadratic, a=np.eye(2), b=np.ones(2)), np.zeros(2))
    with compilations() as compiled:
        jaxcg.minimize(model.loss, 1.0, ("two", 4))
        result = jaxcg.minimize(jax.tree_util.Partial(quadratic, a=np.eye(2), b=np.full(2, 5.0)), np.zeros(2))
    assert not compiled
    assert_allclose(result.x, 5)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, unused: 0 * x[0] * unused[0],
        lambda x, unused: jnp.sum(jnp.sort(x) ** 2),
        lambda x, unused: jnp.sum(x[np.array([2, 0, 0])] ** 2),
        lambda x, unused: jnp.sum(abs(jnp.fft.fft(x)) ** 2),
        lambda x, unused: jnp.linalg.slogdet(jnp.eye(3) + jnp.outer(x, x))[1],
        lambda x, unused: jnp.mean((np.linspace(-1, 1, 3900).reshape(-1, 3) @ x) ** 2),
        lambda x, unused: jnp.mean((np.linspace(-1, 1, 60_000).reshape(-1, 3) @ x) ** 2),
        lambda x, unused: jax.lax.cond(x[0] > 0, lambda: x[0] ** 4, lambda: 0.0),
    ],
)
@pytest.mark.slow
@pytest.mark.grid
def test_a_plain_call_agrees_with_a_jitted_one_whatever_the_operations(term):
    def fun(x, unused):
        return jnp.sum((x - np.array([3.0, 2.0, 1.0])) ** 2) + term(x, unused) / 100

    plain, jitted = jaxcg.minimize(fun, X0, (X0,), jit=True), jax.jit(lambda x: jaxcg.minimize(fun, x, (X0,)))(X0)
    assert plain.success and plain.nit == jitted.nit
    assert_allclose(plain.x, jitted.x, atol=1e-12)


def test_an_exact_preconditioner_needs_one_iteration():
    a, b = spd(30, 1e6)
    for memory in 0, 3:
        result = jaxcg.minimize(
            quadratic, np.zeros(30), (a, b), precondition=lambda v: np.linalg.inv(a) @ v, memory=memory, gtol=1e-8
        )
        assert result.success and result.nit == 1


def test_an_indefinite_preconditioner_is_reported():
    result = jaxcg.minimize(rosenbrock, X0, precondition=lambda v: -v)
    assert result.status == Status.LINE_SEARCH_FAILED and "preconditioner" in result.message and (result.x == X0).all()


@pytest.mark.slow
def test_a_long_vector_takes_the_steps_of_its_repeated_block():
    problem, options = jaxcg.problems.get("ext_rosenbrock"), {"maxiter": 8, "beta": "PRP+", "restart": None}
    short, long = (jaxcg.minimize(problem.fun, problem.start(n), jit=True, **options) for n in (2, 100_002))
    assert_allclose(long.x.reshape(-1, 2), np.tile(short.x, (50_001, 1)), rtol=1e-6)


@pytest.mark.slow
def test_a_large_solve_needs_few_vectors():
    x0 = jax.ShapeDtypeStruct((4_000_000,), float)
    fun = jaxcg.problems.get("ext_rosenbrock").fun
    for memory, limit in (0, 5), (4, 19):
        compiled = jax.jit(lambda x, memory=memory: jaxcg.minimize(fun, x, memory=memory)).lower(x0).compile()
        assert compiled.memory_analysis().temp_size_in_bytes <= limit * 8 * x0.size + 10**6


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_it_lowers_for_accelerators_without_host_callbacks(platform, float32):
    def both(starts):
        return jaxcg.minimize(rosenbrock, starts[0]).x, jaxcg.sweep(rosenbrock, starts, betas=["FR", "AO"]).x

    exported = jax.export.export(jax.jit(both), platforms=[platform])(np.zeros((8, 2), "float32"))
    assert "custom_call" not in exported.mlir_module() and "xla_cpu" not in exported.mlir_module()


def test_feedback_that_is_not_asked_for_is_not_compiled():
    def callbacks(**options):
        return copies_of("pure_callback", jax.make_jaxpr(lambda x: jaxcg.minimize(rosenbrock, x, **options))(X0).jaxpr)

    assert (callbacks(), callbacks(callback=print)) == (0, 1)
