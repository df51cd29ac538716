"""`minimize`, the one call."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxcg._base import devices
from jaxcg._base.internals import is_plain_call
from jaxcg._input import constraints, debugging
from jaxcg._input.options import Choices
from jaxcg._input.plan import Plan, check_starts
from jaxcg._input.problem import Problem
from jaxcg._input.signatures import offers
from jaxcg._input.start import as_start, for_user
from jaxcg._result import Result
from jaxcg._runtime import drivers
from jaxcg._status import Status


@offers(*Choices._fields)
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jit: bool | Literal["auto"] = "auto",
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise `fun`.

    It works under `jit`, `vmap`, `grad`, `jvp`, `scan` and `shard_map`. It traces `fun` at each call, unless that is
    under `jax.jit`, and compiles only for a computation that it has not seen.

    Args:
        fun: `fun(x, *args)`, a real scalar, written with `jax.numpy`.
        x0: The start: an array, a scalar, a list of numbers or a pytree, real or complex.
        args: Further arguments of `fun`. Numbers and arrays are traced; anything else is passed as it is.
        jit: True compiles the whole solve, which takes seconds and then runs fastest. False runs the method on NumPy,
            and compiles only your functions. "auto" starts on NumPy, unless `fun` is jitted, and compiles when it pays.
        callback: Called after each iteration with an `Iterate`. Returning True or raising StopIteration ends the solve.
        progress: Whether to show a live bar. It needs a plain call.
        **options

    Examples:
        >>> import jaxcg
        >>> result = jaxcg.minimize(lambda x: (x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2, [0, 0])
        >>> bool(result.success), [round(float(entry), 4) for entry in result.x]
        (True, [1.0, -2.0])
    """
    check_driver(jit, callback, progress)
    choices = Choices(**constraints.with_defaults(options))
    with devices.beside(x0, args):
        plan = Plan.of(Problem.of(fun, args, choices), as_start(x0, choices.fixed), choices)
        result = drivers.solve(plan, jit, callback, progress)
        _raise_for_bad_start(plan, result)
        return for_user(result, plan.start.constants)


@offers(*(name for name in Choices._fields if name != "residuals"), hints={"residuals": "They are implied."})
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jit: bool | Literal["auto"] = "auto",
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise half the sum of the squares of residuals, or of a robust loss. It is `minimize` with `residuals=True`.

    Args:
        fun: `fun(x, *args)`, the residuals: an array or a pytree of them, real or complex.
        x0: The start, as in `minimize`.
        args: Further arguments of `fun`, such as the data.
        jit: True compiles the whole solve, which takes seconds and then runs fastest. False runs the method on NumPy,
            and compiles only your functions. "auto" starts on NumPy, unless `fun` is jitted, and compiles when it pays.
        callback: Called after each iteration with an `Iterate`. Returning True or raising StopIteration ends the solve.
        progress: Whether to show a live bar. It needs a plain call.
        **options

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> t, y = jnp.array([0, 1, 2, 3]), jnp.array([1.1, 2.9, 5.2, 6.8])
        >>> fit = jaxcg.least_squares(lambda x: x[0] + x[1] * t - y, [0, 0], covariance=True)
        >>> print(f"{fit.x[1]:.2f} +/- {fit.stderr[1]:.2f}")
        1.94 +/- 0.09
    """
    return minimize(fun, x0, args, jit=jit, callback=callback, progress=progress, residuals=True, **options)


def check_driver(jit: Any, callback: Any = None, progress: bool = False) -> None:
    if not (isinstance(jit, bool | np.bool_) or (isinstance(jit, str) and jit == "auto")):
        raise ValueError(f'jit must be "auto", True or False, not {jit!r}')
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, not {callback!r}")
    if not jit and not is_plain_call():
        raise ValueError(
            "jit=False runs the solve on NumPy, so it cannot work inside jit, vmap, grad or any other transformation. "
            "Leave jit out there."
        )
    if progress and not is_plain_call():
        raise ValueError("progress=True needs a plain call, outside jit, vmap and grad. A callback works there.")


def _raise_for_bad_start(plan: Plan, result: Result) -> None:
    """Such a start ends its solve at once, and a check ahead would slow all the others."""
    region = plan.settings.region
    if region.is_manifold and is_plain_call() and jax.device_get(result.status) == Status.NOT_FINITE:
        check_starts(region, plan.start.x)
    debugging.locate_nan(plan.given, result.x, result.fun, result.grad_norm)
