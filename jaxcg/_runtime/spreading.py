"""Spread the runs of a sweep over the cores or the devices."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from jaxcg._base import internals
from jaxcg._base.devices import on_one_cpu
from jaxcg._input.plan import to_device
from jaxcg._input.problem import Functions, Problem
from jaxcg._result import Result
from jaxcg._runtime import bars, blocks, lanes, programs
from jaxcg._runtime.lanes import Batch


def solve(problem: Problem | Functions, batch: Batch, chunk: int | None, progress: bool) -> Result:
    spread = _Spread(chunk, _split(batch.rows))
    with bars.bar(math.prod(batch.shape), progress) as show:
        if internals.is_plain_call() and (on_one_cpu() or (progress and spread.split is None)):
            return blocks.solve(problem, batch, chunk, show)
        runs = programs.call(_solve, (problem, spread), to_device(batch))
        if progress:
            show(jax.block_until_ready(runs).status.size, "")
        return runs


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Spread:
    chunk: int | None
    split: tuple[Any, Any] | None  # the mesh, and the axes of it over which the rows are spread


def _split(rows: tuple) -> tuple[Any, Any] | None:
    """How the rows are spread over devices. Under `jit` an automatic mesh does not say, so all its axes are used."""
    for leaf in jax.tree.leaves(rows):
        sharding = jax.typeof(leaf).sharding if isinstance(leaf, internals.Tracer) else getattr(leaf, "sharding", None)
        mesh = getattr(sharding, "mesh", None)
        if sharding is None or mesh is None or mesh.size <= 1 or internals.manual_axes(mesh):
            continue
        if axes := (*sharding.spec, None)[0]:
            return mesh, axes if isinstance(axes, tuple) else (axes,)
        if isinstance(leaf, internals.Tracer) and AxisType.Explicit not in mesh.axis_types:
            return mesh, mesh.axis_names
    return None


def _solve(given: tuple[Problem | Functions, _Spread], batch: Batch) -> Result:
    problem, spread = given

    def solve_rows(rows: tuple) -> Result:
        return lanes.solve_all(problem, batch._replace(rows=rows), spread.chunk)[0]

    if spread.split is None:
        return solve_rows(batch.rows)
    mesh, axes = spread.split
    count, spec = batch.shape[1], PartitionSpec(axes)
    rows = jax.tree.map(
        lambda leaf: blocks.padded(leaf, -count % math.prod(mesh.shape[axis] for axis in axes), jnp), batch.rows
    )
    if AxisType.Explicit in mesh.axis_types:
        rows = jax.sharding.reshard(rows, jax.NamedSharding(mesh, spec))
    runs = jax.shard_map(solve_rows, mesh=mesh, in_specs=(spec,), out_specs=PartitionSpec(None, axes), check_vma=False)(
        rows
    )
    return jax.tree.map(lambda leaf: leaf[:, :count], runs)
