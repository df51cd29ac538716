"""A Jacobian with differences where autodiff gives NaN, as it does for (t / c) ** 0.7 at a t of 0."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._base.types import Vector
from jaxcg._core.region import Region
from jaxcg._input.residuals import linearised


@dataclasses.dataclass(frozen=True, eq=False)
class MendedJacobian:
    """It takes the place of a user's `jac`."""

    region: Region  # within which the differences stay

    def __call__(self, function: Callable, x: Vector) -> list[Array]:
        """Of a `function` from x to its `Residuals`, in the form of `residuals.given_jacobian`."""
        row, region = vectors.flat(x), self.region.cast_like(x)
        as_stack = jax.vmap(lambda row: vectors.unflat(row, x))
        r, exact = linearised(function, x, as_stack(jnp.eye(len(row), dtype=row.dtype)))

        def differences(steps: Array) -> list[Array]:
            ends = jax.vmap(region.start)(as_stack(row[None, :] + jnp.diag(steps)))
            taken = jnp.diag(jax.vmap(vectors.flat)(ends)) - row
            changes = (end - here[None] for end, here in zip(jax.vmap(function)(ends).values, r.values, strict=True))
            return [change.reshape(len(row), -1).T / taken[None, :].astype(change.dtype) for change in changes]

        steps = vectors.epsilon(x) ** (1 / 3) * jnp.where(row == 0, 1, abs(row))
        columns = [leaf.reshape(len(row), -1).T for leaf in exact]
        return list(map(_mended, columns, differences(steps), differences(-steps)))


def _mended(exact: Array, forward: Array, backward: Array) -> Array:
    central, one_sided = (forward + backward) / 2, jnp.where(jnp.isnan(forward), backward, forward)
    is_smooth = abs(forward - backward) <= abs(central)  # at a kink, 0 would pass for a stationary point
    return jnp.where(jnp.isnan(exact), jnp.where(is_smooth, central, one_sided), exact)
