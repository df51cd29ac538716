"""The Jacobian of the constraints and the Hessian of the Lagrangian, where they pay and JAX can take them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcg._arrays import on_jax, using, vectors, xp
from jaxcg._base import caches
from jaxcg._base.types import Vector
from jaxcg._core.constraints import Constraints
from jaxcg._input import residuals

MAX_CHEAP = 100  # unknowns, whose matrices cost less than the hundreds of gradients that inner solves would take
TIED = 1 / 4  # constraints for each unknown: with fewer, as in a portfolio, L-BFGS soon learns their penalties
MAX_TIED = 2048  # unknowns, for which an iteration takes a good part of a second
MAX_KNOWN = 256  # problems


def if_it_pays(gradient: Callable, limits: Constraints, x: Vector, codes: tuple) -> Callable | None:
    """`Objective.second_order`. `codes` are those of the gradient and of each constraint."""
    unknowns, rows = vectors.real_size(x), len(limits.y)
    are_tied = unknowns <= MAX_TIED and rows >= TIED * unknowns
    if not (unknowns <= MAX_CHEAP or are_tied) or unknowns * rows > MAX_TIED**2 or xp.is_explicitly_sharded(x):
        return None
    function = Partial(_model, gradient, limits)
    with caches.LOCK:
        known = _known(*(code.key for code in codes))
    if not known:
        known.append(_is_possible(function, x, limits.y))
    return function if known[0] else None


@functools.lru_cache(maxsize=MAX_KNOWN)
def _known(*keys: object) -> list[bool]:
    """Finding out takes longer than a small solve."""
    return []


@using(on_jax)
def _is_possible(function: Callable, x: Vector, y: Array) -> bool:
    try:
        jax.eval_shape(lambda x, y: function(x, y), x, y)
    except Exception:  # JAX has no one type for a rule that is missing
        return False
    return True


def _model(value_and_grad: Callable, limits: Constraints, x: Vector, y: Array) -> tuple:
    """By forward mode over reverse mode."""

    def first_order(row: Array) -> tuple:
        point = vectors.unflat(row, x)
        (fun, grad, _), (c, transposed) = value_and_grad(point), limits.linearised(point)
        return (c, vectors.flat(vectors.add_scaled(grad, 1, transposed(y)))), (fun, vectors.flat(grad))

    row = vectors.flat(x)
    (c, _), product, (fun, grad) = jax.linearize(first_order, row, has_aux=True)
    columns, hessian = residuals.in_batches(product, jnp.eye(len(row), dtype=row.dtype), first_order, row)
    return fun, grad, c, columns, hessian
