"""`sweep`: many starts and rules in one compilation."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxcg._base import checks, devices
from jaxcg._base.types import Vector
from jaxcg._core.method import Menu
from jaxcg._input import arguments, constraints, covariance, debugging, modules, plan
from jaxcg._input.options import Beta, Choices
from jaxcg._input.problem import Problem
from jaxcg._input.signatures import offers
from jaxcg._input.start import Start, as_start, for_user
from jaxcg._result import Result, as_pytree
from jaxcg._runtime import spreading
from jaxcg._runtime.lanes import Batch


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Runs(Result):
    """A `Result` whose every field has the leading axes (methods, starts)."""

    def best(self) -> Result:
        """The run with the lowest value, passing over those whose value or gradient is not finite.

        Under constraints only runs with `success` count. If there are none, it is the run with the least violation.
        """
        with debugging.off():
            best = _best(dataclasses.replace(self, x=modules.with_stand_ins(self.x)[0]))
        return dataclasses.replace(best, x=modules.without_stand_ins(best.x))


@jax.jit
def _best(runs: Runs) -> Result:
    def gathered(leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding
        return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf

    runs = jax.tree.map(gathered, runs)  # explicitly sharded axes cannot be indexed
    values = jnp.where(jnp.isfinite(runs.fun) & jnp.isfinite(runs.grad_norm), runs.fun, jnp.inf)
    if runs.violation is not None:
        missed = jnp.where(jnp.isnan(runs.violation), jnp.inf, runs.violation)
        values = jnp.where(jnp.any(runs.success), jnp.where(runs.success, values, jnp.inf), missed)
    method, start = jnp.unravel_index(jnp.argmin(values), values.shape)
    return Result(**jax.tree.map(lambda leaf: leaf[method, start], vars(runs)))


@offers(*(name for name in Choices._fields if name != "beta"), hints={"beta": "Pass betas=[...], a list of rules."})
def sweep(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    betas: Sequence[Beta | None] | None = None,
    batched_args: Any = (),
    *,
    chunk: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Runs:
    """Run `minimize` from every start with every rule. Each run has its own status and counts.

    Args:
        fun: `fun(x, *args, *row)`, where `row` holds this start's row of each of `batched_args`.
        starts: One start per row of an array, or of each leaf of a pytree. Sharded starts give sharded results.
        args: Arguments that all runs share.
        betas: A list of rules, each as `beta` in `minimize`. None means the default method alone.
        batched_args: Arguments with one row per start.
        chunk: How many runs are under way at once on each core or device. None suits the back end.
        progress: Whether to show a live bar. It needs a plain call.
        **options

    Examples:
        >>> import jaxcg
        >>> runs = jaxcg.sweep(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, 0.9], betas=["MMSSS2", "FR", "PRP+"])
        >>> runs.x.shape, round(float(runs.best().x), 2)
        ((3, 2), -1.03)
    """
    listed = [betas] if betas is None or isinstance(betas, str) or callable(betas) else list(betas)
    if not listed:
        raise ValueError("betas is empty: name at least one rule, or leave it out for the default")
    choices = [Choices(beta, **constraints.with_defaults(options)) for beta in listed]
    chunk = chunk if chunk is None else checks.count("chunk", chunk, 1)
    with devices.beside(starts, args, batched_args):
        return _swept(fun, starts, args, batched_args, choices, chunk, progress)


def _swept(
    fun: Callable, starts: Any, args: Any, batched_args: Any, choices: list[Choices], chunk: int | None, progress: bool
) -> Runs:
    settings = [each.settings() for each in choices]
    given, start = Problem.of(fun, args, choices[0]), as_start(starts, choices[0].fixed, "starts", rows=True)
    rows = _rows(start, batched_args)
    x0, row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), rows)
    area, problem = plan.region_for(choices[0], x0, start.mask), plan.traced(given, x0, row, rows[1])
    plan.check_starts(area, rows[0], several=True)

    constants = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), start.constants)
    count = len(choices) * len(jax.tree.leaves(start.x)[0])

    def run(positions: list[int]) -> Result:
        menu = Menu.of([plan.with_traced_rule(settings[k][0], x0) for k in positions])
        options = covariance.settled(settings[positions[0]][1], x0, constants, area, count)
        return spreading.solve(problem, Batch(rows, area, menu, options), chunk, progress)

    # With no rule named the method and its search may be of other kinds, which cannot share a program with the rules.
    kinds = [(options.memory, options.own_search) for _, options in settings]
    groups = [[k for k, each in enumerate(kinds) if each == kind] for kind in dict.fromkeys(kinds)]
    parts = [run(group) for group in groups]
    with debugging.off():
        runs = Runs(
            **vars(_merged(parts, tuple(np.argsort(groups[0] + groups[1]).tolist())) if parts[1:] else parts[0])
        )
    if debugging.is_on():
        _locate_nan(given, runs, rows[1])
    return for_user(
        runs, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(choices), *leaf.shape)), start.constants)
    )


@functools.partial(jax.jit, static_argnums=1)
def _merged(parts: list[Result], order: tuple[int, ...]) -> Result:
    def merge(*leaves: jax.Array) -> jax.Array:
        methods = [row for leaf in leaves for row in jnp.unstack(leaf)]
        return jnp.stack([methods[k] for k in order])

    return jax.tree.map(merge, *parts)


def _locate_nan(problem: Problem, runs: Runs, batched: tuple) -> None:
    for method, start in np.argwhere(debugging.is_faulty([runs.fun, runs.grad_norm]).any(axis=0))[:1]:
        x, fun, norm = jax.tree.map(
            lambda leaf, at=(method, start): jax.device_get(leaf)[at], (runs.x, runs.fun, runs.grad_norm)
        )
        debugging.locate_nan(problem, x, fun, norm, jax.tree.map(lambda leaf, at=start: leaf[at], batched))


def _rows(start: Start, batched_args: Any) -> tuple[Vector, tuple]:
    batched = batched_args if isinstance(batched_args, tuple) else (batched_args,)
    batched = tuple(arguments.as_array(arg) for arg in batched)
    batched = jax.tree.map(arguments.as_array, batched)
    arguments.check_numeric(batched, "batched_args")
    lengths = [np.shape(leaf)[:1] for leaf in jax.tree.leaves((start.x, start.constants))]
    if len(set(lengths)) > 1 or not lengths[0]:
        raise ValueError("starts needs a leading axis, with one row per start, of the same length in every leaf")
    for leaf in jax.tree.leaves(batched):
        if np.shape(leaf)[:1] != lengths[0]:
            raise ValueError(
                f"batched_args need one row for each of {lengths[0][0]} starts, not shape {np.shape(leaf)}"
            )
    return start.x, batched + start.args
