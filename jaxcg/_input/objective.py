"""The user's functions, with their outputs checked, in the form that the iteration calls."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.types import Scalar, Tree, Vector
from jaxcg._input import fixed
from jaxcg._input.start import as_given, as_gradient, is_stand_in

Outputs = tuple[Scalar, tuple[Tree, Vector | None]]  # the value, then aux and any gradient that came with it


def called(function: Callable, x: Vector, args: tuple, *between: Tree) -> Any:
    """`function(x, *between, *args)`, with x whole."""
    constants, args = fixed.taken_from(args)
    return function(as_given(x, constants), *between, *args)


def outputs(fun: Callable, joint: bool, has_aux: bool, x: Vector, args: tuple) -> Outputs:
    value, aux, grad = called(fun, x, args), None, None
    if joint:
        value, grad = _pair(value, "jac=True", "(value, gradient)")
        grad = shaped_like(grad, x, "jac")
    if has_aux:
        value, aux = _pair(value, "has_aux=True", "((value, aux), gradient)" if joint else "(value, aux)")
    return _real_scalar(value, vectors.scalar_type(x)), (aux, grad)


def value_and_grad(function: Callable[[Vector], Outputs], jac: Any, x: Vector) -> tuple[Scalar, Vector, Tree]:
    """The value, the direction of steepest ascent and aux. `jac` is as in `minimize`, but a function of x alone."""
    if jac is None or jac is False:
        (value, (aux, _)), grad = _reverse_mode(function, x)
    else:
        value, (aux, grad) = function(x)
        if callable(jac):
            grad = shaped_like(jac(x), x, "jac")
        elif jac == "forward":
            grad = _forward_mode(lambda x: function(x)[0], x)
    return value, vectors.conj(grad), aux


def shaped_like(tree: Tree, x: Vector, name: str) -> Vector:
    """A user's vector in the dtypes of `x`, whose structure and shapes it must have."""
    if isinstance(x, Array) and isinstance(tree, list | tuple):
        tree = jnp.array(tree)
    with contextlib.suppress(ValueError):  # for another structure, which the next lines describe
        tree = jax.tree.map(lambda like, leaf: None if is_stand_in(like) else leaf, x, tree, is_leaf=is_stand_in)
    given, wanted = (_form(as_gradient(each)) for each in (tree, x))
    if given != wanted:
        shown = [
            shapes[0] if isinstance(x, Array) and len(shapes) == 1 else (form, shapes)
            for form, shapes in (wanted, given)
        ]
        raise ValueError(f"{name} must return the shape of x0, {shown[0]}, but returned {shown[1]}")
    return vectors.cast_like(jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(as_gradient(tree))), x)


def _form(tree: Tree) -> tuple[Any, list]:
    """What can be compared of any pytree, even of a class with no __eq__."""
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _pair(output: Any, option: str, wanted: str) -> tuple:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"With {option}, fun must return {wanted}")
    return tuple(output)


def _real_scalar(value: Any, dtype: Any) -> Scalar:
    if isinstance(value, tuple):
        raise TypeError("fun must return a real scalar, but returned a tuple. Did you mean has_aux=True or jac=True?")
    if not isinstance(value, Array | np.ndarray | np.number | int | float):
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}")
    if jnp.size(value) != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"fun must return a real scalar, but returned {jnp.result_type(value)} of shape {jnp.shape(value)}"
        )
    return jnp.asarray(value, dtype).reshape(())


def _reverse_mode(function: Callable, x: Vector) -> Any:
    try:
        return jax.value_and_grad(function, has_aux=True)(x)
    except (ValueError, NotImplementedError) as error:
        raise ValueError(
            'JAX cannot differentiate fun in reverse mode. If it has a while_loop, pass jac="forward"; '
            f"otherwise pass its gradient as jac. JAX said: {error}"
        ) from error


def _forward_mode(function: Callable, x: Vector) -> Vector:
    slopes = jax.jacfwd(lambda parts: function(vectors.from_reals(parts, x)))(vectors.to_reals(x))
    return vectors.conj(vectors.from_reals(slopes, x))
