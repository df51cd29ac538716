"""`curve_fit`: SciPy's arguments, results and errors around `least_squares`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeWarning

from jaxcg._input import arguments
from jaxcg._input.sigma import Sigma
from jaxcg._minimize import least_squares
from jaxcg._result import Result
from jaxcg._runtime.settings import in_float64

_METHODS = None, "lm", "trf", "dogbox"
# These tune SciPy's own methods, or its tests for stopping.
_IGNORED = "ftol xtol gtol epsfcn factor diag x_scale diff_step tr_solver tr_options jac_sparsity verbose workers"


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple:
    """Fit a model to data, as `scipy.optimize.curve_fit` does, and return `(popt, pcov)` as NumPy arrays in float64.

    It raises RuntimeError if the fit fails. If the covariance cannot be estimated, it is inf, with an OptimizeWarning.

    Args:
        f: The model, `f(xdata, *parameters)`, written with `jax.numpy`.
        xdata: The independent variable, as an array or as any object that `f` takes.
        ydata: The data.
        p0: The start. None means 1 for each parameter of `f`, or a point within the bounds.
        sigma: The standard deviations of `ydata`, or their covariance matrix.
        absolute_sigma: Whether `sigma` is the true size of the noise. Otherwise `pcov` is scaled by the residuals.
        check_finite: Whether NaN or inf in the data is an error. None means that it is, unless there is a `nan_policy`.
        bounds: `(lower, upper)`, each a scalar or with an entry for each parameter; or a `scipy.optimize.Bounds`.
        method: One of SciPy's names, which all mean jaxcg's own method.
        jac: `jac(xdata, *parameters)`, the Jacobian of the model. Otherwise it comes from autodiff.
        full_output: Whether to return `infodict`, `mesg` and `ier` too.
        nan_policy: "omit" leaves out the points that have a NaN, and "raise" refuses them.
        **kwargs: `maxfev`, `max_nfev`, or options of `least_squares`, such as `loss`. SciPy's tolerances are ignored.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> popt, pcov = jaxcg.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), [0, 1, 2, 3], [9.9, 6.1, 3.7, 2.2])
        >>> popt.round(2).tolist()
        [9.92, 0.49]
    """
    p0, box = _start_and_bounds(f, p0, bounds)
    _check_method(method, box, kwargs)
    xdata, ydata, sigma = _data(xdata, ydata, sigma, check_finite, nan_policy)
    has_enough = ydata.size == 1 or ydata.size >= len(p0)
    if not has_enough and box is None and method in (None, "lm"):
        raise TypeError(f"The number of func parameters={len(p0)} must not exceed that of the data, {ydata.size}")

    # The model gets an array as NumPy's own, as it would from SciPy. A table may first have to become arrays.
    args, is_transposed = (xdata,) * arguments.is_pandas(xdata), kwargs.pop("col_deriv", False)

    def residuals(p: jax.Array, x: Any = xdata) -> jax.Array:
        return jnp.subtract(*jnp.broadcast_arrays(jnp.asarray(f(x, *p)), ydata))

    def jacobian(p: jax.Array, x: Any = xdata) -> jax.Array:
        matrix = jnp.asarray(jac(x, *p))  # type: ignore[misc, operator]
        return matrix.T if is_transposed else matrix

    options = _options(kwargs, sigma=sigma, absolute_sigma=absolute_sigma, covariance=has_enough)
    options["jac"] = jacobian if callable(jac) else None
    with in_float64():
        fit = errors = least_squares(residuals, p0, args, bounds=box, **options)
        if not fit.success:
            raise RuntimeError(f"Optimal parameters not found: {fit.message}")
        popt = np.array(fit.x)
        if box is not None and np.any((popt == box[0]) | (popt == box[1])):  # SciPy's covariance knows of no bounds
            errors = least_squares(residuals, popt, args, gtol=np.inf, **options)
        pcov = _covariance(errors.covariance, len(popt))
        if errors.dof is not None and not absolute_sigma and options.get("loss", "linear") == "linear":
            shape = arguments.first_that_works(lambda args: jax.eval_shape(lambda p: residuals(p, *args), popt), args)
            pcov *= _dof_over_scipys(errors, shape.size, sigma)
        if not full_output:
            return popt, pcov
        r = arguments.first_that_works(lambda args: residuals(fit.x, *args), args)
        (fvec,) = [r] if sigma is None else Sigma.of(sigma).whitened([r], r)
        return popt, pcov, {"nfev": int(fit.nfev), "fvec": np.array(fvec)}, fit.message, 1


def _start_and_bounds(f: Callable, p0: Any, bounds: Any) -> tuple[np.ndarray, tuple | None]:
    count = _parameters(f) if p0 is None else np.size(p0)
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2 or any(np.shape(side) not in ((), (1,), (count,)) for side in sides):
        raise ValueError(
            f"bounds must be (lower, upper), each a scalar or with an entry for each of {count} parameters"
        )
    lower, upper = (np.broadcast_to(np.asarray(side, float), count) for side in sides)
    has_lower, has_upper = lower != -np.inf, upper != np.inf
    if p0 is None:
        with np.errstate(invalid="ignore"):
            p0 = np.select(
                [has_lower & has_upper, has_lower, has_upper], [(lower + upper) / 2, lower + 1, upper - 1], 1
            )
    p0 = np.array(p0, float).ravel()
    if np.all(lower <= upper) and np.any((p0 < lower) | (p0 > upper)):
        raise ValueError("Initial guess is outside of provided bounds")
    return p0, (lower, upper) if np.any(has_lower | has_upper) else None


def _parameters(f: Callable) -> int:
    kinds = [each.kind for each in inspect.signature(f).parameters.values()]
    count = kinds.count(inspect.Parameter.POSITIONAL_ONLY) + kinds.count(inspect.Parameter.POSITIONAL_OR_KEYWORD) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters. Name them after the first in f, or give p0.")
    return count


def _check_method(method: str | None, box: tuple | None, kwargs: dict) -> None:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}")
    if method == "lm" and box is not None:
        raise ValueError("Method 'lm' only works for unconstrained problems. Leave method out.")
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument. Close over them in f.")


def _data(xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> tuple:
    refuses = nan_policy is None if check_finite is None else check_finite
    convert: Any = np.asarray_chkfinite if refuses else np.asarray
    ydata = convert(ydata, float).copy()  # JAX remembers the precision that it gave an array
    if isinstance(xdata, list | tuple | np.ndarray | jax.Array):
        xdata = convert(xdata, float).copy()
    if not ydata.size:
        raise ValueError("`ydata` must not be empty!")
    if refuses or nan_policy is None:
        return xdata, ydata, sigma
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in ("raise", "omit"):
        raise ValueError("nan_policy must be one of {'raise', 'omit', None}")
    numbers = np.asarray(xdata, float)
    keep = ~(np.isnan(numbers).any(axis=tuple(range(numbers.ndim - 1))) | np.isnan(ydata))
    if keep.all():
        return xdata, ydata, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values")
    if np.shape(sigma) in (keep.shape, keep.shape * 2):
        sigma = np.asarray(sigma)[np.ix_(*[keep] * np.ndim(sigma))]
    return numbers[..., keep], ydata[..., keep], sigma


def _options(kwargs: dict, **named: Any) -> dict[str, Any]:
    options = {name: value for name, value in kwargs.items() if name not in _IGNORED.split()}
    limits = options.pop("maxfev", None), options.pop("max_nfev", None)
    return {"max_evals": limits[0] or limits[1] or None} | options | named


def _dof_over_scipys(fit: Result, count: int, sigma: Any) -> float:
    """SciPy also counts a point that the model passes through whatever its parameters, as a line may the origin."""
    left_out = 0 if sigma is None else np.mean(np.isinf(np.asarray(sigma, float))) * count
    spare = count - round(float(left_out)) - int(np.count_nonzero(vars(fit)["_unfixed"]))
    return max(int(vars(fit)["dof"]), 1) / max(spare, 1)


def _covariance(matrix: Any, count: int) -> np.ndarray:
    if matrix is not None and np.isfinite(matrix).all():
        return np.array(matrix)
    warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=3)
    return np.full((count, count), np.inf)
