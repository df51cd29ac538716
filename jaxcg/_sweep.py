"""`sweep`: many starts and rules in one compilation, spread over the cores or the devices."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

from jaxcg import _checks, _kernel, _lanes, _method, _programs, _threads
from jaxcg._lanes import Batch
from jaxcg._method import Beta, Menu
from jaxcg._objective import as_start, is_table
from jaxcg._problem import Problem
from jaxcg._region import region
from jaxcg._result import Result
from jaxcg.line_search.conditions import LineSearch

MAX_BLOCK = 1024
BLOCKS_PER_CORE = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Runs(Result):
    """A `Result` whose every field has the leading axes (methods, starts)."""

    def best(self) -> Result:
        """The run with the lowest value, passing over those whose value or gradient is not finite."""
        return _best(self)


@jax.jit
def _best(runs: Runs) -> Result:
    def gathered(leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding
        return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf

    runs = jax.tree.map(gathered, runs)  # explicitly sharded axes cannot be indexed
    values = jnp.where(jnp.isfinite(runs.fun) & jnp.isfinite(runs.grad_norm), runs.fun, jnp.inf)
    method, start = jnp.unravel_index(jnp.argmin(values), values.shape)
    return Result(**jax.tree.map(lambda leaf: leaf[method, start], vars(runs)))


def sweep(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    betas: Sequence[Beta] | None = None,
    batched_args: Any = (),
    *,
    line_search: str | LineSearch | None = None,
    restart: str | int | None = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    precondition: Callable[[Any], Any] | None = None,
    chunk: int | None = None,
    **options: Any,
) -> Runs:
    """Run `minimize` from every start with every rule. Each run has its own status and counts.

    Args:
        fun: `fun(x, *args, *row)`, where `row` holds this start's row of each of `batched_args`.
        starts: One start per row of an array, or of each leaf of a pytree. Sharded starts give sharded results.
        args: Arguments that all runs share.
        betas: A list of rules, each as `beta` in `minimize`. None means the default rule alone.
        batched_args: Arguments with one row per start.
        bounds: As in `minimize`, for a single start.
        chunk: How many runs are under way at once on each core or device. None suits the back end.
        **options: The other options of `minimize`, except `callback` and `progress`.

    Examples:
        >>> import jaxcg
        >>> runs = jaxcg.sweep(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, 0.9], betas=["MMSSS2", "FR", "PRP+"])
        >>> runs.x.shape, round(float(runs.best().x), 2)
        ((3, 2), -1.03)
    """
    if "beta" in options:
        raise TypeError("sweep takes betas=[...], a list of rules, in place of beta")
    listed = [betas] if betas is None or isinstance(betas, str) or callable(betas) else list(betas)
    if not listed:
        raise ValueError("betas is empty: name at least one rule, or leave it out for the default")
    settings = _method.named_options("sweep", options, jac is True)
    methods = [_method.method(beta, line_search, restart, settings.memory) for beta in listed]
    problem = Problem.of(fun, args, jac, has_aux, precondition, *methods)
    rows = _rows(starts, batched_args)
    one_start = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows[0])
    batch = Batch(rows, region(bounds, one_start), Menu.of(methods), settings)
    plan = _Plan(chunk if chunk is None else _checks.count("chunk", chunk, 1), _programs.is_plain_call(), _split(rows))
    if plan.plain and _kernel.on_one_cpu():
        return _on_all_cores(problem, batch, plan)
    return _programs.call(_solve, (problem, plan), batch)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    chunk: int | None
    plain: bool
    split: tuple[Any, Any] | None  # the mesh, and the axes of it over which the rows are spread


def _rows(starts: Any, batched_args: Any) -> tuple:
    starts = as_start(starts, "starts")
    batched = batched_args if isinstance(batched_args, tuple) else (batched_args,)
    batched = tuple(np.array(arg) if isinstance(arg, list) and is_table(arg) else arg for arg in batched)
    lengths = [np.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)]
    if len(set(lengths)) > 1 or not lengths[0]:
        raise ValueError("starts needs a leading axis, with one row per start, of the same length in every leaf")
    for leaf in jax.tree.leaves(batched):
        if np.shape(leaf)[:1] != lengths[0]:
            raise ValueError(
                f"batched_args need one row for each of {lengths[0][0]} starts, not shape {np.shape(leaf)}"
            )
    return starts, batched


def _split(rows: tuple) -> tuple[Any, Any] | None:
    """How the rows are spread over devices. Under `jit` an automatic mesh does not say, so all its axes are used."""
    for leaf in jax.tree.leaves(rows):
        sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
        mesh = getattr(sharding, "mesh", None)
        if sharding is None or mesh is None or mesh.size <= 1 or mesh.manual_axes:
            continue
        if axes := (*sharding.spec, None)[0]:
            return mesh, axes if isinstance(axes, tuple) else (axes,)
        if isinstance(leaf, jax.core.Tracer) and AxisType.Explicit not in mesh.axis_types:
            return mesh, mesh.axis_names
    return None


def _solve(given: tuple[Problem, _Plan], batch: Batch) -> Runs:
    problem, plan = given

    def solve_rows(rows: tuple) -> Runs:
        return Runs(**vars(_lanes.solve_all(problem, batch._replace(rows=rows), plan.chunk, plan.plain)))

    if plan.split is None:
        return solve_rows(batch.rows)
    mesh, axes = plan.split
    count, spec = batch.shape[1], PartitionSpec(axes)
    rows = jax.tree.map(
        lambda leaf: _padded(leaf, -count % math.prod(mesh.shape[axis] for axis in axes), jnp), batch.rows
    )
    if AxisType.Explicit in mesh.axis_types:
        rows = jax.sharding.reshard(rows, jax.NamedSharding(mesh, spec))
    runs = jax.shard_map(solve_rows, mesh=mesh, in_specs=(spec,), out_specs=PartitionSpec(None, axes), check_vma=False)(
        rows
    )
    return jax.tree.map(lambda leaf: leaf[:, :count], runs)


def _padded(leaf: Any, extra: int, library: Any) -> Any:
    return library.concatenate([leaf, library.repeat(leaf[-1:], extra, axis=0)]) if extra else leaf


def _on_all_cores(problem: Problem, batch: Batch, plan: _Plan) -> Runs:
    """Hand blocks of rows to one thread per core, since XLA runs a loop of small operations on a single core."""
    methods, count = batch.shape
    cores = _threads.cores()
    rows = jax.tree.map(lambda leaf: leaf if _is_key(leaf) else np.asarray(leaf), batch.rows)
    widest = max(leaf.size // count for leaf in jax.tree.leaves(rows[0])) * methods
    wanted = min(max(count // (BLOCKS_PER_CORE * cores), 4), count, _kernel.MAX_ARRAY // widest, MAX_BLOCK)
    size = 2 ** int(math.log2(max(wanted, 1)))  # a few sizes, so that a new number of starts seldom compiles
    size = max(size, min(4 * (plan.chunk or 0), count))
    shared, x64 = jax.device_put(batch._replace(rows=((), ()))), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve_block(first: int) -> Runs:
        extra = max(first + size - count, 0)
        with jax.enable_x64(x64):  # a caller's context does not reach other threads
            block = jax.tree.map(
                lambda leaf: _padded(leaf[first : first + size], extra, jnp if _is_key(leaf) else np), rows
            )
            return jax.tree.map(np.asarray, _programs.call(_solve, (problem, plan), shared._replace(rows=block)))

    blocks = [solve_block(0)]  # compiles, once, before the threads could each do so
    with _threads.pool(cores) as threads:
        blocks += threads.map(solve_block, range(size, count, size))
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :count], *blocks))


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
