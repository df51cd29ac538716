"""The whole inverse Hessian at a solution, in any units, from changes of the gradient along the rows of a basis.

The first pass goes along the axes. Rounding there can drown a narrow valley, so the second goes along the eigenvectors
that the first found. The third repeats that a Newton step away: a curvature that does not come out the same again is
only an error, as along a valley of solutions. The caller supplies the changes, by autodiff or by central differences.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices, vectors
from jaxcg._base.types import Count, Flag, Scalar

DAMPING = 1.6  # eps to this power is added to the scaled Hessian; rounding gives a level direction a few eps²
OPEN = 0.1  # an unknown is not determined if this share of its variance comes from directions of unknown curvature
SAME = 0.1  # the share by which a curvature may differ in the last pass
LEAST_MOVE = 2  # in roundings of x, so that the last pass looks at another point
MOST_STRETCH = 1e3  # of the step of a difference, from one try to the next
MAX_TRIES = 10  # at those steps, which is enough for units of 1e27
SETTLED = 4  # a step within this factor of the one wanted will do
RESOLVED = 300  # in roundings of x, by what they do to f: the least for a step along a valley
FURTHER = 16  # than across it, at most, since the valley may bend
CLEAR = 100  # times the noise of f: the least that it should rise over a step

AXES, EIGENVECTORS, AGAIN, DONE = range(4)


class Factors(NamedTuple):
    """An inverse, as the sum of the outer products of `rows`; and likewise the part of it that cannot be relied on."""

    rows: Array
    unknown: Array

    @classmethod
    def of(cls, scaled: Array, scales: Array, eps: float, reliable: Array | bool = True) -> "Factors":
        """From the rows for a matrix that was brought to a unit diagonal by `scales`, and then damped."""
        from_damping = eps ** (DAMPING / 2) * matrices.times(scaled.T, scaled)
        unknown = jnp.vstack([from_damping, jnp.where(jnp.reshape(reliable, (-1, 1)), 0, scaled)])
        return cls(scaled * scales[None, :], unknown * scales[None, :])

    def covariance(self) -> tuple[Array, Array]:
        """And the roots of its diagonal. An unknown that is not determined has inf there, and NaN beside it."""
        stderr = matrices.norms(self.rows.T)
        is_open = matrices.norms(self.unknown.T) > OPEN**0.5 * stderr
        undefined = (is_open[:, None] | is_open[None, :]) & (stderr[:, None] != 0) & (stderr[None, :] != 0)
        filler = jnp.where(jnp.eye(len(stderr), dtype=bool), jnp.inf, jnp.nan)
        matrix = matrices.hermitian(matrices.times(self.rows.T, self.rows))
        return jnp.where(undefined, filler, matrix), jnp.where(is_open, jnp.inf, stderr)


class Solution(NamedTuple):
    sizes: Array  # of the unknowns
    gradient: Array
    free: Array
    fun: Scalar
    noise: Scalar | float


class Passes(NamedTuple):
    stage: Count
    tries: Count
    rows: Array  # of unit curvature, after the first pass
    scales: Array  # that bring the Hessian's diagonal to 1
    lengths: Array  # of the steps for differences, in multiples of the rows
    centre: Array  # of the next pass, from the solution
    repeated: Array  # for each row, whether its curvature came out the same

    @classmethod
    def first(cls, at: Solution, eps: float) -> "Passes":
        ones, lengths = jnp.ones_like(at.sizes), eps ** (1 / 3) * jnp.where(at.sizes > 0, at.sizes, 1)
        return cls(jnp.int32(AXES), jnp.int32(1), jnp.diag(ones), ones, lengths, 0 * ones, at.free)

    @property
    def running(self) -> Flag:
        return self.stage < DONE

    def after(self, at: Solution, eps: float, s: Array, y: Array, differences: bool) -> "Passes":
        """From the changes `y` of the gradient along `s`, which is `rows` but for any rounding and bounds."""
        on_axes = self.stage == AXES
        # A held unknown is given a unit curvature, so that every row has one, however they mix.
        s, y = (jnp.where(at.free[None, :], each, self.rows) for each in (s, y))
        matrix = matrices.hermitian(matrices.times(s, y.T))
        roots = jnp.sqrt(abs(jnp.diag(matrix)))
        weights = jnp.where(on_axes & (roots > 0), 1 / roots, 1)
        s, matrix = weights[:, None] * s, weights[:, None] * matrix * weights[None, :]
        scales = jnp.where(on_axes, jnp.diag(s), self.scales)
        scaled = s / scales[None, :]

        values, eigenvectors = jnp.linalg.eigh(matrix + eps**DAMPING * matrices.times(scaled, scaled.T))
        directions = matrices.times(eigenvectors.T, s)
        rows = directions / jnp.sqrt(jnp.maximum(abs(values), eps**DAMPING))[:, None]
        # Every eigenvalue is now near 1, so the eigenvectors mix wide directions with narrow ones. This undoes that.
        rows = jnp.where(self.stage == EIGENVECTORS, matrices.times(eigenvectors, rows), rows)
        # A level direction has only rounding errors for its slope and its curvature, so it gets little of the step.
        newton = vectors.matvec(directions.T, vectors.matvec(directions, at.gradient) / jnp.maximum(values, eps**0.5))
        centre = jnp.where(on_axes, -newton - LEAST_MOVE * eps * at.sizes * jnp.sign(at.gradient), self.centre)
        same = abs(values / (self._curvatures(directions) if differences else 1) - 1) <= SAME
        rows = jnp.where((self.stage == AGAIN) & ~same[:, None], directions, rows)  # or it would magnify errors alone
        later = Passes(self.stage + 1, self.tries, rows, scales, self.lengths, centre, same)
        return self._with_lengths(later, at, eps, roots) if differences else later

    def _curvatures(self, directions: Array) -> Array:
        """As the last pass had them. They would be 1, but that a short step is rounded off its row."""
        in_rows = jnp.linalg.solve(*((each / self.scales[None, :]).T for each in (self.rows, directions)))
        return jnp.sum(in_rows * in_rows, axis=0)

    def _with_lengths(self, later: "Passes", at: Solution, eps: float, roots: Array) -> "Passes":
        """`later` with its steps; or else the first pass again, if its own were too short or too long."""
        terms = jnp.nansum(jnp.where(at.free & (roots > 0), at.sizes / later.scales, 0) ** 2)
        tiny = float(jnp.finfo(terms.dtype).tiny)
        step = jnp.sqrt(eps**0.5 * abs(at.fun) + eps**1.5 * terms + CLEAR * at.noise + tiny**0.5)
        factors = jnp.where(jnp.isfinite(roots), step / (roots * self.lengths), 0)
        factors = jnp.where(at.free, jnp.clip(factors, 1 / MOST_STRETCH, MOST_STRETCH), 1)
        again = (self.stage == AXES) & (self.tries < MAX_TRIES) & (jnp.max(jnp.maximum(factors, 1 / factors)) > SETTLED)
        lengths = step / matrices.norms(later.rows / later.scales[None, :])
        lengths = jnp.clip(RESOLVED * eps * jnp.sqrt(terms), lengths, FURTHER * lengths)
        # The last pass takes half the step, which shows a curvature that comes from the walls of a valley that bends.
        lengths = jnp.where(later.stage == AGAIN, lengths / 2, lengths)
        retry = self._replace(tries=self.tries + 1, lengths=factors * self.lengths)
        return vectors.where(again, retry, later._replace(lengths=lengths))

    @property
    def offset(self) -> Array:
        """From the solution to the point at which this pass looks."""
        return jnp.where(self.stage == AGAIN, self.centre, 0)

    def factors(self, at: Solution, eps: float) -> Factors:
        scaled = jnp.where(at.free[None, :], self.rows / self.scales[None, :], 0)
        return Factors.of(scaled, self.scales, eps, self.repeated)
