"""jaxcg as a method for `scipy.optimize.minimize`: SciPy's options, callbacks, bounds and statuses."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxcg import _host, _method, _region
from jaxcg._iteration import State
from jaxcg._objective import as_start
from jaxcg._result import Status
from jaxcg.line_search.conditions import StrongWolfe

_STATUSES = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.PRECISION_LIMIT: 2,
    Status.LINE_SEARCH_FAILED: 2,
    Status.UNBOUNDED: 2,
    Status.NOT_FINITE: 3,
    Status.STOPPED_BY_CALLBACK: 99,
}


def scipy_method(
    fun: Callable,
    x0: Any,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable | None = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = np.inf,
    maxiter: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    disp: bool = False,
    return_all: bool = False,
    beta: Any = None,
    line_search: Any = None,
    restart: Any = "auto",
    rtol: float = 0.0,
    max_evals: int | None = None,
    memory: int = 0,
    **unknown: Any,
) -> OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`, in place of "CG". It always works in float64.

    It takes the options of SciPy's CG with their defaults, and `beta`, `line_search`, `restart`, `rtol`, `max_evals`
    and `memory` as in `minimize`. Giving `c1` or `c2` chooses strong Wolfe. Without `jac`, gradients come from central
    differences with a relative step; an absolute step `eps` gives forward differences, as in SciPy.

    Examples:
        >>> import jaxcg, scipy.optimize
        >>> result = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1.0], method=jaxcg.scipy_method)
        >>> result.success, result.x.round(3).tolist()
        (True, [1.0, 1.0])
    """
    if constraints:
        raise ValueError("jaxcg.scipy_method cannot handle constraints, only bounds. Try method='SLSQP'.")
    if "precondition" in unknown:
        raise ValueError("jaxcg.scipy_method does not take precondition; use memory, or jaxcg.minimize")
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    if hess is not None or hessp is not None:
        warnings.warn("jaxcg.scipy_method does not use Hessian information", RuntimeWarning, stacklevel=3)
    if c1 is not None or c2 is not None:
        if line_search is not None:
            raise ValueError("Give either line_search or c1 and c2, not both")
        line_search = StrongWolfe(1e-4 if c1 is None else c1, 0.4 if c2 is None else c2)
    if np.iscomplexobj(x0):
        raise ValueError("x0 must be real for scipy_method; jaxcg.minimize takes complex unknowns")
    x0 = as_start(np.asarray(x0, float).ravel())
    gtol = next(value for value in (gtol, tol, 1e-5) if value is not None)
    maxiter = 200 * len(x0) if maxiter is None else maxiter
    lower, upper = _sides(bounds, len(x0))
    objective = _host.HostObjective(fun, args, jac, eps, finite_diff_rel_step, lower, upper)
    if max_evals is not None and jac is None:
        raise ValueError("max_evals needs jac: finite differences cost a varying number of evaluations. Use maxiter.")
    visited, nit = [], -1

    with jax.enable_x64(True):
        settings = _method.settings(
            beta, line_search, restart, gtol, rtol, norm, maxiter, max_evals, memory, False, False
        )
        region = jax.device_put(_region.region(None if bounds is None else (lower, upper), x0))
        for state in _host.iterates(objective, x0, *settings, region):
            status = Status(int(state.status))
            if int(state.nit) == nit:
                continue
            nit += 1
            if return_all:
                visited.append(np.array(state.x))
            if callback is not None and nit > 0 and _stops(callback, state):
                status = Status.STOPPED_BY_CALLBACK if status == Status.RUNNING else status
                break

    result = OptimizeResult(
        x=np.array(state.x), fun=float(state.fun), jac=np.array(state.point.jac), nit=int(state.nit),
        nfev=objective.nfev, njev=objective.njev, status=_STATUSES[status], success=status == Status.CONVERGED,
        message=status.message, **({"allvecs": visited} if return_all else {}),
    )  # fmt: skip
    if disp:
        print(
            f"{result.message}\n  f = {result.fun:.8g}, nit = {result.nit}, nfev = {result.nfev}, njev = {result.njev}"
        )
    return result


def _sides(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    try:
        if not isinstance(bounds, Bounds):
            pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
            bounds = Bounds(*np.array(pairs, float).T)
        return np.broadcast_to(bounds.lb, n).astype(float), np.broadcast_to(bounds.ub, n).astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a Bounds object or {n} pairs (lower, upper), one for each unknown") from None


def _stops(callback: Callable, state: State) -> bool:
    """As in SciPy, only StopIteration stops, and a parameter's name decides what the callback gets."""
    try:
        modern = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        modern = False
    try:
        if modern:
            callback(intermediate_result=OptimizeResult(x=np.array(state.x), fun=float(state.fun), nit=int(state.nit)))
        else:
            callback(np.array(state.x))
    except StopIteration:
        return True
    return False
