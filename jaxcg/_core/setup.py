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
from jaxcg._core.point import Costs
from jaxcg._core.region import Box, Preconditioner, Region
from jaxcg._core.residuals import Fit
from jaxcg.line_search.conditions import LOOSE

MAX_MATRIX = 512  # unknowns: beyond, the n gradients that fill a matrix cost more than a whole solve
MAX_LATE_MATRIX = 4096  # unknowns, for a long solve: 134 MB in float64
MAX_FULL = 20_000  # unknowns, if the user asks for a matrix
HUGE = 1_000_000  # unknowns: from here on there is room for only a few vectors
MAX_JACOBIAN = 2**25  # entries, of which a solve holds a few copies
ROWS_PER_COLUMN = 8  # of a Jacobian by reverse mode: with more, one costs what BFGS needs to learn the whole Hessian
ROUTINE_FEW = 6  # iterations for each unknown, and for four more, by which BFGS has usually ended
HASTE = 1 / 2  # L-BFGS makes steadier progress than CG, unless the problem is ill conditioned
ROUTINE_MANY = 200  # iterations, beside which a check costs little

ITERATION = 2000  # the least that one costs, in the units of `Costs`, as is the next
PAIR = 3  # for each unknown: three times the cost of a stored step, so that memory adds a third to an iteration
LEAST_MEMORY, MOST_MEMORY = 3, 60  # less is slower than CG, and more gains little
ROOM = 11 * HUGE  # numbers in the stored steps
EXPENSIVE = 10 * ITERATION  # a gradient that is worth sparing
MATRIX_ENTRIES = 8  # for each unit that a gradient costs: a step with the matrix then takes up to five times as long
PROBE_SHARE = 1 / 4  # a probe spares about this share of an iteration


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
        costs: Costs = Costs(),  # noqa: B008
        fit: Fit | None = None,
    ) -> "Setup":
        unknowns, default, is_full = vectors.real_size(x), options.memory is None, options.memory == FULL
        if is_full:
            _check_whole_matrix(x, region, precondition)
        # Without the check to measure a large matrix, Broyden's method learns it more slowly than L-BFGS gets there.
        affordable = ITERATION + (costs.both if options.gtol is None else 0)
        fits_matrix = unknowns <= MAX_MATRIX and not xp.is_explicitly_sharded(x)
        gauss_newton = default and precondition is None and fits_matrix and _jacobian_pays(fit, unknowns)
        are_few = gauss_newton or (fits_matrix and unknowns**2 <= affordable)
        precondition = None if precondition is None else region.preconditioner(precondition)
        quasi_newton = (default and unknowns < HUGE) or (is_full and not options.own_search)
        learns = is_full or (default and precondition is None)
        directions: Any = GramSchmidt if are_few else LinearCG if unknowns < HUGE else OneStep
        measured = gauss_newton or (learns and are_few and not region.is_manifold)  # a matrix that the check renews
        is_small = unknowns**2 <= ITERATION
        if measured and not gauss_newton and not is_small and options.noise is None:
            directions = TwoStage
        directions = directions if options.gtol is None else None

        metric: Metric
        whole = Broyden(keeps_images=not are_few and not isinstance(region, Box))
        if fit is not None and gauss_newton:
            metric = GaussNewton(fit, region.cast_like(x), not region.is_manifold and options.max_step is None)
        elif measured or is_full:
            metric = BFGS() if is_small and default else whole
        elif quasi_newton or options.memory:
            metric = LimitedMemory(int(options.memory or _memory(unknowns, costs)), precondition, alone=default)
            if learns and options.noise is None and _matrix_may_pay(x, region, costs):
                metric = GrowingMemory(metric, whole)
        elif precondition is not None:
            metric = Preconditioned(precondition, options.preconditioner_varies or region.is_manifold)
        else:
            metric = Scaled() if directions is LinearCG else Metric()

        if gauss_newton:
            schedule = PROMPT  # the Jacobian renews its metric
        elif measured:
            schedule = PROMPT._replace(routine=ROUTINE_FEW * (unknowns + 4), restarts=directions is None)
        else:
            haste = HASTE if learns and options.noise is None and unknowns < HUGE else 1
            schedule = PATIENT._replace(
                routine=ROUTINE_MANY if learns and not is_full else None, haste=haste, newton=are_few and not learns
            )

        search = method.search
        if quasi_newton and not options.own_search:
            worth_probing = costs.value <= PROBE_SHARE * (costs.both + ITERATION * measured) and not options.joint
            worth_probing &= options.noise is None  # slopes are then the better guide
            worth_probing &= not gauss_newton  # its steps are whole as a rule
            search = LOOSE._conditions() if worth_probing else LOOSE._conditions()._replace(probes=None)
            if gauss_newton:  # f can fall by so many orders in a step that its recent size says nothing of its error
                search = search._replace(slack=0.0)
        elif options.memory and not options.own_search and costs.value > PROBE_SHARE * (costs.both + ITERATION):
            search = search._replace(probes=None)
        search, restarts, options = _in_type_of(x, (search, method.restarts, options))
        method = Method(method.rule, search, restarts)
        rescales = measured or (not are_few and not is_full and unknowns < HUGE)
        return cls(method, options, region.cast_like(x), metric, quasi_newton, directions, schedule, rescales)

    @property
    def noise(self) -> Scalar | float:
        return 0.0 if self.options.noise is None else self.options.noise

    def scale(self, kept: Tree) -> Tree:
        return self.metric.scale(kept) if self.rescales else None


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


def _matrix_may_pay(x: Vector, region: Region, costs: Costs) -> bool:
    unknowns = vectors.real_size(x)
    is_possible = unknowns <= MAX_LATE_MATRIX and not region.is_manifold and not xp.is_explicitly_sharded(x)
    return is_possible and costs.both >= max(EXPENSIVE, unknowns**2 / MATRIX_ENTRIES)


def _jacobian_pays(fit: Fit | None, unknowns: int) -> bool:
    if fit is None or fit.count * unknowns > MAX_JACOBIAN:
        return False
    return fit.by_columns or fit.count <= ROWS_PER_COLUMN * unknowns


def _memory(unknowns: int, costs: Costs) -> int:
    affordable = LEAST_MEMORY + int((costs.both + ITERATION) / (PAIR * unknowns))
    return min(affordable, MOST_MEMORY, ROOM // unknowns, 2 * unknowns)


def _in_type_of(x: Vector, numbers: Tree) -> Tree:
    """Cast `numbers`, so that they cannot promote the iteration's scalars."""

    def cast(number: Any) -> Any:
        dtype = {"f": vectors.scalar_type(x), "i": "int32"}.get(xp.result_type(number).kind)
        return number if dtype is None else xp.asarray(number, dtype)

    return xp.tree_map(cast, numbers)
