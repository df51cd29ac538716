"""Names that say what a value is. On the NumPy back end each Array is NumPy's."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array

Scalar: TypeAlias = Array  # real, with no axes
Flag: TypeAlias = Array  # boolean, with no axes
Count: TypeAlias = Array  # int32, with no axes
Number: TypeAlias = Any  # a setting: a Python number, or a Scalar once it is traced
Vector: TypeAlias = Any  # a pytree shaped like the unknowns
Tree: TypeAlias = Any  # any other pytree of arrays
Operator: TypeAlias = Callable[[Vector], Vector]
