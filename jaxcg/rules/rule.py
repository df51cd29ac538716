"""A rule for beta as a value: its formula and its parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.rules.products import Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rule:
    """A named rule. Call it on `Products` for beta; where the formula divides by zero, beta is 0.

    The parameters are pytree leaves, so new values compile nothing and can be traced.
    """

    name: str = dataclasses.field(metadata={"static": True})
    formula: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, s: Products) -> Array:
        s = Products(*map(jnp.asarray, s))
        dtype = jnp.result_type(s.gg, float)
        beta = self.formula(s, **{name: jnp.asarray(value, dtype) for name, value in self.parameters.items()})
        if beta is None or jnp.iscomplexobj(beta) or jnp.shape(beta) not in ((), s.gg.shape):
            raise TypeError(f"beta={self.name} must return a real scalar, not {beta!r}")
        beta = jnp.asarray(beta, dtype)
        return jnp.where(jnp.isfinite(beta), beta, 0)

    def __hash__(self) -> int:
        return hash((self.name, *self.parameters.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{self.name}({values})" if values else self.name
