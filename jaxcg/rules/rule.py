"""A rule for beta as a value: its formula and its parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg._arrays import xp
from jaxcg._base.checks import UNTRACEABLE
from jaxcg.rules.products import Direction, Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rule:
    """A named rule. Call it on `Products` for beta or a `Direction`; where the formula divides by zero, beta is 0.

    The parameters are pytree leaves, so new values compile nothing and can be traced.
    """

    name: str = dataclasses.field(metadata={"static": True})
    formula: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, s: Products) -> Any:
        answer = self._unguarded(s)
        if not isinstance(answer, Direction):
            return xp.where(xp.all_finite([answer]), answer, 0)
        return Direction(*map(functools.partial(xp.where, xp.all_finite(answer)), answer, Direction()))

    def _unguarded(self, s: Products) -> Any:
        s = xp.as_arrays(s if isinstance(s, Products) else Products(*s))
        dtype = xp.result_type(s.gg, 1.0)
        try:
            answer = self.formula(s, **{name: xp.asarray(value, dtype) for name, value in self.parameters.items()})
        except UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace beta={self.name}. Write jnp.where(test, yes, no) in place of if, & and | in place "
                "of and and or, and jnp.maximum, jnp.minimum and jnp.sqrt in place of max, min, math and NumPy."
            ) from error

        def number(value: Any) -> Array:
            if (
                value is None
                or isinstance(value, tuple)
                or xp.iscomplexobj(value)
                or xp.shape(value) not in ((), s.gg.shape)
            ):
                raise TypeError(
                    f"beta={self.name} must return a real scalar, or a jaxcg.Direction of them, not {answer!r}"
                )
            return xp.asarray(value, dtype)

        return Direction(*map(number, answer)) if isinstance(answer, Direction) else number(answer)

    def __hash__(self) -> int:
        return hash((self.name, *self.parameters.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{self.name}({values})" if values else self.name
