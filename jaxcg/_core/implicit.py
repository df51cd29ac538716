"""Derivatives of the solution, by the implicit function theorem.

At the solution the gradient in the free unknowns vanishes whatever the parameters, so H dx = -(the change of the
gradient), while unknowns on a bound move with it, and fixed ones with their start. On a manifold all this holds in
the tangent space. Nothing of the iterations is kept.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import vectors
from jaxcg._base.types import Vector
from jaxcg._core.curved import Curved
from jaxcg._core.point import Objective
from jaxcg._core.region import Box, Operator, Region
from jaxcg._result import Result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    solve: Callable, by_gradient: bool, objective: Objective, region: Region, precondition: Any, x0: Vector, rest: Any
) -> Result:
    """`solve(objective, region, precondition, x0, rest)`, with the derivatives of its solution.

    `by_gradient` says that the solve ends on a test of the gradient, and so may stop just short of a bound.
    """
    return solve(objective, region, precondition, x0, rest)


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _tangents(solve: Callable, by_gradient: bool, primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    result = differentiable(solve, by_gradient, *primals)
    objective, region, precondition, x0, _ = primals
    x = result.x
    if vectors.is_explicitly_sharded(x):  # JAX's linear CG cannot take its inner products
        raise ValueError("Derivatives of the solution need x0 sharded on Auto mesh axes, not Explicit ones")

    # Leave constants out: the derivative with respect to one of them may be infinite, and 0 times that is NaN.
    kept, kept_changes = (None, None) if region.fixed is None else (x0, tangents[3])
    leaves, structure = jax.tree.flatten((objective, region, kept))
    changes = {
        k: t for k, t in enumerate(jax.tree.leaves((tangents[:2], kept_changes))) if not isinstance(t, SymbolicZero)
    }
    parameters = {k: leaves[k] for k in changes}
    origin, place, free, residual = _chart(region, x, result.jac, by_gradient)

    def outputs(u: Vector, parameters: dict) -> tuple:
        objective, region, kept = jax.tree.unflatten(structure, [parameters.get(*each) for each in enumerate(leaves)])
        x = place(u, region) if kept is None else jax.tree.map(jnp.where, region.fixed, kept, place(u, region))
        value, grad, aux = objective.value_and_grad(x)
        grad = region.unfixed(grad)
        return x, value, grad, aux, residual(x, grad, region)

    # By the envelope theorem the value's derivative needs no solve, so it survives a singular Hessian.
    _, (_, dfun, _, _, push) = jax.jvp(functools.partial(outputs, origin), (parameters,), (changes,))
    _, hessian = jax.linearize(lambda u: outputs(u, parameters)[-1], origin)
    inverse = None if precondition is None else functools.partial(region.preconditioner(precondition), x)
    shift = _solve(hessian, inverse, lambda u: region.unfixed(free(u)), vectors.scale(-1, push))
    _, (dx, _, djac, daux, _) = jax.jvp(outputs, (origin, parameters), (shift, changes))

    def plus_nothing(change: Array, of_start: Any) -> Array:
        return change if isinstance(of_start, SymbolicZero) else change + 0 * of_start

    def unless_failed(change: Array) -> Array:
        return (
            change
            if change.dtype == jax.dtypes.float0
            else change * jnp.where(result.success, 1, jnp.nan).astype(change.dtype)
        )

    dx = jax.tree.map(plus_nothing, dx, tangents[3])  # so that a failure shows in the derivative by x0 too
    dx, dfun, djac, daux = jax.tree.map(unless_failed, (dx, dfun, vectors.conj(djac), daux))
    return result, dataclasses.replace(jax.tree.map(_no_change, result), x=dx, fun=dfun, jac=djac, aux=daux)


def _no_change(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else np.zeros(leaf.shape, jax.dtypes.float0)


class _Chart(NamedTuple):
    """Coordinates u around a solution. A region is an argument where the result depends on its parameters."""

    origin: Vector
    place: Callable[[Vector, Any], Vector]  # from u to x
    free: Operator  # the projection on the directions in which u may move
    residual: Callable[[Vector, Vector, Any], Vector]  # from x and the gradient to what vanishes at a solution


def _chart(region: Region, x: Vector, grad: Vector, by_gradient: bool) -> _Chart:
    if isinstance(region, Curved):
        return _tangent_space(region, x)
    if isinstance(region, Box):
        return _face(region.cast_like(x), x, grad, by_gradient)
    return _Chart(_beside(x, grad), lambda u, _: u, lambda u: u, lambda _, grad, __: grad)


def _beside(x: Vector, grad: Vector) -> Vector:
    """A rounding away from an exact minimiser, where autodiff gives a function such as abs(z)**2 no curvature."""
    return jax.tree.map(lambda x, g: jnp.where(g == 0, x * (1 - float(jnp.finfo(x.dtype).eps)), x), x, grad)


def _tangent_space(region: Curved, x: Vector) -> _Chart:
    def free(u: Vector) -> Vector:  # twice, or rounding would leave a share of the normal part, which may be far larger
        return region.tangent(x, region.tangent(x, u))

    def place(u: Vector, changed: Curved) -> Vector:
        return vectors.add_scaled(changed.followed(x), 1, region.lifted(x, free(u)))

    def residual(near: Vector, grad: Vector, changed: Curved) -> Vector:
        return free(region.lowered(x, changed.tangent(near, grad)))

    return _Chart(vectors.zeros_like(x), place, free, residual)


def _face(box: Box, x: Vector, grad: Vector, by_gradient: bool) -> _Chart:
    """The active unknowns come from the bounds. Active is as in the stopping test."""

    def pin(x: Array, g: Array, lower: Array, upper: Array, entry: Array, low: Array, high: Array) -> Array:
        below, above = (
            (x - g <= lower, x - g >= upper) if by_gradient else ((x <= lower) & (g >= 0), (x >= upper) & (g <= 0))
        )
        return jnp.where(below, low, jnp.where(above, high, entry))

    def place(u: Vector, changed: Box) -> Vector:
        changed = changed.cast_like(x)
        return jax.tree.map(pin, x, grad, box.lower, box.upper, u, changed.lower, changed.upper)

    def free(u: Vector) -> Vector:
        return place(u, Box(vectors.zeros_like(x), vectors.zeros_like(x)))

    return _Chart(_beside(x, grad), place, free, lambda _, grad, __: free(grad))


def _solve(hessian: Callable, precondition: Callable | None, free: Callable, rhs: Vector) -> Vector:
    """H⁻¹ rhs on the free unknowns, by linear CG; NaN if H is singular or the solve falls short."""
    eps, model = vectors.epsilon(rhs), rhs

    def on_reals(operator: Callable) -> Callable:
        return lambda parts: vectors.to_reals(operator(vectors.from_reals(parts, model)))

    inverse = None if precondition is None else on_reals(lambda v: free(precondition(free(v))))

    def attempt(matvec: Callable, b: Vector) -> tuple[Vector, Array]:
        size = vectors.max_abs(b)
        b = vectors.scale(jnp.where(size > 0, 1 / size, 1), b)
        maxiter = min(10 * vectors.size(b) + 100, 50_000)
        v, _ = jax.scipy.sparse.linalg.cg(matvec, b, tol=eps**0.75, maxiter=maxiter, M=inverse)
        residual = vectors.subtract(matvec(v), b)
        return vectors.scale(size, v), vectors.dot(residual, residual) <= 100 * eps * vectors.dot(b, b)

    def checked(matvec: Callable, b: Vector) -> Vector:
        v, solved = attempt(matvec, b)
        # A singular system can be consistent by luck; it cannot be for an arbitrary right-hand side.
        _, regular = attempt(matvec, on_reals(free)(_arbitrary_like(b)))
        return vectors.scale(jnp.where(solved & regular | (vectors.max_abs(b) == 0), 1, jnp.nan), v)

    return vectors.from_reals(
        lax.custom_linear_solve(on_reals(hessian), vectors.to_reals(rhs), checked, symmetric=True), rhs
    )


def _arbitrary_like(tree: Vector) -> Vector:
    leaves, structure = jax.tree.flatten(tree)
    keys = jax.random.split(jax.random.key(0), len(leaves))
    noise = [jax.random.normal(key, leaf.shape, leaf.dtype) for key, leaf in zip(keys, leaves, strict=True)]
    return jax.tree.map(lambda leaf, draw: jnp.zeros_like(leaf) + draw, tree, jax.tree.unflatten(structure, noise))
