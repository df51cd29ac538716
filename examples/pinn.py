"""An Equinox physics-informed network for u'' = -4 pi^2 sin(2 pi x), u(0) = u(1) = 0, solved by sin(2 pi x)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from race import race

jax.config.update("jax_enable_x64", True)

points = jnp.linspace(0, 1, 64)
exact = jnp.sin(2 * jnp.pi * points)
network = eqx.nn.MLP("scalar", "scalar", width_size=16, depth=2, activation=jnp.tanh, key=jax.random.key(0))
params, static = eqx.partition(network, eqx.is_array)


def u(params, x):
    return x * (1 - x) * eqx.combine(params, static)(4 * x - 2)  # zero at both ends by construction


def loss(params):
    curvature = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(params, points)
    return jnp.mean((curvature + 4 * jnp.pi**2 * exact) ** 2)


for name, trained in race(loss, params, steps=2000, adam_rate=0.03, path="pinn.png").items():
    error = abs(jax.vmap(u, (None, 0))(trained, points) - exact).max()
    print(f"{name:24} largest error {error:.1e}")
    assert error < 1e-3 or not name.startswith("jaxcg")
