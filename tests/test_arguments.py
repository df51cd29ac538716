"""Starts, arguments and bounds as people have them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import jaxcg

INPUTS = np.random.default_rng(0).normal(size=(20, 2))
TARGETS = INPUTS @ [2.0, -1.0] + 3


@jax.tree_util.register_pytree_node_class
class Line:
    """A pytree with no __eq__."""

    def __init__(self, weights, bias):
        self.weights, self.bias = weights, bias

    def __call__(self, inputs):
        return inputs @ self.weights + self.bias

    def tree_flatten(self):
        return (self.weights, self.bias), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


def misfit(model):
    return jnp.sum((jax.vmap(model)(INPUTS).ravel() - TARGETS) ** 2)


MODELS = {
    "own": lambda: Line(np.zeros(2), 0.0),
    "nnx": lambda: nnx.Linear(2, 1, rngs=nnx.Rngs(0)),
    "equinox": lambda: eqx.nn.MLP(2, 1, 0, 0, key=jax.random.key(0)),  # holds functions too
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
@pytest.mark.slow
@pytest.mark.grid
def test_any_pytree_is_a_start(make):
    model, seen = make(), []
    init, step, result = jaxcg.solver(misfit, jac=eqx.filter_grad(misfit), precondition=lambda v: v)
    starts = jax.tree.map(lambda leaf: leaf if callable(leaf) else np.stack([leaf, leaf]), model)
    for found in (
        jaxcg.minimize(misfit, model, bounds=(-9, 9), callback=lambda it: seen.append(misfit(it.x))),
        result(step(init(model), 100)),
        jaxcg.sweep(misfit, starts).best(),
    ):
        assert found.success and type(found.x) is type(model) and misfit(found.x) < 1e-8
    assert seen[-1] < 1e-8


@pytest.mark.parametrize(("x0", "cure"), [({"w": 1.0, "key": jax.random.key(0)}, "args"), ({"w": object()}, "pytree")])
def test_what_is_no_start_is_named(x0, cure):
    with pytest.raises(TypeError, match=f"x0.*{cure}"):
        jaxcg.minimize(lambda x: x["w"] ** 2, x0)


FRAME = pd.DataFrame({"a": INPUTS[:, 0], "b": INPUTS[:, 1]})


@pytest.mark.parametrize(
    ("fun", "table"),
    [
        (lambda x, y: jnp.sum((y - x) ** 2), FRAME["a"]),
        (lambda x, y: jnp.sum((x - y) ** 2), FRAME["a"].astype("Float64")),
        (lambda x, y: jnp.sum((y.values - x) ** 2), FRAME["a"]),
        (lambda x, frame: jnp.sum((frame[:, 0] - x) ** 2), FRAME),
        (lambda x, frame: jnp.sum((frame["a"] - x) ** 2), FRAME.assign(name="text")),
        (jax.jit(lambda x, y: jnp.sum((y - x) ** 2)), FRAME["a"]),
    ],
)
@pytest.mark.grid
def test_pandas_objects_in_args(fun, table):
    assert float(jaxcg.minimize(fun, 0.0, (table,)).x) == pytest.approx(FRAME["a"].mean())


@pytest.mark.slow
def test_pandas_objects_as_starts_and_rows():
    runs = jaxcg.sweep(lambda x, row: jnp.sum((x - row) ** 2), 0 * FRAME, batched_args=FRAME)
    assert_allclose(runs.x[0], INPUTS)
    with pytest.raises(TypeError, match=r"args.*to_numpy"):
        jaxcg.minimize(lambda x, names: jnp.sum(x - names), 0.0, (pd.Series(["a", "b"]),))


def solve(bounds, n=2):
    return jaxcg.minimize(lambda x: jnp.sum((x - 3) ** 2), np.ones(n), bounds=bounds).x.round(9).tolist()


def test_scipys_bounds_object_is_taken():
    assert solve(Bounds([0, 4], [2, 10])) == [2, 4] and solve(Bounds(ub=2)) == [2, 2]


@pytest.mark.parametrize("bounds", [((0, 10), (0, 10)), [[0, 10], [0, 10]], ((0, None), (0, None)), ((0, 10), (-5, 5))])
def test_pairs_that_would_pin_an_unknown_are_refused_with_both_readings(bounds):
    with pytest.raises(ValueError, match=r"two ways.*x\[0\].*pair.*x\[1\].*write \(\["):
        solve(bounds)


def test_other_spellings_that_could_be_pairs_keep_their_reading_and_warn():
    with pytest.warns(UserWarning, match="two ways") as caught:
        assert solve(((0, 1), (2, 5))) == [2, 3]
        jaxcg.sweep(jnp.sum, np.ones((1, 2)), bounds=((0, 1), (2, 5)), betas=["SD"], gtol=1e-3)
    assert [each.filename for each in caught] == [__file__] * 2


@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        (([0, 0], [2, 10]), [2, 3]),
        ((np.zeros(2), np.array([0, 2])), [0, 2]),
        (((0, -1), (2, 10)), [2, 3]),
        (((0, 0, 0), (2, 2, 9)), [2, 2, 3]),
    ],
)
def test_spellings_beyond_doubt_pass_in_silence(bounds, x):
    assert solve(bounds, len(x)) == x
