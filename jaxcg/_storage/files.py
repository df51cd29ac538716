"""Solver states on disk: an .npz file with one array for each leaf, under its name in `schema`."""

import contextlib
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg._base.checks import is_key
from jaxcg._input import debugging
from jaxcg._input.modules import Static, Tied
from jaxcg._storage import migrations, schema

T = TypeVar("T")
_VERSION_KEY = "jaxcg_state_format"


def save_state(path: str | os.PathLike, state: Any) -> None:
    """Store a `State`, or the state of `cg` or `scale_by_cg`. An earlier file survives if the writing is cut short."""
    arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in jax.device_get(_named_leaves(state)).items()}
    with replacing(Path(path)) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays, **{_VERSION_KEY: schema.FORMAT})  # type: ignore[arg-type]


def load_state(path: str | os.PathLike, like: T) -> T:
    """Read what `save_state` wrote. `like` is any state of the same problem and options, such as `init(x0)`."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            stored: dict[str, Any] = dict(archive)
        version = stored.pop(_VERSION_KEY)
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is not a state written by jaxcg.save_state") from None
    if version > schema.FORMAT:
        raise ValueError(f"{path} has state format {version}, which needs a newer jaxcg")
    wanted, stand_ins = _named_leaves(like), _stand_ins(like)
    like = _with_static_numbers(like, {name: stored[name] for name in stand_ins & stored.keys()})
    stored = migrations.migrated(stored, version, wanted, stand_ins)
    if odd := stored.keys() ^ wanted.keys():
        raise ValueError(f"{path} was saved with other unknowns or options: only one of the states has {min(odd)}")
    shapes = migrations.laid_out(stored, wanted)
    for name, leaf in wanted.items():
        array = stored[name].view(leaf.dtype) if stored[name].dtype.kind == "V" else stored[name]  # bfloat16
        if (array.shape, array.dtype) != (shapes[name], leaf.dtype):
            raise ValueError(
                f"{path} has {name} as {array.dtype}{list(array.shape)}, not {leaf.dtype}{list(leaf.shape)}"
            )
        with debugging.off():
            stored[name] = jax.device_put(array, leaf.sharding if getattr(leaf, "committed", False) else None)
    loaded = jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in wanted])
    return jax.tree.map(
        lambda old, new: jax.random.wrap_key_data(new, impl=jax.random.key_impl(old)) if is_key(old) else new,
        like,
        loaded,
    )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft file that takes the place of `path` once it is whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _is_stand_in(node: Any) -> bool:
    return isinstance(node, Static | Tied)


def _stand_ins(tree: Any) -> set[str]:
    nodes = jax.tree.leaves_with_path(tree, is_leaf=_is_stand_in)
    return {jax.tree_util.keystr(path) for path, node in nodes if _is_stand_in(node)}


def _with_static_numbers(tree: T, numbers: dict[str, np.ndarray]) -> T:
    """`tree` with the values that an earlier release had found for the Python numbers of a module."""
    paths = {name.partition(".point.x")[2]: array.item() for name, array in numbers.items() if array.ndim == 0}

    def restored(path: tuple, node: Any) -> Any:
        matches = [each for each in paths if jax.tree_util.keystr(path).endswith(each)]
        return Static(paths[max(matches, key=len)]) if matches and isinstance(node, Static) else node

    return jax.tree.map_with_path(restored, tree, is_leaf=_is_stand_in)


def _named_leaves(tree: Any) -> dict[str, Any]:
    leaves = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in jax.tree.leaves(tree)]
    return dict(zip(schema.names(tree), leaves, strict=True))
