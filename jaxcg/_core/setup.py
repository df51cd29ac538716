"""All that stays fixed during a solve, and the choice of the default method by size."""

from typing import Any, NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Scalar, Tree, Vector
from jaxcg._core.bfgs import BFGS
from jaxcg._core.broyden import Broyden
from jaxcg._core.check.gram_schmidt import GramSchmidt
from jaxcg._core.check.linear_cg import LinearCG, OneStep
from jaxcg._core.check.progress import PATIENT, PROMPT, Schedule
from jaxcg._core.check.two_stage import TwoStage
from jaxcg._core.gauss_newton import GaussNewton
from jaxcg._core.growing_memory import GrowingMemory
from jaxcg._core.limited_memory import LimitedMemory
from jaxcg._core.method import FULL, Method, Options
from jaxcg._core.metric import Metric, Preconditioned, Scaled
from jaxcg._core.point import CallCosts
from jaxcg._core.region import Box, Preconditioner, Region
from jaxcg._core.residuals import Fit
from jaxcg.line_search.conditions import LOOSE, Conditions

MAX_MATRIX = 512  # unknowns: beyond, the n gradients that fill a matrix cost more than a whole solve
MAX_LATE_MATRIX = 4096  # unknowns, for a long solve: 134 MB in float64
MAX_FULL = 20_000  # unknowns, if the user asks for a matrix
HUGE = 1_000_000  # unknowns: from here on there is room for only a few vectors
MAX_JACOBIAN = 2**25  # entries, of which a solve holds a few copies
ROWS_PER_COLUMN = 8  # of a Jacobian by reverse mode: with more, one costs what BFGS needs to learn the whole Hessian
ROUTINE_FEW = 6  # iterations for each unknown, and for four more, by which BFGS has usually ended
HASTE = 1 / 2  # L-BFGS makes steadier progress than CG, unless the problem is ill conditioned
ROUTINE_MANY = 200  # iterations, beside which a check costs little

ITERATION = 2000  # the least that one costs, in the units of `CallCosts`, as is the next
PAIR = 3  # for each unknown: three times the cost of a stored step, so that memory adds a third to an iteration
LEAST_MEMORY, MOST_MEMORY = 3, 60  # less is slower than CG, and more gains little
ROOM = 11 * HUGE  # numbers in the stored steps
EXPENSIVE = 10 * ITERATION  # a gradient that is worth sparing
MATRIX_ENTRIES = 8  # for each unit that a gradient costs: a step with the matrix then takes up to five times as long
VALUE_TRIAL_SHARE = 1 / 4  # a value trial spares about this share of an iteration


class Setup(NamedTuple):
    method: Method
    options: Options
    region: Region
    metric: Metric
    quasi_newton: bool  # whether the metric alone gives the direction
    directions: Any  # of the convergence check: a class from `check`, or None for a solve that ends on gtol
    schedule: Schedule
    rescales: bool  # whether the metric can take back what the check measures
    earlier: Count | int = 0  # the iterations of earlier inner solves, which also show how hard the problem is
    interior: bool = False  # whether the interior-point method goes first, under constraints

    @classmethod
    def of(
        cls,
        x: Vector,
        method: Method,
        options: Options,
        region: Region,
        precondition: Preconditioner | None = None,
        costs: CallCosts = CallCosts(),  # noqa: B008
        fit: Fit | None = None,
    ) -> "Setup":
        if options.memory == FULL:
            _check_whole_matrix(x, region, precondition)
        kind = _Kind.of(x, options, region, precondition is not None, costs, fit)
        precondition = None if precondition is None else region.preconditioner(precondition)
        directions = _directions(kind, options)
        metric = _metric(kind, x, options, region, precondition, costs, fit)
        search, restarts, options = _in_type_of(x, (_search(kind, method, options, costs), method.restarts, options))
        method, schedule = Method(method.rule, search, restarts), _schedule(kind, options)
        rescales = kind.is_measured or (not kind.are_few and options.memory != FULL and kind.unknowns < HUGE)
        return cls(method, options, region.cast_like(x), metric, kind.quasi_newton, directions, schedule, rescales)

    @property
    def noise(self) -> Scalar | float:
        return 0.0 if self.options.noise is None else self.options.noise

    def scale(self, kept: Tree) -> Tree:
        return self.metric.scale(kept) if self.rescales else None


class _Kind(NamedTuple):
    """Of solve, from which all its parts follow."""

    unknowns: int
    are_few: bool  # enough for a matrix to pay
    gauss_newton: bool
    quasi_newton: bool
    learns: bool  # whether the metric comes from the steps alone
    is_measured: bool  # whether it is a matrix that the check renews

    @classmethod
    def of(
        cls, x: Vector, options: Options, region: Region, is_preconditioned: bool, costs: CallCosts, fit: Fit | None
    ) -> "_Kind":
        unknowns, default, is_full = vectors.real_size(x), options.memory is None, options.memory == FULL
        # Without the check to measure a large matrix, Broyden's method learns it more slowly than L-BFGS gets there.
        affordable = ITERATION + (costs.both if options.gtol is None else 0)
        fits_matrix = unknowns <= MAX_MATRIX and not xp.is_explicitly_sharded(x)
        gauss_newton = default and not is_preconditioned and fits_matrix and _jacobian_pays(fit, unknowns)
        are_few = gauss_newton or (fits_matrix and unknowns**2 <= affordable)
        quasi_newton = (default and unknowns < HUGE) or (is_full and not options.own_search)
        learns = is_full or (default and not is_preconditioned)
        is_measured = gauss_newton or (learns and are_few and not region.is_manifold)
        return cls(unknowns, are_few, gauss_newton, quasi_newton, learns, is_measured)

    @property
    def is_small(self) -> bool:
        """Whether a matrix costs less than any iteration."""
        return self.unknowns**2 <= ITERATION


