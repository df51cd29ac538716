"""The user's functions, with their outputs checked, in the form that the iteration calls."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._base.types import Scalar, Tree, Vector
from jaxcg._core.residuals import Residuals
from jaxcg._input import fixed, residuals
from jaxcg._input.modules import Tied
from jaxcg._input.sigma import Sigma
from jaxcg._input.start import as_given, as_gradient, is_stand_in

_IF_RESIDUALS = "If these are residuals, use jaxcg.least_squares or residuals=True."


class Misfit(NamedTuple):
    """How residuals make up the value."""

    loss: str
    scale: Any
    sigma: Sigma | None


class Extras(NamedTuple):
    """What comes with the value."""

    aux: Tree
    derivative: Tree  # if the user gave it: the gradient, or the Jacobian of residuals
    residuals: Residuals | None


Outputs = tuple[Scalar, Extras]


def called(function: Callable, x: Vector, args: tuple, *between: Tree) -> Any:
    """`function(x, *between, *args)`, with x whole."""
    constants, args = fixed.taken_from(args)
    return function(as_given(x, constants), *between, *args)


def outputs(
    fun: Callable, jac: bool | Callable, has_aux: bool, x: Vector, args: tuple, misfit: Misfit | None = None
) -> Outputs:
    """`fun` gives residuals if there is a `misfit`. The derivative comes from `jac`, or with `fun` if that is True."""
    value, aux, derivative = called(fun, x, args), None, None
    if jac is True:
        value, derivative = _pair(value, "jac=True", "(value, gradient)")
    if has_aux:
        value, aux = _pair(value, "has_aux=True", "((value, aux), gradient)" if jac is True else "(value, aux)")
    if callable(jac):
        derivative = called(jac, x, args)
    if misfit is None:
        gradient = None if jac is False else shaped_like(derivative, x, "jac")
        return _real_scalar(value, vectors.scalar_type(x)), Extras(aux, gradient, None)
    r = residuals.checked(value, misfit.loss, misfit.scale, x)
    jacobian = None if jac is False else residuals.given_jacobian(derivative, r, x, fixed.taken_from(args)[0])
    if misfit.sigma is not None:
        r = dataclasses.replace(r, values=misfit.sigma.whitened(r.values, value))
        jacobian = jacobian and misfit.sigma.whitened(jacobian, value)
    return r.fun, Extras(aux, jacobian, r)


def value_and_grad(function: Callable[[Vector], Outputs], jac: Any, x: Vector) -> tuple[Scalar, Vector, Tree]:
    """The value, the direction of steepest ascent and aux. With `jac=True`, `function` gives the derivative."""
    if jac is True:
        value, (aux, grad, r) = function(x)
        grad = grad if r is None else residuals.gradient(r, grad, x)
    else:
        (value, (aux, _, _)), grad = _forward_mode(function, x) if jac == "forward" else _reverse_mode(function, x)
    return value, vectors.conj(grad), aux


def shaped_like(tree: Tree, x: Vector, name: str) -> Vector:
    """A user's vector in the dtypes of `x`, whose structure and shapes it must have."""
    if isinstance(x, Array) and isinstance(tree, list | tuple):
        tree = jnp.array(tree)

    def wanted_part(like: Any, leaf: Any) -> Any:
        if isinstance(like, Tied) and leaf is not None:
            raise TypeError(f"x0 holds one variable in two places, so {name} must return None for the second of them")
        return None if is_stand_in(like) else leaf

    with contextlib.suppress(ValueError):  # for another structure, which the next lines describe
        tree = jax.tree.map(wanted_part, x, tree, is_leaf=is_stand_in)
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
        raise TypeError(
            "fun must return a real scalar, but returned a tuple. "
            "Did you mean has_aux=True or jac=True? " + _IF_RESIDUALS
        )
    if not isinstance(value, Array | np.ndarray | np.number | int | float):
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}. {_IF_RESIDUALS}")
    if jnp.size(value) != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"fun must return a real scalar, but returned {jnp.result_type(value)} of shape {jnp.shape(value)}. "
            + _IF_RESIDUALS
        )
    return jnp.asarray(value, dtype).reshape(())


def _reverse_mode(function: Callable, x: Vector) -> Any:
    try:
        return jax.value_and_grad(function, has_aux=True)(x)
    except (ValueError, NotImplementedError) as error:
        if jax.eval_shape(function, x)[1].residuals is not None:
            with contextlib.suppress(ValueError, NotImplementedError, TypeError):
                return _forward_mode(function, x)
        raise ValueError(
            'JAX cannot differentiate fun in reverse mode. If it has a while_loop, pass jac="forward"; '
            f"otherwise pass its gradient as jac. JAX said: {error}"
        ) from error


def _forward_mode(function: Callable, x: Vector) -> Any:
    def value(parts: Vector) -> tuple[Scalar, Outputs]:
        outputs = function(vectors.from_reals(parts, x))
        return outputs[0], outputs

    slopes, outputs = jax.jacfwd(value, has_aux=True)(vectors.to_reals(x))
    return outputs, vectors.conj(vectors.from_reals(slopes, x))
