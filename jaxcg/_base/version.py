"""Importing this refuses a JAX that is too old."""

import jax

OLDEST_JAX = (0, 10)

if tuple(map(int, jax.__version__.split(".")[:2])) < OLDEST_JAX:
    raise ImportError(
        f"jaxcg needs JAX {'.'.join(map(str, OLDEST_JAX))} or later, but found {jax.__version__}. "
        "Run: pip install --upgrade jax"
    )
