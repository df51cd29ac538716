"""Solvers from other packages, run to a study's test on the gradient and judged by it."""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl

from jaxcg._base import checks, vectors
from jaxcg._core.method import Options
from jaxcg._input import objective
from jaxcg._result import Status
from jaxcg.studies.running import parsing

# Each with its package, and its own default memory.
RIVALS = {"CG_DESCENT": ("pycgdescent", 11), "L-BFGS-B": ("scipy.optimize", 10)}


class Outcome(NamedTuple):
    """The fields of a `Result` that a study records."""

    status: int
    nit: int
    nfev: int
    njev: int
    fun: float
    grad_norm: float
    aux: None = None


class Rival(NamedTuple):
    name: str
    memory: int

    def __repr__(self) -> str:
        return f"{self.name}(memory={self.memory})"

    @classmethod
    def named(cls, given: Any) -> "Rival | None":
        name, listed, settings = (isinstance(given, str) and parsing.call(given)) or ("", [], {})
        name = {"LBFGSB": "L-BFGS-B", "CGDESCENT": "CG_DESCENT"}.get(name.upper().replace("-", "").replace("_", ""), "")
        if not name:
            return None
        package, memory = RIVALS[name]
        if listed or settings.keys() - {"memory"}:
            raise ValueError(f"{name} has one parameter, as in {name}(memory={memory})")
        if importlib.util.find_spec(package) is None:
            raise ValueError(f"{name} needs its package: pip install {package}")
        memory = checks.count("memory", settings.get("memory", memory), int(name == "L-BFGS-B"))
        if name == "CG_DESCENT" and memory in (1, 2):
            raise ValueError("CG_DESCENT needs a memory of 0, or of at least 3")
        return cls(name, memory)

    def program(self, fun: Callable, example: Any, options: Options) -> Callable[[Any], Outcome]:
        """A solver for starts like `example`, with the function compiled."""

        def on_row(row: jax.Array) -> jax.Array:
            return objective.outputs(fun, False, False, vectors.unflat(row, example), ())[0]

        importlib.import_module(RIVALS[self.name][0])
        row, pools = vectors.flat(example), threadpoolctl.ThreadpoolController()
        value, both = (jax.jit(each).lower(row).compile() for each in (on_row, jax.value_and_grad(on_row)))
        solve = _cg_descent if self.name == "CG_DESCENT" else _lbfgsb

        def run(x0: Any) -> Outcome:
            counted, x = _Counted(value, both), np.array(vectors.flat(x0))
            order = np.inf if options.max_norm else 2
            gtol = max(options.gtol or 0, options.rtol * np.linalg.norm(both(x)[1], order) if options.rtol else 0)
            with pools.limit(limits=1, user_api="blas"):  # its threads would fight XLA's, and look slow
                x, nit = solve(counted, x, self.memory, gtol, order, options.maxiter)
            final, grad = both(x)
            norm = float(np.linalg.norm(grad, order))
            if nit > options.maxiter or counted.nfev > options.max_evals:
                status = Status.MAX_ITERATIONS if nit > options.maxiter else Status.MAX_EVALUATIONS
            elif norm <= gtol and np.isfinite(final):
                status = Status.CONVERGED
            else:
                status = Status.MAX_ITERATIONS if nit == options.maxiter else Status.LINE_SEARCH_FAILED
            return Outcome(status, nit, counted.nfev, counted.njev, float(final), norm)

        return run


class _Counted:
    def __init__(self, value: Callable, both: Callable) -> None:
        self._value, self._both = value, both
        self.nfev = self.njev = 0
        self.last_gradient = np.zeros(0)

    def value(self, x: np.ndarray) -> float:
        self.nfev += 1
        return float(self._value(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.njev += 1
        return np.asarray(self._both(x)[1])

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.nfev, self.njev = self.nfev + 1, self.njev + 1
        value, grad = self._both(x)
        self.last_gradient = np.array(grad)
        return float(value), self.last_gradient


# Both know only the max-norm, so a callback makes the test of the 2-norm.


def _lbfgsb(counted: _Counted, x0: np.ndarray, memory: int, gtol: float, order: float, maxiter: int) -> tuple:
    import scipy.optimize

    def check(intermediate_result: Any) -> None:
        if np.linalg.norm(counted.last_gradient, order) <= gtol:
            raise StopIteration

    settings = {"maxcor": memory, "maxiter": maxiter, "gtol": gtol / len(x0) ** (1 / order), "ftol": 0, "maxfun": 2**30}
    found = scipy.optimize.minimize(counted.both, x0, jac=True, method="L-BFGS-B", options=settings, callback=check)
    return found.x, found.nit


def _cg_descent(counted: _Counted, x0: np.ndarray, memory: int, gtol: float, order: float, maxiter: int) -> tuple:
    import pycgdescent

    def gradient(out: np.ndarray, x: np.ndarray) -> None:
        out[:] = counted.gradient(x)

    def both(out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = counted.both(x)
        return value

    found = pycgdescent.minimize(
        counted.value,
        x0,
        jac=gradient,
        funjac=both,
        tol=gtol / len(x0) ** (1 / order),
        options=pycgdescent.OptimizeOptions(memory=memory, maxit=maxiter, PrintLevel=0, StopRule=True, StopFac=0.0),
        callback=lambda info: int(np.linalg.norm(info.g, order) > gtol),
    )
    return found.x, min(found.nit, maxiter) if found.status == 2 else found.nit
