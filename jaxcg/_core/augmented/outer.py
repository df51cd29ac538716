"""The state of the outer loop, and the inner problem that it poses."""

import dataclasses
from math import inf
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Operator, Scalar, Tree, Vector
from jaxcg._core import state
from jaxcg._core.augmented.scaling import Scaling, least_sizes
from jaxcg._core.check.decrement import Undetermined
from jaxcg._core.check.tolerances import loose_share, negligible
from jaxcg._core.constraints import Binding, Constraints, Lagrangian, Parts, violations
from jaxcg._core.interior.iterate import PrimalDual
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._result import Result
from jaxcg._status import Status

# What an inner solve is for.
NEWTON = -1  # there is none, while the interior-point method runs
START = 0  # to evaluate the start
MINIMISE = 1  # to minimise the augmented Lagrangian
VERIFY = 2  # to evaluate it after a projection
PROJECT = 3  # once the multipliers have settled, to move onto the constraints
RESTORE = 4  # if penalties do not lower the violation, to minimise that alone
APPROACH = 5  # if that leaves some, to minimise it in the user's own units

STIFFNESS = 100  # at first. More speeds up the multipliers, but makes the Hessian worse conditioned.
SHRUNK = 1e-3  # terms that have shrunk by this would make their constraint outweigh all others in a restoration


class Review(NamedTuple):
    """When to ask whether an inner solve has done enough."""

    nit: Count
    fun: Scalar  # its value at the last review
    patience: Count  # the iterations that it takes in any case


class Dual(NamedTuple):
    """The last minimum of the augmented Lagrangian, which bounds f from below at all feasible points nearby."""

    fun: Scalar
    error: Scalar
    status: Count  # of that inner solve, as is the next
    undetermined: Undetermined | None


class Best(NamedTuple):
    """The lowest feasible point so far, or else that of the least violation."""

    x: Vector
    missed: Array
    fun: Scalar  # or inf, if it is not feasible

    def after(self, other: "Best", unit: Array) -> "Best":
        is_nearer = ~(vectors.max_abs(other.missed / unit) > vectors.max_abs(self.missed / unit))
        return xp.select((other.fun < self.fun) | (self.fun == inf) & is_nearer, other, self)

    def beats(self, fun: Scalar, size: Scalar) -> Flag:
        """Whether it is clearly below this value of an objective of this size."""
        return self.fun < fun - loose_share(vectors.epsilon(self.x)) * (abs(fun) + size)


