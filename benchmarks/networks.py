"""Small tanh networks that are trained on the full batch, with their weights in a pytree, as users hold them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import pi, sin


class Network(NamedTuple):
    loss: Callable
    params: list

    @property
    def size(self):
        return sum(leaf.size for leaf in jax.tree.leaves(self.params))


def _layers(rng, *widths):
    """Glorot's weights, and biases of 0."""
    return [
        (jnp.asarray(rng.normal(size=(a, b)) * np.sqrt(2 / (a + b))), jnp.zeros(b))
        for a, b in itertools.pairwise(widths)
    ]


def _output(params, inputs):
    for weights, bias in params[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias)
    return (inputs @ params[-1][0] + params[-1][1])[:, 0]


def _derivatives(field, points, axis):
    """The values of `field` at the points, and its first and second derivatives along an axis."""
    along = jnp.zeros_like(points).at[:, axis].set(1)
    (value, first), (_, second) = jax.jvp(lambda at: jax.jvp(field, (at,), (along,)), (points,), (along,))
    return value, first, second


def elliptic(seed, hidden=(20, 20, 20), count=500):
    """Poisson's equation on a square, with a solution of two frequencies that is 0 on the edge."""
    rng = np.random.default_rng(seed)
    points = jnp.asarray(rng.uniform(-1, 1, (count, 2)))
    x, y = points.T
    source = 2 * pi**2 * sin(pi * x) * sin(pi * y) + pi**2 * sin(2 * pi * x) * sin(pi * y)

    def loss(params):
        def u(at):
            return jnp.prod(1 - at**2, axis=1) * _output(params, at)

        return jnp.mean((_derivatives(u, points, 0)[2] + _derivatives(u, points, 1)[2] + source) ** 2)

    return Network(loss, _layers(rng, 2, *hidden, 1))


def evolution(seed, hidden=(20, 20, 20), count=500):
    """Burgers' equation with a viscosity of 0.1, from a sine wave, for a time of 1."""
    rng = np.random.default_rng(seed)
    points = jnp.asarray(rng.uniform((-1, 0), (1, 1), (count, 2)))

    def loss(params):
        def u(at):
            x, t = at.T
            return t * (1 - x**2) * _output(params, at) - sin(pi * x)

        value, slope, curvature = _derivatives(u, points, 0)
        return jnp.mean((_derivatives(u, points, 1)[1] + value * slope - 0.1 * curvature) ** 2)

    return Network(loss, _layers(rng, 2, *hidden, 1))


def regression(seed, hidden=(28, 28), count=2000):
    """A surrogate for a smooth function of three inputs."""
    rng = np.random.default_rng(seed)
    inputs = jnp.asarray(rng.uniform(-1, 1, (count, 3)))
    a, b, c = inputs.T
    targets = sin(2 * a + b) * jnp.exp(-b * c) + 1 / (2 + a * c)
    return Network(lambda params: jnp.mean((_output(params, inputs) - targets) ** 2), _layers(rng, 3, *hidden, 1))
