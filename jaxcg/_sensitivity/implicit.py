"""Derivatives of the solution, by the implicit function theorem.

At the solution the gradient in the free unknowns vanishes whatever the parameters, so H dx = -(the change of the
gradient), while unknowns on a bound move with it, and fixed ones with their start. On a manifold all this holds in
the tangent space, and under constraints it holds for the Lagrangian, as in `kkt`. Nothing of the iterations is kept.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._arrays import vectors, xp
from jaxcg._arrays.random_signs import signs_like
from jaxcg._base.internals import SymbolicZero
from jaxcg._base.types import Flag, Operator, Tree, Vector
from jaxcg._core import charts
from jaxcg._core.charts import Chart
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import MAX_MATRIX
from jaxcg._result import Result
from jaxcg._sensitivity import hessian, kkt

MAX_FACTORED = 2**25  # entries in the Hessians of all the runs together
PARTS = 16  # an unknown is moved by one part in this many, to see whether f depends on it


class Ending(NamedTuple):
    by_gradient: bool  # whether the solve ended on a test of the gradient
    runs: int = 1  # that are differentiated side by side


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    ending: Ending, objective: Objective, region: Region, precondition: Any, x0: Vector, found: Result
) -> Result:
    """`found`, which came from a solve with no derivatives, with those of its solution."""
    return found


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _tangents(ending: Ending, primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    result = differentiable(ending, *primals)
    objective, region, precondition, x0, _ = primals
    x = result.x
    if xp.is_explicitly_sharded(x):  # JAX's linear CG cannot take its inner products
        raise ValueError("Derivatives of the solution need x0 sharded on Auto mesh axes, not Explicit ones")

    # Leave constants out: the derivative with respect to one of them may be infinite, and 0 times that is NaN.
    kept, kept_changes = (None, None) if region.fixed is None else (x0, tangents[3])
    leaves, structure = jax.tree.flatten((objective, region, kept))
    changes = _given((tangents[:2], kept_changes))
    # In reverse mode this keeps a failed run from spoiling the parameters that it shares with others.
    changes = xp.select(result.success, changes, vectors.zeros_like(changes))
    parameters = {k: leaves[k] for k in changes}
    chart = region.chart(x, result.jac, ending.by_gradient)

    y = None if objective.constraints is None else result.aux.y

    def outputs(offset: Vector, u: Vector, parameters: dict, y: Array | None = y) -> tuple:
        objective, region, kept = jax.tree.unflatten(structure, [parameters.get(*each) for each in enumerate(leaves)])
        objective = objective if y is None else kkt.lagrangian(objective, result.aux, y)
        x = chart.place(u, region)
        x = x if kept is None else jax.tree.map(jnp.where, region.fixed, kept, x)
        value, grad, aux = objective.value_and_grad(x if offset is None else vectors.add_scaled(x, 1, offset))
        grad = region.unfixed(grad)
        return x, value, grad, aux, chart.residual(x, grad, region)

    inside, offset = region.off_infinite_slopes(x, result.jac), None
    if inside is not None:
        # Autodiff multiplies an infinite slope by 0. Just inside the bound it is finite, and that point serves for all
        # unless f differs there. Then it still serves for the push, or else the Hessian is NaN.
        gap = abs(lax.stop_gradient(outputs(inside, chart.origin, parameters)[1]) - result.fun)
        offset = xp.select(gap <= vectors.epsilon(x) ** 0.5 * abs(result.fun), inside, vectors.zeros_like(x))

    def residual(u: Vector) -> Vector:
        return outputs(offset, u, parameters)[-1]

    # By the envelope theorem the value's derivative needs no solve, so it survives a singular Hessian.
    dfun = jax.jvp(lambda given: outputs(offset, chart.origin, given)[1], (parameters,), (changes,))[1]
    push = jax.jvp(lambda given: outputs(inside, chart.origin, given)[-1], (parameters,), (changes,))[1]
    inverse = None if precondition is None else functools.partial(region.preconditioner(precondition), x)
    system = _system(residual, chart, region, inverse, ending.runs)
    b, dy = vectors.to_reals(vectors.scale(-1, push)), None
    if y is None:
        shift = lax.custom_linear_solve(system.product, _tied(b), lambda _, b: system.inverse()(b), symmetric=True)
    else:

        def errors(u: Vector, parameters: dict) -> Array:
            return outputs(offset, u, parameters)[3].errors

        missed = jax.jvp(lambda given: errors(chart.origin, given), (parameters,), (changes,))[1]
        jacobian = system.derivative(lambda u: errors(u, parameters))
        sides, eps = _tied((b, -missed)), vectors.epsilon(x)
        shift, dy = kkt.solved(system.product, system.inverse, jacobian, result.aux.rho, sides, eps)
    _, (dx, _, djac, daux, _) = jax.jvp(
        functools.partial(outputs, offset),
        (chart.origin, parameters, y),
        (vectors.from_reals(shift, push), changes, dy),
    )

    causes = _given((tangents[:2], tangents[3]))
    found = _nan_unless(result.success, (dx, dfun, vectors.conj(djac), daux), causes)
    fields = dict(zip(("x", "fun", "jac", "aux"), found, strict=True))
    # The errors have no derivative here, and 0 would pass for one.
    errors = vectors.zeros_like({"covariance": result.covariance, "stderr": result.stderr})
    fields |= {} if result.covariance is None else _nan_unless(jnp.bool_(False), errors, causes)
    return result, dataclasses.replace(jax.tree.map(_no_change, result), **fields)


def _given(tangents: Tree) -> dict[int, Array]:
    leaves = enumerate(jax.tree.leaves(tangents))
    return {k: t for k, t in leaves if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0}


def _no_change(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else np.zeros(leaf.shape, jax.dtypes.float0)


class _System(NamedTuple):
    """The Hessian on the unknowns that move. Its vectors are real."""

    product: Operator
    inverse: Callable[[], Operator]  # made inside a linear solve, where nothing differentiates it
    derivative: Callable[[Callable], Operator]  # of another function of u, along those unknowns


def _system(residual: Operator, chart: Chart, region: Region, precondition: Any, runs: int) -> _System:
    model, unknowns = chart.origin, vectors.real_size(chart.origin)
    moving = _moving(residual, chart, region)

    def on_reals(operator: Operator) -> Operator:
        return lambda parts: vectors.to_reals(operator(vectors.from_reals(parts, model)))

    def free(u: Vector) -> Vector:
        return moving(region.unfixed(chart.free(u)))

    def gradient(u: Vector) -> Vector:
        return moving(residual(vectors.add_scaled(model, 1, free(vectors.subtract(u, model)))))

    def axes() -> Array:
        return region.axes(free, model)

    def nearest(u: Vector) -> Vector:
        u = chart.nearest(u)
        return charts.beside(u, residual(u))

    def inverse() -> Operator:
        space = hessian.Subspace(on_reals(free), axes, on_reals(nearest))
        factor = unknowns <= MAX_MATRIX and runs * unknowns**2 <= MAX_FACTORED
        given = precondition and on_reals(precondition)
        return hessian.inverse_of(on_reals(gradient), origin, space, vectors.epsilon(model), factor, given)

    def product(v: Vector) -> Vector:
        return jax.jvp(on_reals(lambda u: moving(residual(u))), (origin,), (on_reals(free)(v),))[1]

    def derivative(function: Callable) -> Operator:
        linear = jax.linearize(function, model)[1]
        return lambda v: linear(free(vectors.from_reals(v, model)))

    origin = vectors.to_reals(model)
    return _System(product, inverse, derivative)


def _tied(b: Vector) -> Vector:
    """`b`, with each leaf seeming to depend on all. JAX cannot transpose a solve if one leaf is a constant 0."""
    total = sum(jnp.sum(leaf).astype("float32") for leaf in jax.tree.leaves(b))
    return jax.tree.map(lambda leaf: jnp.where(False, jnp.asarray(total, leaf.dtype), leaf), b)


def _moving(residual: Operator, chart: Chart, region: Region) -> Operator:
    """It zeroes the unknowns whose slope is 0 at the solution and stays so nearby, as under `stop_gradient`."""

    def level(u: Vector) -> Vector:
        return region.held_together(jax.tree.map(lambda g: g == 0, lax.stop_gradient(residual(u))))

    def moved(u: Array, level: Array, random: Array) -> Array:
        return jnp.where(level, u + random * (jnp.where(u == 0, 1, abs(u)) / PARTS).astype(u.dtype), u)

    origin = lax.stop_gradient(chart.origin)
    here = level(origin)
    nearby = level(chart.nearest(jax.tree.map(moved, origin, here, signs_like(origin, jnp.int32(0)))))
    return lambda vector: jax.tree.map(lambda a, b, leaf: jnp.where(a & b, 0, leaf), here, nearby, vector)


def _nan_unless(success: Flag, tangents: Tree, causes: Tree) -> Tree:
    """`tangents`, or NaN after a failure. Where the `causes` are 0, or the result is not used, no NaN arises."""
    cause = sum(jnp.sum(_nan_unless_zero(leaf).real).astype("float32") for leaf in jax.tree.leaves(causes))

    def chosen(tangent: Array) -> Array:
        if tangent.dtype == jax.dtypes.float0:
            return tangent
        return jnp.where(success, tangent, _nan_unless_zero(jnp.full(tangent.shape, cause).astype(tangent.dtype)))

    return jax.tree.map(chosen, tangents) if causes else tangents


def _nan_unless_zero(array: Array) -> Array:
    """The solution of 0 x = `array`, which JAX takes for linear, so that it does the same in reverse mode."""
    return lax.custom_linear_solve(lambda v: 0 * v, array, lambda _, b: jnp.where(b == 0, b, jnp.nan), symmetric=True)
