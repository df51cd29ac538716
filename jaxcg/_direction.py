"""The next direction, d = -Mg + beta d, with its restarts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _tree
from jaxcg._method import Method, Restarts
from jaxcg._metric import Metric, Move
from jaxcg._region import Box, Region
from jaxcg._tree import Tree
from jaxcg.rules import Products


class Point(NamedTuple):
    """A point with the objective's outputs, and the sums over its gradient that each trial needs."""

    x: Tree
    fun: Array
    jac: Tree
    aux: Any
    slope: Array  # along the path that led here
    steepness: Array  # the sum of |g_i|
    leverage: Array  # the sum of |g_i x_i|

    @classmethod
    def at(cls, x: Tree, fun: Array, jac: Tree, aux: Any = None, along: Tree = None) -> "Point":
        leverage = _tree.entrywise(lambda g, x: abs(g) * abs(x), jac, x)
        slope = _tree.times(jac, _tree.zeros_like(jac) if along is None else along)
        return cls(x, fun, jac, aux, *_tree.sums(slope, _tree.entrywise(abs, jac), leverage))

    @property
    def grain(self) -> Array:
        """The change in f from rounding x."""
        return _tree.epsilon(self.x) * self.leverage

    @property
    def noise(self) -> Array:
        """The least rounding error that f can have."""
        return _tree.epsilon(self.x) * abs(self.fun) + self.grain

    @property
    def is_finite(self) -> Array:
        # 0 times an infinite x is NaN, so the leverage sees x too. It may itself overflow to no harm.
        return jnp.isfinite(self.fun) & jnp.isfinite(self.steepness) & ~jnp.isnan(self.leverage)


class Heading(NamedTuple):
    """A direction for the function `unit` times f. The unit is 1 unless squares of gradients would leave the floats."""

    direction: Tree
    slope: Array  # of f itself
    dd: Array
    beta: Array
    unit: Array
    age: Array  # directions since the last restart, this one included
    drift: Array  # how far f has been from a quadratic, summed over those directions
    newton: Array
    kept: Any  # by the metric

    @classmethod
    def blank(cls, x: Tree, metric: Metric) -> "Heading":
        zero = jnp.zeros((), _tree.scalar_type(x))
        return cls(
            _tree.zeros_like(x), zero, zero, zero, zero + 1, jnp.int32(0), zero, jnp.bool_(False), metric.blank(x)
        )


def turn(
    method: Method, metric: Metric, region: Region, last: Heading, old: Point, new: Point, step: Array, forget: Array
) -> Heading:
    """The heading from `new`, which was reached from `old` by `step` along `last`."""
    unit = _unit(last.unit, new)
    forget |= unit != last.unit
    restrict = region.restriction(new.x, new.jac)
    g = _tree.scale(unit, restrict(new.jac))
    y = _tree.scale(unit, restrict(_tree.subtract(new.jac, old.jac)))
    d = restrict(last.direction)
    fall = old.fun - new.fun
    fall = jnp.where(abs(fall) > _tree.epsilon(new.x) ** (-1 / 3) * old.noise, unit * fall, jnp.nan)
    kept, mg, my, newton = metric.apply(last.kept, Move(_tree.subtract(new.x, old.x), g, y, fall, restrict, forget))

    # Five reductions in one round; the other products follow from them without harmful cancellation.
    gg, gy, yy, gd, dy = _tree.sums(*(_tree.times(*pair) for pair in ((g, mg), (g, my), (y, my), (g, d), (d, y))))
    dd = jnp.where(newton, dy * (dy / yy), last.dd)
    s = Products(gg=gg, gp=gg - gy, gd=gd, gy=gy, pp=gg - 2 * gy + yy, pd=gd - dy, dd=dd, dy=dy, yy=yy, step=step)

    beta = method.rule(s)
    slope, dd = beta * gd - gg, gg - 2 * beta * gd + beta * (beta * dd)
    # A direction that is downhill only by rounding error, or has cancelled to nothing, counts as uphill.
    downhill = (slope < -100 * _tree.epsilon(g) * gg) & (dd > 0) & (dd < jnp.inf)
    # The relative error of a parabola over the last step, beyond rounding.
    error = abs(fall + step * (s.pd + s.gd) / 2) - 8 * unit * old.noise
    misfit = jnp.where(error > 0, jnp.minimum(error / abs(fall), 1), 0)
    due = _is_due(method.restarts, s, last, misfit, _tree.size(g))
    restart = forget | due | ~downhill | (last.newton & jnp.logical_not(newton))
    beta = jnp.where(restart, 0, beta)
    direction = _tree.subtract(_tree.where(restart, _tree.zeros_like(d), _tree.scale(beta, d)), mg)
    slope = jnp.where(restart, -gg, slope)
    if isinstance(region, Box):
        direction = region.inward(new.x, direction)
        slope = _tree.dot(g, direction)
    dd = jnp.where(restart, gg, dd)
    age, drift = jnp.where(restart, 1, last.age + 1), jnp.where(restart, 0, last.drift + misfit)
    return Heading(direction, slope / unit, dd, beta, unit, age, drift, jnp.bool_(newton), kept)


def _is_due(restarts: Restarts, s: Products, last: Heading, misfit: Array, unknowns: int) -> Array:
    stale = last.age.astype(s.gg.dtype) >= jnp.minimum(restarts.every, restarts.per_unknown * float(unknowns))
    # After Dai and Kou 2013: directions built while the Hessian drifted are not conjugate, and CG never repairs that,
    # so start afresh once f has settled into a quadratic.
    settled = (last.drift > restarts.drift) & (misfit < last.drift / 500) & (last.age > 10)
    return stale | settled | (s.gp >= restarts.aligned * s.gg) | (s.gp <= -restarts.opposed * s.gg)


def _unit(unit: Array, point: Point) -> Array:
    limit = 1e70 if _tree.epsilon(point.x) < 1e-10 else 1e9
    scaled = unit * point.steepness
    extreme = (scaled > limit) | (scaled < 1 / limit)
    return jnp.where(
        extreme & (point.steepness > 0), jnp.maximum(1 / point.steepness, jnp.finfo(unit.dtype).tiny), unit
    )
