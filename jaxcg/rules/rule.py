"""A rule for beta as a value: its formula and its parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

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
        finite = jnp.all(jnp.isfinite(jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(answer)))), axis=0)
        steepest = Direction() if isinstance(answer, Direction) else 0
        return jax.tree.map(functools.partial(jnp.where, finite), answer, steepest)

    def _unguarded(self, s: Products) -> Any:
        s = jax.tree.map(jnp.asarray, s if isinstance(s, Products) else Products(*s))
        dtype = jnp.result_type(s.gg, float)
        try:
            answer = self.formula(s, **{name: jnp.asarray(value, dtype) for name, value in self.parameters.items()})
        except UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace beta={self.name}. Write jnp.where(test, yes, no) in place of if, & and | in place "
                "of and and or, and jnp.maximum, jnp.minimum and jnp.sqrt in place of max, min, math and NumPy."
            ) from error

        def number(value: Any) -> Array:
            if (
                value is None
                or isinstance(value, tuple)
                or jnp.iscomplexobj(value)
                or jnp.shape(value) not in ((), s.gg.shape)
            ):
                raise TypeError(
                    f"beta={self.name} must return a real scalar, or a jaxcg.Direction of them, not {answer!r}"
                )
            return jnp.asarray(value, dtype)

        return Direction(*map(number, answer)) if isinstance(answer, Direction) else number(answer)

    def __hash__(self) -> int:
        return hash((self.name, *self.parameters.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{self.name}({values})" if values else self.name
