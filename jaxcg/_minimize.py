"""`minimize`, the one call."""

from collections.abc import Callable
from typing import Any

import jax

from jaxcg._input.options import Choices
from jaxcg._input.problem import Problem
from jaxcg._input.signatures import offers
from jaxcg._input.start import as_start, for_user
from jaxcg._result import Result, Status
from jaxcg._runtime import live, loops, nans, programs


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
    choices = Choices(**options)
    method, settings = programs.settings(choices)
    given, start = Problem.of(fun, args, choices), as_start(x0, choices.fixed)
    given, x0 = given.with_args(start.args), start.x
    area = programs.current_region(choices, x0, start.mask)
    arrays = x0, area, programs.current_method(method, x0), settings
    problem = programs.current(given, x0)
    if callback is None and not progress:
        result = programs.call(loops.solve, problem, *arrays)
    else:
        result = live.solve(problem, *arrays, callback, progress, start.constants)
    if area.is_curved and programs.is_plain_call() and jax.device_get(result.status) == Status.NOT_FINITE:
        programs.check_starts(area, x0)  # such a start ends its solve at once, and a check ahead would slow the others
    nans.blame(given, result.x, result.fun, result.jac)
    return for_user(result, start.constants)
