"""Tune the strength of a ridge penalty by differentiating through the fit, with `minimize` at both levels."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
features = rng.normal(size=(260, 40))
targets = features @ rng.normal(0, 0.3, 40) + rng.normal(size=260)
train, held_out = (features[:60], targets[:60]), (features[60:], targets[60:])


def squared_error(weights, features, targets):
    return jnp.mean((features @ weights - targets) ** 2)


def held_out_error(log_penalty):
    fit = jaxcg.minimize(lambda w: squared_error(w, *train) + jnp.exp(log_penalty) * w @ w, np.zeros(40), gtol=1e-10)
    return squared_error(fit.x, *held_out)


tuned = jaxcg.minimize(held_out_error, -5.0)
grid = np.linspace(-6, 2, 81)
errors = jax.vmap(held_out_error)(grid)
print(f"penalty {jnp.exp(tuned.x):.3f} after {tuned.nfev} fits, with error {tuned.fun:.4f}")
print(f"penalty {np.exp(grid[errors.argmin()]):.3f} on a grid of {len(grid)} fits, with error {errors.min():.4f}")
assert tuned.success and tuned.fun <= errors.min()
