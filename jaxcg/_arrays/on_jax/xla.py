"""Compiler options for plain calls on the CPU."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base import internals
from jaxcg._base.devices import on_one_cpu

MAX_OUTPUT = 2**18  # in the output of a kernel; beyond the cache, XLA's best loops are worth waiting for
MAX_UNOPTIMISED = 30_000  # nanoseconds: so cheap a function takes less than our own work on NumPy, even unoptimised

# These save up to half of the compilation, and the program runs as fast.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
} | ({"xla_cpu_use_fusion_emitters": False} if internals.VERSION == (0, 10) else {})
_MOVING = frozenset("broadcast_in_dim cond custom_vmap_call custom_jvp_call dynamic_update_slice jit while".split())


def for_function(cost: float) -> dict[str, Any]:
    """Options for one of the user's functions alone, which costs about so many nanoseconds."""
    if not _takes_options():
        return {}
    return _QUICK | {"xla_backend_optimization_level": 0} if cost <= MAX_UNOPTIMISED else {}


def _takes_options() -> bool:
    return on_one_cpu() and internals.VERSION <= (0, 12)  # a later XLA may not know them


def jit(function: Callable, *example: Any, separate_kernels: bool = False) -> Any:
    """`jax.jit`, for a function that is only ever called plainly, with arguments much like `example`.

    JAX 0.12 compiles a whole loop as one function, and which products it then fuses with sums hangs on distant code.
    With `separate_kernels` each operation rounds alike whatever surrounds it, and a tiny solve takes twice as long.
    """
    jitted = jax.jit(function)
    if not _takes_options():
        return jitted
    working = (
        each for each in internals.equations(internals.jaxpr_of(jitted, *example)) if each.primitive.name not in _MOVING
    )
    largest = max((math.prod(getattr(out.aval, "shape", ())) for each in working for out in each.outvars), default=0)
    options = dict(_QUICK) if largest <= MAX_OUTPUT else {}
    if separate_kernels and internals.VERSION >= (0, 12):
        passes = options.get("xla_disable_hlo_passes"), "small-while-loop-hoisting"
        options["xla_disable_hlo_passes"] = ",".join(filter(None, passes))
    return jax.jit(jitted, compiler_options=options) if options else jitted
