"""Custom derivatives, which JAX traces only when it needs them, so that the key of a function's code leaves them out.

That is safe until someone differentiates a cached program. Then the key must cover each rule that will run.
"""

import dataclasses

import jax

from jaxcg._base import checks
from jaxcg._base.types import Tree
from jaxcg._input.tracing import Traced


def covered(tree: Tree) -> Tree:
    """`tree`, with keys that hold under the transformations now in force."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Traced))
    if not any(map(_has_rules, leaves)):
        return tree
    order = _order([leaf for leaf in jax.tree.leaves(tree) if checks.is_traced(leaf)])
    return jax.tree.unflatten(structure, [_covered(leaf, order) if _has_rules(leaf) else leaf for leaf in leaves])


def _has_rules(leaf: Tree) -> bool:
    return isinstance(leaf, Traced) and leaf.code.has_rules


def _covered(function: Traced, order: int | None) -> Traced:
    if order is None:  # it then shares nothing, which costs a trace; the compilation is the caller's anyway
        return dataclasses.replace(function, code=dataclasses.replace(function.code, key=object()))
    return function.covering(order)


def _order(tracers: list) -> int | None:
    """How many times over they are being differentiated; None under `jit` and its kin, where that is not yet known."""
    if checks.is_traced(jax.lax.neg(1)):
        return None
    rules_run = []

    @jax.custom_jvp
    def identity(values: list) -> list:
        return values

    @identity.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        rules_run.append(True)
        return identity(*primals), tangents[0]

    identity(tracers)
    return len(rules_run)
