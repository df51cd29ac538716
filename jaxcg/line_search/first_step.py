"""The first trial step of each search."""

import jax.numpy as jnp
from jax import Array

from jaxcg.line_search.conditions import Conditions


def from_scratch(c: Conditions, fun: Array, leverage: Array, slope: Array, length: Array) -> Array:
    """A step for a direction of that `length`, whatever the units of x and f. `leverage` is the sum of |g_i x_i|.

    It changes x by about a hundredth. From the origin it is Fletcher's estimate, exact for a parabola that falls to 0.
    """
    step = jnp.where(leverage > 0, leverage / 100, 2 * abs(fun)) / -slope
    return jnp.where(jnp.logical_not(c.slope_rule) & (step > 0) & (step < jnp.inf), step, 1 / length)


def from_last(c: Conditions, step: Array, slope_ratio: Array, dd_ratio: Array) -> Array:
    """A step from the last one, given the old slope and squared length of the direction over the new.

    The cube root is the geometric mean of three classical guesses: the same step, the same first-order decrease and
    the same curvature. It measures better than any one of them.
    """
    guess = step * jnp.where(c.slope_rule, slope_ratio, dd_ratio ** (1 / 3))
    return jnp.where(c.backtracks, 4 * guess, guess)  # a search that cannot grow a step must start too long
