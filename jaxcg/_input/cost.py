"""What a traced function costs, counted from its operations, so that choices which depend on it repeat exactly.

The unit is about a nanosecond on one core. A factor of two or three either way changes little.
"""

import math
from typing import Any

from jaxcg._base import internals

ARITHMETIC = 0.1  # for each entry, as are the next three
TRANSCENDENTAL = 2.0
READING = 0.25  # an operand of a product or a reduction
IRREGULAR = 2.0  # sorting and indexing
MULTIPLY_ADD = 0.15
CALLBACK = 50_000  # into Python or a foreign library
UNKNOWN_TRIPS = 20  # of a while_loop

_FREE = frozenset("broadcast_in_dim convert_element_type reshape slice squeeze expand_dims stop_gradient".split())
_TRANSCENDENTAL = frozenset(
    """
    acos asin atan atan2 cbrt cos cosh digamma erf erf_inv erfc exp exp2 expm1 lgamma log log1p logistic pow rsqrt sin
    sinh sqrt tan tanh
    """.split()
)
_FACTORISATIONS = {"cholesky": 1, "triangular_solve": 1, "lu": 2, "qr": 4, "eigh": 15, "svd": 30, "eig": 50}


def of(jaxpr: Any) -> float:
    return sum(map(_of_equation, internals.opened(jaxpr)[0].eqns))


def _of_equation(equation: Any) -> float:
    name, settings = equation.primitive.name, equation.params
    if inner := [of(each) for each in internals.inner_jaxprs(equation)] if not name.startswith("scatter") else []:
        trips = {"scan": settings.get("length"), "while": UNKNOWN_TRIPS}.get(name, 1)
        return max(inner) if name == "cond" else trips * sum(inner)
    inputs, outputs = (
        [getattr(each.aval, "shape", ()) for each in side] for side in (equation.invars, equation.outvars)
    )
    read, written = sum(map(math.prod, inputs)), max(map(math.prod, outputs), default=0)
    if name == "dot_general":
        return READING * read + MULTIPLY_ADD * written * math.prod(
            inputs[0][k] for k in settings["dimension_numbers"][0][0]
        )
    if name == "conv_general_dilated":
        return MULTIPLY_ADD * written * math.prod(inputs[1]) / inputs[1][settings["dimension_numbers"].rhs_spec[0]]
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * MULTIPLY_ADD * written * min(inputs[0][-2:])
    if name == "fft":
        return 2 * READING * read * math.log2(math.prod(settings["fft_lengths"]) + 1)
    if name.endswith("callback") or name == "ffi_call":
        return CALLBACK + READING * read
    if name.startswith(("reduce", "cum", "arg")):
        return READING * read
    if name.startswith(("gather", "scatter", "sort")):
        return IRREGULAR * max(written, math.prod(inputs[-1]))
    return written * (0 if name in _FREE else TRANSCENDENTAL if name in _TRANSCENDENTAL else ARITHMETIC)
