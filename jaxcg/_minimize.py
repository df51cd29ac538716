"""`minimize`, the one call."""

from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base.internals import is_plain_call
from jaxcg._input import constraints, debugging, prepare
from jaxcg._input.options import Choices
from jaxcg._input.problem import Problem
from jaxcg._input.signatures import offers
from jaxcg._input.start import as_start, for_user
from jaxcg._result import Result, Status
from jaxcg._runtime import live, loops, programs


@offers(*Choices._fields)
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise `fun`, in one compiled loop.

    It works under `jit`, `vmap`, `grad`, `jvp`, `scan` and `shard_map`. It traces `fun` at each call, unless that is
    under `jax.jit`, and compiles only for a computation that it has not seen.

    Args:
        fun: `fun(x, *args)`, a real scalar, written with `jax.numpy`.
        x0: The start: an array, a scalar, a list of numbers or a pytree, real or complex.
        args: Further arguments of `fun`. Numbers and arrays are traced; anything else is passed as it is.
        callback: Called after each iteration with an `Iterate`. Returning True or raising StopIteration ends the solve.
        progress: Whether to show a live bar. It needs a plain call.
        **options

    Examples:
        >>> import jaxcg
        >>> result = jaxcg.minimize(lambda x: (x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2, [0, 0])
        >>> bool(result.success), [round(float(entry), 4) for entry in result.x]
        (True, [1.0, -2.0])
    """
    choices = Choices(**constraints.with_defaults(options))
    given, start = Problem.of(fun, args, choices), as_start(x0, choices.fixed)
    given = given.with_args(start.args)
    problem, area, method, settings = prepare.whole(given, start, choices)
    if callback is None and not progress:
        result = programs.call(loops.solve, problem, start.x, area, method, settings)
    else:
        result = live.solve(problem, start.x, area, method, settings, callback, progress, start.constants)
    if area.is_manifold and is_plain_call() and jax.device_get(result.status) == Status.NOT_FINITE:
        prepare.check_starts(area, start.x)  # it ends its solve at once, and a check ahead would slow the others
    debugging.locate_nan(given, result.x, result.fun, result.grad_norm)
    return for_user(result, start.constants)


@offers(*(name for name in Choices._fields if name != "residuals"), hints={"residuals": "They are implied."})
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise half the sum of the squares of residuals, or of a robust loss. It is `minimize` with `residuals=True`.

    Args:
        fun: `fun(x, *args)`, the residuals: an array or a pytree of them, real or complex.
        x0: The start, as in `minimize`.
        args: Further arguments of `fun`, such as the data.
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
    return minimize(fun, x0, args, callback=callback, progress=progress, residuals=True, **options)
