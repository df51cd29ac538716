"""The next direction, d = -Mg + beta d, or with the further terms of a `Direction`."""

from math import inf
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core import restarts, rounding
from jaxcg._core.method import Method
from jaxcg._core.metric import Applied, Metric, Move
from jaxcg._core.point import Point
from jaxcg._core.region import Region
from jaxcg.rules import Direction, Products

DOWNHILL = 100  # in roundings of gg: a gentler slope may be cancellation alone, and counts as uphill


class Descent(NamedTuple):
    """A search direction, for the function `unit` times f."""

    direction: Vector
    slope: Scalar  # of f itself
    dd: Scalar
    beta: Scalar
    unit: Scalar
    age: Count  # directions since the last restart, this one included
    drift: Scalar  # how far f has been from a quadratic, summed over those directions
    newton: Flag  # whether the direction is a whole step
    kept: Tree  # by the metric

    @classmethod
    def blank(cls, x: Vector, metric: Metric) -> "Descent":
        zero, still = xp.zeros((), vectors.scalar_type(x)), vectors.zeros_like(x)
        return cls(still, zero, zero, zero, zero + 1, xp.int32(0), zero, xp.bool_(False), metric.blank(x))

    def along(self, direction: Vector, slope: Scalar, dd: Scalar, newton: Flag | bool, kept: Tree) -> "Descent":
        """A direction that owes nothing to this one."""
        zero = xp.zeros_like(slope)
        return Descent(direction, slope, dd, zero, self.unit, xp.int32(1), zero, xp.asarray(newton), kept)


Heading = Descent  # the name in pickled optax states


def conjugate(
    method: Method,
    metric: Metric,
    region: Region,
    last: Descent,
    old: Point,
    new: Point,
    step: Scalar,
    forget: Flag,
    nit: Count,
) -> Descent:
    """The CG direction from `new`, iterate `nit`, which was reached from `old` by `step` along `last`."""
    unit = metric.unit(last.unit, new)
    move = _move(region, last, old, new, step, unit, forget)
    move = move._replace(y=region.transported(move.restrict, move.y))
    d, m = move.restrict(last.direction), metric.apply(last.kept, move)
    dd = region.shrinkage(last.direction, d) * last.dd
    s = _products(move, m, d, dd, step)._replace(fall=unit * (old.fun - new.fun), nit=nit)

    beta, u = _terms(method.rule(s), s, m, move)
    slope, dd = beta * s.gd - u.gu, u.uu - 2 * beta * u.ud + beta * (beta * s.dd)
    downhill = (slope < -DOWNHILL * vectors.epsilon(d) * abs(u.gu)) & (dd > 0) & (dd < inf)
    misfit = restarts.misfit(s, move.fall, rounding.MARGIN * unit * rounding.noise(old))
    due = restarts.is_due(method.restarts, s, last.age, last.drift, misfit, vectors.size(d))
    restart = move.forget | due | ~downhill | (last.newton & xp.logical_not(m.newton))

    beta, slope, dd = xp.select(restart, (xp.zeros_like(beta), -s.gg, s.gg), (beta, slope, dd))
    age, drift = xp.where(restart, 1, last.age + 1), xp.where(restart, 0, last.drift + misfit)
    carried = xp.select(restart, vectors.zeros_like(d), vectors.scale(beta, d))  # d may not be finite
    direction = region.inward(new.x, vectors.subtract(carried, xp.select(restart, m.mg, u.vector)))
    slope = region.slope(move.g, direction, slope)
    return Descent(direction, slope / unit, dd, beta, unit, age, drift, xp.asarray(m.newton), m.kept)


class _Uphill(NamedTuple):
    """The vector u of the direction beta d - u, and its products."""

    vector: Vector
    gu: Scalar
    uu: Scalar
    ud: Scalar


def _terms(answer: Scalar | Direction, s: Products, m: Applied, move: Move) -> tuple[Scalar, _Uphill]:
    """From a rule's answer. u is Mg, or M (theta g - gamma y)."""
    if not isinstance(answer, Direction):
        return answer, _Uphill(m.mg, s.gg, s.gg, s.gd)
    beta, theta, gamma = answer
    gu, yu, ud = theta * s.gg - gamma * s.gy, theta * s.gy - gamma * s.yy, theta * s.gd - gamma * s.dy
    vector = vectors.add_scaled(vectors.scale(theta, m.mg), -gamma, move.restrict(m.my))
    return beta, _Uphill(vector, gu, theta * gu - gamma * yu, ud)


def quasi_newton(
    metric: Metric,
    region: Region,
    last: Descent,
    old: Point,
    new: Point,
    step: Scalar,
    forget: Flag,
    allowance: Count,
) -> Descent:
    """The direction -Mg, for a metric that has learnt the last step. The default rule would add nothing to it."""
    unit = metric.unit(last.unit, new)
    move = _move(region, last, old, new, step, unit, forget)
    m = metric.apply(last.kept, move._replace(allowance=allowance))
    direction = region.inward(new.x, vectors.scale(-1, m.mg))
    slope = vectors.dot(move.g, direction)
    return last._replace(unit=unit).along(direction, slope / unit, -slope, m.newton, m.kept)


def _move(region: Region, last: Descent, old: Point, new: Point, step: Scalar, unit: Scalar, forget: Flag) -> Move:
    restrict = region.restriction(new.x, new.jac)
    s, g, y = region.differences(restrict, old, new, step, last.direction)
    fall, forget = unit * rounding.clear_fall(old, new), forget | (unit != last.unit)
    return Move(new.x, s, vectors.scale(unit, g), vectors.scale(unit, y), fall, restrict, forget, new.fun, step)


def _products(move: Move, m: Applied, d: Vector, dd: Scalar, step: Scalar) -> Products:
    """Five reductions in one round; the other products follow from them without harmful cancellation."""
    pairs = (move.g, m.mg), (move.g, m.my), (move.y, m.my), (move.g, d), (d, move.y)
    gg, gy, yy, gd, dy = vectors.inner_products(*pairs)
    dd = xp.where(m.newton, dy * (dy / yy), dd)
    return Products(gg=gg, gp=gg - gy, gd=gd, gy=gy, pp=gg - 2 * gy + yy, pd=gd - dy, dd=dd, dy=dy, yy=yy, step=step)
