"""A pytree of unknowns as one row, since each operation of NumPy costs a microsecond however small the leaf."""

import dataclasses
import itertools
import math

import jax
import numpy as np

from jaxcg._arrays import vectors
from jaxcg._base.types import Tree, Vector
from jaxcg._core.point import Objective
from jaxcg._core.region import Box, Region


class OneRow:
    """The `View` from the row. Its functions also take stacks."""

    def __init__(self, x: Vector) -> None:
        leaves, self.structure = jax.tree.flatten(x)
        self.x, self.shapes = x, [leaf.shape for leaf in leaves]
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        self.parts = list(itertools.starmap(slice, itertools.pairwise(ends)))

    @classmethod
    def of(cls, x: Vector, objective: Objective, region: Region) -> "OneRow | None":
        """None if it is one array already, or if the method treats each leaf in its own way."""
        are_alike = {leaf.dtype for leaf in jax.tree.leaves(x)} == {vectors.scalar_type(x)}
        keeps_leaves = isinstance(x, np.ndarray) or region.is_manifold or objective.constraints is not None
        return cls(x) if are_alike and not keeps_leaves else None

    def point(self, row: Tree) -> Vector:
        leading = row.shape[:-1]
        leaves = [
            row[..., part].reshape(leading + shape)[()] for part, shape in zip(self.parts, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    vector = stack = point

    def back(self, vector: Vector) -> np.ndarray:
        leaves = jax.tree.leaves(vector)
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        return np.concatenate([leaf.reshape(*leading, -1) for leaf in leaves], axis=-1)

    def region(self, region: Region) -> Region:
        """Its bounds and masks may have a scalar for a leaf."""

        def whole(tree: Tree) -> np.ndarray | None:
            if tree is None:
                return None
            return self.back(jax.tree.map(lambda part, leaf: np.broadcast_to(part, leaf.shape), tree, self.x))

        names = ("fixed", "lower", "upper") if isinstance(region, Box) else ("fixed",)
        return dataclasses.replace(region, **{name: whole(getattr(region, name)) for name in names})

    def state(self, state: Tree, like: Tree) -> Tree:
        """A state with the leaves of `like`, in which each vector is a pytree."""

        def spread(array: Tree, like: Tree) -> Tree:
            if isinstance(like, jax.ShapeDtypeStruct) and like.shape == array.shape:
                return array
            return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), self.point(array), like)

        return jax.tree.map(spread, state, like)
