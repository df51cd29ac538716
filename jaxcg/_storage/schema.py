"""What a stored state holds, under which names. The classes may change; these names may not."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base.types import Tree
from jaxcg._core.bfgs import Basis
from jaxcg._core.direction import Descent
from jaxcg._core.gauss_newton import Model
from jaxcg._core.growing_memory import Memories
from jaxcg._core.limited_memory import DefaultPairs, Pairs
from jaxcg._core.metric import Scales
from jaxcg._core.state import State

FORMAT = 4

Layout = dict[str, str]  # from a stored name to the attributes that lead to its value, which may be a pytree or None


def _same(prefix: str, names: str) -> Layout:
    return {f"{prefix}{name}": f"{prefix}{name}" for name in names.split()}


_DESCENT = _same("", "direction slope dd beta unit age drift newton")
_PAIRS = "s y inverse stored diagonal"
_BASIS = "rows fitted images.rg images.mg"
_KEPT: dict[type, Layout] = {
    Pairs: _same("kept.", _PAIRS),
    DefaultPairs: {f"memory.{name}": f"kept.{name}" for name in _PAIRS.split()},
    Basis: _same("kept.", _BASIS),
    Memories: {f"memory.{name}": f"kept.pairs.{name}" for name in _PAIRS.split()}
    | {f"matrix.{name}": f"kept.basis.{name}" for name in _BASIS.split()}
    | {"matrix.steps": "kept.steps"},
    Model: _same("kept.", "basis.rows basis.fitted norms free damping slope curvature stiffness")
    | _same("kept.", "floor wait acceleration decrease evaluations start longest"),
    Scales: _same("kept.", "scale"),
}
_STATE = (
    _same("point.", "x fun jac aux slope ambient")
    | {"point.steepness": "point.one_norm", "point.leverage": "point.sensitivity"}
    | _same(
        "search.", "phase step first_guess guess best_step best_phi steepest unbounded trials slopes allowance longest"
    )
    | _same("search.origin.", "step phi slope")
    | _same("search.low.", "step phi slope")
    | _same("search.high.", "step phi slope")
    | _same("search.accuracy.", "noise slack")
    | {"search.accuracy.grain": "search.accuracy.x_rounding"}
    | _same("record.", "tolerance sufficient lowest_fun lowest_norm steepest idle failures small_decreases small_steps")
    | {f"record.{name}": f"record.errors.{name}" for name in ("first_size", "mean_size", "rough")}
    | {"record.doubt": "record.errors.hidden"}
    | _same("progress.", "start fun norm idle verdict decrease floor error ill_conditioned")
    | _same("progress.undetermined.", "directions unknowns")
    | {"constants": "constants.values"}
    | _same("history.", "fun grad_norm step beta nfev njev")
    | _same("", "grad_norm nit nfev njev status")
)


def _layout(node: State | Descent) -> Layout:
    if isinstance(node, State):
        return _STATE | {f"heading.{name}": f"descent.{path}" for name, path in _layout(node.descent).items()}
    return _DESCENT | _KEPT.get(type(node.kept), {"kept": "kept"})


def names(tree: Tree) -> list[str]:
    """The stored name of each leaf. Outside our own classes it is the leaf's path."""

    def label(tree: Tree, prefix: str, is_leaf: Callable | None = None) -> Tree:
        def named(path: tuple, node: Any) -> Tree:
            name = prefix + jax.tree_util.keystr(path)
            return _labelled(node, name, label) if isinstance(node, State | Descent) else name

        return jax.tree.map_with_path(named, tree, is_leaf=is_leaf)

    return jax.tree.leaves(label(tree, "", lambda node: isinstance(node, State | Descent)))


def _labelled(node: Any, prefix: str, label: Callable) -> Tree:
    """`node` with a name in place of each leaf."""

    def replaced(holder: Any, path: list[str], name: str) -> Tree:
        if not path or holder is None:
            return label(holder, name)
        change = {path[0]: replaced(getattr(holder, path[0]), path[1:], name)}
        return holder._replace(**change) if hasattr(holder, "_replace") else dataclasses.replace(holder, **change)

    return functools.reduce(
        lambda node, entry: replaced(node, entry[1].split("."), f"{prefix}.{entry[0]}"), _layout(node).items(), node
    )
