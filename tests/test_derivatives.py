import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic, rosenbrock, spd
from numpy.testing import assert_allclose

import jaxcg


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
def test_the_cube_root(root):
    found = jax.jit(lambda t: jax.jvp(jax.value_and_grad(root), (t,), (1.0,)))(8.0)
    assert_allclose(found, [[2, 1 / 12], [1 / 12, -1 / 144]], rtol=1e-9)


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


def test_complex_unknowns():
    def solve(t):
        z = jaxcg.minimize(lambda z: abs(z - t * (1 + 2j)) ** 2 + z.imag**2, 0j).x
        return jnp.stack([z.real, z.imag])

    assert_allclose(jax.jacrev(solve)(3.0), [1, 1])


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


def test_a_singular_hessian_gives_nan_for_x_but_not_for_the_value():
    def solve(t):
        return jaxcg.minimize(lambda x: (x[0] + x[1] - t) ** 2 + t**2, np.zeros(2))

    assert np.isnan(jax.jacfwd(lambda t: solve(t).x)(1.0)).all()
    assert float(jax.grad(lambda t: solve(t).fun)(1.0)) == pytest.approx(2)


def test_memory_does_not_grow_with_the_iterations():
    def bytes_needed(maxiter):
        grad = jax.grad(lambda t: jaxcg.minimize(lambda x: quartic(x, t).sum(), np.ones(5000), maxiter=maxiter).x.sum())
        return jax.jit(grad).lower(8.0).compile().memory_analysis().temp_size_in_bytes

    assert bytes_needed(100_000) < 1.1 * bytes_needed(10)
