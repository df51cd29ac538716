"""jaxcg beside its peers. Run `python -m benchmarks --help`."""

import jax

from jaxcg._base import internals

jax.enable_x64 = internals.enable_x64  # which the oldest JAX lacks
