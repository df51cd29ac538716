"""What `covariance=True` refuses, and its matrix in the order of the user's start."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._arrays import vectors, xp
from jaxcg._base import checks
from jaxcg._base.types import Vector
from jaxcg._core.method import Options
from jaxcg._core.region import Region
from jaxcg._core.residuals import Fit
from jaxcg._input.fixed import Constants, places

MAX_ENTRIES = 2**27  # in a matrix: a gigabyte in float64, and the work needs several


def settled(options: Options, x: Vector, constants: Constants | None, region: Region, runs: int = 1) -> Options:
    """`options` with the number of unknowns that the residuals must at least match."""
    if options.covariance is None:
        return options
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise ValueError(
            "covariance=True needs real unknowns. Make the real and imaginary parts unknowns of their own."
        )
    check_size(places(x, constants)[1], runs)
    dimension = region.dimension(x)  # where it is not known, too few residuals will give infinite errors
    return options if dimension is None else dataclasses.replace(options, covariance=dimension)


def check_size(unknowns: int, runs: int = 1) -> None:
    if runs * unknowns**2 > MAX_ENTRIES:
        raise ValueError(
            f"covariance=True needs a matrix of {unknowns:,} by {unknowns:,}"
            + (f" for each of {runs:,} runs" if runs > 1 else "")
            + f", which is more than {MAX_ENTRIES:,} entries. Fixed leaves count too, unless they move to args."
        )


def check_residuals(fit: Fit | None, options: Options, x: Vector) -> None:
    if fit is None or options.covariance is None:
        return
    if fit.count < options.covariance:
        raise ValueError(
            f"covariance=True needs at least as many residuals as unknowns, but fun returns {fit.count} residuals "
            f"for {options.covariance} unknowns"
        )
    if fit.count * vectors.size(x) > MAX_ENTRIES:
        raise ValueError(
            f"covariance=True needs the Jacobian, of {fit.count:,} by {vectors.size(x):,}, "
            f"which is more than {MAX_ENTRIES:,} entries"
        )


def with_constants(result: Any, constants: Constants) -> dict[str, Any]:
    """`covariance` and `stderr` with the fixed leaves in them, at 0 unless the solve has failed."""
    leading, zero = result.fun.shape, xp.where(result.success, xp.zeros_like(result.fun), math.nan)

    def filled(shape: tuple) -> jax.Array:
        return xp.broadcast_to(zero.reshape(leading + (1,) * (len(shape) - len(leading))), shape)

    index, size = places(result.x, constants, len(leading))
    source, is_unknown = np.zeros(size, int), np.isin(np.arange(size), index)
    source[index] = np.arange(len(index))
    spread = result.covariance[..., source[:, None], source[None, :]]
    matrix = xp.where(xp.broadcast_to(np.outer(is_unknown, is_unknown), spread.shape), spread, filled(spread.shape))
    errors = jax.tree.map(lambda leaf: None if checks.is_key(leaf) else filled(leaf.shape), constants)
    return {"covariance": matrix, "stderr": errors.around(result.stderr)}
