"""A user's residuals, checked, and their Jacobian by whichever mode of differentiation they allow."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._arrays import on_jax, using, vectors, xp
from jaxcg._arrays.on_jax.linalg import precise
from jaxcg._base import internals
from jaxcg._base.types import Tree, Vector
from jaxcg._core.residuals import Residuals
from jaxcg._input.fixed import Constants, places

MAX_AT_ONCE = 2**24  # entries in one intermediate array, over the passes that run side by side
IN_TURN = 15  # unknowns: side by side their passes may call a library, and a small solve would no longer be native

Linearised = tuple[Residuals, list[Array]]


def checked(values: Tree, loss: str, scale: Any, x: Vector) -> Residuals:
    leaves, dtype = jax.tree.leaves(values), vectors.scalar_type(x)
    for leaf in leaves:
        if not isinstance(leaf, Array | np.ndarray | np.number | int | float | complex):
            raise TypeError(f"fun must return arrays of residuals, but returned {type(leaf).__name__}")
    if not sum(map(np.size, leaves)):
        raise ValueError("fun must return residuals, but returned none")
    if loss != "linear" and list(map(np.shape, leaves)) == [()]:
        raise ValueError(f"loss={loss!r} acts on each residual, but fun returned one scalar. Return them unsummed.")
    values = [vectors.widen(jnp.asarray(leaf), dtype) for leaf in leaves]
    return Residuals(values, None if loss == "linear" else jnp.asarray(scale, dtype), loss)


def given_jacobian(jacobian: Tree, r: Residuals, x: Vector, constants: Constants | None) -> list[Array]:
    """A user's Jacobian, as a matrix for each leaf of `r`, with a column for each unknown."""
    if vectors.real_size(x) != vectors.size(x):
        raise ValueError("With residuals, jac needs real unknowns. Leave it out, and JAX will differentiate fun.")
    columns, width = places(x, constants)
    heights, leaves = [leaf.size for leaf in r.values], jax.tree.leaves(jacobian)
    if isinstance(jacobian, list) and all(np.ndim(leaf) == 0 for leaf in leaves):
        leaves = [jnp.array(jacobian)]
    shapes = list(map(np.shape, leaves))
    if shapes == [(sum(heights), width)] or (width == 1 and shapes == [(sum(heights),)]):
        parts = lax.split(jnp.reshape(leaves[0], (-1, width)), heights)
    else:
        parts = _from_blocks(leaves, r.values, width)
    return [jnp.asarray(part[:, columns], leaf.dtype) for part, leaf in zip(parts, r.values, strict=True)]


def _from_blocks(blocks: list, values: list[Array], width: int) -> list[Array]:
    """From the pytree that `jax.jacobian` gives: for each leaf of the residuals, a block for each leaf of x."""
    each, shapes = max(len(blocks) // len(values), 1), list(map(np.shape, blocks))
    groups = [blocks[k : k + each] for k in range(0, len(blocks), each)]

    def fits(group: list, r: Array) -> bool:
        return all(np.shape(b)[: r.ndim] == r.shape for b in group) and sum(map(np.size, group)) == r.size * width

    if len(groups) != len(values) or not all(map(fits, groups, values)):
        raise ValueError(
            f"With residuals, jac must return their Jacobian: a matrix of shape {vectors.size(values), width}, or "
            f"what jax.jacobian would. It returned {shapes[0] if len(shapes) == 1 else shapes}."
        )
    return [jnp.hstack([jnp.reshape(b, (r.size, -1)) for b in group]) for group, r in zip(groups, values, strict=True)]


def gradient(r: Residuals, jacobian: list[Array], x: Vector) -> Vector:
    """That of f, from a `given_jacobian`."""
    slopes = jax.grad(lambda values: Residuals(values, r.scale, r.loss).fun)(r.values)
    parts = (xp.matvec(matrix.T, slope.ravel()).real for matrix, slope in zip(jacobian, slopes, strict=True))
    return vectors.unflat(functools.reduce(jnp.add, parts), x)


def products(r: Residuals, jacobian: list[Array], directions: Vector) -> Linearised:
    """A `given_jacobian` times each of a stack of vectors."""
    rows = jax.vmap(vectors.flat)(directions)
    changes = (precise(jnp.matmul, rows.astype(matrix.dtype), matrix.T) for matrix in jacobian)
    return r, [change.reshape(-1, *leaf.shape) for change, leaf in zip(changes, r.values, strict=True)]


def linearised(function: Callable[[Vector], Residuals], x: Vector, directions: Vector) -> Linearised:
    """The same by autodiff: forward mode if it works, and several passes at once if `vmap` does."""
    at_once = _at_once(function, x)
    for mode, width in (_forward, at_once), (_reverse, at_once), (_reverse, None):
        try:
            return mode(function, x, directions, width)
        except Exception:  # JAX has no one type for a rule that is missing
            continue
    return _forward(function, x, directions, None)


def in_batches(product: Callable, stack: Tree, function: Callable, x: Vector) -> Tree:
    """`product`, which is the derivative of `function` at x, with each of a stack of vectors."""
    return _mapped(product, stack, None if vectors.size(x) <= IN_TURN else _at_once(function, x))


def _at_once(function: Callable, x: Vector) -> int:
    largest = max(math.prod(getattr(each.aval, "shape", ())) for each in _results(jax.make_jaxpr(function)(x)))
    return max(MAX_AT_ONCE // largest, 1)


def second_derivative(linearised: Callable[[Vector, Vector], Linearised], x: Vector, v: Vector) -> list[Array] | None:
    """Of the residuals along v, if JAX can take it."""

    def along(v: Vector) -> list[Array]:
        stack = jax.tree.map(lambda leaf: leaf[None], v)
        return jax.jvp(lambda x: linearised(x, stack)[1], (x,), (v,))[1]

    try:  # under vmap, since JAX would otherwise report some missing rules only when it compiles
        return [leaf[0, 0] for leaf in jax.vmap(along)(jax.tree.map(lambda leaf: leaf[None], v))]
    except Exception:
        return None


@using(on_jax)
def has_forward_mode(function: Callable[[Vector], Residuals], x: Vector) -> bool:
    try:
        jax.eval_shape(lambda x: _forward(function, x, jax.tree.map(lambda leaf: leaf[None], x), 1), x)
    except Exception:
        return False
    return True


def _forward(function: Callable, x: Vector, directions: Vector, width: int | None) -> Linearised:
    r, product = jax.linearize(function, x)
    return r, _mapped(lambda v: product(v).values, directions, width)


def _reverse(function: Callable, x: Vector, directions: Vector, width: int | None) -> Linearised:
    def flat(x: Vector) -> tuple[Array, Residuals]:
        r = function(x)
        return vectors.flat(r.values), r

    values, transposed, r = jax.vjp(flat, x, has_aux=True)
    positions = jnp.arange(len(values), dtype="int32")
    rows = _mapped(
        lambda k: vectors.flat(vectors.conj(transposed((positions == k).astype(values.dtype))[0])), positions, width
    )
    changes = precise(jnp.matmul, jax.vmap(vectors.flat)(directions), rows.T)
    return r, jax.vmap(lambda change: vectors.unflat(change, r.values))(changes)


def _mapped(function: Callable, stack: Tree, width: int | None) -> Tree:
    if width is not None and width >= len(jax.tree.leaves(stack)[0]):
        return jax.vmap(function)(stack)
    return lax.map(function, stack, batch_size=width)


def _results(jaxpr: Any) -> list:
    intermediate = (each for equation in internals.equations(jaxpr) for each in equation.outvars)
    return [*internals.opened(jaxpr)[0].outvars, *intermediate]
