"""Hand a sweep to one thread per core, a block of rows at a time, since XLA runs a loop of small steps on one core.

Each block is sized to last a moment, so the bar moves and Ctrl-C soon takes effect. That changes no result.
"""

import dataclasses
import math
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._arrays import vectors
from jaxcg._arrays.on_jax import native
from jaxcg._base import devices, internals
from jaxcg._base.checks import is_key
from jaxcg._input import debugging
from jaxcg._input.problem import Functions, Problem
from jaxcg._result import Result
from jaxcg._runtime import lanes, programs, threads
from jaxcg._runtime.bars import REFRESH_SECONDS, Show
from jaxcg._runtime.lanes import Batch

MAX_ROOM = 2048  # rows in a block: enough to make up for the cost of a call
GROWTH = 64  # of a block over the last, at most, since a few quick runs say little about the rest
POOLS_PER_BLOCK = 2  # a pool takes as long half empty, and needs rows to refill from


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Chunk:
    width: int | None


def solve(problem: Problem | Functions, batch: Batch, chunk: int | None, show: Show) -> Result:
    (methods, count), workers = batch.shape, threads.cores() if devices.platform() == "cpu" else 1
    rows = jax.tree.map(lambda leaf: leaf if is_key(leaf) else jax.device_get(leaf), batch.rows)
    most = min(count, MAX_ROOM, max(native.MAX_ARRAY * count // (vectors.size(rows[0]) * methods), 1))
    room = max(2 ** int(math.log2(most)), min(chunk or 0, count))  # a few sizes, so that a new count seldom compiles
    with debugging.off():
        shared = jax.device_put(batch._replace(rows=((), ())))
    x64, device = internals.setting("enable_x64"), internals.setting("default_device")

    def block(first: int, size: int) -> Batch:
        part = jax.tree.map(
            lambda leaf: padded(leaf[first : first + size], room - size, jnp if is_key(leaf) else np), rows
        )
        part, size = jax.device_put((part, np.int32(size)))
        return shared._replace(rows=part, filled=size)

    program = programs.find(_solve_block, (problem, _Chunk(chunk)), block(0, 1)).compiled(block(0, 1))
    solved: dict[int, Result] = {}
    lock, stop, taken, done = threading.Lock(), threading.Event(), 0, 0

    def work() -> None:
        nonlocal taken, done
        size = least = 1
        with internals.enable_x64(x64), jax.default_device(device), debugging.off():  # which do not reach other threads
            while not stop.is_set():
                with lock:  # towards the end a core leaves the others their share, unless that is soon done
                    share = math.ceil(max((count - taken) / workers, size / GROWTH, least))
                    first, size = taken, min(size, room, share, count - taken)
                    taken += size
                if not size:
                    return
                began = time.perf_counter()
                runs, width = jax.device_get(program(block(first, size)))
                solved[first] = jax.tree.map(lambda leaf, size=size: leaf[:, :size].copy(), runs)
                with lock:
                    done += size
                    show(done * methods, "")
                least = 1 if width == 1 else math.ceil(POOLS_PER_BLOCK * width / methods)
                size = max(math.ceil(size * min(2 * REFRESH_SECONDS / (time.perf_counter() - began), GROWTH)), least)

    threads.run(work, workers, stop)
    with debugging.off():
        parts = [solved[first] for first in sorted(solved)]
        return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *parts))


def _solve_block(given: tuple[Problem | Functions, _Chunk], block: Batch) -> tuple[Result, int]:
    return lanes.solve_all(given[0], block, given[1].width)


def padded(leaf: Any, extra: int, library: Any) -> Any:
    return library.concatenate([leaf, library.repeat(leaf[-1:], extra, axis=0)]) if extra else leaf
