"""Spread the runs of a sweep over the cores or the devices."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

from jaxcg._base.sums import on_one_cpu
from jaxcg._input.problem import Functions, Problem
from jaxcg._result import Result
from jaxcg._runtime import lanes, programs, threads, xla
from jaxcg._runtime.lanes import Batch

BLOCKS_PER_CORE = 8  # so that no core waits long for the last block
MIN_BLOCK, MAX_BLOCK = 4, 1024  # rows
POOLS_PER_BLOCK = 4  # a pool needs rows to refill from


def solve(problem: Problem | Functions, batch: Batch, chunk: int | None) -> Result:
    plan = _Plan(chunk, programs.is_plain_call(), _split(batch.rows))
    if plan.plain and on_one_cpu():
        return _on_all_cores(problem, batch, plan)
    return programs.call(_solve, (problem, plan), programs.to_device(batch))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    chunk: int | None
    plain: bool
    split: tuple[Any, Any] | None  # the mesh, and the axes of it over which the rows are spread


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


def _solve(given: tuple[Problem | Functions, _Plan], batch: Batch) -> Result:
    problem, plan = given

    def solve_rows(rows: tuple) -> Result:
        return lanes.solve_all(problem, batch._replace(rows=rows), plan.chunk, plan.plain)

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


def _on_all_cores(problem: Problem | Functions, batch: Batch, plan: _Plan) -> Result:
    """Hand blocks of rows to one thread per core, since XLA runs a loop of small operations on a single core."""
    methods, count = batch.shape
    cores = threads.cores()
    rows = jax.tree.map(lambda leaf: leaf if _is_key(leaf) else jax.device_get(leaf), batch.rows)
    widest = max(leaf.size // count for leaf in jax.tree.leaves(rows[0])) * methods
    wanted = min(max(count // (BLOCKS_PER_CORE * cores), MIN_BLOCK), count, xla.MAX_ARRAY // widest, MAX_BLOCK)
    size = 2 ** int(math.log2(max(wanted, 1)))  # a few sizes, so that a new number of starts seldom compiles
    size = max(size, min(POOLS_PER_BLOCK * (plan.chunk or 0), count))
    shared, x64 = jax.device_put(batch._replace(rows=((), ()))), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def block(first: int) -> Batch:
        extra = max(first + size - count, 0)
        with jax.enable_x64(x64):  # a caller's context does not reach other threads
            part = jax.tree.map(
                lambda leaf: _padded(leaf[first : first + size], extra, jnp if _is_key(leaf) else np), rows
            )
            return shared._replace(rows=jax.device_put(part))

    def solve_block(first: int) -> Result:
        with jax.enable_x64(x64):
            return jax.device_get(program(block(first)))

    program = programs.find(_solve, (problem, plan), block(0)).compiled(block(0))
    with threads.pool(cores) as pool:
        blocks = list(pool.map(solve_block, range(0, count, size)))
    with jax.debug_nans(False):
        return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :count], *blocks))


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
