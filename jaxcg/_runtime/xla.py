"""Compiler options for plain calls on the CPU."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base import internals
from jaxcg._base.sums import on_one_cpu

MAX_ENTRIES = 2**18  # in the output of a kernel; beyond the cache, XLA's best loops are worth waiting for

# These save up to half of the compilation, and the program runs as fast.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
} | ({"xla_cpu_use_fusion_emitters": False} if internals.VERSION == (0, 10) else {})
_MOVING = frozenset("broadcast_in_dim cond custom_vmap_call custom_jvp_call dynamic_update_slice jit while".split())


def jit(function: Callable, *example: Any, separate_kernels: bool = False) -> Any:
    """`jax.jit`, for a function that is only ever called plainly, with arguments much like `example`.

    JAX 0.12 compiles a whole loop as one function, and which products it then fuses with sums hangs on distant code.
    With `separate_kernels` each operation rounds alike whatever surrounds it, and a tiny solve takes twice as long.
    """
    jitted = jax.jit(function)
    if not on_one_cpu() or internals.VERSION > (0, 12):  # a later XLA may not know our options
        return jitted
    working = (
        each for each in internals.equations(internals.jaxpr_of(jitted, *example)) if each.primitive.name not in _MOVING
    )
    largest = max((math.prod(getattr(out.aval, "shape", ())) for each in working for out in each.outvars), default=0)
    options = dict(_QUICK) if largest <= MAX_ENTRIES else {}
    if separate_kernels and internals.VERSION >= (0, 12):
        passes = options.get("xla_disable_hlo_passes"), "small-while-loop-hoisting"
        options["xla_disable_hlo_passes"] = ",".join(filter(None, passes))
    return jax.jit(jitted, compiler_options=options) if options else jitted
