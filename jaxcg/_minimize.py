"""`minimize`, the one call."""

from collections.abc import Callable
from typing import Any

from jaxcg import _live, _method, _problem, _programs
from jaxcg._method import Beta
from jaxcg._objective import as_start
from jaxcg._problem import Problem
from jaxcg._region import region
from jaxcg._result import Result
from jaxcg.line_search.conditions import LineSearch


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    beta: Beta | None = None,
    line_search: str | LineSearch | None = None,
    restart: str | int | None = "auto",
    gtol: float | None = None,
    rtol: float = 0.0,
    norm: float = 2,
    maxiter: int = 10_000,
    max_evals: int | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    precondition: Callable[[Any], Any] | None = None,
    memory: int = 0,
    callback: Callable[[Any], Any] | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimise `fun` by nonlinear conjugate gradients, in one compiled loop.

    It works under `jit`, `vmap`, `grad`, `jvp`, `scan` and `shard_map`, and compiles once for each function and shape.

    Args:
        fun: `fun(x, *args)`, a real scalar, written with `jax.numpy`.
        x0: The start: an array, a scalar, a list of numbers or a pytree, real or complex.
        args: Further arguments of `fun`. Numbers and arrays are traced; anything else is static.
        beta: A rule's name, a rule from `rules.get`, or a function of `Products`. None means "HZ+".
        line_search: "strong_wolfe", "weak_wolfe", "generalized_wolfe", "approximate_wolfe", "exact", "armijo", or an
            object such as `StrongWolfe(c2=0.01)`. None means the paper's search for the five papers' rules, and
            approximate Wolfe for the rest.
        restart: None restarts only when the direction is not downhill, "powell" also when successive gradients are far
            from orthogonal, and a number k also every k iterations. "auto" suits the rule.
        gtol: Converged when |g| <= max(gtol, rtol |g0|). None means 1e-6 in float64, and in float32 as accurate as
            the type allows.
        rtol: See `gtol`.
        norm: 2 or inf.
        maxiter: The most iterations.
        max_evals: The most evaluations of `fun`.
        jac: None for reverse-mode autodiff, "forward" for forward mode, a function `jac(x, *args)`, or True if `fun`
            returns `(value, gradient)`.
        has_aux: Whether `fun` returns `(value, aux)`; with `jac=True`, `((value, aux), gradient)`.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`.
        precondition: `v ->` a symmetric positive definite approximation of the inverse Hessian, times `v`.
        memory: Precondition with this many of the last steps, at a cost of two vectors each.
        callback: Called after each iteration with an `Iterate`. Returning True or raising StopIteration ends the solve.
        history: Whether to record a `History`.
        progress: Whether to show a live bar. It needs a plain call.

    Examples:
        >>> import jaxcg
        >>> result = jaxcg.minimize(lambda x: (x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2, [0, 0])
        >>> bool(result.success), [round(float(entry), 4) for entry in result.x]
        (True, [1.0, -2.0])
    """
    method, options = _method.settings(
        beta, line_search, restart, gtol, rtol, norm, maxiter, max_evals, memory, history, jac is True
    )
    problem = Problem.of(fun, args, jac, has_aux, precondition, method)
    x0 = as_start(x0)
    arrays = x0, region(bounds, x0), method, options
    if callback is None and not progress:
        return _programs.call(_problem.solve, problem, *arrays)
    return _live.solve(problem, *arrays, callback, progress)
