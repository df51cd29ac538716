"""L-BFGS, and then a whole matrix if the solve proves long.

L-BFGS is as good on most short solves, and far better where the Hessian changes on the way, since it forgets. A matrix
needs about as many steps as there are unknowns to learn what it can, so it waits until L-BFGS has taken that many.
"""

import dataclasses
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Vector
from jaxcg._core.bfgs import Basis
from jaxcg._core.broyden import Broyden
from jaxcg._core.limited_memory import LimitedMemory, Pairs
from jaxcg._core.metric import Applied, Metric, Move

LEAST_STEPS = 500  # most solves have ended by then


class Memories(NamedTuple):
    pairs: Pairs
    basis: Basis  # in use once it is fitted
    steps: Count


@dataclasses.dataclass(frozen=True)
class GrowingMemory(Metric):
    limited: LimitedMemory
    whole: Broyden

    def blank(self, x: Vector) -> Memories:
        zeros, n = xp.zeros_like(vectors.flat(x)), vectors.real_size(x)
        basis = self.whole.basis_of(xp.broadcast_to(zeros, (n, n)), fitted=False)
        return Memories(self.limited.blank(x), basis, xp.int32(0))

    def apply(self, kept: Memories, move: Move) -> Applied:
        # After a failed search only L-BFGS can start afresh.
        steps = xp.where(move.forget & kept.basis.fitted, 0, kept.steps + 1)
        switch = max(len(kept.basis.rows), LEAST_STEPS)
        is_whole, is_new = steps >= switch, steps == switch
        basis = xp.when(is_new, lambda _: self._first_basis(kept, move.g), kept.basis)._replace(fitted=is_whole)
        move = move._replace(forget=move.forget | is_new)

        unused = Applied(kept.pairs, move.g, move.y, xp.bool_(False))
        limited = xp.when(~is_whole, lambda last: self.limited.apply(last.kept, move), unused)
        whole = xp.when(is_whole, lambda last: self.whole.apply(last.kept, move), limited._replace(kept=basis))
        return whole._replace(kept=Memories(limited.kept, whole.kept, steps))

    def _first_basis(self, kept: Memories, like: Vector) -> Basis:
        """From the diagonal that L-BFGS has learnt, in which a complex unknown has one entry for its two parts."""
        ones = vectors.unflat(xp.ones_like(vectors.flat(like)), like)
        return self.whole.basis_of(xp.diag(vectors.flat(vectors.weighted(self.scale(kept), ones))), fitted=True)

    def scale(self, kept: Memories) -> Vector:
        return self.limited.scale(kept.pairs)

    def rescaled(self, kept: Memories, scale: Vector) -> Memories:
        return kept._replace(pairs=self.limited.rescaled(kept.pairs, scale))
