"""The 82 test functions of the five papers, and each paper's table of problems.

>>> import jaxcg
>>> jaxcg.problems.get("ext_rosenbrock").start(4).tolist()
[-1.2, 1.0, -1.2, 1.0]
>>> len(jaxcg.problems.suite("mmsss2"))
98
"""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from jaxcg._base.checks import lookup
from jaxcg.problems import blockwise, chained, separable  # noqa: F401  (importing them fills the catalogue)
from jaxcg.problems.catalogue import FUNCTIONS, Function

__all__ = ["SUITES", "Function", "Instance", "get", "names", "suite"]

SUITES = ("mmsss2", "amiprp", "ao", "ndcg", "hsnhmr")


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem to solve: a function `fun` with a start `x0`, under a `name` that is unique in its suite."""

    name: str
    fun: Callable[[Any], Any]
    x0: Any


def names() -> list[str]:
    """The names of all the test functions."""
    return sorted(FUNCTIONS)


def get(name: str) -> Function:
    """The test function of that name, in any letter case."""
    return lookup(FUNCTIONS, name, "problem")


def suite(name: str) -> list[Instance]:
    """A paper's problems in the order of its table, each named `function-nSIZE-position`."""
    table = lookup({key: resources.files(__name__) / "tables" / f"{key}.csv" for key in SUITES}, name, "suite")
    instances: list[Instance] = []
    for row in csv.DictReader(table.read_text().splitlines()):
        function = FUNCTIONS[row["function"]]
        for n in map(int, row["sizes"].split()):
            for start in row["starts"].split(";"):
                x0 = function.start(n) if start == "standard" else np.resize(np.array(start.split(), float), n)
                instances.append(Instance(f"{function.name}-n{n}-{len(instances) + 1}", function.fun, x0))
    return instances
