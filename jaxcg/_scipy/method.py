"""jaxcg as a method for `scipy.optimize.minimize`: SciPy's options, callbacks, bounds and statuses."""

import contextlib
import dataclasses
import inspect
import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxcg._base import checks
from jaxcg._input.bounds import region
from jaxcg._input.constraints import MAXITER, listed, refuse_combinations
from jaxcg._input.covariance import check_size
from jaxcg._input.options import Choices
from jaxcg._input.plan import Settings
from jaxcg._input.signatures import offers
from jaxcg._input.start import as_start
from jaxcg._scipy.constraints import HostConstraint, has_jacobian
from jaxcg._scipy.differences import HostObjective
from jaxcg._scipy.driver import Driver, Report
from jaxcg._scipy.stops import SciPyStops
from jaxcg._status import SUCCESSES, Status, explained
from jaxcg.line_search.conditions import StrongWolfe

ITERATIONS_PER_UNKNOWN = 200  # SciPy's default, as are these constants of the search
C1, C2 = 1e-4, 0.4

_USER = 5  # frames from a helper here up to the caller of SciPy's minimize
_REFUSED = {
    "precondition",
    "precondition_at",
    "manifold",
    "fixed",
    "residuals",
    "loss",
    "f_scale",
    "sigma",
    "absolute_sigma",
}
_OURS = "beta", "line_search", "restart", "memory", "rtol", "xtol", "max_step", "max_evals", "noise"
_STATUSES = dict.fromkeys(SUCCESSES, 0) | {
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.PRECISION_LIMIT: 2,
    Status.LINE_SEARCH_FAILED: 2,
    Status.UNBOUNDED: 2,
    Status.NOT_FINITE: 3,
    Status.INFEASIBLE: 4,
    Status.STOPPED_BY_CALLBACK: 99,
}


