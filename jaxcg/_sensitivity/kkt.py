"""The KKT system that gives the derivatives of a solution under constraints.

With J the Jacobian of the constraints that bind, the changes of x and of the multipliers y solve

    K dx + J' dy = a        K is the Hessian of the augmented Lagrangian, which is positive definite at a minimum,
    J dx         = b        so dy follows from CG on J K⁻¹ J'. Redundant constraints only make that semidefinite.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._arrays import vectors
from jaxcg._base.types import Operator, Scalar, Tree, Vector
from jaxcg._core.constraints import Binding, Lagrangian, Parts
from jaxcg._core.point import Objective
from jaxcg._sensitivity.hessian import CG_TOLERANCE, RESIDUAL, most_steps


def lagrangian(objective: Objective, found: Binding, y: Array) -> Objective:
    """That in which the constraints that bind at the solution are equalities, and the rest are left out."""
    constraints = objective.constraints
    assert constraints is not None
    binds = (found.y != 0) | (constraints.lower == constraints.upper)
    limit = jnp.where(found.y > 0, constraints.upper, constraints.lower)
    function = Lagrangian(
        jnp.where(binds, y, 0), found.rho, jnp.where(binds, limit, -jnp.inf), jnp.where(binds, limit, jnp.inf), True
    )

    def value_and_grad(x: Vector) -> tuple[Scalar, Vector, Tree]:
        c, transposed = constraints.linearised(x, binds)
        value, grad, parts = function.outputs(Parts(*objective.value_and_grad(x), c), transposed)
        return value, grad, Binding(parts, function.errors(c)[0], y, found.rho)

    return dataclasses.replace(objective, value_and_grad=value_and_grad)


def solved(
    product: Operator, inverse: Callable[[], Operator], jacobian: Operator, rho: Array, sides: tuple, eps: float
) -> tuple[Vector, Array]:
    """dx and dy, as a linear function of (a, b) that JAX can transpose. NaN if the constraints cannot all follow."""

    def transposed(w: Array) -> Vector:
        return jax.linear_transpose(jacobian, sides[0])(w)[0]

    def times(changes: tuple[Vector, Array]) -> tuple[Vector, Array]:
        return vectors.add_scaled(product(changes[0]), 1, transposed(changes[1])), jacobian(changes[0])

    def solve(_: Callable, sides: tuple[Vector, Array]) -> tuple[Vector, Array]:
        (a, b), solve_k, root = sides, inverse(), jnp.sqrt(rho)

        def schur(w: Array) -> Array:  # its eigenvalues are below 1, and near it for a large penalty
            return root * jacobian(solve_k(transposed(root * w)))

        pushed = root * jacobian(solve_k(a))
        size = vectors.max_abs((pushed, root * b))
        wanted = (pushed - root * b) / jnp.where(size > 0, size, 1)
        tol = eps**CG_TOLERANCE
        w = jax.scipy.sparse.linalg.cg(schur, wanted, tol=tol, atol=tol, maxiter=most_steps(len(b)))[0]
        dy = root * size * w
        dx = solve_k(vectors.subtract(a, transposed(dy)))
        met = vectors.max_abs(root * (jacobian(dx) - b)) <= RESIDUAL * eps**0.5 * size
        return vectors.scale(jnp.where(met, 1, jnp.nan), (dx, dy))

    return lax.custom_linear_solve(times, sides, solve, symmetric=True)
