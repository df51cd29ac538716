"""Sums of one term over pairs or blocks of four, and functions of a single such block."""

from jax import Array
from jax.numpy import cos, exp, sin

from jaxcg.problems.catalogue import blocks


@blocks([-1.2, 1])
def ext_rosenbrock(a: Array, b: Array) -> Array:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


@blocks([-1.2, 1])
def ext_white_holst(a: Array, b: Array) -> Array:
    return 100 * (b - a**3) ** 2 + (1 - a) ** 2


@blocks([0.5, -2])
def ext_freudenstein_roth(a: Array, b: Array) -> Array:
    return (a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2


@blocks([1, 0.8])
def ext_beale(a: Array, b: Array) -> Array:
    return (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2


@blocks([1, 1])
def ext_himmelblau(a: Array, b: Array) -> Array:
    return (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2


@blocks([2, 2])
def ext_tridiagonal1(a: Array, b: Array) -> Array:
    return (a + b - 3) ** 2 + (a - b + 1) ** 4


@blocks([1, 1])
def diagonal4(a: Array, b: Array) -> Array:
    return (a**2 + 100 * b**2) / 2


@blocks([1, 1])
def ext_denschnb(a: Array, b: Array) -> Array:
    return (a - 2) ** 2 * (1 + b**2) + (b + 1) ** 2


@blocks([2, 0])
def ext_denschnf(a: Array, b: Array) -> Array:
    return (2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2


@blocks([1.1, 0.1])
def ext_maratos(a: Array, b: Array) -> Array:
    return a + 100 * (a**2 + b**2 - 1) ** 2


@blocks([0.1, 0.1])
def ext_bd1(a: Array, b: Array) -> Array:
    return (a**2 + b**2 - 2) ** 2 + (exp(a - 1) - b) ** 2


@blocks([0, -1])
def ext_cliff(a: Array, b: Array) -> Array:
    return ((a - 3) / 100) ** 2 - (a - b) + exp(20 * (a - b))


@blocks([0, 0])
def ext_hiebert(a: Array, b: Array) -> Array:
    return (a - 10) ** 2 + (a * b - 50000) ** 2


@blocks([3, 0.1])
def ext_psc1(a: Array, b: Array) -> Array:
    return (a**2 + b**2 + a * b) ** 2 + sin(a) ** 2 + cos(b) ** 2


@blocks([0, 1])
def ext_powell_badly_scaled(a: Array, b: Array) -> Array:
    return (10000 * a * b - 1) ** 2 + (exp(-a) + exp(-b) - 1.0001) ** 2


@blocks([-2, -2])
def shallow(a: Array, b: Array) -> Array:
    return (a**2 - b) ** 2 + (1 - a) ** 2


@blocks([3, -1, 0, 1])
def ext_powell(a: Array, b: Array, c: Array, d: Array) -> Array:
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


@blocks([-3, -1, -3, -1])
def ext_wood(a: Array, b: Array, c: Array, d: Array) -> Array:
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (c - 1) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


@blocks([-1, 2], single=True)
def six_hump_camel(a: Array, b: Array) -> Array:
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


@blocks([-1, 2], single=True)
def three_hump_camel(a: Array, b: Array) -> Array:
    return 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2


@blocks([5, 5], single=True)
def booth(a: Array, b: Array) -> Array:
    return (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2


@blocks([-1, 0.5], single=True)
def treccani(a: Array, b: Array) -> Array:
    return a**4 + 4 * a**3 + 4 * a**2 + b**2


@blocks([-1, 2], single=True)
def zettl(a: Array, b: Array) -> Array:
    return (a**2 + b**2 - 2 * a) ** 2 + a / 4


@blocks([2, 2], single=True)
def leon(a: Array, b: Array) -> Array:
    return ext_white_holst(a, b)


@blocks([1, 1], single=True)
def matyas(a: Array, b: Array) -> Array:
    return 0.26 * (a**2 + b**2) - 0.48 * a * b


@blocks([2, 2, 2, 2], single=True)
def colville(a: Array, b: Array, c: Array, d: Array) -> Array:
    return ext_wood(a, b, c, d)
