"""Users' manifolds, checked and turned into a region."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Vector
from jaxcg._core.region import Region
from jaxcg._core.riemannian import Free, Riemannian
from jaxcg._input import bounds
from jaxcg._input.objective import shaped_like
from jaxcg._input.options import Choices
from jaxcg._input.tracing import Traced, trace
from jaxcg.manifolds.geometry import Geometry, Manifold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Own(Geometry):
    """A user's manifold as it is now."""

    retraction: Callable
    projection: Callable
    _needs = "a point at which retract and project are finite"

    def retract(self, x: Vector, v: Vector) -> Vector:
        return self.retraction(x, v)

    def project(self, x: Vector, v: Vector) -> Vector:
        """Twice, since rounding takes x off the manifold, and one projection then leaves a way further off."""
        return self.projection(x, self.projection(x, v))

    def _curve(self, x: Vector, v: Vector, w: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda v: self.retraction(x, v), (v,), (w,))

    def _start(self, x: Vector) -> Vector:
        """An exponential map may be NaN at step 0. Then x will do, if a tiny step stays near it."""
        eps, point = vectors.epsilon(x), self._follow(x)
        nudge = jax.tree.map(lambda leaf: eps * xp.cos(xp.arange(leaf.size, dtype=leaf.dtype)).reshape(leaf.shape), x)
        near = self.retract(point, self.project(point, nudge))
        stays = vectors.max_abs(vectors.subtract(near, point)) <= eps**0.5 * (1 + vectors.max_abs(point))
        return vectors.scale(xp.where(stays | _is_finite(self.retract(x, vectors.zeros_like(x))), 1, math.nan), point)

    def _follow(self, x: Vector) -> Vector:
        point = self.retract(x, vectors.zeros_like(x))
        return xp.select(_is_finite(point), point, x)


def region(choices: Choices, x0: Vector) -> Region:
    """Where the unknowns may go. Only the shapes and types of `x0` count."""
    if choices.manifold is None:
        return bounds.region(choices.bounds, x0, choices.residuals)
    if choices.bounds is not None:
        raise ValueError("bounds cannot go with a manifold. Keep an unknown in range by a function of it, such as exp.")
    given, structure = jax.tree.flatten(
        choices.manifold, is_leaf=lambda node: node is None or isinstance(node, Geometry)
    )
    try:
        branches = structure.flatten_up_to(x0)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"manifold must be one manifold, or have the structure of x0 with None for a free branch: {error}"
        ) from None
    pairs = [pair for each, branch in zip(given, branches, strict=True) for pair in _factors(each, branch)]
    factors, spans = zip(*pairs, strict=True)
    return Region() if all(isinstance(factor, Free) for factor in factors) else Riemannian(factors, spans)


def _factors(manifold: Any, branch: Vector) -> list[tuple[Geometry, int]]:
    """The factors for a branch of x0, each with its number of leaves."""
    kinds = [
        jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in jax.tree.leaves(branch)
    ]
    if manifold is None or not kinds:
        return [(Free(), 1)] * len(kinds)
    if not isinstance(manifold, Geometry | Manifold):
        hint = f"Call it: {manifold.__name__}()." if isinstance(manifold, type) else "For example, Sphere()."
        raise TypeError(f"manifold must come from jaxcg.manifolds, and not be {manifold!r}. {hint}")
    if narrow := [kind.dtype for kind in kinds if jnp.finfo(kind.dtype).bits < 32]:
        raise TypeError(f"A manifold needs x0 in float32 or float64, not {narrow[0]}")
    if isinstance(manifold, Geometry):
        for kind in kinds:
            manifold._check(kind.shape)
        return [(manifold, 1)] * len(kinds)
    structure = jax.tree.structure(branch)
    try:
        return [(_own(manifold, structure, kinds), len(kinds))]
    except Exception:  # the functions may be meant for each array of the branch, as the built-in ones are
        if jax.tree_util.treedef_is_leaf(structure):
            raise
        return [(_own(manifold, jax.tree.structure(0), [kind]), 1) for kind in kinds]


def _own(manifold: Manifold, structure: Any, kinds: list) -> Own:
    def traced(name: str, function: Callable) -> Traced:
        def on_leaves(*pieces: Any) -> Any:
            x, v = (structure.unflatten(jax.tree.leaves(piece)) for piece in pieces)
            leaves = jax.tree.leaves(shaped_like(function(x, v), x, name))
            return leaves if len(leaves) > 1 else leaves[0]

        return trace(name, on_leaves, kinds, kinds)

    # The search differentiates the retraction.
    return Own(traced("retract", manifold.retract).covering(1), traced("project", manifold.project))


def can_start(area: Riemannian, starts: Vector) -> jax.Array:
    """For each of `starts`, which lie along a leading axis, and each factor: whether it can be moved onto that."""

    def one(x: Vector) -> jax.Array:
        return jnp.stack([isinstance(factor, Free) | _is_finite(point) for factor, point in area.pieces(area.start(x))])

    return jax.vmap(one)(vectors.as_arrays(starts))


def refusal(area: Riemannian, factor: int, start: str) -> ValueError:
    chosen = area.factors[factor]
    name = "its manifold" if isinstance(chosen, Own) else chosen
    return ValueError(f"{start} cannot be moved onto {name}, which needs {chosen._needs}")


def _is_finite(tree: Vector) -> Flag:
    return ~vectors.any_of(jax.tree.map(lambda leaf: ~xp.isfinite(leaf), tree))
