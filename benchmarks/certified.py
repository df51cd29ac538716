"""Fits whose answers NIST certifies, from its Statistical Reference Datasets for nonlinear regression."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp

import jaxcg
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


def _runs(path, x64):
    """From each start: whether the fit is right, its success, its iterations, and the digits of its errors."""
    lines, model = path.read_text().splitlines(), MODELS[path.stem]
    *starts, truth, deviations = np.loadtxt([line.split("=")[1] for line in lines if re.match(r" *b\d+ =", line)]).T
    y, *x = np.loadtxt(lines[HEADER_LINES:]).T
    x, y = np.squeeze(x), np.log(y) if path.stem == "Nelson" else y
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
