"""Nonlinear conjugate gradient minimisation in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

import jaxcg._base.version  # noqa: F401  (refuses an old JAX before anything trips over it)
from jaxcg import manifolds, rules
from jaxcg._core.state import State
from jaxcg._input.constraints import Constraint
from jaxcg._intervals import profile_intervals
from jaxcg._minimize import least_squares, minimize
from jaxcg._result import History, Iterate, Result
from jaxcg._status import Status
from jaxcg._stepwise import Solver, solver
from jaxcg._storage.files import load_state, save_state
from jaxcg._sweep import Runs, sweep
from jaxcg.line_search.conditions import ApproximateWolfe, Armijo, Exact, GeneralizedWolfe, StrongWolfe, WeakWolfe
from jaxcg.rules import Direction, Products

if TYPE_CHECKING:
    from jaxcg import problems
    from jaxcg._curve_fit import curve_fit
    from jaxcg._optax import cg, scale_by_cg
    from jaxcg._scipy.method import scipy_method
    from jaxcg.studies.compare import compare
    from jaxcg.studies.reports.plots import plot_history
    from jaxcg.studies.study import Comparison

__version__ = "0.3.0"

__all__ = [
    "ApproximateWolfe", "Armijo", "Comparison", "Constraint", "Direction", "Exact", "GeneralizedWolfe", "History",
    "Iterate", "Products", "Result", "Runs", "Solver", "State", "Status", "StrongWolfe", "WeakWolfe", "cg",
    "compare", "curve_fit", "least_squares", "load_state", "manifolds", "minimize", "plot_history", "problems",
    "profile_intervals", "rules", "save_state", "scale_by_cg", "scipy_method", "solver", "sweep",
]  # fmt: skip

# These load optax, SciPy, matplotlib or the test functions, so they wait until they are asked for.
_LAZY = {
    "cg": "_optax",
    "scale_by_cg": "_optax",
    "curve_fit": "_curve_fit",
    "scipy_method": "_scipy.method",
    "compare": "studies.compare",
    "Comparison": "studies.study",
    "plot_history": "studies.reports.plots",
}


def __getattr__(name: str) -> Any:
    if name == "problems":
        return importlib.import_module("jaxcg.problems")
    if name in _LAZY:
        return getattr(importlib.import_module(f"jaxcg.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
