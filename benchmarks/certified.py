"""Fits whose answers NIST certifies, from its Statistical Reference Datasets for nonlinear regression."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp

import jaxcg
from benchmarks.cases import Case
from benchmarks.measure import show

HEADER_LINES = 60
ROUNDINGS = 100  # of the data, within which a fit is as good as exact


def _cubics(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _decays(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _peaks(b, x):
    return (
        b[0] * exp(-b[1] * x) + b[2] * exp(-((x - b[3]) ** 2) / b[4] ** 2) + b[5] * exp(-((x - b[6]) ** 2) / b[7] ** 2)
    )


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut1": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss2": _peaks,
    "Hahn1": _cubics,
    "Lanczos1": _decays,
    "Lanczos3": _decays,
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),  # of log y
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": _cubics,
}


def _read(path):
    lines = path.read_text().splitlines()
    *starts, truth, deviations = np.loadtxt([line.split("=")[1] for line in lines if re.match(r" *b\d+ =", line)]).T
    y, *x = np.loadtxt(lines[HEADER_LINES:]).T
    return starts, truth, deviations, np.squeeze(x), np.log(y) if path.stem == "Nelson" else y


def nist_cases(folder, easy, name, x64):
    """The sum of squares beside so many easy unknowns; or with None, the residuals."""
    (starts, truth, _, x, y), model = _read(folder / f"{name}.dat"), MODELS[name]
    n, targets = len(truth), np.linspace(1, 2, easy or 0)

    @jax.jit
    def residuals(p, x, y):
        return jnp.concatenate([model(p[:n], x) - y, p[n:] - jnp.linspace(1, 2, len(targets))])

    def total(p):
        return np.sum(np.square(residuals(p, x, y)))

    def judge(p):
        rounding = np.sum((ROUNDINGS * np.finfo(float if x64 else "float32").eps * np.r_[y, targets]) ** 2)
        if (found := total(p)) <= max(1.01 * total(np.r_[truth, targets]), rounding) or not np.isfinite(found):
            return (np.isfinite(found),) * 2
        b, reach = p[:n], 0.9 * abs(p[:n]) + 1e-300
        tight = {"bounds": (b - reach, b + reach), "x_scale": reach, "xtol": 1e-14, "ftol": 1e-14, "gtol": None}
        nearby = scipy.optimize.least_squares(lambda b: np.array(residuals(np.r_[b, targets], x, y)), b, **tight)
        return False, found <= 1.01 * 2 * nearby.cost

    fun = residuals if easy is None else jax.jit(lambda *inputs: jnp.sum(residuals(*inputs) ** 2))
    return [Case(fun, np.r_[start, 0 * targets], (x, y), judge, {"residuals": easy is None}) for start in starts]


def _runs(path, x64):
    """From each start: whether the fit is right, its success, its iterations, and the digits of its errors."""
    (starts, truth, deviations, x, y), model = _read(path), MODELS[path.stem]
    for start in starts:
        with jax.enable_x64(x64):
            data = jnp.array(x.tolist()), jnp.array(y.tolist())
            fit = jax.device_get(jaxcg.least_squares(lambda b, x, y: model(b, x) - y, start, data, covariance=True))
        found, least = (np.sum((model(b, x) - y) ** 2) for b in (fit.x.astype(float), truth))
        right = found <= 1.01 * least or found <= np.sum((ROUNDINGS * np.finfo(fit.x.dtype).eps * y) ** 2)
        yield right, fit.success, fit.nit, -np.log10(np.max(abs(fit.stderr / deviations - 1)))


def certified(out):
    """14 of NIST's fits from both their starts. Put the .dat files in a folder named nist, in the output folder."""
    paths = [out / "nist" / f"{name}.dat" for name in MODELS]
    if missing := [str(path) for path in paths if not path.exists()]:
        print(f"Left out NIST's fits, since {missing[0]} is missing.")
        return
    rows = [["type", "right with success", "false", "median iterations", "digits of the errors: median", "the 3 least"]]
    for x64 in True, False:
        right, success, nit, digits = map(np.array, zip(*(run for p in paths for run in _runs(p, x64)), strict=True))
        counts, digits = (np.sum(right & success), np.sum(~right & success)), np.sort(digits[right & success])
        least = ", ".join(f"{each:.1f}" for each in digits[:3])
        rows.append(["float64" if x64 else "float32", *counts, np.median(nit), f"{np.median(digits):.1f}", least])
    show("certified", rows, out)
