"""A user's function as it is now: traced, and split into code and data.

The code is compared by what it computes, so it finds its compiled program whichever function it came from. The data
are all the arrays and real numbers that the function read, so new values of them compile nothing.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcg._base.checks import UNTRACEABLE
from jaxcg._base.types import Tree
from jaxcg._input import fingerprint


@dataclasses.dataclass(frozen=True)
class Code:
    key: Hashable
    has_rules: bool  # for custom derivatives, which the key does not cover
    jaxpr: Any = dataclasses.field(compare=False, repr=False)  # of the constants, the numbers and the inputs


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
        values = jax.core.eval_jaxpr(self.code.jaxpr, (), *self.constants, *numbers, *jax.tree.leaves(inputs))
        return self.outputs.unflatten(values)

    def pinned(self) -> "Traced":
        """The same, but equal to other code only if their data are equal too, unless traced."""
        known = [leaf for leaf in jax.tree.leaves(self) if not isinstance(leaf, jax.core.Tracer)]
        key = self.code.key, *map(fingerprint.digest, known)
        return dataclasses.replace(self, code=dataclasses.replace(self.code, key=key))


def trace(name: str, function: Callable, *examples: Tree) -> Traced:
    """`function` for inputs like `examples`. `name` is that of the user's argument."""
    try:  # through a new function, or JAX would remember its last trace
        closed, shape = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*examples)
    except UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy, with jnp.where in place of a Python branch on x "
            "or args (close over an argument that sets a shape). For NumPy code, use "
            "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error
    jaxpr, arrays = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    numbers: dict[str, dict] = {}

    def as_variable(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, core.Literal) or not (kind.shape or kind.dtype.kind in "fc"):
            return atom
        variable = core.Var(kind)
        (arrays if kind.shape else numbers.setdefault(kind.dtype.name, {}))[variable] = atom.val
        return variable

    def without_data(equation: Any) -> Any:
        if equation.primitive.name == "pow":  # a known exponent compiles to something much faster
            return equation.replace(invars=[as_variable(equation.invars[0]), equation.invars[1]])
        return equation.replace(invars=list(map(as_variable, equation.invars)))

    equations, outputs = list(map(without_data, jaxpr.eqns)), list(map(as_variable, jaxpr.outvars))
    inputs = [*arrays, *(variable for _, row in sorted(numbers.items()) for variable in row), *jaxpr.invars]
    bare = core.Jaxpr((), inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    code = Code(*fingerprint.of_equations(inputs, equations, outputs), bare)
    rows = {dtype: np.array(list(row.values()), dtype) for dtype, row in numbers.items()}
    return Traced(list(arrays.values()), rows, code, jax.tree.structure(shape))
