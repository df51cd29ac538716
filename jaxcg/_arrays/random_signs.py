"""Random vectors that need no key and no memory, since each entry is a hash of its position."""

import functools
import math

import jax
import numpy as np
from jax import Array

from jaxcg._arrays import xp
from jaxcg._base.types import Count, Vector

HALF = np.float32(0.5)


def signs_like(x: Vector, draw: Count) -> Vector:
    """Entries of either sign, between 1/2 and 1 in size."""

    def noise(leaf: Array, stream: int) -> Array:
        strides = [math.prod(leaf.shape[axis + 1 :]) % 2**32 for axis in range(leaf.ndim)]
        axes = (xp.iota("uint32", leaf.shape, k) * np.uint32(stride) for k, stride in enumerate(strides))
        bits = functools.reduce(xp.add, axes, (draw.astype("uint32") + np.uint32(stream << 8)) * np.uint32(0x9E3779B9))
        for multiplier in np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35):  # the finaliser of MurmurHash3
            bits = (bits ^ bits >> np.uint32(16)) * multiplier
        uniform = bits.astype("float32") / 2.0**32 - 0.5
        return (uniform + xp.where(uniform < 0, -HALF, HALF)).astype(leaf.real.dtype)

    leaves, structure = jax.tree.flatten(x)
    draws = [
        xp.complex(noise(leaf, 2 * k), noise(leaf, 2 * k + 1)) if xp.iscomplexobj(leaf) else noise(leaf, 2 * k)
        for k, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, draws)
