"""Minimisers of polynomial models of phi. A model with no minimiser gives infinity or NaN."""

from math import inf
from typing import NamedTuple

from jaxcg._arrays import xp
from jaxcg._base.types import Flag, Scalar


class Trial(NamedTuple):
    """A step, with the value and slope of phi there."""

    step: Scalar
    phi: Scalar
    slope: Scalar

    @property
    def is_finite(self) -> Flag:
        return xp.isfinite(self.phi) & xp.isfinite(self.slope)


def secant(a: Trial, b: Trial) -> Scalar:
    """The zero of the line through two slopes. It needs no values, so it works where they are noise."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def cubic(a: Trial, b: Trial) -> Scalar:
    """The minimiser of the cubic through two values and slopes, for a downhill `a` and a longer step `b`."""
    width = b.step - a.step
    excess = _excess(a, b)
    third = (b.slope - a.slope) / -a.slope - 2 * excess
    return a.step + width * _unit_cubic(excess - third, third)


def quadratic(a: Trial, b: Trial) -> Scalar:
    """The minimiser of the parabola through the value and slope at `a` and the value at `b`."""
    excess = _excess(a, b)
    return xp.where(excess > 0, a.step + (b.step - a.step) / (2 * excess), inf)


def cubic_from_values(origin: Trial, a: Trial, b: Trial) -> Scalar:
    """The minimiser of the cubic through the value and slope at step 0 and the values at `a` and `b`."""
    ratio, excess = a.step / b.step, _excess(origin, b)
    third = (excess - _excess(origin, a) / ratio) / (1 - ratio)
    return b.step * _unit_cubic(excess - third, third)


def _excess(a: Trial, b: Trial) -> Scalar:
    """How far `b` lies above the tangent at `a`, in units of the tangent's fall."""
    return (b.phi - a.phi) / (-a.slope * (b.step - a.step)) + 1


def _unit_cubic(second: Scalar, third: Scalar) -> Scalar:
    """The minimiser of -t + second t^2 + third t^3. Working in these units keeps float32 from overflowing."""
    root = xp.sqrt(second * second + 3 * third)
    t = xp.where(second < 0, (root - second) / (3 * third), 1 / (second + root))  # the form that does not cancel
    return xp.where(t > 0, t, inf)
