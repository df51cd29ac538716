"""Users' starts, checked and turned into pytrees of arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays import on_numpy, using, vectors
from jaxcg._base import checks
from jaxcg._base.types import Tree, Vector
from jaxcg._input import arguments, covariance
from jaxcg._input.fixed import Constants, Placeholder, split
from jaxcg._input.modules import Static, Tied, without_stand_ins
from jaxcg._result import MASKS


class Start(NamedTuple):
    x: Vector
    constants: Constants | None
    mask: Vector | None  # of the fixed entries of x

    @property
    def args(self) -> tuple:
        return () if self.constants is None else (self.constants,)


def as_start(x0: Any, fixed: Tree = None, name: str = "x0", rows: bool = False) -> Start:
    """`x0` as a pytree of arrays, a list of numbers being one array. With `rows` it holds a start in each row."""
    if fixed is None and isinstance(x0, Array | np.ndarray) and x0.size and getattr(x0.dtype, "kind", None) == "f":
        return Start(x0, None, None)
    leaves = jax.tree.leaves(x0)
    if arguments.is_table(x0) and not all(isinstance(leaf, Array) for leaf in leaves):
        x0 = arguments.as_array(x0)

    if callable(x0) and jax.tree_util.all_leaves([x0]):
        raise _no_number(name, x0)

    def as_array(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if checks.is_key(array):
            raise TypeError(f"{name} holds a random key. Name it in fixed, or pass it in args.")
        if array.dtype.kind in "biu":
            return array.astype(float)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            raise _no_number(name, leaf)
        return array

    x, constants, masks = split(x0, fixed, name, rows)
    x = jax.tree.map(as_array, x)
    if not vectors.size(x):
        raise ValueError(
            f"{name} is {'empty' if constants is None else 'all fixed'}: there is nothing to minimise over"
        )
    return Start(x, constants, masks and jax.tree.unflatten(jax.tree.structure(x), masks))


def _no_number(name: str, leaf: Any) -> TypeError:
    return TypeError(
        f"{name} must hold only numbers, but holds {leaf!r}. Move that to args, or register its class as a pytree."
    )


def as_given(x: Vector, constants: Constants | None = None) -> Tree:
    """`x` with the leaves back in it that are no unknowns."""
    return without_stand_ins(x if constants is None else constants.around(x))


def as_gradient(vector: Tree, constants: Constants | None = None) -> Tree:
    """`vector` with None for the leaves that are no arrays, as Equinox has its gradients."""
    vector = vector if constants is None else constants.zeros_around(vector)
    return jax.tree.map(lambda leaf: None if is_stand_in(leaf) or callable(leaf) else leaf, vector, is_leaf=is_stand_in)


def for_user(outcome: Any, constants: Constants | None = None) -> Any:
    """A result or an iterate from either back end, in JAX's arrays, with `x` and `jac` in the user's own structure."""
    if isinstance(outcome.x, Array):
        return outcome
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        if isinstance(outcome.fun, Array):
            outcome = _with_gradients(outcome, constants)
        else:
            with using(on_numpy):  # JAX would compile each operation
                outcome = _with_gradients(outcome, constants)
            outcome = jax.device_put(outcome)
    return type(outcome)(**_fields(outcome) | {"x": as_given(outcome.x, constants)})


def _with_gradients(outcome: Any, constants: Constants | None) -> Any:
    """`outcome` with all that is shaped like a gradient in the user's own structure."""
    whole = {"jac": as_gradient(outcome.jac, constants)}
    for name in MASKS:
        if (mask := getattr(outcome, name, None)) is not None:
            whole[name] = jax.tree.map(_as_mask, as_gradient(mask, constants))
    if getattr(outcome, "covariance", None) is not None:
        errors = {"stderr": outcome.stderr} if constants is None else covariance.with_constants(outcome, constants)
        whole |= errors | {"stderr": as_gradient(errors["stderr"])}
    return type(outcome)(**_fields(outcome) | whole)


def _as_mask(leaf: Array) -> Array:
    return leaf if leaf.dtype == bool else leaf != 0


def is_stand_in(node: Any) -> bool:
    return isinstance(node, Static | Tied | Placeholder)


def _fields(outcome: Any) -> dict[str, Any]:
    return outcome._asdict() if hasattr(outcome, "_asdict") else vars(outcome)
