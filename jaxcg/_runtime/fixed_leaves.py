"""Fixed leaves on NumPy, through functions in which they are unknowns, so that fixing another compiles nothing."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._arrays import vectors
from jaxcg._base.types import Tree, Vector
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._input import fixed
from jaxcg._input.plan import Plan, to_device
from jaxcg._runtime.calls import on_host
from jaxcg._runtime.evaluations import Evaluations, bound

MAX_FREED = 100  # numbers: with more, as in the frozen layers of a network, their derivatives would cost too much


class Freed:
    """The `View` of the problem in which the fixed leaves of a floating type are unknowns.

    Forward mode multiplies the slope of a fixed leaf by 0, which spoils the others if it is infinite, as that of sqrt
    is at 0. Then `own`, the problem's own evaluations, take over.
    """

    def __init__(self, whole: Evaluations, own: Evaluations, x: Vector, start: Vector, is_free: list[bool]) -> None:
        self.whole, self.own, self.is_free = whole, own, is_free
        self.structure, (self.leaves, self.whole_structure) = jax.tree.structure(x), jax.tree.flatten(start)
        self.whole_unknowns = vectors.real_size(start)
        self.repeats = 0  # evaluations that were made again by `own`

    @classmethod
    def of(cls, plan: Plan, own: Evaluations, setup: Setup, x: Vector) -> "Freed | None":
        """With its functions compiled, or None if the problem's own must serve."""
        if plan.start.constants is None or plan.given.jac is not None or setup.region.is_manifold:
            return None
        start, constants, is_free = fixed.freed(x, plan.start.constants)
        freed = vectors.size(start) - vectors.size(x)
        if not 0 < freed <= MAX_FREED or vectors.scalar_type(start) != vectors.scalar_type(x):
            return None
        args = fixed.taken_from(plan.given.args)[1] + (() if constants is None else (constants,))
        try:
            functions = to_device(plan.given._replace(args=args).traced(start))
            objective, _, start = bound(functions, on_host(start))
            whole = Evaluations.of(objective, Region(), start).compiled_for(setup)
        except Exception:  # the leaves may have been fixed because JAX cannot differentiate by them
            return None
        if setup.interior and whole.second_order is None:
            return None
        return cls(whole, own, x, start, is_free)

    def evaluations(self) -> Evaluations:
        shared, own = self.whole.through(self), self.own
        return shared._replace(
            value_and_grad=self._unless_spoilt(shared.value_and_grad, own.value_and_grad, has_value=True),
            hessian_times=self._unless_spoilt(shared.hessian_times, own.hessian_times),
            linearised=self._unless_spoilt(shared.linearised, own.linearised),
            second_derivative=self._unless_spoilt(shared.second_derivative, own.second_derivative),
            second_order=own.second_order and self._unless_spoilt(shared.second_order, own.second_order),
        )

    def _unless_spoilt(self, shared: Callable, own: Callable, has_value: bool = False) -> Callable:
        def evaluate(*arrays: Tree) -> Tree:
            if self.repeats:
                return own(*arrays)
            outputs = shared(*arrays)
            if not (_has_nan(outputs[1]) and np.isfinite(outputs[0]) if has_value else _has_nan(outputs)):
                return outputs
            self.repeats = 1
            return own(*arrays)

        return evaluate

    def _filled(self, free: Vector, others: list) -> Vector:
        given = iter(jax.tree.leaves(free))
        pairs = zip(self.is_free, others, strict=True)
        return jax.tree.unflatten(self.whole_structure, [next(given) if is_free else other for is_free, other in pairs])

    def point(self, x: Vector) -> Vector:
        return self._filled(x, self.leaves)

    def vector(self, v: Vector) -> Vector:
        return self._filled(v, vectors.zeros_like(self.leaves))

    def stack(self, directions: Vector) -> Vector:
        """With rows of zeros at its end, since the program takes one for each of its own unknowns."""

        def padded(rows: Any) -> np.ndarray:
            return np.concatenate([rows, np.zeros((self.whole_unknowns - len(rows), *rows.shape[1:]), rows.dtype)])

        return jax.tree.map(padded, self._filled(directions, [leaf[None][:0] for leaf in self.leaves]))

    def back(self, vector: Vector) -> Vector:
        pairs = zip(self.is_free, jax.tree.leaves(vector), strict=True)
        return jax.tree.unflatten(self.structure, [leaf for is_free, leaf in pairs if is_free])


def _has_nan(tree: Tree) -> bool:
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))
