"""What a stored state holds, under which names. The classes may change; these names may not.

Format 1 had no `watch`, no `longest` step and no `sufficient` norm, counted no small steps, and filled its placeholders
with NaN. It held the pairs of L-BFGS unscaled, with `rho` = 1 / s·y. Its default method kept nothing, so a state of
that method resumes with an empty memory.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._base.types import Tree
from jaxcg._core.direction import Heading
from jaxcg._core.limited_memory import DefaultPairs, Pairs
from jaxcg._core.metric import Scales
from jaxcg._core.quasi_newton import Basis
from jaxcg._core.state import State

FORMAT = 2

Arrays = dict[str, np.ndarray]
Layout = dict[str, str]  # from a stored name to the attributes that lead to its value, which may be a pytree or None


def _same(prefix: str, names: str) -> Layout:
    return {f"{prefix}{name}": f"{prefix}{name}" for name in names.split()}


_HEADING = _same("", "direction slope dd beta unit age drift newton")
_PAIRS = "s y inverse stored diagonal"
_INVERSES = ".heading.kept.inverse", ".heading.memory.inverse"
_KEPT: dict[type, Layout] = {
    Pairs: _same("kept.", _PAIRS),
    DefaultPairs: {f"memory.{name}": f"kept.{name}" for name in _PAIRS.split()},
    Basis: _same("kept.", "rows fitted"),
    Scales: _same("kept.", "scale"),
}
_STATE = (
    _same("point.", "x fun jac aux slope steepness leverage ambient")
    | _same(
        "search.", "phase step first_guess guess best_step best_phi steepest unbounded trials slopes allowance longest"
    )
    | _same("search.origin.", "step phi slope")
    | _same("search.low.", "step phi slope")
    | _same("search.high.", "step phi slope")
    | _same("search.accuracy.", "grain noise slack")
    | _same("record.", "tolerance sufficient lowest_fun lowest_norm steepest idle failures small_decreases small_steps")
    | {f"record.{name}": f"record.evidence.{name}" for name in ("first_size", "mean_size", "doubt", "rough")}
    | _same("watch.", "start fun norm quiet routine due arrived trouble floor surveyed_fun surveyed_gain")
    | _same("history.", "fun grad_norm step beta nfev njev")
    | _same("", "grad_norm nit nfev njev status")
)
# These follow from the options. A state that lacks them takes them from its model, and they are dropped if not wanted.
_OPTIONAL = ".watch.", ".search.longest", ".heading.kept.scale"


def _layout(node: State | Heading) -> Layout:
    if isinstance(node, State):
        return _STATE | {f"heading.{name}": f"heading.{path}" for name, path in _layout(node.heading).items()}
    return _HEADING | _KEPT.get(type(node.kept), {"kept": "kept"})


def names(tree: Tree) -> list[str]:
    """The stored name of each leaf. Outside our own classes it is the leaf's path."""

    def label(tree: Tree, prefix: str, is_leaf: Callable | None = None) -> Tree:
        def named(path: tuple, node: Any) -> Tree:
            name = prefix + jax.tree_util.keystr(path)
            return _labelled(node, name, label) if isinstance(node, State | Heading) else name

        return jax.tree.map_with_path(named, tree, is_leaf=is_leaf)

    return jax.tree.leaves(label(tree, "", lambda node: isinstance(node, State | Heading)))


def _labelled(node: Any, prefix: str, label: Callable) -> Tree:
    """`node` with a name in place of each leaf."""

    def replaced(holder: Any, path: list[str], name: str) -> Tree:
        if not path or holder is None:
            return label(holder, name)
        return holder._replace(**{path[0]: replaced(getattr(holder, path[0]), path[1:], name)})

    return functools.reduce(
        lambda node, entry: replaced(node, entry[1].split("."), f"{prefix}.{entry[0]}"), _layout(node).items(), node
    )


def migrated(stored: Arrays, version: int, model: dict[str, Any]) -> Arrays:
    """`stored` in today's format, with the optional parts that `model` has."""
    if version < 2:
        stored = _from_first(stored, model)
    stored = {name: array for name, array in stored.items() if name in model or not _is_optional(name)}
    for name in stored.keys() & model.keys():  # a solve that began without gtol has no tolerance of its own to keep
        if name.endswith(".record.sufficient") and stored[name].shape == model[name].shape:
            stored[name] = np.where(stored[name] < 0, np.asarray(model[name], stored[name].dtype), stored[name])
    return {
        name: _fresh(name, leaf, stored) for name, leaf in model.items() if _is_optional(name) and name not in stored
    } | stored


def _is_optional(name: str) -> bool:
    return any(part in name for part in _OPTIONAL)


