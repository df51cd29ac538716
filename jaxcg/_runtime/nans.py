"""`jax_debug_nans`, which our programs run without, since a trial outside the domain is no fault."""

import jax
import numpy as np

from jaxcg._base.types import Scalar, Tree, Vector
from jaxcg._input.problem import Problem
from jaxcg._runtime import programs


def is_watching() -> bool:
    return bool(jax.config.jax_debug_nans) and programs.is_plain_call()  # type: ignore[attr-defined]


def blame(problem: Problem, x: Vector, fun: Scalar, jac: Vector, row: Tree = ()) -> None:
    """If a solve has ended on a NaN, evaluate the user's function there, so that JAX raises at the operation."""
    if is_watching() and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(jax.device_get((fun, jac)))):
        problem.evaluate(x, row)
