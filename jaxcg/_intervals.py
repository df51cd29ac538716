"""`profile_intervals`, which solves again with each unknown fixed in turn."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxcg._arrays import vectors, xp
from jaxcg._base import checks, devices, printing
from jaxcg._base.internals import is_plain_call
from jaxcg._base.types import Tree
from jaxcg._core.region import Box
from jaxcg._input.options import Choices
from jaxcg._input.plan import Plan, Settings, to_device
from jaxcg._input.problem import Problem
from jaxcg._input.signatures import offers
from jaxcg._input.start import as_given, as_start
from jaxcg._minimize import check_driver
from jaxcg._result import Result
from jaxcg._runtime import drivers
from jaxcg._runtime.calls import on_host
from jaxcg._runtime.numpy_steps import NumPySteps
from jaxcg._runtime.settings import for_numpy
from jaxcg._sensitivity import profile
from jaxcg._status import Status

ROUNDED = 0.05  # of the rise: where f is rounded by more, or falls by more below the solution, the limits are in doubt
MAX_REACH = 1 / 3  # as a power of 1 / eps, in sizes of an unknown: much further, rounding would pass for a rise in f

_BLURRED = "The intervals of {} are so narrow that rounding errors blur them. In float32, use float64 instead."
_LOCAL = "Along the profile of {} f falls below its value at x, which is only a local minimum."
_FAILED = "A solve with {} fixed at a limit failed, so the interval may be too narrow."
_REFUSED = {
    "constraints": "Eliminate an unknown for each equality, and use bounds for the rest.",
    "manifold": "Its entries cannot be fixed one at a time.",
}


@offers(*(name for name in Choices._fields if name not in _REFUSED), hints=_REFUSED)
def profile_intervals(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    level: float = 0.6827,
    jit: bool | Literal["auto"] = "auto",
    **options: Any,
) -> tuple[Any, Any]:
    """Confidence intervals from the profile likelihood, as `(lower, upper)`, each shaped like `x`.

    A limit is where the minimum over the other unknowns has risen by half the chi-square quantile of `level`, or the
    bound if that comes first, or infinite. With residuals the rise is scaled as the covariance is.

    Args:
        fun: A negative log-likelihood, or residuals with `residuals=True`.
        x: The solution. Pass the options of its solve too.
        args: Further arguments of `fun`.
        level: The share of such intervals that should hold the truth. The default is that of one standard deviation.
        jit: As in `minimize`, for each of the solves.
        **options

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> lower, upper = jaxcg.profile_intervals(lambda rate: rate - 3 * jnp.log(rate), 3.0)  # three counts
        >>> print(f"{lower:.2f} to {upper:.2f}")
        1.58 to 5.08
    """
    if not is_plain_call():
        raise ValueError("profile_intervals needs a plain call, outside jit, vmap and grad")
    check_driver(jit)
    checks.require("An interval", "0 < level < 1", lambda level: 0 < level < 1, level=level)
    choices = Choices(**options)._replace(covariance=True, history=False)
    with devices.beside(x, args):
        problem, start = Problem.of(fun, args, choices), as_start(x, choices.fixed, "x")
        if vectors.real_size(start.x) != vectors.size(start.x):
            raise ValueError("profile_intervals needs real unknowns. Make the real and imaginary parts unknowns.")
        # A jitted function would have two whole solves compiled, for a few dozen short ones.
        plan = Plan.of(problem._replace(fun=functools.partial(fun)), start, choices)
        profiles = _Profiles(plan, jit, statistics.NormalDist().inv_cdf((1 + float(level)) / 2))
        limits = [[profiles.limit(k, side) for k in range(len(profiles.centre))] for side in (-1, 1)]
        for doubt, mask in profiles.doubts.items():
            checks.warn(doubt.format(printing.names(as_given(profiles.tree(mask)))))
        lower, upper = (as_given(to_device(profiles.tree(row)), start.constants) for row in limits)
        return lower, upper


class _Profiles:
    """The unknowns are one row of NumPy's here. One plan serves every solve, so the function is traced once."""

    def __init__(self, plan: Plan, jit: bool | str, quantile: float) -> None:
        region, method, options = plan.settings
        self.plan = plan._replace(settings=Settings(region, method, dataclasses.replace(options, covariance=None)))
        self.jit, self.found = jit, _solution(plan, jit)
        self.eps = vectors.epsilon(self.found.x)
        self.centre, self.errors = self.row(self.found.x), self.row(self.found.stderr)
        self.covariance = np.asarray(self.found.covariance, float)
        self.is_fixed = self.row(vars(self.found)["_unfixed"]) == 0
        self.sides = (self.row(region.lower), self.row(region.upper)) if isinstance(region, Box) else None
        deviation = 1.0 if self.found.dof is None else float(vars(self.found)["_deviation"])
        self.quantile, self.rise = quantile, (quantile * deviation) ** 2 / 2

        sizes, has_error = abs(self.centre), self.errors > 0
        is_f_coarse = self.eps * abs(float(self.found.fun)) > ROUNDED * self.rise
        self.is_blurred = is_f_coarse or np.any(has_error & (self.eps * sizes > ROUNDED * self.errors))
        self.doubts = {_BLURRED: ~self.is_fixed} if self.is_blurred else {}
        if not self.is_blurred and np.any(has_error & (abs(self.row(plan.start.x) - self.centre) > self.errors)):
            raise ValueError("x must be the solution, but is far from it. Pass the args and options of its solve too.")

    def row(self, tree: Tree) -> np.ndarray:
        parts = jax.tree.map(lambda part, leaf: np.broadcast_to(part, leaf.shape).ravel(), on_host(tree), self.found.x)
        return np.concatenate(jax.tree.leaves(parts)).astype(float)

    def tree(self, row: Any) -> Tree:
        with for_numpy():
            parts = vectors.unflat(xp.asarray(row, vectors.scalar_type(self.found.x)), self.found.x)
        return jax.tree.map(np.asarray, parts)

    def limit(self, k: int, side: int) -> float:
        centre, alone = self.centre[k], np.arange(len(self.centre)) == k
        bound = side * math.inf if self.sides is None else self.sides[side > 0][k]
        if self.is_fixed[k] or centre == bound or self.rise == 0:
            return centre
        with np.errstate(all="ignore"):
            heading = side * np.nan_to_num(self.covariance[k] / self.covariance[k, k])
        reached, point, last = 0.0, self.centre, self.found  # the furthest so far within the interval, and the latest

        def height(distance: float) -> float:
            nonlocal heading, reached, point, last
            value = min(centre + distance, bound) if side > 0 else max(centre - distance, bound)
            starts = [np.where(alone, value, row) for row in (point + (distance - reached) * heading, point)]
            last = self._minimum(starts, alone)
            share = (float(last.fun) - float(self.found.fun)) / self.rise
            if share < -ROUNDED and not self.is_blurred:
                self._doubt(_LOCAL, alone)
            if share < 1 and distance > reached:
                heading, reached, point = (self.row(last.x) - point) / (distance - reached), distance, self.row(last.x)
            return math.inf if math.isnan(share) else math.sqrt(max(share, 0))

        size, room = abs(centre) or 1, abs(bound - centre)
        first = self.quantile * self.errors[k] if 0 < self.errors[k] < math.inf else size
        distance = profile.limit(height, first, room, self.eps * abs(centre), self.eps**-MAX_REACH * max(size, first))
        if distance < room and math.isfinite(last.fun) and not (last.success or last.status == Status.PRECISION_LIMIT):
            self._doubt(_FAILED, alone)
        return bound if distance == room else centre + side * distance

    def _minimum(self, starts: list[np.ndarray], held: np.ndarray) -> Result:
        """From the lowest of the starts, since the line along which a valley sets out may soon leave it."""
        start, settings = self.plan.start, self.plan.settings
        mask = jax.tree.map(lambda leaf: leaf.astype(bool), self.tree(held | self.is_fixed))
        settings = settings._replace(region=to_device(settings.region.with_fixed(mask)))
        plans = [self.plan._replace(start=start._replace(x=self.tree(row)), settings=settings) for row in starts]
        return on_host(drivers.solve(min(plans, key=_first_value), self.jit))

    def _doubt(self, words: str, mask: np.ndarray) -> None:
        self.doubts[words] = self.doubts.get(words, False) | mask


