"""Pieces of a program that XLA compiles as one native function, on the CPU.

It otherwise runs a list of kernels, and hands some to another core whenever many are ready at once. Our scalar logic
is a hundred such kernels, and the hand-overs drag the vectors, the user's included, from one core's cache to the other.

From JAX 0.12 every loop that calls no library is native. Earlier ones need an internal hint, and abort if it covers a
library call or a large reduction, so we give it only to ordinary operations, and take it away under `vmap`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._arrays.on_jax.sums import MAX_REDUCED
from jaxcg._base import internals
from jaxcg._base.devices import on_one_cpu
from jaxcg._base.types import Tree

T = TypeVar("T")

MAX_ARRAY = 32_768  # XLA splits larger loops between threads, which then pays
MAX_STORED = 8 * MAX_ARRAY  # room for the stored steps of a cheap function

_REDUCING = frozenset("reduce reduce_sum reduce_max reduce_min reduce_prod reduce_and reduce_or".split())
_SLICING = frozenset("broadcast_in_dim dynamic_slice dynamic_update_slice reshape slice stop_gradient".split())
_NESTING = frozenset("cond custom_jvp_call custom_vjp_call jit scan while".split())
_ORDINARY = (_REDUCING | _SLICING | _NESTING).union(
    """
    abs add add_any and atan atan2 cbrt ceil clamp complex concatenate conj convert_element_type copy cos cosh div
    dot_general eq erf exp exp2 expm1 floor ge gt imag integer_pow iota is_finite le log log1p logistic lt max min mul
    ne neg not optimization_barrier or pad platform_index pow real rem rev round rsqrt select_n shift_left
    shift_right_logical sign sin sinh split sqrt square squeeze stack sub tan tanh transpose unstack xor
    """.split()
)


def _sizes(atoms: list) -> list[int]:
    return [math.prod(getattr(atom.aval, "shape", ())) for atom in atoms]


def _fits(equation: Any) -> bool:
    name, inputs, outputs = equation.primitive.name, _sizes(equation.invars), _sizes(equation.outvars)
    if name not in _ORDINARY:
        return False
    if name == "dot_general":  # only a matrix times a vector, or two vectors, which is a reduction
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        length = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
        longest = MAX_ARRAY if outputs[0] > 1 else MAX_REDUCED
        return not batched and min(inputs) == length <= longest and max(inputs) <= MAX_STORED
    if name in _REDUCING:
        return max(inputs) <= MAX_REDUCED
    return name in _SLICING | _NESTING or max(inputs + outputs) <= MAX_ARRAY


def is_unshared() -> bool:
    """Whether the program is compiled for one CPU, with no mesh."""
    return not internals.setting("disable_jit") and on_one_cpu() and jax.sharding.get_abstract_mesh().empty


def _takes_hint() -> bool:
    return internals.VERSION < (0, 12) and is_unshared() and internals.metadata_setter() is not None


def suits(closed: Any) -> bool:
    """Whether the loops of a jaxpr can be native."""
    jaxpr = internals.opened(closed)[0]
    kinds = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
    plain_data = all(kind.size and not jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended) for kind in kinds)
    possible = internals.VERSION >= (0, 12) or _takes_hint()
    return possible and plain_data and not jaxpr.effects and all(map(_fits, internals.equations(jaxpr)))


def once(function: Callable[[T], T], carry: T) -> T:
    """`function(carry)` as a loop of one pass, which from JAX 0.12 is native if it can be."""
    return lax.while_loop(lambda c: c[0], lambda c: (False, function(c[1])), (lax.optimization_barrier(True), carry))[1]


def call(function: Callable, *arguments: Tree, constant: bool = False) -> Tree:
    """`function(*arguments)` as one native function, if it suits."""
    if not is_unshared():
        return function(*arguments)
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = [*closed.consts, *jax.tree.leaves(arguments)]

    evaluate = functools.partial(internals.evaluate, closed)
    if not suits(closed):
        outputs = evaluate(*inputs)
    elif _takes_hint():
        outputs = _hinted(evaluate, lax.stop_gradient(inputs) if constant else inputs)
    else:
        outputs = once(lambda _: evaluate(*inputs), [jnp.zeros(each.shape, each.dtype) for each in closed.out_avals])
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def loop(function: Callable, *arguments: Tree, constant: bool = False) -> Tree:
    """The same for a function that is itself a loop, and so needs no other. A `constant` one has no derivative."""
    return call(function, *arguments, constant=constant) if _takes_hint() else function(*arguments)


def _hinted(evaluate: Callable, inputs: list) -> list[Array]:
    set_xla_metadata: Any = internals.metadata_setter()

    @jax.jit
    def jaxcg(*inputs: Array) -> tuple[list[Array], Array]:
        return evaluate(*inputs), _touch(inputs)

    def on_cpu(*inputs: Array) -> tuple[list[Array], Array]:
        outputs, touched = jaxcg(*lax.optimization_barrier(inputs))  # or XLA would take constant inputs for ignored
        return outputs, set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")

    @jax.custom_batching.custom_vmap
    def unbatched(*inputs: Array) -> tuple[list[Array], Array]:
        return lax.platform_dependent(*inputs, cpu=on_cpu, default=jaxcg)  # it may be exported for another

    @unbatched.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple:
        outputs = jax.vmap(jaxcg, tuple(0 if each else None for each in batched), axis_size=size)(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return unbatched(*inputs)[0]


def _touch(inputs: tuple) -> Array:
    """A number that depends on every input. XLA aborts if it finds that a hinted call ignores one."""
    firsts = (lax.slice(leaf, (0,) * leaf.ndim, (1,) * leaf.ndim).reshape(()) for leaf in map(jnp.asarray, inputs))
    return sum((first.real.astype("float32") for first in firsts), start=jnp.float32(0))
