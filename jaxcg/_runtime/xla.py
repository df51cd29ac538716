"""Tuning for the CPU: compile a small solve quickly and as one native function.

XLA otherwise runs a loop as a list of tiny kernels, and dispatching them costs several times the arithmetic. From JAX
0.12 it merges them itself. JAX 0.10 does so only for the very smallest loops, but takes a hint. The hint fails on
library calls and on large reductions, and a transformation could grow the program after our check, so we give it only
in a plain call on one device, to a program of small arrays and ordinary operations.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxcg._base.sums import MIN_FUSED, on_one_cpu

MAX_REDUCED = 4095  # XLA hands larger reductions to a library
MAX_ARRAY = 32_768  # and splits larger loops between threads

_VERSION = jax.__version_info__[:2]

# For ordinary operations within the cache these save a third of the compilation or more, and it runs as fast.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
} | ({"xla_cpu_use_fusion_emitters": False} if _VERSION == (0, 10) else {})

_REDUCING = frozenset("reduce reduce_sum reduce_max reduce_min reduce_prod reduce_and reduce_or dot_general".split())
_ORDINARY = _REDUCING | frozenset(
    """
    abs add add_any and atan atan2 broadcast_in_dim cbrt ceil clamp complex concatenate cond conj convert_element_type
    copy cos cosh custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor
    ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow real rem
    reshape rev round rsqrt scan select_n shift_left shift_right_logical sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()
)


def _equations(jaxpr: Any) -> Iterator[tuple[str, list[tuple]]]:
    """The name and shapes of every operation, at any depth."""
    for equation in jaxpr.eqns:
        yield (
            equation.primitive.name,
            [getattr(each.aval, "shape", ()) for each in (*equation.invars, *equation.outvars)],
        )
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_ordinary(name: str, shapes: list[tuple]) -> bool:
    return name in _ORDINARY and not (name == "dot_general" and min(map(len, shapes[:2])) > 1)


def _is_small(name: str, shapes: list[tuple]) -> bool:
    return max(map(math.prod, shapes), default=0) <= (MAX_REDUCED if name in _REDUCING else MAX_ARRAY)


def _is_cached(name: str, shapes: list[tuple]) -> bool:
    return max(map(math.prod, shapes), default=0) < MIN_FUSED


def _all(jitted: Any, arguments: tuple, *tests: Callable) -> bool:
    return all(test(*equation) for equation in _equations(jitted.trace(*arguments).jaxpr.jaxpr) for test in tests)


def _takes_hint() -> bool:
    return _VERSION == (0, 10) and on_one_cpu()


def is_native(jitted: Any, arguments: tuple, plain: bool) -> bool:
    """Whether the loops of `jitted` will run as native code on the CPU."""
    possible = _VERSION >= (0, 12) or (plain and _takes_hint())
    return possible and _all(jitted, arguments, _is_ordinary, _is_small)


def jit(function: Callable, *example: Any) -> Any:
    """`jax.jit`, for a function that is only ever called plainly, with arguments much like `example`.

    The compiled function returns a pair, whose first item is the output of `function`.
    """

    @jax.jit
    def jaxcg(*arguments: Any) -> Any:
        return function(*arguments), _touch(arguments) if _takes_hint() else None

    if not on_one_cpu() or _VERSION > (0, 12):  # a later XLA may not know our options
        return jaxcg

    def hinted(*arguments: Any) -> Any:
        output, touched = jaxcg(*arguments)
        if touched is not None and is_native(jaxcg, arguments, plain=True):
            touched = set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")
        return output, touched

    return jax.jit(hinted, compiler_options=_QUICK if _all(jaxcg, example, _is_ordinary, _is_cached) else None)


def _touch(arguments: tuple) -> Array | None:
    """A number that depends on every argument. XLA aborts if it finds that a hinted call ignores one."""
    leaves = jax.tree.leaves(arguments)
    if not all(leaf.size and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves):
        return None
    firsts = (lax.slice(leaf, (0,) * leaf.ndim, (1,) * leaf.ndim).reshape(()) for leaf in leaves)
    return sum((first.real.astype("float32") for first in firsts), start=jnp.float32(0))
