"""Directions for a matrix of so many unknowns that probing them all would cost more than the solve.

It is the short check by linear CG, until that meets bad conditioning. It then ends at once with no verdict, and the
next check probes every direction, which also renews the matrix.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar, Tree, Vector
from jaxcg._core.check.gram_schmidt import GramSchmidt
from jaxcg._core.check.linear_cg import LinearCG
from jaxcg._core.check.probe import NextProbe, Probe
from jaxcg._core.check.tolerances import Candidate, Sizes


class TwoStage(NamedTuple):
    short: LinearCG
    whole: GramSchmidt
    is_whole: Flag

    if not TYPE_CHECKING:  # type: ignore[misc]  # or mypy would take it for a field
        is_single = False

    @classmethod
    def first(cls, at: Candidate, scale: Array) -> tuple["TwoStage", Vector]:
        short, random = LinearCG.first(at, vectors.entrywise(abs, vectors.unflat(scale, at.point.x)))
        whole, axis = GramSchmidt.first(at, scale)
        is_whole = at.ill_conditioned | (at.steps == 0)
        return cls(short, whole, is_whole), xp.select(is_whole, axis, random)

    @property
    def is_equilibrating(self) -> Flag:
        return ~self.is_whole & self.short.is_equilibrating

    @property
    def ill_conditioned(self) -> Flag:
        return self.short.ill_conditioned

    @property
    def is_conclusive(self) -> Flag:
        return self.is_whole | ~self.ill_conditioned

    @property
    def renews_metric(self) -> Flag:
        return self.is_whole

    @property
    def sums_every_term(self) -> Flag:
        return self.is_whole

    def without_effect(self, *given: Any) -> Tree:
        return self.short.without_effect(*given)

    def equilibrate(self, *given: Any) -> tuple["TwoStage", Sizes, Vector]:
        short, sizes, step = self.short.equilibrate(*given)
        return self._replace(short=short), sizes, step

    def weigh(self, *given: Any) -> tuple["TwoStage", Sizes, Scalar]:
        whole, sizes, length = xp.cond(
            self.is_whole, lambda: self.whole.weigh(*given), lambda: (self.whole, *self.short.weigh(*given)[1:])
        )
        return self._replace(whole=whole), sizes, length

    def conjugate(self, *given: Any) -> tuple[Vector, Probe]:
        return xp.cond(self.is_whole, lambda: self.whole.conjugate(*given), lambda: self.short.conjugate(*given))

    def after(self, *given: Any) -> NextProbe:
        def by_whole() -> NextProbe:
            following = self.whole.after(*given)
            return following._replace(directions=self._replace(whole=following.directions))

        def by_short() -> NextProbe:
            following = self.short.after(*given)
            finished = following.finished | following.directions.ill_conditioned
            return following._replace(directions=self._replace(short=following.directions), finished=finished)

        return xp.cond(self.is_whole, by_whole, by_short)

    def moving(self, *given: Any) -> Tree:
        return xp.select(self.is_whole, self.whole.moving(*given), self.short.moving(*given))

    def measured_scale(self, old: Array) -> Array:
        return self.whole.measured_scale(old)
