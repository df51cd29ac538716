"""Levenberg and Marquardt's method as a metric: M is the inverse of J'J + mu D², and the search sets out along -Mg.

The damping mu follows the step that the search accepts. D measures each unknown by its own size, and a trust region of
a few such sizes limits the step and the search, or a rough start would throw a rate onto a plateau. Where the
residuals stay large, J'J is a poor Hessian and the method slows down, so BFGS then takes over from the same M
(Fletcher and Xu 1987).
"""

import dataclasses
from math import inf
from typing import Any, NamedTuple

from jax import Array

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._base.types import Count, Scalar, Vector
from jaxcg._core import damped_step
from jaxcg._core.bfgs import BFGS, Basis
from jaxcg._core.metric import Applied, Move
from jaxcg._core.region import Region
from jaxcg._core.residuals import Fit
from jaxcg._core.rounding import MARGIN

POOR, GOOD = 1 / 4, 3 / 4  # of the predicted fall in f (Nocedal and Wright, algorithm 4.1)
GROWTH = 3  # of the step after a good one (Nielsen 1999)
MOST_RELIEF = 100  # of the damping in one iteration, since it may uncover directions that the last step did not show
RADIUS = 2  # in sizes of the unknowns: more loses fits from rough starts, and less wastes steps
SEVERAL = 3  # unknowns: if more matter alike, as in a field, the region grows so that they can move together
FADE = 3 / 4  # of D in one iteration: it holds back an unknown whose effect is vanishing, but not for ever
MOST_HELD = 1e3  # D over the length of a column: with more, a frozen unknown would pass for one that has converged
SMALL_FALL = 0.02  # of f: while it falls by more, the residuals may yet vanish
MISFIT = 0.2  # of the curvature along a step: with this error in J'J, Gauss-Newton gains less than a digit a step
BFGS_STEPS = 2  # for each unknown, and for four more, after which a Jacobian is tried again


class Model(NamedTuple):
    """The linear model at the last Jacobian, and the step d that it proposed."""

    basis: Basis
    norms: Array  # D: at least the largest that J's columns have lately been (Moré 1978)
    free: Array  # the unknowns that no bound held
    damping: Scalar
    slope: Scalar  # g·d
    curvature: Scalar  # |Jd|²
    stiffness: Scalar  # the rise in mu that would halve d
    floor: Scalar  # what rounding x does to f
    wait: Count  # steps that are left to BFGS
    acceleration: Vector  # this and the next two hold only at the point of that Jacobian
    decrease: Scalar  # the most that the linear model leaves, if J has full rank, and otherwise inf
    evaluations: Count
    # These are None in a state that an earlier release pickled.
    start: Array = None  # type: ignore[assignment]  # |x0|
    longest: Scalar = None  # type: ignore[assignment]  # the multiple of d at the edge of the trust region

    def damping_after(self, multiple: Scalar, fall: Scalar) -> Scalar:
        """For the next step, once the search has taken a multiple of d."""
        gain = fall / (multiple * (-self.slope - multiple * self.curvature / 2))
        growth = multiple * xp.where(gain > GOOD, GROWTH, xp.where(gain < POOR, 1 / 2, 1))
        damping = xp.fmax(self.damping + (1 / growth - 1) * self.stiffness, self.damping / MOST_RELIEF)
        return xp.where((self.evaluations > 0) & (growth > 0), damping, self.damping)


