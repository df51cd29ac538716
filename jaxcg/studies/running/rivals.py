"""Solvers from other packages, run to a study's test on the gradient and judged by it."""

import importlib.util
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl

from jaxcg._base import checks
from jaxcg.studies.running import parsing


class Stop(NamedTuple):
    """The test on the gradient, and the limits of a run."""

    gtol: float = 1e-6
    norm: float = 2
    maxiter: int = 10_000
    bounds: tuple | None = None

    def projected(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return grad if self.bounds is None else np.clip(grad, x - self.bounds[1], x - self.bounds[0])

    def grad_norm(self, x: np.ndarray, grad: np.ndarray) -> float:
        return float(np.linalg.norm(self.projected(x, grad), self.norm))

    def met(self, x: np.ndarray, grad: np.ndarray) -> bool:
        return self.grad_norm(x, grad) <= self.gtol

    def max_norm_gtol(self, unknowns: int) -> float:
        """For a solver that knows only the max-norm. This implies our test, which a callback then makes sooner."""
        return self.gtol / unknowns ** (1 / self.norm)


class Found(NamedTuple):
    x: np.ndarray
    nit: int
    nfev: int
    njev: int


class Rival(NamedTuple):
    name: str
    memory: int | None = None

    def __repr__(self) -> str:
        return self.name if self.memory is None else f"{self.name}(memory={self.memory})"

    @property
    def package(self) -> str:
        return RIVALS[self.name].package

    @property
    def takes_bounds(self) -> bool:
        return self.name == "L-BFGS-B"

    @classmethod
    def named(cls, given: Any) -> "Rival | None":
        name, listed, settings = (isinstance(given, str) and parsing.call(given)) or ("", [], {})
        name = next((known for known in RIVALS if _letters(known) == _letters(name)), "")
        if not name:
            return None
        package, _, memory = RIVALS[name]
        if importlib.util.find_spec(package) is None:
            raise ValueError(f"{name} needs its package: pip install {package}")
        if memory is None:
            if listed or settings:
                raise ValueError(f"{name} has no parameters")
            return cls(name)
        if listed or settings.keys() - {"memory"}:
            raise ValueError(f"{name} has one parameter, as in {name}(memory={memory})")
        memory = checks.count("memory", settings.get("memory", memory), int(name == "L-BFGS-B"))
        if name == "CG_DESCENT" and memory in (1, 2):
            raise ValueError("CG_DESCENT needs a memory of 0, or of at least 3")
        return cls(name, memory)

    def solver(self, fun: Callable) -> Callable[[np.ndarray, Stop], Found]:
        """For a JAX function of one vector, which the first solve compiles."""
        importlib.import_module("scipy.optimize" if self.package == "scipy" else self.package)
        functions = [jax.jit(each) for each in (fun, jax.grad(fun), jax.value_and_grad(fun))]
        pools = threadpoolctl.ThreadpoolController()
        uncompiled = list(functions) if self.name == "CG_DESCENT" else []  # it may not call each until late in a solve

        def solve(x0: np.ndarray, stop: Stop) -> Found:
            while uncompiled:
                uncompiled.pop()(np.array(x0))
            counted = _Counted(*functions)
            with pools.limit(limits=1, user_api="blas"):  # its threads would fight XLA's, and look slow
                x, nit = RIVALS[self.name].solve(counted, np.array(x0), stop, self.memory)
            return Found(x, nit, counted.nfev, counted.njev)

        return solve


def _letters(name: str) -> str:
    return re.sub("[-_]", "", name).upper()


class _Counted:
    def __init__(self, value: Callable, gradient: Callable, both: Callable) -> None:
        self._value, self._gradient, self._both = value, gradient, both
        self.nfev = self.njev = 0
        self.last_gradient = np.zeros(0)

    def value(self, x: np.ndarray) -> float:
        self.nfev += 1
        return float(self._value(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.njev += 1
        return np.asarray(self._gradient(x))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.nfev, self.njev = self.nfev + 1, self.njev + 1
        value, grad = self._both(x)
        self.last_gradient = np.array(grad)
        return float(value), self.last_gradient


def _lbfgsb(counted: _Counted, x0: np.ndarray, stop: Stop, memory: int) -> tuple[np.ndarray, int]:
    import scipy.optimize

    def check(intermediate_result: Any) -> None:
        if stop.met(intermediate_result.x, counted.last_gradient):
            raise StopIteration

    found = scipy.optimize.minimize(
        counted.both,
        x0,
        jac=True,
        method="L-BFGS-B",
        bounds=stop.bounds and scipy.optimize.Bounds(*stop.bounds),
        options=dict(maxcor=memory, maxiter=stop.maxiter, gtol=stop.max_norm_gtol(len(x0)), ftol=0, maxfun=2**30),
        callback=None if stop.norm == np.inf else check,
    )
    return found.x, found.nit


def _scipy_cg(counted: _Counted, x0: np.ndarray, stop: Stop, memory: None) -> tuple[np.ndarray, int]:
    import scipy.optimize

    options = {"maxiter": stop.maxiter, "gtol": stop.gtol, "norm": stop.norm}
    found = scipy.optimize.minimize(counted.both, x0, jac=True, method="CG", options=options)
    return found.x, found.nit


def _cg_descent(counted: _Counted, x0: np.ndarray, stop: Stop, memory: int) -> tuple[np.ndarray, int]:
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
        tol=stop.max_norm_gtol(len(x0)),
        options=pycgdescent.OptimizeOptions(
            memory=memory, maxit=stop.maxiter, PrintLevel=0, StopRule=True, StopFac=0.0
        ),
        callback=None if stop.norm == np.inf else lambda info: int(not stop.met(info.x, info.g)),  # 0 stops it
    )
    return found.x, min(found.nit, stop.maxiter) if found.status == 2 else found.nit


class _Entry(NamedTuple):
    package: str
    solve: Callable
    memory: int | None  # its own default


RIVALS = {
    "CG_DESCENT": _Entry("pycgdescent", _cg_descent, 11),
    "L-BFGS-B": _Entry("scipy", _lbfgsb, 10),
    "SciPy-CG": _Entry("scipy", _scipy_cg, None),
}