class Outer(NamedTuple):
    inner: State
    phase: Count
    review: Review
    y: Array  # the multipliers
    rho: Array  # the penalties
    stiffness: Array  # the most that each may be, over what balances f against the constraint's terms
    sizes: Scaling
    errors: Array  # of the constraints, at the last update of y
    keeps_active: Flag  # whether inequalities that have a multiplier count as equalities, which is smoother
    held: Vector  # the unknowns that a projection must leave on their bounds
    best: Best
    dual: Dual
    failures: Count  # failed verifications, restorations, and inner solves that ran off
    solves: Count
    spent: tuple[Count, Count, Count]  # nit, nfev and njev of earlier inner solves
    status: Count
    interior: PrimalDual | None
    start: tuple[Vector, Array] | None  # x and y, in case that fails

    @classmethod
    def blank(cls, setup: Setup, x0: Vector, aux: Tree, y: Array) -> "Outer":
        row, zero, count = xp.zeros_like(y), xp.zeros((), y.dtype), xp.int32(0)
        inner, no = state.blank(setup, x0, Parts(zero, vectors.zeros_like(x0), aux, row)), xp.bool_(False)
        return cls(
            inner=inner,
            phase=xp.int32(START),
            review=Review(count, zero, count),
            y=y,
            rho=row + float(vectors.finfo(row.dtype).tiny),  # so that the start is that of the Lagrangian itself
            stiffness=row + STIFFNESS,
            sizes=Scaling.blank(inner.x, row),
            errors=row + inf,
            keeps_active=no,
            held=xp.tree_map(lambda leaf: xp.zeros_like(leaf, bool), x0),
            best=Best(inner.x, row + inf, zero + inf),
            dual=Dual(zero, zero, count, inner.progress and inner.progress.findings),
            failures=count,
            solves=count,
            spent=(count, count, count),
            status=inner.status,
            interior=PrimalDual.first(vectors.flat(inner.x), y, least_sizes(inner.x)) if setup.interior else None,
            start=(inner.x, y) if setup.interior else None,
        )

    @property
    def running(self) -> Flag:
        return self.status == int(Status.RUNNING)

    @property
    def nit(self) -> Count:
        return self.spent[0] + xp.where(self.phase == START, self.inner.nit, xp.maximum(self.inner.nit, 0))

    @property
    def nfev(self) -> Count:
        return self.spent[1] + self.inner.nfev

    @property
    def counts(self) -> tuple[Count, Count, Count]:
        return self.nit, self.nfev, self.spent[2] + self.inner.njev

    @property
    def parts(self) -> Parts:
        return self.inner.point.aux

    @property
    def x(self) -> Vector:
        return self.inner.x

    @property
    def fun(self) -> Scalar:
        return self.parts.fun

    @property
    def jac(self) -> Vector:
        return vectors.conj(self.parts.grad)

    @property
    def grad_norm(self) -> Scalar:
        return self.inner.grad_norm

    @property
    def was_feasible(self) -> Flag:
        return self.best.fun < inf

    @property
    def with_f(self) -> Flag:
        return self.phase < PROJECT

    def lagrangian(self, limits: Constraints) -> Lagrangian:
        """What the inner solve minimises."""
        y, sizes, is_start = self.y, self.sizes, self.phase == START
        lower = xp.where(self.keeps_active & (y > 0), limits.upper, limits.lower)
        upper = xp.where(self.keeps_active & (y < 0), limits.lower, limits.upper)
        lower, upper = xp.where(is_start & (y == 0), -inf, lower), xp.where(is_start & (y == 0), inf, upper)
        unit = xp.where(sizes.terms > SHRUNK * sizes.largest, sizes.terms, sizes.unit)
        unit = xp.where(self.phase == APPROACH, vectors.max_abs(unit), unit)
        rho = xp.where(self.phase >= RESTORE, 1 / unit / unit, self.rho)
        return Lagrangian(xp.where(self.with_f, y, 0), rho, lower, upper, self.with_f)

    def inner_setup(self, setup: Setup) -> Setup:
        options = setup.options
        options = dataclasses.replace(
            options,
            maxiter=options.maxiter - self.spent[0],
            max_evals=options.max_evals - self.spent[1],
            noise=xp.where(self.with_f, self.noise(setup), 0),
            gtol=None if options.gtol is None else xp.where(self.with_f, options.gtol / 2, 0),  # room to project
            ftol=None if options.ftol is None else xp.where(self.with_f, options.ftol, 0),
        )
        region = setup.region.holding(self.held, self.x)
        earlier = xp.where(self.failures > 0, self.spent[0], 0)  # a longer check is costly, so it waits for a need
        return setup._replace(options=options, region=region, earlier=earlier)

    def noise(self, setup: Setup) -> Scalar:
        """Of the Lagrangian, where the rounding errors of c count by their multipliers."""
        errors = self.y * self.sizes.noise
        return setup.noise + xp.sqrt(vectors.dot(errors, errors)) + self.sizes.vanished

    def resolution(self, setup: Setup) -> Scalar:
        """The least change in the Lagrangian that means anything."""
        rounding, progress = xp.where(self.y != 0, self.sizes.rounding, 0), self.inner.progress
        own = negligible(self.inner.point) + (0 if progress is None else progress.floor)
        return own + self.noise(setup) + vectors.dot(rounding, self.rho * rounding)

    def is_feasible(self, function: Lagrangian, slack: float = 1) -> Flag:
        """Within the limits of `function`, to rounding."""
        missed = violations(self.parts.c, function.lower, function.upper)
        size = xp.where(self.phase >= RESTORE, 1, self.sizes.fun)
        return ~vectors.any_of(
            ~(missed <= slack * self.sizes.tolerance(function.rho, (self.y != 0) | (missed > 0), size))
        )

    def result(self) -> Result:
        """With the Lagrangian's jac and aux, until it is `unpacked`."""
        nit, nfev, njev = self.counts
        found = state.result(self.inner._replace(nit=nit, nfev=nfev, njev=njev, status=self.status))
        rho = xp.minimum(self.rho, STIFFNESS * self.sizes.balance(self.sizes.terms))
        directions, unknowns = self.dual.undetermined or (None, None)
        aux = Binding(self.parts, xp.zeros_like(self.y), self.y, rho)
        return dataclasses.replace(
            found, fun=self.fun, aux=aux, undetermined=directions, _undetermined_unknowns=unknowns
        )


def unpacked(result: Result, constraints: Constraints | None, unfixed: Operator) -> Result:
    """`result` in the user's terms. A multiplier is the derivative of f by the limit, which is -y."""
    if constraints is None:
        return result
    parts, y = result.aux.parts, result.aux.y
    return dataclasses.replace(
        result,
        jac=vectors.conj(unfixed(parts.grad)),
        aux=parts.aux,
        multipliers=constraints.pieces(0 - y),
        violation=xp.stop_gradient(vectors.max_abs(violations(parts.c, constraints.lower, constraints.upper))),
    )
