"""The whole inverse Hessian at a solution, in any units, from changes of the gradient along the rows of a basis.

The first pass goes along the axes. Rounding there can drown a narrow valley, so the second goes along the eigenvectors
that the first found. The third repeats that a Newton step away: a curvature that does not come out the same again is
only an error, as along a valley of solutions. The caller supplies the changes, by autodiff or by central differences.

Eigenvectors cost many times as much as a Cholesky factor. So with autodiff a matrix that is well conditioned has that
factor and no second pass, and a last pass that changes little needs no factor at all.
"""

from math import inf, nan
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._base.types import Count, Flag, Scalar

DAMPING = 1.6  # eps to this power is added to the scaled Hessian; rounding gives a level direction a few eps²
OPEN = 0.1  # an unknown is not determined if this share of its variance comes from directions of unknown curvature
SAME_CURVATURE = 0.1  # the share by which a curvature may differ in the last pass
WELL_CONDITIONED = 2 / 3  # as a power of 1 / eps: with a larger inverse the first pass may lose its third digit
LEAST_MOVE = 2  # in roundings of x, so that the last pass looks at another point
MOST_STRETCH = 1e3  # of the step of a difference, from one try to the next
MAX_TRIES = 10  # at those steps, which is enough for units of 1e27
STEP_TOLERANCE = 4  # a step within this factor of the one wanted will do
LEAST_VALLEY_STEP = 300  # in roundings of x, by what they do to f: the least for a step along a valley
FURTHER = 16  # than across it, at most, since the valley may bend
LEAST_RISE = 100  # times the noise of f: the least that it should rise over a step

AXES, EIGENVECTORS, AGAIN, DONE = range(4)


class Factors(NamedTuple):
    """An inverse, as the sum of the outer products of `rows`; and likewise the part of it that cannot be relied on."""

    rows: Array
    unknown: Array

    @classmethod
    def of(cls, scaled: Array, scales: Array, eps: float, reliable: Array | bool = True) -> "Factors":
        """From the rows for a matrix that was brought to a unit diagonal by `scales`, and then damped."""
        from_damping = eps ** (DAMPING / 2) * xp.matmul(scaled.T, scaled)
        unknown = xp.vstack([from_damping, xp.where(xp.asarray(reliable).reshape(-1, 1), 0, scaled)])
        return cls(scaled * scales[None, :], unknown * scales[None, :])

    def covariance(self, deviation: Scalar | float = 1) -> tuple[Array, Array]:
        """Times deviation², and the roots of its diagonal. An undetermined unknown has inf there, and NaN beside it."""
        stderr = matrices.norms(self.rows.T)
        is_open = matrices.norms(self.unknown.T) > OPEN**0.5 * stderr
        undefined = (is_open[:, None] | is_open[None, :]) & (stderr[:, None] != 0) & (stderr[None, :] != 0)
        filler = xp.where(xp.eye(len(stderr), dtype=bool), xp.full_like(stderr[0], inf), nan)
        rows = deviation * self.rows
        matrix = matrices.hermitian(xp.matmul(rows.T, rows))
        return xp.where(undefined, filler, matrix), xp.where(is_open, inf, deviation * stderr)


class Solution(NamedTuple):
    sizes: Array  # of the unknowns
    gradient: Array
    free: Array
    fun: Scalar
    noise: Scalar | float