@offers(*_OURS, others=True)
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
    maxiter: float | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    disp: bool = False,
    return_all: bool = False,
    ftol: float | None = None,
    maxfun: float | None = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    covariance: bool = False,
    multipliers: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`, in place of "CG", "L-BFGS-B" or "SLSQP".

    It runs on NumPy and compiles nothing. It works in float64, unless there are constraints and the functions
    return float32.

    Args:
        constraints: As for "SLSQP" or "trust-constr". The result then has `multipliers` and `violation`, as in
            `jaxcg.minimize`, and status 4 if they cannot be met. `ftol` and `maxls` then apply to each inner solve,
            `xtol` is ignored, and so is `tol` if any derivative comes from differences.
        gtol: Converged when the gradient's norm is at most this, or else `tol`. With neither, success is as in
            `jaxcg.minimize`; but if the values are float32, SciPy's 1e-5 is enough.
        norm: The order of that norm.
        maxiter: The most iterations. None means 200 for each unknown, or 100,000 with constraints.
        c1: With `c2`, the constants of a strong Wolfe search. Giving either chooses that search.
        eps: The step of forward differences, as in SciPy. None means central differences.
        finite_diff_rel_step: The relative step of those.
        workers: A function like `map`, or a number of processes, to take the differences with.
        disp: Whether to print the outcome, and warn of a failure.
        return_all: Whether to return the iterates as `allvecs`.
        ftol: Also stop, with success, after two iterations in a row with f_old - f <= ftol max(|f_old|, |f|, 1).
        maxfun: Stop after the iteration that brings `nfev` to this.
        maxcor: Another name for `memory`.
        maxls: The most trials in a search. Two searches in a row that need more end the solve.
        covariance: Whether to fill `hess_inv` with the inverse Hessian, by differences of the gradient.
        multipliers: A start for those of the constraints, shaped as `result.multipliers`.
        **options

    Examples:
        >>> import jaxcg, scipy.optimize
        >>> result = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1.0], method=jaxcg.scipy_method)
        >>> result.success, result.x.round(3).tolist()
        (True, [1.0, 1.0])
    """
    _refuse_or_warn(hess is not None or hessp is not None, options)
    if np.iscomplexobj(x0):
        raise ValueError("x0 must be real for scipy_method; jaxcg.minimize takes complex unknowns")
    x0 = as_start(np.asarray(x0, float).ravel()).x
    lower, upper = _sides(bounds, len(x0))
    if covariance:
        check_size(len(x0))
    constraints = listed(constraints)
    constrained = bool(constraints)
    if maxiter is None:
        maxiter = MAXITER if constrained else ITERATIONS_PER_UNKNOWN * len(x0)
    if constrained:
        options.pop("xtol", None)  # trust-constr's, for its radius
    choices = _choices(options, c1, c2, maxcor, maxiter)
    if choices.max_evals is not None and jac is None:
        raise ValueError("max_evals needs jac: finite differences cost a varying number of evaluations. Use maxfun.")
    if constrained and (jac is None or not all(map(has_jacobian, constraints))):
        tol = None  # SLSQP's callers mean it for f, and differences could not show so small a gradient
    gtol, norm = tol if gtol is None else gtol, math.inf if norm == "inf" else norm
    stops = SciPyStops(gtol, choices.rtol, norm, ftol, maxfun, maxls, constrained)
    if constrained:
        refuse_combinations(choices._replace(covariance=covariance))

    method, settings = choices._replace(**stops.for_the_method()).settings()
    settings = dataclasses.replace(
        settings, autodiff=False, max_trials=None if maxls is None else checks.count("maxls", maxls, 1) + 1
    )
    area = region(None if bounds is None else (lower, upper), x0)

    visited: list[np.ndarray] = []
    nit = -1
    with _mapper(workers) as mapper:
        objective = HostObjective(fun, args, jac, lower, upper, eps, finite_diff_rel_step, mapper)
        driver = Driver(
            objective, HostConstraint.all_of(constraints, objective, multipliers), x0, Settings(area, method, settings)
        )
        for now in driver.reports():
            moved, nit = now.nit > nit, now.nit
            status = stops.status(now, objective, moved)
            visited += [now.x] if moved and return_all else []
            if moved and nit > 0 and callback is not None and _stops(callback, now):
                status = Status.STOPPED_BY_CALLBACK
            if status != Status.RUNNING:
                break
        extras: dict[str, Any] = ({"allvecs": visited} if return_all else {}) | (now.extras or {})
        if covariance:
            extras["hess_inv"] = driver.inverse_hessian() if status in SUCCESSES else np.full((len(x0),) * 2, np.nan)

    gradient = np.where(lower == upper, np.nan, now.jac) if jac is None else now.jac  # no difference was taken
    result = OptimizeResult(
        x=now.x.copy(), fun=now.fun, jac=gradient, nit=nit, nfev=objective.nfev, njev=objective.njev,
        status=_STATUSES[status], success=status in SUCCESSES, message=explained(status, now.findings),
        **extras,
    )  # fmt: skip
    if disp:
        _report(result)
    return result


def _refuse_or_warn(has_hessian: bool, options: dict[str, Any]) -> None:
    for name in _REFUSED & options.keys():
        raise ValueError(f"jaxcg.scipy_method does not take {name}; use jaxcg.minimize")
    if unknown := [name for name in options if name not in _OURS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=_USER)
    if has_hessian:
        warnings.warn("jaxcg.scipy_method does not use Hessian information", RuntimeWarning, stacklevel=_USER)


def _choices(options: dict[str, Any], c1: Any, c2: Any, maxcor: Any, maxiter: Any) -> Choices:
    ours = {name: options[name] for name in _OURS if name in options}
    if c1 is not None or c2 is not None:
        if ours.get("line_search") is not None:
            raise ValueError("Give either line_search or c1 and c2, not both")
        ours["line_search"] = StrongWolfe(C1 if c1 is None else c1, C2 if c2 is None else c2)
    if maxcor is not None:
        if "memory" in ours:
            raise ValueError("Give either memory or maxcor, not both")
        ours["memory"] = checks.count("maxcor", maxcor)
    return Choices(**ours, maxiter=max(np.ceil(checks.real("maxiter", maxiter)), 0))


def _sides(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)

    def number(bound: Any, default: float) -> float:
        return default if bound is None else np.asarray(bound, float).item()

    try:
        if not isinstance(bounds, Bounds):
            bounds = Bounds(*np.transpose([(number(low, -np.inf), number(high, np.inf)) for low, high in bounds]))
        return np.broadcast_to(bounds.lb, n).astype(float), np.broadcast_to(bounds.ub, n).astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a Bounds object or {n} pairs (lower, upper), one for each unknown") from None


@contextlib.contextmanager
def _mapper(workers: Any) -> Iterator[Callable]:
    if workers is None or callable(workers) or workers == 1:
        yield workers if callable(workers) else map
    else:
        processes = None if workers == -1 else checks.count("workers", workers, 1)
        with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:  # JAX cannot be forked
            yield pool.map


def _stops(callback: Callable, now: Report) -> bool:
    """As in SciPy, its parameters decide what the callback gets. Only trust-constr's may stop by returning True."""
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # a built-in without a signature
        parameters = {}
    needed = [
        each for each in parameters.values() if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]
    state = OptimizeResult(x=now.x.copy(), fun=now.fun, nit=now.nit)
    if now.extras is not None:
        state.update(now.extras, grad=now.jac.copy(), constr_violation=now.extras["violation"])
    try:
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=state)
        elif len(needed) == 2:
            return bool(callback(now.x.copy(), state))
        else:
            callback(now.x.copy())
    except StopIteration:
        return True
    return False


def _report(result: OptimizeResult) -> None:
    if result.success:
        print(result.message)
    else:
        warnings.warn(result.message, OptimizeWarning, stacklevel=_USER)
    print(f"  f = {result.fun:.8g}, nit = {result.nit}, nfev = {result.nfev}, njev = {result.njev}")
