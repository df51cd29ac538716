"""Bring a stored state into today's format.

Format 3 kept no matrix beside the pairs of L-BFGS, no trust region for a fit, no evidence of bad conditioning, and
nothing of what the last check left undetermined. It counted the Python numbers, bare arrays and tied variables of a
module among the unknowns.

Format 2 had a `watch` in place of `progress`, and no `constants`. Its default method kept a matrix only up to 32
unknowns, so the pairs of L-BFGS may have to become one.

Format 1 had no `watch`, no `longest` step and no `sufficient` norm, counted no small steps, and filled its placeholders
with NaN. It held the pairs of L-BFGS unscaled, with `rho` = 1 / s·y. Its default method kept nothing, so a state of
that method resumes with an empty memory.
"""

import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

Arrays = dict[str, np.ndarray]

_INVERSES = ".heading.kept.inverse", ".heading.memory.inverse"
_UNLEARNT = ".heading.matrix.", ".heading.kept.images.", ".heading.kept.start"  # zeros say that nothing is known
# These follow from the options. A state that lacks them takes them from its model, and they are dropped if not wanted.
_OPTIONAL = ".progress.", ".search.longest", ".heading.kept.longest", ".heading.kept.scale", *_UNLEARNT


def migrated(stored: Arrays, version: int, model: dict[str, Any], stand_ins: Collection[str]) -> Arrays:
    """`stored` in today's format, with the optional parts that `model` has. `stand_ins` name its static leaves."""
    if version < 2:
        stored = _from_first(stored, model)
    if version < 3:
        stored = _from_second(stored)
    if version < 4:
        stored = _without_former_unknowns(stored, model, stand_ins)
    for owner in [name.removesuffix(".record.tolerance") for name in stored if name.endswith(".record.tolerance")]:
        stored = _with_default_metric(stored, owner, model)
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
    owner, _, field = name.rpartition(".progress.")
    if field in ("fun", "norm", "decrease"):
        return np.full(leaf.shape, np.finfo(leaf.dtype).max)
    if field in ("idle", "verdict", "floor", "error", "ill_conditioned") or field.startswith("undetermined"):
        return np.zeros(leaf.shape, leaf.dtype)
    if any(part in name for part in _UNLEARNT):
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
        # Without gtol a small gradient was enough, and now only prompts the convergence check.
        tolerance, wanted = stored[f"{owner}.record.tolerance"], np.asarray(model.get(f"{owner}.record.sufficient", 0))
        stored[f"{owner}.record.sufficient"] = np.where(wanted < 0, -1, tolerance).astype(tolerance.dtype)
        for name, array in stored.items():
            if name.startswith((f"{owner}.history.", f"{owner}.search.high.")):
                stored[name] = np.where(np.isnan(array), np.inf if name.endswith(".phi") else 0, array)

        kept = f"{owner}.heading.kept"
        if f"{kept}.rho" in stored:
            stored = _with_unit_pairs(stored, kept)
        elif model.keys() & {f"{owner}.heading.memory.inverse", f"{kept}.rows"}:
            stored = _with_empty_memory(stored, owner, model)
    return stored


def _from_second(stored: Arrays) -> Arrays:
    stored = {name.replace(".watch.start", ".progress.start"): array for name, array in stored.items()}
    return {name: array for name, array in stored.items() if ".watch." not in name}


def _without_former_unknowns(stored: Arrays, model: dict[str, Any], stand_ins: Collection[str]) -> Arrays:
    """What a module holds beside its parameters was among the unknowns. Its arrays are now constants."""
    constants = {name.replace(".constants", ".point.x", 1): name for name in model if ".constants" in name}
    former = {name: stored[name] for name in stored if name in constants or name.removesuffix(".value") in stand_ins}
    for name in former:
        owner, _, path = name.partition(".point.x")
        stored = {each: array for each, array in stored.items() if each in model or not each.endswith(path)}
        stored = _with_empty_memory(stored, owner, model)
    return stored | {new: former[old].astype(model[new].dtype) for old, new in constants.items() if old in former}


def _with_default_metric(stored: Arrays, owner: str, model: dict[str, Any]) -> Arrays:
    """Whether the default method keeps a matrix is our choice, and may have changed since."""
    kept, memory = f"{owner}.heading.kept", f"{owner}.heading.memory"
    if f"{kept}.rows" in stored and f"{memory}.inverse" in model:
        return _with_empty_memory(stored, owner, model)
    if f"{memory}.inverse" not in stored or f"{kept}.rows" not in model:
        return stored
    count, length = stored[f"{memory}.stored"], stored[f"{memory}.inverse"].shape[-1]

    def flat(field: str, *rows: int) -> np.ndarray:
        parts = []
        for name in _rings(stored, f"{owner}.point", "x"):
            array = _readable(stored[name.replace(".point.x", f".heading.memory.{field}")]).reshape(
                *count.shape, *rows, -1
            )
            parts += [array.real, array.imag if rows else array] if np.iscomplexobj(stored[name]) else [array]
        return np.concatenate(parts, axis=-1, dtype=float)

    s, y, diagonal = flat("s", length), flat("y", length), flat("diagonal")
    identity = np.eye(diagonal.shape[-1])
    inverse = diagonal[..., None] * identity
    for age in reversed(range(length)):  # the BFGS formula, for pairs with s·y = 1
        place = ((count - 1 - age) % length)[..., None, None]
        s_k, y_k = (np.take_along_axis(ring, place, axis=-2) * (age < count)[..., None, None] for ring in (s, y))
        turn = identity - s_k.swapaxes(-1, -2) @ y_k
        inverse = turn @ inverse @ turn.swapaxes(-1, -2) + s_k.swapaxes(-1, -2) @ s_k
    scale = np.sqrt(np.diagonal(inverse, axis1=-2, axis2=-1))[..., None, :]
    values, axes = np.linalg.eigh(inverse / scale / scale.swapaxes(-1, -2))
    rows = (np.sqrt(abs(values))[..., None] * axes.swapaxes(-1, -2) * scale).astype(model[f"{kept}.rows"].dtype)
    stored = {name: array for name, array in stored.items() if not name.startswith(memory)}
    return stored | {f"{kept}.rows": rows, f"{kept}.fitted": np.asarray(count > 0)}


def _with_empty_memory(stored: Arrays, owner: str, model: dict[str, Any]) -> Arrays:
    places = f"{owner}.heading.kept", f"{owner}.heading.memory"
    learnt = {name: np.asarray(leaf) for name, leaf in model.items() if name.startswith(places)}
    voided = learnt.keys() & {f"{place}.{field}" for place in places for field in ("stored", "inverse", "fitted")}
    stored = {name: array for name, array in stored.items() if not name.startswith(places)}
    return stored | learnt | {name: np.zeros_like(learnt[name]) for name in voided}


def _readable(array: np.ndarray) -> np.ndarray:
    return array.view(jax.numpy.bfloat16) if array.dtype.kind == "V" else array


def _with_unit_pairs(stored: Arrays, kept: str) -> Arrays:
    rho, count = stored.pop(f"{kept}.rho").astype(float), stored[f"{kept}.stored"][..., None]
    length = rho.shape[-1]
    ages = (count - 1 - np.arange(length)) % length
    live = ages < count
    roots, products = np.sqrt(np.where(live, rho, 0)), np.zeros((*rho.shape, length))
    for names in zip(_rings(stored, kept, "s"), _rings(stored, kept, "y"), strict=True):
        rings = []
        for name in names:
            ring = _readable(stored[name])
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