@dataclasses.dataclass(frozen=True)
class GaussNewton(BFGS):
    fit: Fit
    region: Region
    accelerates: bool
    uses_jacobian = True

    def blank(self, x: Vector) -> Any:
        norms, zero, none = xp.zeros_like(vectors.flat(x)), vectors.zero(x), xp.int32(0)
        basis, still = super().blank(x), vectors.zeros_like(x)
        start = abs(vectors.flat(self.region.sizes(x)))
        return Model(basis, norms, norms > 0, zero, zero, zero, zero, zero, none, still, zero, none, start, zero + 1)

    def apply(self, model: Any, move: Move) -> Applied:
        bfgs, free = super().apply(model.basis, move), self.region.free_entries(move.restrict, move.x)
        due = (model.wait <= 0) & ((model.evaluations > 0) | (move.fall > 0))
        pays = due | (move.fall > SMALL_FALL * move.fun) | move.forget | xp.any(free != model.free)

        def renewed(last: tuple[Model, Vector]) -> tuple[Model, Vector]:
            new = self._linearised(last[0], move)
            # A Jacobian may be NaN where the gradient is not, as beside an infinite slope at a bound. BFGS goes on.
            model, mg = xp.select(xp.isfinite(new[0].slope + new[0].stiffness), new, last)
            return model._replace(free=free, wait=new[0].wait, evaluations=new[0].evaluations), mg

        sg, sy = vectors.inner_products((move.s, move.g), (move.s, move.y))
        damping = model.damping_after(move.multiple, xp.where(xp.isnan(move.fall), sy / 2 - sg, move.fall))
        model = self.straightened(model)._replace(
            basis=bfgs.kept, damping=damping, wait=model.wait - 1, decrease=xp.full_like(sg, inf)
        )
        model, mg = xp.when(pays & (move.allowance > self.accelerates), renewed, (model, bfgs.mg))
        return Applied(model, mg, move.s, model.basis.fitted)

    def scale(self, model: Any) -> Array:
        return super().scale(model.basis)

    def rescaled(self, model: Any, rows: Array) -> Any:
        return model._replace(basis=super().rescaled(model.basis, rows), norms=0 * model.norms)

    def acceleration(self, model: Model) -> Vector | None:
        return model.acceleration if self.accelerates else None

    def straightened(self, model: Model) -> Model:
        return model._replace(acceleration=vectors.zeros_like(model.acceleration), evaluations=xp.int32(0))

    def evaluations(self, model: Model) -> Count:
        return model.evaluations

    def longest(self, model: Model) -> Scalar:
        most = vectors.finfo(model.longest.dtype).max  # a state holds no infinities
        return xp.where(model.evaluations > 0, xp.minimum(model.longest, most), most)

    def floor(self, model: Model) -> Scalar:
        return model.floor

    def decrease(self, model: Model) -> Scalar:
        return model.decrease

    def _linearised(self, model: Model, move: Move) -> tuple[Model, Vector]:
        """The model at the new point, and Mg."""
        x, axes = move.x, self.region.axes(move.restrict, move.x)
        r, changes = self.fit.linearised(x, xp.vmap(lambda v: self.region.lifted(x, vectors.unflat(v, x)))(axes))
        columns = xp.vmap(r.reweighted)(changes)
        lengths, sizes = matrices.norms(columns), abs(vectors.flat(self.region.sizes(x)))
        norms, radius = _trust_region(model, lengths, xp.maximum(sizes, model.start))
        scales = xp.where(lengths > 0, 1 / norms, 0)

        def unscaled(step: Array) -> Vector:
            return vectors.unflat(self.region.rotated(axes.T, scales * step), x)

        def second_derivative(step: Array) -> Array | None:
            change = self.fit.second_derivative(x, unscaled(step)) if self.accelerates else None
            return None if change is None else r.reweighted(change)

        values = r.reweighted(r.values)
        problem = damped_step.Subproblem(scales[:, None] * columns, scales * lengths, values, radius, second_derivative)
        d = damped_step.solve(problem, model.damping, vectors.epsilon(x), move.allowance - 1)
        mg, rows = unscaled(-d.step), d.rows * scales[None, :]
        rows = self.region.rotated_rows(rows, axes)
        slope, has_effect = -vectors.dot(move.g, mg), lengths[:, None] > 0
        # The sum is that of mu / (mu + each eigenvalue of J'J). Below 1/2, no damping would at most double the fall.
        undamped = d.damping * xp.sum(xp.where(xp.any(axes != 0, axis=1)[:, None], d.rows**2, 0)) < 1 / 2
        square = xp.sum(d.step * d.step)
        later = model._replace(
            basis=Basis(xp.where(has_effect, rows, xp.diag(self.scale(model))), xp.bool_(True)),
            norms=norms,
            damping=d.damping,
            slope=slope,
            curvature=-slope - d.damping * square,
            stiffness=d.stiffness,
            floor=MARGIN * xp.sum((vectors.epsilon(x) * lengths * sizes) ** 2),
            wait=xp.where(abs(d.missing) <= MISFIT * -slope, 0, xp.int32(BFGS_STEPS * (len(norms) + 4))),
            acceleration=unscaled(d.acceleration),
            decrease=xp.where(undamped, _decrease(values, d.step, slope, lengths * sizes), inf),
            evaluations=1 + d.evaluations,
            longest=xp.fmax(radius / xp.sqrt(square), 1),
        )
        return later, mg


def _decrease(r: Array, step: Array, slope: Scalar, effects: Array) -> Scalar:
    """|slope|. If that has underflowed, norms tell whether it is negligible, and only then is it 0."""
    kind = vectors.finfo(slope.dtype)
    negligible = float(kind.eps) ** 0.5 * xp.max(abs(r)) + MARGIN * float(kind.eps) * xp.max(effects)
    return xp.where(xp.max(abs(step)) <= negligible, abs(slope), xp.maximum(abs(slope), float(kind.tiny)))


def _trust_region(model: Model, lengths: Array, sizes: Array) -> tuple[Array, Scalar]:
    """D, and the most for |Dd|. An unknown that started at 0 has no size, and is measured by its column's length."""
    effect = xp.max(lengths * sizes)  # on r, of doubling the unknown that matters most
    by_size = xp.where(model.start > 0, effect / sizes, 0)
    norms = xp.clip(xp.maximum(FADE * model.norms, by_size), lengths, MOST_HELD * lengths)
    together = xp.maximum(effect, xp.sum(lengths * sizes) / SEVERAL)
    return norms, xp.where(effect > 0, RADIUS * together, inf)
