"""The sizes of f and of each constraint, in whatever units.

A constraint's size is that of its terms, the sum of |J_ij x_j|. No row of J is formed: a few short steps in random
directions show it for all the constraints at once, and their third differences show the rounding errors.
"""

import functools
from collections.abc import Callable
from math import inf
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._arrays.random_signs import signs_like
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core.check.tolerances import VANISHED
from jaxcg._core.constraints import Constraints, Parts, violations
from jaxcg._core.region import Region

DIRECTIONS = 4  # or twice that with many unknowns, lest the terms of one constraint among thousands cancel along all
FEW = 32  # unknowns. More are taken for a field in one unit, whose small entries say nothing of their scale.
ALIKE = 8  # in such a field, a constraint's entries move this far to one scale, as uneven penalties slow CG
ROUNDINGS = 2  # by which a constraint may be missed, since a projection can aim no nearer


def are_many(x: Vector) -> bool:
    return vectors.size(x) > FEW


def at_offsets(function: Callable[[Vector], Array], region: Region, x: Vector, is_start: Flag) -> Array:
    """`function` at three points along each direction. Many unknowns take two rounds."""
    directions, extent = DIRECTIONS * (1 + are_many(x)), _extent(x, is_start)

    def at(k: Count) -> Array:
        lengths = xp.select(k < 3 * directions, extent, vectors.entrywise(abs, x))
        return function(_offset(region, x, lengths, k // 3 % directions, 1 + k % 3))

    return xp.sequential_map(at, xp.arange(3 * directions * (1 + are_many(x)), dtype="int32"))


def _offset(region: Region, x: Vector, lengths: Vector, draw: Count, multiple: Count) -> Vector:
    """x + s, x + 2s or x + 3s, within the bounds. The first s has one sign, so that a sum adds up."""
    weights = signs_like(x, draw)
    weights = xp.select(draw == 0, xp.tree_map(lambda leaf: abs(leaf).astype(leaf.dtype), weights), weights)
    s = region.unfixed(vectors.scale(_step_share(x), vectors.weighted(lengths, weights)))
    far = vectors.add_scaled(x, 3, s)
    s = xp.tree_map(lambda s, far, inside: xp.where(far == inside, s, -s), s, far, region.start(far))
    s = vectors.subtract(xp.shared(vectors.add_scaled(x, 1, s)), x)  # as it is rounded, so that its multiples are exact
    return region.moved(x, vectors.scale(multiple, s))


def by_constraint(limits: Constraints, reduce: Callable[[Array], Scalar], row: Array) -> Array:
    """`row` with the entries of each of the user's constraints replaced by their reduction."""
    return xp.concatenate([xp.broadcast_to(reduce(piece), piece.shape).ravel() for piece in limits.pieces(row)])


class Scaling(NamedTuple):
    terms: Array  # of each constraint, as are the next three
    rounding: Array
    noise: Array  # the part of that which comes from computing c, and not from rounding x
    largest: Array  # the terms or the violation, so far
    fun: Scalar  # by how much f would change if x did by its own size
    curved: Scalar  # the part of that which comes from curvature
    first_fun: Scalar
    x: Vector  # where they were measured
    grad: Vector  # of f there

    @classmethod
    def blank(cls, x: Vector, row: Array) -> "Scaling":
        zero = xp.zeros((), row.dtype)
        return cls(row, row, row, row, zero, zero, zero, x, x)

    def after(self, limits: Constraints, x: Vector, parts: Parts, nearby: Array, is_start: Flag) -> "Scaling":
        """The sizes at x, from c at the offsets."""
        eps, extent, missed = vectors.epsilon(x), _extent(x, is_start), violations(parts.c, limits.lower, limits.upper)
        terms, own_terms, noise = _differences(x, nearby - parts.c[None])
        rounding = eps * (own_terms + xp.nan_to_num(abs(parts.c), posinf=0)) + noise / 2

        s, y = vectors.subtract((x, parts.grad), (self.x, self.grad))
        sloped, yx, ys = vectors.sums(_products(parts.grad, extent), _products(y, extent), _products(y, s))
        curved = xp.where((ys > 0) & ~is_start, yx * (yx / ys), self.curved)  # at most the sum of H_ii x_i²

        # A start at 0 has no size, so the distance to the constraints stands for it, or else that to their limits.
        distance = vectors.max_abs(xp.where(terms > 0, missed / terms, 0))
        distance = xp.where(is_start & (vectors.max_abs(x) == 0) & (distance > 0), distance, 1)
        terms, sloped = distance * terms, distance * sloped
        room = xp.minimum(abs(parts.c - limits.lower), abs(parts.c - limits.upper))
        terms = xp.where(is_start & (terms == 0) & (room < inf), room, terms)

        largest = xp.maximum(terms, missed)
        if are_many(x):
            terms, largest = _evened(limits, terms), _evened(limits, largest)
        first_fun = xp.where(is_start, xp.maximum(sloped, self.first_fun), self.first_fun)
        fun = sloped + xp.minimum(curved, eps * vectors.finfo(curved.dtype).max) + eps * first_fun
        return Scaling(terms, rounding, noise, xp.maximum(self.largest, largest), fun, curved, first_fun, x, parts.grad)

    @property
    def unit(self) -> Array:
        """In which constraints are compared with each other."""
        return xp.where(self.largest > 0, self.largest, 1)

    @property
    def worth(self) -> Scalar:
        """What f can gain. Where it is flat any number will do."""
        return xp.where(self.fun > 0, self.fun, 1)

    def balance(self, violations: Array) -> Array:
        """The penalties at which these violations together cost as much as that."""
        return xp.maximum(self.worth / violations / violations / len(violations), vectors.finfo(violations.dtype).tiny)

    @property
    def vanished(self) -> Scalar:
        """The change in f that counts for nothing where x has shrunk to 0."""
        return min(vectors.epsilon(self.x), VANISHED) ** 2 * self.first_fun

    def tolerance(self, rho: Array, binds: Array, fun: Scalar) -> Array:
        """The violation that rounding excuses.

        Where a constraint's terms vanish, as in x = 0, the penalties cannot tell it more finely than the rounding of
        the others, or that of an objective of size `fun`. That excuses no more than its own rounding once was.
        """
        eps, root = vectors.epsilon(self.x), xp.sqrt(rho)
        others = xp.maximum(vectors.max_abs(xp.where(binds, root * self.rounding, 0)), eps * xp.sqrt(fun)) / root
        others = xp.clip(others, min(eps, VANISHED) * eps**0.5 * self.largest, 2 * eps * self.largest)
        return ROUNDINGS * xp.maximum(self.rounding, others)


def least_sizes(x0: Vector) -> Array:
    """Of the unknowns, in one row."""
    sizes = _extent(x0, xp.bool_(True))
    return vectors.flat(xp.tree_map(lambda x, size: xp.complex(size, size) if xp.iscomplexobj(x) else size, x0, sizes))


def _step_share(x: Vector) -> float:
    """Of x, for a step that is far above its rounding, while the step's square is below it."""
    return vectors.epsilon(x) ** (2 / 3)


def _extent(x: Vector, is_start: Flag) -> Vector:
    """The size of each unknown."""

    def of(size: Array) -> Array:
        typical = _typical(size)
        return xp.maximum(size, typical) if are_many(x) else xp.where(is_start & (size == 0), typical, size)

    return xp.tree_map(of, vectors.entrywise(abs, x))


def _differences(x: Vector, changes: Array) -> tuple[Array, Array, Array]:
    """From the changes of c at the offsets: its terms by `_extent`, its terms by |x|, and its rounding errors."""

    def largest(differences: Array) -> Array:
        sizes = xp.where(xp.isfinite(differences), abs(differences), 0)
        return functools.reduce(xp.maximum, xp.unstack(sizes, axis=1))

    near, far, furthest = xp.unstack(changes.reshape(1 + are_many(x), -1, 3, changes.shape[1]), axis=2)
    first, second = largest(2 * near - far / 2), largest(far - 2 * near)
    terms = xp.where(first[0] > second[0], first[0], 0)  # or the slope is 0, and the offsets saw only curvature
    # Far from the origin even these steps show curvature. A third difference has none, and twice the rounding errors.
    return terms / _step_share(x), first[-1] / _step_share(x), largest(furthest - 3 * (far - near))[-1] / 2


def _products(u: Vector, v: Vector) -> Vector:
    return vectors.entrywise(lambda a, b: xp.nan_to_num(abs(a) * abs(b), posinf=0), u, v)


def _typical(sizes: Array) -> Scalar:
    """The geometric mean of those that are not 0, or else 1."""
    known = (sizes > 0) & (sizes < inf)
    logs, count = vectors.sums(xp.log(xp.where(known, sizes, 1)), known.astype(sizes.dtype))
    return xp.exp(logs / xp.maximum(count, 1)).astype(sizes.dtype)


def _evened(limits: Constraints, row: Array) -> Array:
    """Entries that differ by more than ALIKE as a rule have units of their own, and are left so."""
    typical = by_constraint(limits, _typical, row)
    spread = by_constraint(limits, _typical, xp.maximum(row / typical, typical / row))
    return xp.where(spread < ALIKE, xp.clip(typical, row / ALIKE, row * ALIKE), row)
