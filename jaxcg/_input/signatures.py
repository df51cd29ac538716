"""Put the options of `Choices` into a front end's signature and help."""

import difflib
import functools
import inspect
import textwrap
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxcg._input.options import Choices

F = TypeVar("F", bound=Callable[..., Any])
_PLACE = "    **options\n"  # the line of a docstring that stands for the options
_HINTS = {
    name: f"Give it to the search, as in line_search=jaxcg.StrongWolfe({ours}=...)."
    for name, ours in {"c1": "c1", "delta": "c1", "c2": "c2", "sigma": "c2"}.items()
} | {"jit": "Only minimize and least_squares have that choice, and the rest are always compiled."}
_WIDTH = 116  # for the indent that `help` adds


def offers(*names: str, hints: dict[str, str] | None = None, others: bool = False) -> Callable[[F], F]:
    """Let a function's `**options` be these, and refuse the rest unless it wants `others`. `hints` name substitutes."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        declared = {name: typing.get_args(Choices.__annotations__[name]) for name in names}
        offered = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=Choices._field_defaults[name], annotation=kind
            )
            for name, (kind, _) in declared.items()
        ]
        spare = [inspect.Parameter("unknown", inspect.Parameter.VAR_KEYWORD)] if others else []
        known = {each.name for each in own + offered}

        @functools.wraps(function)
        def checked(*args: Any, **keywords: Any) -> Any:
            if not others and not known.issuperset(keywords):
                name = min(keywords.keys() - known)
                nearest = [f"Did you mean {match}?" for match in difflib.get_close_matches(name, known, n=1)]
                hint = (_HINTS | (hints or {})).get(name, "".join(nearest))
                raise TypeError(f"{function.__name__} does not take the option {name!r}. {hint}".strip())
            return function(*args, **keywords)

        lines = (f"{name}: {' '.join(text.split())}" for name, (_, text) in declared.items())
        wrap = textwrap.TextWrapper(_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8).fill
        checked.__doc__ = (inspect.cleandoc(function.__doc__ or "") + "\n").replace(
            _PLACE, "".join(wrap(line) + "\n" for line in lines)
        )
        checked.__signature__ = signature.replace(parameters=own + offered + spare)  # type: ignore[attr-defined]
        return cast(F, checked)

    return decorate
