"""Rules, searches and problems as the command line names them."""

import ast
import importlib
import inspect
import os
import re
import runpy
import sys
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxcg import rules
from jaxcg._base import checks
from jaxcg.line_search.conditions import SEARCHES, LineSearch
from jaxcg.rules import Rule
from jaxcg.studies.encodings import read_text
from jaxcg.studies.running import formula

_CALL = re.compile(r"\s*([\w+-]+)\s*(\([^()]*\))?\s*")
_SCRIPT = re.compile(r"(.+\.py)(?::(\w+))?", re.IGNORECASE)


def call(text: str) -> tuple[str, list, dict[str, Any]] | None:
    """The name and arguments, if `text` is a name with at most some plain settings. A bare word is a string."""
    if not (found := _CALL.fullmatch(formula.as_python(text))):
        return None

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return float(node.id) if node.id.lower() in ("inf", "nan") else node.id
        return ast.literal_eval(node)

    try:
        node: Any = ast.parse(f"f{found[2] or '()'}", mode="eval").body
        return found[1], list(map(value, node.args)), {each.arg: value(each.value) for each in node.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return None


def labelled(text: str) -> tuple[str, str]:
    """Split LABEL=RULE. A label such as MINE(t=0.1) also defines its parameters for a formula."""
    first, *rest = formula.statements(text) or [""]
    if re.fullmatch(r"[\w .]+,.*=.*", text) and first not in formula.NAMES:
        first, rest = text, []  # a label with a comma in it
    depth, signs = 0, []
    for k, character in enumerate(first):
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character == "=" and depth == 0 and k and first[k - 1] not in "<>=!" and first[k + 1 : k + 2] != "=":
            signs.append(k)
    # The last sign belongs to the formula if it defines a name that is used there.
    if signs and rest:
        name = first[: signs[-1]].rpartition("=")[2].strip()
        if _mentions(";".join(rest), name):
            signs.pop()
    if not signs:
        text = text.upper() if text.upper() in rules.names() else text
        return text, text
    cut = text.index(first) + signs[-1]
    label, body = text[:cut].strip(), text[cut + 1 :]
    _, _, settings = call(label) or ("", [], {})
    reads = unicodedata.normalize("NFKC", formula.as_python(body))  # as Python reads names
    used = [f"; {name} = {value}" for name, value in settings.items() if re.search(rf"\b{name}\b(?!\s*=[^=])", reads)]
    return label, body + "".join(used)


def _mentions(text: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def listed(text: str, is_known: Callable[[str], Any]) -> list[str]:
    """The parts of a list of names such as FR,B=DL(t=1). Commas also divide a formula, which stays whole."""
    parts = formula.statements(text)
    pairs = [labelled(part) for part in parts]
    only_names = all(is_known(body) for _, body in pairs)
    used = {each for _, body in pairs if (found := call(body)) for each in [found[0], *map(str, found[2].values())]}
    defines = any(label in used - {(call(body) or [""])[0]} for label, body in pairs if label != body)
    return parts if parts and only_names and not defines else [text]


def is_built_in(text: str) -> bool:
    """Whether `text` names a built-in rule, perhaps with parameters."""
    name, positional, settings = call(text) or ("", [], {})
    are_constants = not any(value in formula.NAMES for value in map(str, settings.values()))
    return name.upper() in rules.names() and not positional and are_constants


def rule_from(text: str) -> Rule:
    """A rule's name, perhaps with parameters; a formula; `module:function`; or a file with a function or a formula."""
    text = text.strip()
    if is_built_in(text) and (found := call(text)):
        name, _, settings = found
        return formula.built_in(name, settings)
    if ":" in text or _SCRIPT.fullmatch(text):
        return Rule(text, imported(text, "rule"))
    if (
        re.search(r"\.[a-zA-Z]\w*$", text)
        and not re.search(r"\d\.[eE]\d+$", text)
        and (os.path.isfile(text) or text.endswith(".txt"))
    ):
        text = "; ".join(formula.statements(re.sub("#.*", "", read_text(Path(text)))))
    if text.rstrip("+").isalnum() and text not in formula.NAMES and not text.isdigit():
        return rules.get(text)  # to say which names come closest
    return Rule(text, formula.Formula(text))


def search_from(text: str) -> LineSearch | str:
    """A search's name or class, perhaps with settings."""
    found = call(text)
    if found is None:
        raise ValueError(f"Cannot read the search {text!r}; write it as in strong_wolfe(c2=0.01, first_step=slope)")
    name, positional, settings = found
    name = {type(search).__name__: key for key, search in SEARCHES.items()}.get(name, name)
    kind: Any = type(checks.lookup(SEARCHES, name, "line search"))
    return kind(*positional, **settings) if "(" in text else name


def imported(reference: str, kind: str) -> Any:
    """What `module:name` or `file.py:name` names. A file needs no name if it holds one rule, or one set of problems."""
    script = _SCRIPT.fullmatch(reference)
    place, name = script.groups() if script else reference.partition(":")[::2]
    is_file = bool(script) and (os.path.isfile(place) or not place.removesuffix(".py").replace(".", "").isidentifier())
    folder = os.path.dirname(os.path.abspath(place)) if is_file else os.getcwd()
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        contents = runpy.run_path(place) if is_file else vars(importlib.import_module(place.removesuffix(".py")))
    except Exception as error:
        raise ValueError(
            f"Cannot load {reference!r} as module:name or a file. {type(error).__name__}: {error}"
        ) from error
    usual = ("problems", "PROBLEMS") if kind == "problems" else ("rule", "beta", "direction")
    fitting = [
        key for key, value in contents.items() if not key.startswith("_") and _is_a(kind, value, contents["__name__"])
    ]
    candidates = [name] if name else [key for key in fitting if key in usual] or fitting
    if len(candidates) != 1 or candidates[0] not in contents:
        raise ValueError(f"Name the {kind} in {place}, as in {place}:name. It has {', '.join(fitting) or 'none'}.")
    return contents[candidates[0]]


def _is_a(kind: str, value: Any, module: str) -> bool:
    if kind == "problems":
        return isinstance(value, Mapping | list) and bool(value)
    return isinstance(value, Rule) or (inspect.isfunction(value) and value.__module__ == module)
