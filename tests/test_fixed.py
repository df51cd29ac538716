"""Unknowns that keep their start, because `fixed` names them or because a module holds them as state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic, rosenbrock, spd
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg.manifolds import Sphere


def least_with_held(a, b, x0, held):
    x = np.array(x0, float)
    x[~held] = np.linalg.solve(a[~held][:, ~held], b[~held] - a[~held][:, held] @ x[held])
    return x


@pytest.mark.parametrize("n", [5, 120])
@pytest.mark.parametrize("options", [{}, {"beta": "MMSSS2"}, {"memory": 3, "gtol": 1e-8}, {"bounds": (-50, 50)}])
def test_fixed_entries_keep_their_start_and_the_rest_are_solved(n, options):
    (a, b), x0, held = spd(n, 100), np.linspace(1, 2, n), np.arange(n) % 3 == 1
    result = jaxcg.minimize(quadratic, x0, (a, b), fixed=held, **options)
    assert result.success
    assert_array_equal(result.x[held], x0[held])
    assert_allclose(result.x, least_with_held(a, b, x0, held), atol=1e-5)


def test_a_preconditioner_moves_no_fixed_entry(float32):
    (a, b), held = spd(6, 100), np.arange(6) < 2
    result = jaxcg.minimize(quadratic, np.ones(6), (a, b), fixed=held, precondition=lambda v: np.linalg.inv(a) @ v)
    assert result.success and (result.x[:2] == 1).all()
    assert_allclose(result.x, least_with_held(a, b, np.ones(6), held), atol=1e-2)


def polynomial(p):
    return jnp.sum((p["w"]["a"][p["index"]] - p["degree"]) ** 2) + (p["w"]["b"] - p["degree"]) ** 2


START = {"w": {"a": np.zeros(3), "b": 0.0}, "degree": np.int8(3), "index": np.array([0, 2])}
FIXED = {"w": False, "degree": True, "index": True}


def assert_solved(result):
    assert result.success.all() and result.x["degree"].dtype == "int8" and result.x["index"].dtype.kind == "i"
    assert_allclose(np.ravel(result.x["w"]["a"])[:3], [3, 0, 3], atol=1e-5)


@pytest.mark.slow
def test_a_fixed_leaf_keeps_its_dtype_and_a_prefix_covers_a_branch():
    seen = []
    assert_solved(jaxcg.minimize(polynomial, START, fixed=FIXED))
    assert_solved(jax.jit(lambda x0: jaxcg.minimize(polynomial, x0, fixed=FIXED))(START))
    assert_solved(jaxcg.minimize(polynomial, START, fixed=FIXED, callback=lambda it: seen.append(it.x["degree"])))
    assert seen and all(degree == 3 for degree in seen)


def test_a_fixed_leaf_does_not_count_among_the_unknowns():
    alone = jaxcg.minimize(rosenbrock, [-1.2, 1])
    beside = jaxcg.minimize(lambda p: rosenbrock(p[0]), (np.array([-1.2, 1]), np.ones(10**5)), fixed=(False, True))
    assert (beside.nit, beside.nfev) == (alone.nit, alone.nfev)


def test_bounds_and_manifolds_apply_to_the_rest():
    def fun(p):
        return (p["a"] - p["c"]) ** 2 + p["c"] * p["v"][0]

    start, fixed = {"a": 0.0, "c": 5.0, "v": np.array([0.0, 1])}, {"a": False, "c": True, "v": False}
    boxed = jaxcg.minimize(fun, start, fixed=fixed, bounds=(-1, {"a": 2, "c": 9, "v": np.ones(2)}))
    curved = jaxcg.minimize(fun, start, fixed=fixed, manifold={"a": None, "c": None, "v": Sphere()})
    assert boxed.success and curved.success and boxed.x["c"] == curved.x["c"] == 5
    assert_allclose([boxed.fun, curved.fun], [4, -5])


def test_bounds_move_no_fixed_entry():
    result = jaxcg.minimize(lambda x: jnp.sum((x - 3) ** 2), [5.0, 0], fixed=[True, False], bounds=(0, 1))
    assert result.success
    assert_array_equal(result.x, [5, 1])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
@pytest.mark.grid
def test_derivatives_reach_the_fixed_entries_of_the_start(derivative):
    (a, b), held = spd(4, 10), np.array([True, False, True, False])
    expected = np.transpose([least_with_held(a, 0 * b, axis, held) for axis in np.eye(4)])
    by_entry = derivative(lambda x0: jaxcg.minimize(quadratic, x0, (a, b), fixed=held).x)(np.ones(4))
    assert_allclose(by_entry, expected, atol=1e-8)
    slopes = derivative(lambda x0: jaxcg.minimize(quadratic, x0, (a, b), fixed=held).fun)(np.ones(4))
    assert_allclose(slopes, a @ least_with_held(a, b, np.ones(4), held) - b, atol=1e-6)

    def root(c):
        return jaxcg.minimize(lambda p: (p[0] - p[1] ** 2) ** 2, (0.0, c), fixed=(False, True)).x[0]

    assert_allclose(derivative(root)(3.0), 6)


@pytest.mark.slow
def test_a_mask_may_be_traced():
    a, b = spd(3, 10)
    masks = np.eye(3, dtype=bool)
    profiles = jax.vmap(lambda held: jaxcg.minimize(quadratic, np.ones(3), (a, b), fixed=held).x)(masks)
    assert_allclose(profiles, [least_with_held(a, b, np.ones(3), held) for held in masks], atol=1e-6)


@pytest.mark.slow
def test_each_start_of_a_sweep_keeps_its_own():
    (a, b), starts, held = spd(4, 10), np.arange(12.0).reshape(3, 4), np.arange(4) == 2
    runs = jaxcg.sweep(quadratic, starts, args=(a, b), fixed=held)
    assert_allclose(runs.x[0], [least_with_held(a, b, start, held) for start in starts], atol=1e-6)
    runs = jaxcg.sweep(polynomial, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), START), fixed=FIXED)
    assert_solved(runs)
    assert_solved(runs.best())


@pytest.mark.slow
def test_a_stepwise_solve_is_saved_with_its_fixed_leaves(tmp_path):
    init, step, result = jaxcg.solver(polynomial, fixed=FIXED)
    jaxcg.save_state(tmp_path / "state", step(init(START)))
    state = jaxcg.load_state(tmp_path / "state", init(START | {"degree": np.int8(7)}))
    assert state.x["degree"] == 3
    assert_solved(result(jax.jit(step)(state, 100)))


@pytest.mark.parametrize(
    ("fixed", "error", "words"),
    [
        ({"a": np.ones(2, bool), "b": False}, ValueError, r"fixed\['a'\].*\(3,\).*\(2,\)"),
        ({"a": [0, 1, 0], "b": False}, TypeError, r"fixed\['a'\].*booleans"),
        ({"a": False, "b": "yes"}, TypeError, r"fixed\['b'\]"),
        ({"a": False, "b": {"c": True}}, ValueError, r"x0\['b'\]"),
        ({"a": True, "c": False}, ValueError, "prefix of x0"),
        (True, ValueError, "all fixed"),
    ],
)
def test_a_mistake_is_named(fixed, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(lambda p: p["a"] @ p["a"] + p["b"] ** 2, {"a": np.ones(3), "b": 1.0}, fixed=fixed)


def test_optax_has_its_own_way():
    with pytest.raises(TypeError, match=r"fixed.*optax\.freeze"):
        jaxcg.cg(fixed=True)
