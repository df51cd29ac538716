"""The 82 test functions of the five papers, and each paper's table of problems.

>>> import jaxcg
>>> jaxcg.problems.get("ext_rosenbrock").start(4).tolist()
[-1.2, 1.0, -1.2, 1.0]
>>> len(jaxcg.problems.suite("mmsss2"))
98
"""

import csv
import functools
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jax
import numpy as np

from jaxcg._base import internals
from jaxcg._base.checks import lookup
from jaxcg.problems import blockwise, chained, riemannian, separable  # noqa: F401  (importing them fills the catalogue)
from jaxcg.problems.catalogue import FUNCTIONS, Function

__all__ = ["SUITES", "Function", "Instance", "get", "names", "suite"]

SUITES = ("mmsss2", "amiprp", "ao", "ndcg", "hsnhmr")


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem to solve: a function `fun` with a start `x0`, under a `name` that is unique in its suite.

    It may have `bounds` or a `manifold`, as `minimize` takes them.
    """

    name: str
    fun: Callable[[Any], Any]
    x0: Any
    bounds: Any = None
    manifold: Any = None


def names() -> list[str]:
    """The names of all the test functions."""
    return sorted(FUNCTIONS)


def get(name: str) -> Function:
    """The test function of that name, in any letter case."""
    return lookup(FUNCTIONS, name, "problem")


def suite(name: str) -> list[Instance]:
    """A paper's problems in the order of its table, each named `function-nSIZE-position`.

    "cutest" is the unconstrained problems of CUTEst, under their own names. It needs the package sif2jax.
    "manifolds" is eight problems on the built-in manifolds, each in two sizes.
    """
    papers = {key: functools.partial(_paper, key) for key in SUITES}
    return lookup(papers | {"manifolds": _on_manifolds, "cutest": _cutest}, name, "suite")()


def _paper(name: str) -> list[Instance]:
    table = resources.files(__name__) / "tables" / f"{name}.csv"
    instances: list[Instance] = []
    for row in csv.DictReader(table.read_text().splitlines()):
        function = FUNCTIONS[row["function"]]
        for n in map(int, row["sizes"].split()):
            for start in row["starts"].split(";"):
                x0 = function.start(n) if start == "standard" else np.resize(np.array(start.split(), float), n)
                instances.append(Instance(f"{function.name}-n{n}-{len(instances) + 1}", function.fun, x0))
    return instances


def _on_manifolds() -> list[Instance]:
    instances: list[Instance] = []
    for make, *sizes in riemannian.CASES:
        fun, x0, manifold = make(np.random.RandomState(0), *sizes)  # its numbers are the same in every NumPy
        instances.append(Instance(f"{make.__name__}-n{x0.size}-{len(instances) + 1}", fun, x0, manifold=manifold))
    return instances


def _cutest() -> list[Instance]:
    before = internals.x64_outside_blocks()
    try:
        with internals.enable_x64(True):
            import sif2jax

            listed = {each.name: each for each in sif2jax.unconstrained_minimisation_problems}
            return [
                Instance(name, functools.partial(_objective, each), np.asarray(each.y0, float))
                for name, each in listed.items()
            ]
    except ImportError:
        raise ValueError("The suite cutest needs its package: pip install sif2jax") from None
    finally:
        jax.config.update("jax_enable_x64", before)  # importing sif2jax changes it


def _objective(problem: Any, x: Any) -> Any:
    return problem.objective(x, problem.args)
