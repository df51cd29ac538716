"""Chained, banded and arrowhead functions, and the Dixon-Maany family."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, sin, tan

from jaxcg.problems.blockwise import ext_psc1, ext_rosenbrock, ext_tridiagonal1
from jaxcg.problems.catalogue import function, indices


@function([-1.2, 1], min_size=2)
def gen_rosenbrock(x: Array) -> Array:
    return jnp.sum(ext_rosenbrock(x[:-1], x[1:]))


@function([2], min_size=2)
def gen_tridiagonal1(x: Array) -> Array:
    return jnp.sum(ext_tridiagonal1(x[:-1], x[1:]))


@function([-1], min_size=2)
def gen_tridiagonal2(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return jnp.sum(((5 - 3 * x - x**2) * x - padded[:-2] - 3 * padded[2:] + 1) ** 2)


@function([1], min_size=2)
def ext_tridiagonal2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a * b - 1) ** 2 + 0.1 * (a + 1) * (b + 1))


@function([1], min_size=2)
def gen_quartic(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(a**2 + (b + a**2) ** 2)


@function([3, 0.1], min_size=2)
def gen_psc1(x: Array) -> Array:
    return jnp.sum(ext_psc1(x[:-1], x[1:]))


@function([1], min_size=2)
def dixon_price(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(indices(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


@function([0], min_size=2)
def fletchcr(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 100 * jnp.sum((b - a + 1 - a**2) ** 2)


@function([3], min_size=2)
def nonscomp(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


@function([1], min_size=2)
def arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


@function([1], min_size=3)
def bdexp(x: Array) -> Array:
    a, b, c = x[:-2], x[1:-1], x[2:]
    return jnp.sum((a + b) * exp(-c * (a + b)))


@function([0], min_size=2)
def biggsb1(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum((x[1:] - x[:-1]) ** 2) + (x[-1] - 1) ** 2


@function([-1], min_size=2)
def dixon3dq(x: Array) -> Array:
    return biggsb1(x)


@function([1], multiple_of=2)
def broydn7d(x: Array) -> Array:
    padded, half = jnp.pad(x, 1), len(x) // 2
    band = (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1
    return jnp.sum(abs(band) ** (7 / 3)) + jnp.sum(abs(x[:half] + x[half:]) ** (7 / 3))


@function([1], min_size=2)
def cosine(x: Array) -> Array:
    return jnp.sum(cos(x[:-1] ** 2 - x[1:] / 2))


@function(lambda i: np.minimum(i, 2), min_size=4, multiple_of=2)
def cragglvy(x: Array) -> Array:
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    return jnp.sum((exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (tan(c - d) + c - d) ** 4 + a**8 + (d - 1) ** 2)


@function([3], min_size=3)
def dqdrtic(x: Array) -> Array:
    a, b, c = x[:-2], x[1:-1], x[2:]
    return jnp.sum(a**2 + 100 * b**2 + 100 * c**2)


@function([0], min_size=2)
def edensch(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 16 + jnp.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)


@function([1], min_size=2)
def eg2(x: Array) -> Array:
    return jnp.sum(sin(x[0] + x[:-1] ** 2 - 1)) + sin(x[-1] ** 2) / 2


@function([2], min_size=2)
def engval1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a**2 + b**2) ** 2 - 4 * a + 3)


@function(lambda i: np.where(i == 1, -506.0, -506.2), min_size=2)
def genhumps(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(sin(2 * a) ** 2 * sin(2 * b) ** 2 + 0.05 * (a**2 + b**2))


@function([4], min_size=2)
def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


@function(lambda i: i)
def noncvxu2(x: Array) -> Array:
    n = len(x)
    i = np.arange(1, n + 1)
    v = x + x[(3 * i - 2) % n] + x[(7 * i - 3) % n]
    return jnp.sum(v**2 + 4 * cos(v))


@function([-1], min_size=2)
def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * jnp.sum((x[0] - x[:-1] ** 2) ** 2)


@function([1, -1], min_size=3)
def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] + x[-1]) ** 2


@function([0.1], min_size=3)
def sinquad(x: Array) -> Array:
    first, middle, last = x[0], x[1:-1], x[-1]
    return (first - 1) ** 4 + jnp.sum((sin(middle - last) - first**2 + middle**2) ** 2) + (last**2 - first**2) ** 2


@function([1], min_size=2)
def tridia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(indices(x)[1:] * (2 * x[1:] - x[:-1]) ** 2)


def _dixmaan(letter: str, beta: float, gamma: float, k: int) -> None:
    def fun(x: Array) -> Array:
        m, weight = len(x) // 3, (indices(x) / len(x)) ** k
        return (
            1
            + jnp.sum(weight * x**2)
            + beta * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
            + gamma * jnp.sum(x[: 2 * m] ** 2 * x[m : 3 * m] ** 4)
            + gamma * jnp.sum(weight[:m] * x[:m] * x[2 * m : 3 * m])
        )

    fun.__name__ = fun.__qualname__ = f"dixmaan{letter}"
    function([2], min_size=3)(fun)


for _k, _letters in enumerate(["abc", "efg", "ijkl"]):
    for _letter, _beta, _gamma in zip(_letters, [0, 0.0625, 0.125, 0.26], [0.125, 0.0625, 0.125, 0.26], strict=False):
        _dixmaan(_letter, _beta, _gamma, _k)
