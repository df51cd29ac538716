"""In an Equinox or NNX module, only what that library would differentiate is an unknown."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxcg


def test_the_running_statistics_of_a_module_stay(float32):
    inputs = np.random.default_rng(0).normal(size=(20, 2)).astype("float32")
    with jax.numpy_rank_promotion("allow"):
        layer = nnx.BatchNorm(2, use_running_average=True, rngs=nnx.Rngs(0))
        result = jaxcg.minimize(lambda layer: jnp.sum((layer(inputs) - 3 * inputs - 1) ** 2), layer)
    assert result.success and (result.x.var[...] == 1).all() and (result.x.mean[...] == 0).all()
    assert_allclose([result.x.scale[...], result.x.bias[...]], [[3, 3], [1, 1]], rtol=1e-4)


def test_indices_masks_and_keys_inside_a_module_stay(float32):
    class Lookup(eqx.Module):
        table: jax.Array
        index: jax.Array
        mask: jax.Array
        key: jax.Array
        activation: object

        def __call__(self):
            return jnp.where(self.mask, self.activation(self.table[self.index]), jax.random.normal(self.key))

    module = Lookup(jnp.zeros(3), jnp.array([2, 0, 1]), jnp.array([True, True, False]), jax.random.key(0), jnp.tanh)
    result = jaxcg.minimize(lambda module: jnp.sum((module() - 0.5) ** 2), module)
    assert result.success and result.x.index.dtype == "int32" and result.x.mask.dtype == bool
    assert_allclose(result.x()[:2], 0.5, atol=1e-3)
    assert result.x()[2] == module()[2]


class Stepper(eqx.Module):
    rate: jax.Array
    dt: float = 0.1
    steps: int = 2
    name: str = "Euler"
    dropout: eqx.Module = eqx.nn.Dropout(0.3, inference=True)

    def misfit(self):
        return jnp.sum((self.dropout(sum(self.rate * self.dt for _ in range(self.steps))) - 1) ** 2)


class Shared(nnx.Module):
    def __init__(self):
        self.first = nnx.Param(jnp.zeros(2))
        self.gain = jnp.full(2, 2.0)
        self.second = self.first
        self.shift = nnx.data(0.5)

    def misfit(self):
        return jnp.sum((self.gain * self.first[...] - 2) ** 2 + (self.second[...] - self.shift - 5.5) ** 2)


def by_steps(fun, start, **options):
    init, step, result = jaxcg.solver(fun, **options)
    return result(step(init(start), 100))


def by_sweep(fun, start, **options):
    twice = nnx.clone(start) if isinstance(start, nnx.Module) else start
    if isinstance(start, nnx.Module):
        twice.first, twice.gain = nnx.Param(jnp.zeros((2, 2))), jnp.stack([start.gain] * 2)
        twice.second = twice.first
    else:
        twice = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf + 1]) if eqx.is_array(leaf) else leaf, start)
    return jaxcg.sweep(fun, twice, **options).best()


FRONT_ENDS = [jaxcg.minimize, *(pytest.param(each, marks=pytest.mark.slow) for each in (by_steps, by_sweep))]


@pytest.mark.parametrize("solve", FRONT_ENDS)
def test_python_values_in_an_equinox_module_stay(solve, float32):
    start = Stepper(jnp.zeros(2))
    result = solve(Stepper.misfit, start, bounds=(0, 9))
    assert result.success and result.jac.dt is None
    assert_allclose(result.x.rate, 5, rtol=1e-4)
    assert eqx.tree_equal(eqx.tree_at(lambda module: module.rate, result.x, start.rate), start)
    assert type(result.x.dt) is float


@pytest.mark.parametrize("solve", FRONT_ENDS)
def test_an_nnx_module_is_seen_as_by_its_own_gradient(solve, float32):
    result = solve(Shared.misfit, Shared())
    assert result.success and result.x.first is result.x.second
    assert_allclose(result.x.first[...], 2, rtol=1e-4)  # the least of 4 (w - 1)² + (w - 6)²
    assert (result.x.gain == 2).all() and result.x.shift == 0.5


def test_a_tied_parameter_has_the_whole_gradient_and_one_error():
    result = jaxcg.minimize(Shared.misfit, Shared(), maxiter=0)
    assert_allclose(result.jac.first[...], nnx.grad(Shared.misfit)(Shared()).first[...])
    assert result.jac.second is None
    assert_allclose(jaxcg.minimize(Shared.misfit, Shared(), covariance=True).stderr.first[...], 10**-0.5)
    with pytest.raises(TypeError, match="one variable in two places"):
        jaxcg.minimize(Shared.misfit, Shared(), jac=jax.grad(Shared.misfit))


def test_a_change_of_a_python_value_is_seen():
    for dt in 0.1, 0.25:
        assert_allclose(jaxcg.minimize(Stepper.misfit, Stepper(jnp.zeros(1), dt)).x.rate, 1 / (2 * dt))


def test_fixed_may_be_shaped_like_a_module():
    start = {"stepper": Stepper(jnp.zeros(2)), "shared": Shared()}
    fixed = jax.tree.map_with_path(lambda path, _: path[0].key == "stepper", start)
    result = jaxcg.minimize(lambda both: both["stepper"].misfit() + both["shared"].misfit(), start, fixed=fixed)
    assert_allclose([result.x["stepper"].rate, result.x["shared"].second[...]], [[0, 0], [2, 2]])


def test_a_module_with_no_parameters_is_a_record_of_unknowns():
    class Point(eqx.Module):
        a: float
        b: float

    result = jaxcg.minimize(lambda point: (point.a - 1) ** 2 + (point.b + 2) ** 2, Point(0.0, 0))
    assert_allclose([result.x.a, result.x.b], [1, -2])
