"""Run by test_devices.py, since the number of devices is fixed when JAX starts."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxcg

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(")
STARTS = np.random.default_rng(0).uniform(-2, 2, (64, 2))


def fun(x, shift=0.0):
    return jnp.sum((x - shift) ** 2 + jnp.exp(x))


def collectives(function, x):
    return COLLECTIVE.findall(jax.jit(function).lower(x).compile().as_text())


alone = jaxcg.sweep(fun, STARTS, betas=["FR", None])
for kind in AxisType.Auto, AxisType.Explicit:
    mesh = jax.make_mesh((4,), ("i",), axis_types=(kind,))
    rows = jax.NamedSharding(mesh, P("i"))

    starts = jax.device_put(STARTS, rows)
    runs = jaxcg.sweep(fun, starts, betas=["FR", None])
    assert {shard.data.shape for shard in runs.x.addressable_shards} == {(2, 16, 2)}
    assert_allclose(runs.x, alone.x, atol=1e-9)
    assert_allclose(runs.best().fun, alone.best().fun)
    assert collectives(lambda x: jaxcg.sweep(fun, x), starts) == []

    x0 = jax.device_put(np.linspace(-1, 1, 4000), rows)
    for options in {}, {"memory": 2, "bounds": (-1, 1), "history": True}:
        result = jaxcg.minimize(fun, x0, **options)
        assert result.success and {shard.data.shape for shard in result.x.addressable_shards} == {(1000,)}
    # One reduction for a value, one for a value with its slope, and one for all the products.
    assert collectives(lambda x: jaxcg.minimize(fun, x, memory=0, gtol=1e-6), x0) == ["all-reduce"] * 3
    slope = jax.grad(lambda t, x0=x0: jaxcg.minimize(fun, x0, (t,)).x.mean())
    if kind == AxisType.Auto:
        assert_allclose(slope(0.0), 2 / (2 + np.exp(-0.35173)), rtol=1e-4)
    else:
        with pytest.raises(ValueError, match="Explicit"):
            slope(0.0)

shifts = np.arange(4.0)
expected = jaxcg.sweep(fun, np.zeros((4, 1)), batched_args=shifts).x[0, :, 0]
for solve in (
    lambda t: jaxcg.minimize(fun, np.zeros(1), (t,)).x,
    lambda t: jaxcg.minimize(lambda x: fun(x, t), t, memory=2).x,
    lambda t: jaxcg.sweep(fun, np.zeros((2, 1)), (t,), chunk=2).x[0, 1],
):
    spread = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=P("i"), out_specs=P("i")))
    assert_allclose(spread(jax.device_put(shifts, rows)), expected, atol=1e-6)

with pytest.raises(ValueError, match="shard_map"):
    jax.jit(
        jax.shard_map(
            lambda x: jaxcg.minimize(lambda x: jax.lax.psum(fun(x), "i"), x).x,
            mesh=mesh,
            in_specs=P("i"),
            out_specs=P("i"),
        )
    )(x0)
