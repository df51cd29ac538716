"""Rules written as text: a formula over the products, or `module:function`."""

import ast
import dataclasses
import functools
import importlib
import math
import operator
import os
import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxcg import rules
from jaxcg.rules import Products, Rule
from jaxcg.rules.formulas import r

MAX_LENGTH = 2000
MAX_DEPTH = 200

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# Each with its least and greatest number of arguments.
_FUNCTIONS: dict[str, tuple[Callable, int, float]] = {
    "abs": (jnp.abs, 1, 1),
    "sqrt": (jnp.sqrt, 1, 1),
    "exp": (jnp.exp, 1, 1),
    "log": (jnp.log, 1, 1),
    "sign": (jnp.sign, 1, 1),
    "min": (lambda *values: functools.reduce(jnp.minimum, values), 2, math.inf),
    "max": (lambda *values: functools.reduce(jnp.maximum, values), 2, math.inf),
    "where": (lambda test, yes, no: jnp.where(test != 0, yes, no), 3, 3),
}
_NAMES: dict[str, Callable[[Products], Any]] = (
    {name: operator.attrgetter(name) for name in Products._fields}
    | {"r": r}
    | {name.replace("+", "_PLUS"): rules.get(name) for name in rules.names()}
)


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of `Products`, built from text. Only the listed names and operations exist: nothing is executed."""

    text: str

    def __post_init__(self) -> None:
        _parse(self.text)

    def __call__(self, s: Products) -> Any:
        return _parse(self.text)(s)


def rule_from(text: str) -> Rule:
    """A rule's name, a name with parameters such as `NDCG(mu=0.5)`, a formula, or `module:function`."""
    text = text.strip()
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    name, opened, listed = text.partition("(")
    if name.strip().upper() in rules.names() and (not opened or "=" in listed):
        return rules.get(name, **parameters(text, listed))
    if ":" in text:
        return Rule(text, imported(text))
    if text.rstrip("+").isalnum() and text not in _NAMES and not text.isdigit():
        return rules.get(text)  # to say which names come closest
    return Rule(text, Formula(text))


def parameters(text: str, listed: str) -> dict[str, float]:
    """Read the `listed` part of `text`, which follows its opening bracket."""
    try:
        pairs = (item.split("=") for item in listed.rstrip(") ").split(",") if item.strip())
        return {key.strip(): float(value) for key, value in pairs}
    except ValueError:
        raise ValueError(f"Cannot read the parameters of {text!r}; write them as in NDCG(lam=0.5, mu=0.4)") from None


def imported(reference: str) -> Any:
    """The object named by `module:name`. The module may lie in the working directory."""
    module, _, name = reference.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:
        raise ValueError(f"Cannot load {reference!r} as module:name. {type(error).__name__}: {error}") from error


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Callable[[Products], Any]:
    try:
        return _build(ast.parse(text.replace("^", "**"), mode="eval").body, MAX_DEPTH)
    except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
        raise ValueError(f"Cannot read the formula {text!r}: {getattr(error, 'msg', 'it is too large')}") from None


def _build(node: ast.expr, depth: int) -> Callable[[Products], Any]:
    if not depth:
        raise ValueError(f"The formula is nested more than {MAX_DEPTH} deep")

    def apply(function: Callable, operands: list[ast.expr]) -> Callable[[Products], Any]:
        parts = [_build(operand, depth - 1) for operand in operands]
        return lambda s: jnp.asarray(function(*(part(s) for part in parts)), s.gg.dtype)

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            number = float(value)
            return lambda s: jnp.asarray(number, s.gg.dtype)  # an array, so that 9**9**9 and 1/0 are merely infinite
        case ast.Name(id=name) if name in _NAMES:
            return _NAMES[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], [operand])
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], [left, right])
        case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in _OPERATORS:
            return apply(_OPERATORS[type(comparison)], [left, right])
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
            function, least, most = _FUNCTIONS[name]
            if not least <= len(args) <= most:
                raise ValueError(f"{name} in a formula cannot take {len(args)} argument(s)")
            return apply(function, args)
    raise ValueError(
        f"A formula cannot contain {ast.unparse(node)!r}. It may use numbers, + - * / ^ < <= > >=, "
        f"{', '.join(Products._fields)}, r, the rules' names in capitals, and {', '.join(_FUNCTIONS)}."
    )