def _solution(plan: Plan, jit: bool | str) -> Result:
    found = on_host(drivers.solve(plan, jit))
    if not found.success:
        message, found = found.message, _as_it_is(plan, jit)
        if not _is_stationary(found):
            raise ValueError(f"x must be a solution, but a solve from it failed: {message}")
    if found.dof is not None and found.dof <= 0 and not plan.settings.options.absolute_sigma:
        raise ValueError("With no degrees of freedom the noise is unknown. Give sigma, with absolute_sigma=True.")
    return found


def _as_it_is(plan: Plan, jit: bool | str) -> Result:
    """The errors at x. A solve that starts there cannot always confirm it, since a start at 0 gives no scale."""
    options = dataclasses.replace(plan.settings.options, gtol=jax.device_put(math.inf))
    return on_host(drivers.solve(plan._replace(settings=plan.settings._replace(options=options)), jit))


def _is_stationary(found: Result) -> bool:
    """Whether f changes little over a standard error of every unknown."""
    slopes, errors = (np.concatenate(list(map(np.ravel, jax.tree.leaves(tree)))) for tree in (found.jac, found.stderr))
    variance = 1 if found.dof is None else vars(found)["_deviation"] ** 2
    return bool(np.isfinite(errors).all() and abs(slopes) @ errors <= ROUNDED * variance)


def _first_value(plan: Plan) -> float:
    return np.nan_to_num(NumPySteps(plan, None).initial().fun, nan=math.inf)
