"""Options that follow the structure of the start."""

from collections.abc import Mapping

import jax

from jaxcg._base.types import Tree


def parts(given: Tree, node: Tree) -> list:
    """The part of `given` for each child of `node`, with None where a dict leaves a key out."""
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if not (isinstance(given, Mapping) and isinstance(node, Mapping)):
        return structure.flatten_up_to(given)  # type: ignore[attr-defined]
    for key in given:
        if key not in node:
            raise ValueError(f"it has no key {key!r}, but only {', '.join(map(repr, node))}")
    if all(isinstance(path[0], jax.tree_util.DictKey) for path, _ in children):
        return [given.get(path[0].key) for path, _ in children]
    return structure.flatten_up_to(given)  # type: ignore[attr-defined]
