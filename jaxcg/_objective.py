"""The user's function and start, checked and traced once into the form that the iteration calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcg import _tree
from jaxcg._tree import Tree

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Objective(NamedTuple):
    """Traced functions of x. What they close over are leaves of this pytree, where JAX can differentiate them."""

    value: Callable[[Tree], Array]
    value_and_grad: Callable[[Tree], tuple[Array, Tree, Any]]  # the value, the direction of steepest ascent, aux


def as_start(x0: Any, name: str = "x0") -> Tree:
    """`x0` as a pytree of arrays, a list of numbers being one array."""
    if isinstance(x0, Array | np.ndarray) and x0.size and x0.dtype.kind == "f":
        return x0
    leaves = jax.tree.leaves(x0)
    if isinstance(x0, list) and is_table(x0) and not all(isinstance(leaf, Array) for leaf in leaves):
        x0 = jnp.array(x0) if any(isinstance(leaf, Array) for leaf in leaves) else np.array(x0)

    def as_array(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if array.dtype.kind in "biu":
            return array.astype(float)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            raise TypeError(f"{name} must hold only numbers, but holds {leaf!r}")
        return array

    x0 = jax.tree.map(as_array, x0)
    if not _tree.size(x0):
        raise ValueError(f"{name} is empty: there is nothing to minimise over")
    return x0


def is_table(rows: list) -> bool:
    """Whether nested lists hold scalars in a rectangle."""
    if all(isinstance(row, list) for row in rows):
        return len({len(row) for row in rows}) == 1 and is_table([entry for row in rows for entry in row])
    return all(isinstance(row, int | float | complex) or getattr(row, "shape", None) == () for row in rows)


def trace(fun: Callable, x: Tree, args: tuple, jac: Any, has_aux: bool) -> Objective:
    """Trace `fun` once, whichever way its gradient comes."""

    def outputs(x: Tree) -> tuple[Array, tuple[Any, Tree]]:
        value, aux, grad = fun(x, *args), None, None
        if jac is True:
            value, grad = _pair(value, "jac=True", "(value, gradient)")
        if has_aux:
            value, aux = _pair(value, "has_aux=True", "((value, aux), gradient)" if jac is True else "(value, aux)")
        return _real_scalar(value, _tree.scalar_type(x)), (aux, grad)

    traced = _hoist(outputs, x)

    def value_and_grad(x: Tree) -> tuple[Array, Tree, Any]:
        if jac is None or jac is False:
            (value, (aux, _)), grad = _reverse_mode(traced, x)
        else:
            value, (aux, grad) = traced(x)
            if jac is not True:
                grad = jac(x, *args) if callable(jac) else _forward_mode(lambda x: traced(x)[0], x)
        return value, _tree.conj(_shaped_like(grad, x, "jac")), aux

    return Objective(_hoist(lambda x: traced(x)[0], x), _hoist(value_and_grad, x))


def trace_preconditioner(precondition: Callable | None, x: Tree) -> Callable | None:
    return None if precondition is None else _hoist(lambda v: _shaped_like(precondition(v), v, "precondition"), x)


def _hoist(function: Callable, x: Tree) -> Partial:
    """`function` traced at the type of `x`, as a pytree of the traced values that it closes over."""
    try:
        closed, shape = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    except _UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace a function given to jaxcg. Write it with jax.numpy, with no Python branch on x or args "
            "(close over an argument that sets a shape). For NumPy code, use "
            "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)
    fixed = [None if isinstance(const, jax.core.Tracer) else const for const in closed.consts]

    def evaluate(traced: list, x: Tree) -> Any:
        consts = [old if new is None else new for old, new in zip(fixed, traced, strict=True)]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(x)))

    return Partial(evaluate, [const if old is None else None for const, old in zip(closed.consts, fixed, strict=True)])


def _shaped_like(tree: Tree, x: Tree, name: str) -> Tree:
    """A user's vector in the dtypes of `x`, whose shape it must have."""
    given, wanted = jax.tree.map(jnp.shape, tree), jax.tree.map(jnp.shape, x)
    if isinstance(x, Array) and isinstance(tree, list | tuple):
        return _shaped_like(jnp.array(tree), x, name)
    if given != wanted:
        raise ValueError(f"{name} must return the shape of x0, {wanted}, but returned {given}")
    return _tree.cast_like(tree, x)


def _pair(output: Any, option: str, wanted: str) -> tuple:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"With {option}, fun must return {wanted}")
    return tuple(output)


def _real_scalar(value: Any, dtype: Any) -> Array:
    if isinstance(value, tuple):
        raise TypeError("fun must return a real scalar, but returned a tuple. Did you mean has_aux=True or jac=True?")
    if not isinstance(value, Array | np.ndarray | np.number | int | float):
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}")
    if jnp.size(value) != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"fun must return a real scalar, but returned {jnp.result_type(value)} of shape {jnp.shape(value)}"
        )
    return jnp.asarray(value, dtype).reshape(())


def _reverse_mode(function: Callable, x: Tree) -> Any:
    try:
        return jax.value_and_grad(function, has_aux=True)(x)
    except (ValueError, NotImplementedError) as error:
        raise ValueError(
            'JAX cannot differentiate fun in reverse mode. If it has a while_loop, pass jac="forward"; '
            f"otherwise pass its gradient as jac. JAX said: {error}"
        ) from error


def _forward_mode(function: Callable, x: Tree) -> Tree:
    slopes = jax.jacfwd(lambda parts: function(_tree.from_reals(parts, x)))(_tree.to_reals(x))
    return _tree.conj(_tree.from_reals(slopes, x))