class Passes(NamedTuple):
    """The inverse of `hessian` and of `covariance` alike."""

    stage: Count
    tries: Count
    rows: Array  # of unit curvature, after the first pass
    signs: Array  # of those curvatures, after the second
    scales: Array  # that bring the Hessian's diagonal to 1
    lengths: Array  # of the steps for differences, in multiples of the rows
    centre: Array  # of the next pass, from the solution
    repeated: Array  # for each row, whether its curvature came out the same

    @classmethod
    def first(cls, at: Solution, eps: float) -> "Passes":
        ones, lengths = xp.ones_like(at.sizes), eps ** (1 / 3) * xp.where(at.sizes > 0, at.sizes, 1)
        return cls(xp.int32(AXES), xp.int32(1), xp.diag(ones), ones, ones, lengths, 0 * ones, at.free)

    @property
    def running(self) -> Flag:
        return self.stage < DONE

    def after(self, at: Solution, eps: float, s: Array, y: Array, differences: bool = False) -> "Passes":
        """From the changes `y` of the gradient along `s`, which is `rows` but for any rounding and bounds."""
        on_axes = self.stage == AXES
        # A held unknown is given a unit curvature, so that every row has one, however they mix.
        s, y = (xp.where(at.free[None, :], each, self.rows) for each in (s, y))
        matrix = matrices.hermitian(xp.matmul(s, y.T))
        roots = xp.sqrt(abs(xp.diag(matrix)))
        weights = xp.where(on_axes & (roots > 0), 1 / roots, 1)
        s, matrix = weights[:, None] * s, weights[:, None] * matrix * weights[None, :]
        scaled = self._replace(scales=xp.where(on_axes, xp.diag(s), self.scales))
        if differences:
            return self._with_lengths(scaled._by_eigenvectors(at, eps, s, matrix, differences), at, eps, roots)

        later = xp.when(on_axes, lambda passes: passes._by_cholesky(at, eps, matrix), scaled)
        error = matrix - xp.eye(len(matrix), dtype=matrix.dtype)
        is_repeated = (self.stage == AGAIN) & (xp.sum(error * error) <= SAME_CURVATURE**2)
        later = xp.when(is_repeated, lambda passes: passes._refined(error), later)
        return xp.when(later.stage == self.stage, lambda passes: passes._by_eigenvectors(at, eps, s, matrix), later)

    def _by_cholesky(self, at: Solution, eps: float, matrix: Array) -> "Passes":
        """Ready for the last pass if the matrix is positive definite and well conditioned, and otherwise unchanged."""
        _, inverse = xp.cholesky(matrix)
        rows = inverse * self.scales[None, :]
        newton = xp.vecmat(xp.matvec(rows, at.gradient), rows)
        later = self._replace(stage=xp.int32(AGAIN), rows=rows, centre=_centre(at, eps, newton))
        return xp.select(xp.max(xp.sum(inverse * inverse, axis=1)) < eps**-WELL_CONDITIONED, later, self)

    def _refined(self, error: Array) -> "Passes":
        """By a step of Newton and Schulz, from a matrix that is the identity but for this small error."""
        rows = self.rows - xp.matmul(error, self.rows) / 2
        return self._replace(stage=xp.int32(DONE), rows=rows, repeated=xp.ones_like(self.repeated))

    def _by_eigenvectors(
        self, at: Solution, eps: float, s: Array, matrix: Array, differences: bool = False
    ) -> "Passes":
        scaled = s / self.scales[None, :]
        values, eigenvectors = xp.eigh(matrix + eps**DAMPING * xp.matmul(scaled, scaled.T))
        directions = xp.matmul(eigenvectors.T, s)
        root = eigenvectors.T / xp.sqrt(xp.maximum(abs(values), eps**DAMPING))[:, None]
        # Every eigenvalue is now near 1, so the eigenvectors mix wide directions with narrow ones. The rows of s narrow
        # from first to last, and with a triangular root none takes anything from a wider one.
        rows = xp.matmul(xp.when(self.stage == EIGENVECTORS, lambda root: xp.qr(root, mode="r"), root), s)
        # A level direction has only rounding errors for its slope and its curvature, so it gets little of the step.
        newton = xp.matvec(directions.T, xp.matvec(directions, at.gradient) / xp.maximum(values, eps**0.5))
        same = abs(values / (self._curvatures(directions) if differences else 1) - 1) <= SAME_CURVATURE
        return self._replace(
            stage=self.stage + 1,
            rows=xp.where((self.stage == AGAIN) & ~same[:, None], directions, rows),  # or it would magnify errors alone
            signs=xp.sign(xp.diag(matrix)),
            centre=xp.where(self.stage == AXES, _centre(at, eps, newton), self.centre),
            repeated=same,
        )

    def _curvatures(self, directions: Array) -> Array:
        """As the last pass had them. They would be 1, but that a short step is rounded off its row."""
        in_rows = xp.solve(*((each / self.scales[None, :]).T for each in (self.rows, directions)))
        return xp.sum(in_rows * in_rows, axis=0)

    def _with_lengths(self, later: "Passes", at: Solution, eps: float, roots: Array) -> "Passes":
        """`later` with its steps; or else the first pass again, if its own were too short or too long."""
        terms = xp.nansum(xp.where(at.free & (roots > 0), at.sizes / later.scales, 0) ** 2)
        tiny = float(vectors.finfo(terms.dtype).tiny)
        step = xp.sqrt(eps**0.5 * abs(at.fun) + eps**1.5 * terms + LEAST_RISE * at.noise + tiny**0.5)
        factors = xp.where(xp.isfinite(roots), step / (roots * self.lengths), 0)
        factors = xp.where(at.free, xp.clip(factors, 1 / MOST_STRETCH, MOST_STRETCH), 1)
        is_amiss = xp.max(xp.maximum(factors, 1 / factors)) > STEP_TOLERANCE
        again = (self.stage == AXES) & (self.tries < MAX_TRIES) & is_amiss
        lengths = step / matrices.norms(later.rows / later.scales[None, :])
        lengths = xp.clip(LEAST_VALLEY_STEP * eps * xp.sqrt(terms), lengths, FURTHER * lengths)
        # The last pass takes half the step, which shows a curvature that comes from the walls of a valley that bends.
        lengths = xp.where(later.stage == AGAIN, lengths / 2, lengths)
        retry = self._replace(tries=self.tries + 1, lengths=factors * self.lengths)
        return xp.select(again, retry, later._replace(lengths=lengths))

    @property
    def offset(self) -> Array:
        """From the solution to the point at which this pass looks."""
        return xp.where(self.stage == AGAIN, self.centre, 0)

    def factors(self, at: Solution, eps: float) -> Factors:
        scaled = xp.where(at.free[None, :], self.rows / self.scales[None, :], 0)
        return Factors.of(scaled, self.scales, eps, self.repeated)


def _centre(at: Solution, eps: float, newton: Array) -> Array:
    return -newton - LEAST_MOVE * eps * at.sizes * xp.sign(at.gradient)
