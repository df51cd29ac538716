"""A case is a call with no options but those that pose the problem, and a judge of its answer that owes us nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcg

PROMISED = {True: 1e-6, False: 3e-4}  # the share of f that success leaves at most, in float64 and float32
USUAL = {True: 1e-12, False: 1e-6}  # and as a rule


class Case(NamedTuple):
    fun: Callable
    x0: Any
    args: tuple
    judge: Callable  # from x as one row in float64, to whether it is right, and whether it is at least a local minimum
    options: Any = ()

    def solve(self, x64, **options):
        with jax.enable_x64(x64):
            return jax.device_get(jaxcg.minimize(self.fun, self.x0, self.args, **dict(self.options), **options))


def row(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def on_host(both):
    return lambda x, *args: tuple(np.asarray(each, float) for each in both(x, *args))


def gradients_needed(result, x64):
    """Those that had been taken when f came within the usual share of its last value. It needs the history."""
    reached = np.argmax(result.history.fun <= result.fun + USUAL[x64] * abs(result.fun))
    return int(result.history.njev[reached])
