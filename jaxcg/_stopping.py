"""The stopping test, and the running record of the solve that it needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _tree
from jaxcg._direction import Point
from jaxcg._method import Options
from jaxcg._result import Status
from jaxcg._tree import Tree
from jaxcg.line_search.search import Accuracy, Search, is_bottomless

DEFAULT_GTOL = 1e-6
MAX_FAILURES = 4


class Record(NamedTuple):
    tolerance: Array
    lowest_fun: Array
    lowest_norm: Array
    first_size: Array  # |f| at the start
    mean_size: Array  # a running mean of |f|
    steepest: Array  # the largest gradient met, trials included
    doubt: Array  # an error in f that failed searches have suggested
    rough: Array  # whether f has jumped over a step that x could barely resolve
    idle: Array  # gradients spent without a new low in f or in the gradient
    failures: Array  # searches that have failed in a row


def first_record(options: Options, point: Point, norm: Array) -> Record:
    eps = _tree.epsilon(point.x)
    default = jnp.minimum(DEFAULT_GTOL, eps * norm) if _is_coarse(point.x) else DEFAULT_GTOL
    tolerance = jnp.maximum(jnp.where(options.gtol < 0, default, options.gtol), options.rtol * norm)
    zero, size = jnp.zeros_like(norm), abs(point.fun)
    return Record(tolerance, point.fun, norm, size, size, point.steepness, zero, jnp.bool_(False), zero, jnp.int32(0))


def next_record(record: Record, search: Search, old: Point, new: Point, norm: Array) -> Record:
    fall = -search.origin.slope
    improved = (new.fun < record.lowest_fun) | (norm < record.lowest_norm)
    # CG can go long without a new low, so a step that x can resolve counts for little.
    idleness = jnp.where(_is_tiny(search), jnp.ones_like(norm), 0.05)
    idleness *= search.slopes.astype(norm.dtype)
    # Cancellation inside f can hide a decrease that the size of f would let us see.
    hidden = jnp.fmin(100 * search.first_guess * fall, _tree.epsilon(new.x) ** 0.5 * record.first_size)
    explained = 2 * search.step * fall + 8 * old.grain + 1e4 * _tree.epsilon(new.x) * abs(old.fun)
    return record._replace(
        lowest_fun=jnp.minimum(record.lowest_fun, new.fun),
        lowest_norm=jnp.minimum(record.lowest_norm, norm),
        mean_size=0.7 * record.mean_size + 0.3 * abs(new.fun),
        steepest=jnp.fmax(record.steepest, old.steepness * jnp.maximum(search.steepest / fall, 1)),
        doubt=jnp.where(search.failed, jnp.maximum(record.doubt, hidden), record.doubt),
        rough=record.rough | _is_tiny(search) & (abs(new.fun - old.fun) > explained),
        idle=jnp.where(improved, 0, record.idle + idleness),
        failures=jnp.where(search.failed, record.failures + 1, 0),
    )


def accuracy(record: Record, point: Point, relative_slack: Array) -> Accuracy:
    return Accuracy(point.grain, point.noise, 8 * point.noise + relative_slack * record.mean_size + record.doubt)


def gradient_norm(options: Options, gradient: Tree, unit: Array) -> Array:
    if options.max_norm:
        return _tree.max_abs(gradient)
    scaled = _tree.scale(unit, gradient)
    return jnp.sqrt(_tree.dot(scaled, scaled)) / unit


def status(
    options: Options, record: Record, search: Search, point: Point, norm: Array, nit: Array, nfev: Array
) -> Array:
    """The status at `point`, which `search` has just reached."""
    to_the_limit = (options.gtol < 0) & _is_coarse(point.x)
    stalled = record.idle >= (jnp.where(to_the_limit, 20, 60) + nit // 2).astype(norm.dtype)
    no_gain = point.fun >= search.origin.phi - search.accuracy.slack
    stuck = (record.failures >= MAX_FAILURES) | (record.failures >= 2) & no_gain

    # At the limit of precision the slope turns upwards within rounding, and the gradient is far below what it was.
    # At a kink it is not small; with a wrong gradient it does not turn.
    small = norm <= _tree.epsilon(point.x) ** 0.5 * record.steepest
    rounded = small & (stalled & ~stuck | stuck & (search.high.slope >= 0))
    walled = jnp.isfinite(search.high.step) & ~jnp.isfinite(search.high.phi + search.high.slope)

    # Where f is rough the gradient is rounding error too. It may pass by luck, yet fail if compiled another way.
    luck = record.rough & _is_tiny(search) & ~to_the_limit

    in_order = [
        (~point.is_finite, Status.NOT_FINITE),
        ((norm <= record.tolerance) & ~luck, Status.CONVERGED),
        (search.unbounded | is_bottomless(point.fun) | stuck & (search.high.phi == -jnp.inf), Status.UNBOUNDED),
        (rounded & to_the_limit, Status.CONVERGED),
        (rounded, Status.PRECISION_LIMIT),
        (nit >= options.maxiter, Status.MAX_ITERATIONS),
        (nfev >= options.max_evals - 1, Status.MAX_EVALUATIONS),  # a search needs one trial and one to retreat
        (stuck & walled, Status.NOT_FINITE),
        (stuck | stalled, Status.LINE_SEARCH_FAILED),
    ]
    code = jnp.int32(Status.RUNNING)
    for holds, outcome in reversed(in_order):
        code = jnp.where(holds, int(outcome), code)
    return code


def _is_tiny(search: Search) -> Array:
    """Whether the step is within a hundred roundings of x."""
    return search.step * -search.origin.slope <= 100 * search.accuracy.grain


def _is_coarse(x: Tree) -> bool:
    """Whether the type is too narrow for the default tolerance to be within reach as a rule."""
    return _tree.epsilon(x) > 1e-10