def _fresh(name: str, leaf: Any, stored: Arrays) -> np.ndarray:
    """An optional entry for a solve that has not used it yet."""
    owner, _, field = name.rpartition(".watch.")
    if field in ("fun", "norm", "surveyed_fun", "surveyed_gain"):
        return np.full(leaf.shape, np.finfo(leaf.dtype).max)
    if field in ("quiet", "due", "arrived", "floor"):
        return np.zeros(leaf.shape, leaf.dtype)
    if field.startswith("start"):
        return stored.get(f"{owner}.point.x{field.removeprefix('start')}", np.asarray(leaf))
    return np.asarray(leaf)


def _from_first(stored: Arrays, model: dict[str, Any]) -> Arrays:
    stored = dict(stored)
    for name in model:  # `scale_by_cg` kept no heading where a mask had left it nothing to update
        owner, found, _ = name.partition(".heading.")
        if found and not any(each.startswith((f"{owner}.last_grad", f"{owner}.point")) for each in model):
            stored.setdefault(name, np.asarray(model[name]))
    for owner in [name.removesuffix(".record.tolerance") for name in stored if name.endswith(".record.tolerance")]:
        count = np.zeros_like(stored[f"{owner}.nit"])
        stored |= {f"{owner}.record.small_decreases": count, f"{owner}.record.small_steps": count}
        # Without gtol a small gradient was enough, and now only prompts a survey.
        tolerance, wanted = stored[f"{owner}.record.tolerance"], np.asarray(model.get(f"{owner}.record.sufficient", 0))
        stored[f"{owner}.record.sufficient"] = np.where(wanted < 0, -1, tolerance).astype(tolerance.dtype)
        for name, array in stored.items():
            if name.startswith((f"{owner}.history.", f"{owner}.search.high.")):
                stored[name] = np.where(np.isnan(array), np.inf if name.endswith(".phi") else 0, array)

        kept = f"{owner}.heading.kept"
        memory = f"{owner}.heading.memory"
        if f"{kept}.rho" in stored:
            stored = _with_unit_pairs(stored, kept)
        elif model.keys() & {f"{memory}.inverse", f"{kept}.rows"}:
            learnt = {name: np.asarray(leaf) for name, leaf in model.items() if name.startswith((kept, memory))}
            voided = learnt.keys() & {f"{memory}.stored", f"{memory}.inverse", f"{kept}.fitted"}
            stored = {name: array for name, array in stored.items() if not name.startswith(kept)} | learnt
            stored |= {name: np.zeros_like(learnt[name]) for name in voided}
    return stored


def _with_unit_pairs(stored: Arrays, kept: str) -> Arrays:
    rho, count = stored.pop(f"{kept}.rho").astype(float), stored[f"{kept}.stored"][..., None]
    length = rho.shape[-1]
    ages = (count - 1 - np.arange(length)) % length
    live = ages < count
    roots, products = np.sqrt(np.where(live, rho, 0)), np.zeros((*rho.shape, length))
    for names in zip(_rings(stored, kept, "s"), _rings(stored, kept, "y"), strict=True):
        rings = []
        for name in names:
            ring = stored[name].view(jax.numpy.bfloat16) if stored[name].dtype.kind == "V" else stored[name]
            rings.append(ring.reshape(*rho.shape, -1) * roots[..., None])
            stored[name] = rings[-1].reshape(ring.shape).astype(ring.dtype)
        products += (rings[0].conj() @ rings[1].swapaxes(-1, -2)).real
    triangle = np.where(ages[..., :, None] > ages[..., None, :], products, 0) + np.eye(length)
    inverse = np.linalg.inv(triangle) * live[..., None]
    return stored | {f"{kept}.inverse": inverse.astype(stored[kept.removesuffix("kept") + "slope"].dtype)}


def laid_out(stored: Arrays, model: dict[str, Any]) -> dict[str, tuple]:
    """The shape that each entry must have, with the rings of `stored` brought into it.

    It is the model's, but for the length of the default's memory, which is our choice and may have changed since.
    """
    shapes = {name: leaf.shape for name, leaf in model.items()}
    for owner in [name.removesuffix(".inverse") for name in model if name.endswith(_INVERSES)]:
        *batch, _, length = shapes[f"{owner}.inverse"]
        length = stored[f"{owner}.inverse"].shape[-1] if owner.endswith(".memory") else length
        shapes[f"{owner}.inverse"] = (*batch, length, length)
        for name in _rings(model, owner, "s") + _rings(model, owner, "y"):
            shapes[name] = (*batch, length, *shapes[name][len(batch) + 1 :])
            if stored[name].size == math.prod(shapes[name]):  # rows are flat or not, by the number of devices
                stored[name] = stored[name].reshape(shapes[name])
    return shapes


def _rings(entries: dict[str, Any], owner: str, field: str) -> list[str]:
    return [name for name in entries if name.startswith(f"{owner}.{field}") and name != f"{owner}.stored"]
