"""Importing this refuses a JAX that is too old."""

import re

import jax

OLDEST_JAX = (0, 7, 2)

if tuple(map(int, re.findall(r"\d+", jax.__version__)[:3])) < OLDEST_JAX:
    raise ImportError(
        f"jaxcg needs JAX {'.'.join(map(str, OLDEST_JAX))} or later, but found {jax.__version__}. "
        "Run pip install --upgrade jax. For a GPU or a TPU name its extra instead, such as "
        '"jax[cuda12]", "jax[cuda13]" or "jax[tpu]", or the old plugin would stay and the device be lost.'
    )