def _directions(kind: _Kind, options: Options) -> Any:
    if options.gtol is not None:
        return None
    if kind.is_measured and not kind.gauss_newton and not kind.is_small and options.noise is None:
        return TwoStage
    return GramSchmidt if kind.are_few else LinearCG if kind.unknowns < HUGE else OneStep


def _metric(
    kind: _Kind,
    x: Vector,
    options: Options,
    region: Region,
    precondition: Preconditioner | None,
    costs: CallCosts,
    fit: Fit | None,
) -> Metric:
    default, whole = options.memory is None, Broyden(keeps_images=not kind.are_few and not isinstance(region, Box))
    if fit is not None and kind.gauss_newton:
        return GaussNewton(fit, region.cast_like(x), not region.is_manifold and options.max_step is None)
    if kind.is_measured or options.memory == FULL:
        return BFGS() if kind.is_small and default else whole
    if kind.quasi_newton or options.memory:
        limited = LimitedMemory(int(options.memory or _memory(kind.unknowns, costs)), precondition, alone=default)
        may_grow = kind.learns and options.noise is None and _matrix_may_pay(x, region, costs)
        return GrowingMemory(limited, whole) if may_grow else limited
    if precondition is not None:
        return Preconditioned(precondition, options.preconditioner_varies or region.is_manifold)
    return Scaled() if _directions(kind, options) is LinearCG else Metric()


def _schedule(kind: _Kind, options: Options) -> Schedule:
    if kind.gauss_newton:
        return PROMPT  # the Jacobian renews its metric
    if kind.is_measured:
        return PROMPT._replace(routine=ROUTINE_FEW * (kind.unknowns + 4), restarts=options.gtol is not None)
    return PATIENT._replace(
        routine=ROUTINE_MANY if kind.learns and options.memory != FULL else None,
        haste=HASTE if kind.learns and options.noise is None and kind.unknowns < HUGE else 1,
        newton=kind.are_few and not kind.learns,
    )


def _search(kind: _Kind, method: Method, options: Options, costs: CallCosts) -> Conditions:
    if options.own_search:
        return method.search
    if not kind.quasi_newton:
        are_values_dear = costs.value > VALUE_TRIAL_SHARE * (costs.both + ITERATION)
        return method.search._replace(value_trials=None) if options.memory and are_values_dear else method.search
    loose = LOOSE._conditions()
    if kind.gauss_newton:  # its steps are whole as a rule, and f can fall so far in one that its past says nothing
        return loose._replace(value_trials=None, slack=0.0)
    are_values_cheap = costs.value <= VALUE_TRIAL_SHARE * (costs.both + ITERATION * kind.is_measured)
    are_slopes_better = options.joint or options.noise is not None
    return loose if are_values_cheap and not are_slopes_better else loose._replace(value_trials=None)


def _check_whole_matrix(x: Vector, region: Region, precondition: Preconditioner | None) -> None:
    if (unknowns := vectors.real_size(x)) > MAX_FULL:
        gigabytes = unknowns**2 * vectors.finfo(vectors.scalar_type(x)).bits / 8e9
        raise ValueError(
            f'memory="full" takes up to {MAX_FULL:,} unknowns. For {unknowns:,} its matrix would need '
            f"{gigabytes:,.1f} GB. Give a number of steps instead, such as memory=30."
        )
    obstacles = {
        "a preconditioner": precondition is not None,
        "a manifold": region.is_manifold,
        "unknowns on an explicit mesh": xp.is_explicitly_sharded(x),
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise ValueError(f'memory="full" cannot go with {obstacle}. Give a number of steps instead, such as memory=30.')


def _matrix_may_pay(x: Vector, region: Region, costs: CallCosts) -> bool:
    unknowns = vectors.real_size(x)
    is_possible = unknowns <= MAX_LATE_MATRIX and not region.is_manifold and not xp.is_explicitly_sharded(x)
    return is_possible and costs.both >= max(EXPENSIVE, unknowns**2 / MATRIX_ENTRIES)


def _jacobian_pays(fit: Fit | None, unknowns: int) -> bool:
    if fit is None or fit.count * unknowns > MAX_JACOBIAN:
        return False
    return fit.by_columns or fit.count <= ROWS_PER_COLUMN * unknowns


def _memory(unknowns: int, costs: CallCosts) -> int:
    affordable = LEAST_MEMORY + int((costs.both + ITERATION) / (PAIR * unknowns))
    return min(affordable, MOST_MEMORY, ROOM // unknowns, 2 * unknowns)


def _in_type_of(x: Vector, numbers: Tree) -> Tree:
    """Cast `numbers`, so that they cannot promote the iteration's scalars."""

    def cast(number: Any) -> Any:
        dtype = {"f": vectors.scalar_type(x), "i": "int32"}.get(xp.result_type(number).kind)
        return number if dtype is None else xp.asarray(number, dtype)

    return xp.tree_map(cast, numbers)
