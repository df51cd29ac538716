"""Rules written as formulas. Only the listed names and operations exist: nothing is executed."""

import ast
import dataclasses
import functools
import keyword
import math
import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import rules
from jaxcg.rules import Direction, Products, Rule
from jaxcg.rules.formulas import r
from jaxcg.rules.products import PAIRS, as_direction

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
    ast.Not: jnp.logical_not,
    ast.And: jnp.logical_and,
    ast.Or: jnp.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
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
}
_RULES = {name.replace("+", "_PLUS"): name for name in rules.names()}
NAMES: dict[str, Any] = (
    {name: operator.attrgetter(name) for name in (*PAIRS, "step", "fall", "nit")}
    | {"r": r, "k": operator.attrgetter("nit")}
    | {spelling: rules.get(name) for spelling, name in _RULES.items()}
)
# A plus that belongs to a rule's name: nothing follows it that could be added.
_STEMS = "|".join(name[:-1] for name in rules.names() if name.endswith("+"))
_NAME_WITH_PLUS = re.compile(rf"\b({_STEMS})\+\s*(?:[-+*/^,;)<>=]|$|\(\s*\w+\s*=[^=]|if\b|else\b)")
# Signs as they come when pasted from a paper, by their names in Unicode.
_SIGNS = {
    "-": "MINUS SIGN, HYPHEN, NON-BREAKING HYPHEN, EN DASH, EM DASH",
    "*": "MULTIPLICATION SIGN, MIDDLE DOT, DOT OPERATOR, BULLET OPERATOR, ASTERISK OPERATOR",
    "/": "DIVISION SIGN, DIVISION SLASH, FRACTION SLASH",
    "<=": "LESS-THAN OR EQUAL TO, LESS-THAN OR SLANTED EQUAL TO",
    ">=": "GREATER-THAN OR EQUAL TO, GREATER-THAN OR SLANTED EQUAL TO",
    "!=": "NOT EQUAL TO",
    " ": "NO-BREAK SPACE, THIN SPACE, NARROW NO-BREAK SPACE, ZERO WIDTH SPACE",
}
_TO_ASCII = {ord(unicodedata.lookup(name)): sign for sign, names in _SIGNS.items() for name in names.split(", ")}
_SUPERSCRIPT = re.compile("\u207b?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_RESERVED = re.compile(rf"\b({'|'.join(set(keyword.kwlist) - set('and or not if else True False None'.split()))})\b")
_ASSIGNMENT = re.compile(r"\s*([^\W\d]\w*)\s*=(?!=)(.*)", re.DOTALL)


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of `Products`, built from text."""

    text: str

    def __post_init__(self) -> None:
        """Trace it once, so that mistakes show now."""
        jax.eval_shape(lambda one: self(Products(*[one] * 10, fall=one, nit=one)), np.float32(1))

    def __call__(self, s: Products) -> Any:
        try:
            result, definitions = _parse(self.text)
            return _Evaluation(s, definitions).of(result, MAX_DEPTH)
        except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
            reason = getattr(error, "msg", "it is too large")
            raise ValueError(f"Cannot read the formula {self.text!r}: {reason}.{_cure(self.text)}") from None


def as_python(text: str) -> str:
    """With a paper's signs as Python's, and an underscore after a name that Python reserves, such as lambda."""
    text = _SUPERSCRIPT.sub(lambda found: f"^({unicodedata.normalize('NFKC', found[0])})", text)
    return _RESERVED.sub(r"\1_", text.translate(_TO_ASCII))


def built_in(name: str, parameters: dict[str, Any]) -> Rule:
    """The rules call `lam` what their papers call lambda."""
    return rules.get(name, **{"lam" if key in ("lambda_", "\u03bb") else key: each for key, each in parameters.items()})


def statements(text: str) -> list[str]:
    """The parts of a formula between semicolons, line ends, outer commas and the word where."""
    text, parts, depth = re.sub(r",?\s+where\s+(?=\w+\s*=)", ";", text), [""], 0
    for character in text:
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character in ";,\n" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> tuple[ast.expr, dict[str, ast.expr]]:
    """The expression for the result, and the named ones."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    if found := _NAME_WITH_PLUS.search(as_python(text)):
        raise ValueError(f"Inside a formula, write {found[1]}+ as {found[1]}_PLUS, since + adds")
    results: list[ast.expr] = []
    definitions: dict[str, ast.expr] = {}
    for statement in statements(as_python(text).replace("^", "**")):
        named = _ASSIGNMENT.match(statement)
        node = ast.parse(" ".join((named[2] if named else statement).split()), mode="eval").body
        if not named:
            results.append(node)
        elif definitions.setdefault(named[1], node) is not node:
            raise ValueError(f"The formula defines {named[1]} twice")
    if not results:  # then it is the definition that nothing uses, as in t = 2; beta = t * FR
        used = {each.id for node in definitions.values() for each in ast.walk(node) if isinstance(each, ast.Name)}
        results = [node for name, node in definitions.items() if name not in used]
    if len(results) != 1:
        raise ValueError(
            f"The formula {text!r} needs one result, as in 't = 0.1; HS - t * gs / dy'. "
            "For several coefficients, end with direction(beta=..., theta=..., gamma=...)."
        )
    return results[0], definitions


def _cure(text: str) -> str:
    if "|" in text:
        return " Write abs(gp) for |gp|, and norm(g) for |g|."
    return " Write * for each product, and two letters for an inner product, as in 2 * gy."


class _Evaluation:
    def __init__(self, s: Products, definitions: dict[str, ast.expr]) -> None:
        self.s, self.definitions = s, definitions
        self.known: dict[str, Any] = {}

    def of(self, node: ast.expr, depth: int) -> Any:
        """A number, as an array so that 9**9**9 and 1/0 are merely infinite; or a Direction."""
        if not depth:
            raise ValueError(f"The formula is nested more than {MAX_DEPTH} deep")
        value = self._of(node, depth - 1)
        return value if isinstance(value, Direction) else jnp.asarray(value, self.s.gg.dtype)

    def _numbers(self, nodes: list[ast.expr], depth: int) -> list:
        values = [self.of(node, depth) for node in nodes]
        for node, value in zip(nodes, values, strict=True):
            if isinstance(value, Direction):
                raise ValueError(f"{ast.unparse(node)} is a direction, so a formula cannot calculate with it")
        return values

    def _of(self, node: ast.expr, depth: int) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return float(value)
            case ast.Name(id=name) if name in self.definitions:
                return self._defined(name, depth)
            case ast.Name(id=name) if name in NAMES:
                return NAMES[name](self.s)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*self._numbers([operand], depth))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*self._numbers([left, right], depth))
            case ast.BoolOp(op=op, values=operands):
                return functools.reduce(_OPERATORS[type(op)], self._numbers(operands, depth))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATORS for op in ops):
                sides = self._numbers([left, *rest], depth)
                tests = (_OPERATORS[type(op)](*sides[k : k + 2]) for k, op in enumerate(ops))
                return functools.reduce(jnp.logical_and, tests)
            case ast.IfExp(test=test, body=yes, orelse=no) | ast.Call(ast.Name("where"), [test, yes, no], []):
                holds, cases = self._numbers([test], depth)[0] != 0, [self.of(yes, depth), self.of(no, depth)]
                if any(isinstance(case, Direction) for case in cases):
                    cases = list(map(as_direction, cases))
                return jax.tree.map(functools.partial(jnp.where, holds), *cases)
            case ast.Call(ast.Name("norm"), [ast.Name(id=letter)], []) if 2 * letter in PAIRS:
                return jnp.sqrt(getattr(self.s, 2 * letter))
            case ast.Call(ast.Name(id=name), args, keywords):
                return self._called(name, self._numbers(args, depth), keywords, depth)
        raise _foreign(node)

    def _defined(self, name: str, depth: int) -> Any:
        if name not in self.known:
            self.known[name] = None
            self.known[name] = self.of(self.definitions[name], depth)
        if self.known[name] is None:
            raise ValueError(f"The formula defines {name} by itself")
        return self.known[name]

    def _called(self, name: str, values: list, keywords: list[ast.keyword], depth: int) -> Any:
        named = {str(each.arg): self._numbers([each.value], depth)[0] for each in keywords}
        if name == "direction":
            if values or not named.keys() <= set(Direction._fields):
                raise ValueError("In a formula, direction takes beta=, theta= and gamma=, each by name")
            return Direction(*(jnp.asarray(each, self.s.gg.dtype) for each in Direction(**named)))
        if name in _RULES and not values:
            constants = {str(each.arg): each.value.value for each in keywords if isinstance(each.value, ast.Constant)}
            return built_in(_RULES[name], named | constants)(self.s)  # which checks the constants
        if name in _FUNCTIONS and not named:
            function, least, most = _FUNCTIONS[name]
            if not least <= len(values) <= most:
                raise ValueError(f"{name} in a formula cannot take {len(values)} argument(s)")
            return function(*values)
        raise _foreign(ast.Name(f"{name}(...)"))


def _foreign(node: ast.expr) -> ValueError:
    text = ast.unparse(node)
    cure = f" If it is a parameter, define it, as in '{text} = 0.1; ...'." if text.isidentifier() else ""
    return ValueError(
        f"A formula cannot contain {text!r}.{cure} It may use numbers, + - * / ^, comparisons, and, or, not, "
        f"any two of g p d y s, step, fall, k, r, the rules' names in capitals with their parameters by name, "
        f"{', '.join(_FUNCTIONS)}, norm(g), where(test, yes, no) and direction."
    )
