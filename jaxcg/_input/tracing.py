"""A user's function as it is now: traced, and split into code and data.

The code is compared by what it computes, so it finds its compiled program whichever function it came from. The data
are all the arrays and real numbers that the function read, so new values of them compile nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxcg._arrays import on_jax, using
from jaxcg._base import internals
from jaxcg._base.checks import UNTRACEABLE
from jaxcg._base.types import Tree
from jaxcg._input import fingerprint, snapshot


@dataclasses.dataclass(frozen=True)
class Code:
    key: Hashable
    has_rules: bool  # for custom derivatives
    jaxpr: Any = dataclasses.field(compare=False, repr=False)  # of the constants, the numbers and the inputs
    order: int = 0  # of the derivatives for which the key covers those rules


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function that is a pytree of its data."""

    constants: list
    numbers: dict[str, Any]  # a row for each dtype, since each argument of a program has a price
    code: Code = dataclasses.field(metadata={"static": True})
    outputs: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Tree) -> Tree:
        numbers = [number for _, row in sorted(self.numbers.items()) for number in jax.numpy.unstack(row)]
        values = internals.evaluate(self.code.jaxpr, *self.constants, *numbers, *jax.tree.leaves(inputs))
        return self.outputs.unflatten(values)

    def reads(self, position: int) -> bool:
        """Whether it uses that leaf of its inputs."""
        return _reads(self.code.jaxpr, len(self.constants) + sum(map(len, self.numbers.values())) + position)

    def pinned(self) -> "Traced":
        """The same, but equal to other code only if their data are equal too, unless traced."""
        known = [leaf for leaf in jax.tree.leaves(self) if not isinstance(leaf, internals.Tracer)]
        key = self.code.key, *map(fingerprint.digest, known)
        return dataclasses.replace(self, code=dataclasses.replace(self.code, key=key))

    def known_with(self, other: "Traced") -> "Traced":
        """The same, but equal to other code only if that too came with the code and the data of `other`."""
        key = self.code.key, other.pinned().code.key
        return dataclasses.replace(self, code=dataclasses.replace(self.code, key=key))

    def covering(self, further: int) -> "Traced":
        """The same, with a key that covers the custom rules of so many further derivatives, and the data in them."""
        if not (further and self.code.has_rules):
            return self
        order, function = self.code.order + further, functools.partial(internals.evaluate, self.code.jaxpr)
        for _ in range(order):
            function = functools.partial(_with_tangents, function)
        try:
            key = trace("fun", function, *(each.aval for each in self.code.jaxpr.invars)).pinned().code.key
        except Exception:  # the solve may not need the derivative that fails
            key = object()
        return dataclasses.replace(self, code=dataclasses.replace(self.code, key=(self.code.key, key), order=order))


def _reads(given: Any, position: int) -> bool:
    jaxpr = internals.opened(given)[0]
    uses = [(each, k) for each in jaxpr.eqns for k, atom in enumerate(each.invars) if atom is jaxpr.invars[position]]
    is_output = any(atom is jaxpr.invars[position] for atom in jaxpr.outvars)
    return is_output or any(each.primitive.name != "jit" or _reads(each.params["jaxpr"], k) for each, k in uses)


def _with_tangents(function: Callable, *inputs: Any) -> Tree:
    def tangent(leaf: Any) -> Any:
        inexact = jax.dtypes.issubdtype(leaf.dtype, np.inexact)
        return leaf if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.jvp(function, inputs, tuple(map(tangent, inputs)))


@using(on_jax)
def trace(name: str, function: Callable, *examples: Tree, pure: bool = False) -> Traced:
    """`function` for inputs like `examples`. `name` is that of the user's argument. A `pure` one is rid of its refs."""
    closed, outputs_structure = _jaxpr(name, function, examples)
    closed = internals.discharged(closed) if pure else closed
    (jaxpr, constants), numbers = internals.opened(closed), dict[str, dict]()
    arrays = dict(zip(jaxpr.constvars, constants, strict=True))
    inlined = {each: internals.Literal(arrays.pop(each), each.aval) for each in jaxpr.constvars if _is_wide(each.aval)}

    def as_variable(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, internals.Literal):
            return inlined.get(atom, atom)
        if not (kind.shape or kind.dtype.kind in "fc") or _is_wide(kind):
            return atom
        variable = internals.Var(kind)
        (arrays if kind.shape else numbers.setdefault(kind.dtype.name, {}))[variable] = atom.val
        return variable

    def without_data(equation: Any) -> Any:
        inputs = list(equation.invars)
        # A known exponent compiles to something much faster.
        kept = 1 if equation.primitive.name == "pow" and isinstance(inputs[1], internals.Literal) else len(inputs)
        return snapshot.of_equation(equation.replace(invars=[*map(as_variable, inputs[:kept]), *inputs[kept:]]))

    equations = list(map(without_data, jaxpr.eqns))
    outputs = [snapshot.of(as_variable(each)) for each in jaxpr.outvars]
    inputs = [*arrays, *(variable for _, row in sorted(numbers.items()) for variable in row), *jaxpr.invars]
    bare = internals.without_constants(jaxpr, inputs, equations, outputs)
    code = Code(*fingerprint.of_equations(inputs, equations, outputs), bare)
    rows = {dtype: np.array(list(row.values()), dtype) for dtype, row in numbers.items()}
    return Traced(list(map(internals.unwrapped, arrays.values())), rows, code, outputs_structure)


def _jaxpr(name: str, function: Callable, examples: tuple) -> tuple[Any, Any]:
    """And the structure of the outputs."""
    try:  # through a new function, or JAX would remember its last trace
        closed, shape = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*examples)
    except UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy, with jnp.where in place of a Python branch on x "
            "or args (close over an argument that sets a shape). For NumPy code, use "
            "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error
    if not any(isinstance(each, jax.Ref) for each in closed.consts):
        return closed, jax.tree.structure(shape)
    if internals.effects(closed) & {"WriteEffect", "AccumEffect"}:
        raise TypeError(f"{name} writes to a ref from outside it. Return the value through has_aux=True instead.")
    now = [(each[...], True) if isinstance(each, jax.Ref) else (each, False) for each in closed.consts]

    def with_own_refs(*leaves: Any) -> list:
        return internals.evaluate(closed, *(jax.new_ref(each) if is_ref else each for each, is_ref in now), *leaves)

    return jax.make_jaxpr(with_own_refs)(*jax.tree.leaves(examples)), jax.tree.structure(shape)


def _is_wide(kind: Any) -> bool:
    """Whether it comes from an `enable_x64` block. A program would narrow it as an argument, so it counts as code."""
    return isinstance(kind.dtype, np.dtype) and jax.dtypes.canonicalize_dtype(kind.dtype) != kind.dtype
