"""Compile a small solve for the CPU as one native function.

XLA otherwise runs a loop as a list of tiny kernels, and dispatching them costs several times the arithmetic. From JAX
0.12 it merges them itself. JAX 0.10 does so only for the very smallest loops, but takes a hint. The hint fails on
library calls and on large reductions, and a transformation could grow the program after our check, so we give it only
in a plain call on one device, to a program of small arrays and ordinary operations.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

MAX_REDUCED = 4095  # XLA hands larger reductions to a library
MAX_ARRAY = 32_768  # and splits larger loops between threads

_REDUCING = frozenset("reduce reduce_sum reduce_max reduce_min reduce_prod reduce_and reduce_or dot_general".split())
_ORDINARY = _REDUCING | frozenset(
    """
    abs add add_any and atan atan2 broadcast_in_dim cbrt ceil clamp complex concatenate cond conj convert_element_type
    copy cos cosh custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor ge
    gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow real rem reshape
    rev round rsqrt scan select_n shift_left sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh transpose unstack while xor
    """.split()
)


def on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _fits(jaxpr: Any) -> bool:
    """Whether `jaxpr` can become one native function."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        shapes = [getattr(variable.aval, "shape", ()) for variable in (*equation.invars, *equation.outvars)]
        if name not in _ORDINARY or (name == "dot_general" and min(map(len, shapes[:2])) > 1):
            return False
        if max(map(math.prod, shapes), default=0) > (MAX_REDUCED if name in _REDUCING else MAX_ARRAY):
            return False
        if not all(map(_fits, jaxprs_in_params(equation.params))):
            return False
    return True


def _takes_hint() -> bool:
    return jax.__version_info__[:2] == (0, 10) and on_one_cpu()


def is_native(jitted: Any, arguments: tuple, plain: bool) -> bool:
    """Whether the loops of `jitted` will run as native code on the CPU."""
    possible = jax.__version_info__ >= (0, 12) or (plain and _takes_hint())
    return possible and _fits(jitted.trace(*arguments).jaxpr.jaxpr)


def jit(function: Callable) -> Callable:
    """`jax.jit`, for a function that is only ever called plainly."""
    inner = jax.jit(function)

    def jaxcg(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(inner(*arguments))
        if is_native(inner, arguments, plain=True):
            leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
        return structure.unflatten(leaves)

    return jax.jit(jaxcg) if _takes_hint() else inner
