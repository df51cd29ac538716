"""100,000 independent fits of an exponential decay, in one call."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
COUNT = 100_000

rng = np.random.default_rng(0)
times = np.linspace(0, 4, 24)
truth = rng.uniform([1, 0.5], [3, 2], (COUNT, 2))
samples = truth[:, :1] * np.exp(-truth[:, 1:] * times) + rng.normal(0, 0.01, (COUNT, len(times)))


def misfit(parameters, times, measured):
    height, rate = parameters
    return jnp.sum((height * jnp.exp(-rate * times) - measured) ** 2)


runs = jaxcg.sweep(misfit, np.ones((COUNT, 2)), args=(times,), batched_args=(samples,))
error = np.median(abs(runs.x[0] - truth), axis=0)
print(f"{runs.message}\nmedian error: height {error[0]:.4f}, rate {error[1]:.4f}")
assert runs.success.all() and error.max() < 0.02
