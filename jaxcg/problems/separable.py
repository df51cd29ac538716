"""Separable functions, and functions coupled through a sum or product of all the unknowns."""

import jax.numpy as jnp
from jax import Array
from jax.numpy import cos, exp, sin, sqrt

from jaxcg.problems.catalogue import function, indices


@function([1])
def raydan1(x: Array) -> Array:
    return jnp.sum(indices(x) / 10 * (exp(x) - x))


@function([1])
def raydan2(x: Array) -> Array:
    return jnp.sum(exp(x) - x)


@function(lambda i: 1 / i)
def diagonal2(x: Array) -> Array:
    return jnp.sum(exp(x) - x / indices(x))


@function([1])
def hager(x: Array) -> Array:
    return jnp.sum(exp(x) - sqrt(indices(x)) * x)


@function([1])
def quadratic_qf1(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2) / 2 - x[-1]


@function([0.5])
def quadratic_qf2(x: Array) -> Array:
    return jnp.sum(indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]


@function([1])
def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


@function([0, 1])
def sum_squares(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2)


@function([1])
def power(x: Array) -> Array:
    return jnp.sum((indices(x) * x) ** 2)


@function([2])
def dqrtic(x: Array) -> Array:
    return jnp.sum((x - indices(x)) ** 4)


@function([2])
def quartc(x: Array) -> Array:
    return jnp.sum((x - 1) ** 4)


@function([10])
def quartic(x: Array) -> Array:
    return jnp.sum(indices(x) * x**4)


@function([0.5])
def perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2) + jnp.sum(x) ** 2 / 100


@function(lambda i: i, min_size=2)
def ext_penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@function(lambda i: i)
def penalty1(x: Array) -> Array:
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@function([1], min_size=2)
def ext_qp1(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


@function([1], min_size=2)
def ext_qp2(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2


@function([0.2])
def ext_trigonometric(x: Array) -> Array:
    return jnp.sum((len(x) - jnp.sum(cos(x)) + indices(x) * (1 - cos(x)) - sin(x)) ** 2)


@function([0.5], min_size=2)
def brownal(x: Array) -> Array:
    return jnp.sum((x[:-1] + jnp.sum(x) - (len(x) + 1)) ** 2) + (jnp.prod(x) - 1) ** 2
