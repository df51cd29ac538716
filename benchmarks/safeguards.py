"""Take each safeguard out in turn, and see which awkward problems notice."""

import importlib
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy import exp, log

import jaxcg
from benchmarks.measure import geometric_mean, show
from jaxcg._core.method import Menu
from jaxcg._core.region import Box
from jaxcg._input.options import Choices
from jaxcg._input.problem import Problem
from jaxcg._runtime.compiled import solve
from jaxcg.line_search.conditions import SEARCHES

STARTS = 18
T = np.linspace(0, 1, 24)
NOISE = np.sin(np.arange(24.0) ** 2)


def _valley(a, b):
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


def _fit(model, truth, noise):
    return lambda *p: jnp.sum((model(*p) - np.asarray(_at(model, truth)) * (1 + noise * NOISE)) ** 2)


def _at(model, truth):
    with jax.ensure_compile_time_eval():
        return model(*truth)


def _miss(value, slope):
    """`value`, with the derivative of `slope`."""
    return lax.stop_gradient(value - slope) + slope


# A function of three unknowns, a start, and perhaps bounds.
PROBLEMS = {
    "valley": (lambda a, b, c: _valley(a, b) + c * c, [-1.2, 1, 5]),
    "offset": (lambda a, b, c: 1e6 + _valley(a, b) + (c - 1) ** 4, [-1.2, 1, 5]),
    "cancelling": (lambda a, b, c: (1e4 + (a - 1) ** 2 + 10 * (b + 2) ** 2 + (c - a) ** 4) - 1e4, [3, 1, 2]),
    "at zero": (lambda *x: sum(exp(v) - 1 - v for v in x), [1, 0.5, -1]),
    "singular": (lambda a, b, c: (a + 10 * b) ** 2 + (b - 2 * c) ** 4 + 10 * (a - c) ** 4, [3, -1, 1]),
    "units": (lambda a, b, c: _valley(a / 1e4, 1e4 * b) + (c / 1e3 - 2) ** 2, [-1e4, 1e-4, 0]),
    "huge": (lambda a, b, c: 1e18 * (_valley(a, b) + c * c), [-1.2, 1, 1]),
    "overflow": (lambda a, b, c: exp(100 * a) - 300 * a + jnp.cosh(9 * b) + c * c, [-1, 2, 1]),
    "domain": (lambda *x: sum(v - 0.01 * log(v) for v in x), [0.5, 3, 9]),
    "edge": (lambda a, b, c: jnp.sqrt(a) ** 4 + (b - 1) ** 2 + c * c + 1, [1, 3, 1]),
    "entropy": (lambda a, b, c: a * log(a) + b * log(b) + 5 * b + c, [0.9, 0.9, 1], 0, 10),
    "box": (lambda a, b, c: _valley(a, b) + _valley(b, c), [-0.4, 0.3, 0.1], -0.5, 0.6),
    "plateau": (lambda a, b, c: 1 - exp(-((a - 450) ** 2) / 50) + (b - 1) ** 2 + c * c, [485, 0, 1]),
    "saddle": (lambda a, b, c: (a * b - 1) ** 2 + c**4 - c * c, [0, 0, 0]),
    "ring": (lambda a, b, c: jnp.sum((a * b * T + c - 2 * T - 0.01 * NOISE) ** 2), [1, 3, 1]),
    "humps": (lambda a, b, c: (jnp.sin(9 * a) * jnp.sin(9 * b)) ** 2 + (a * a + b * b + c * c) / 20, [-50, 51, 1]),
    "kink": (lambda a, b, c: abs(a - b) + 0.1 * abs(a + b - 1) + c * c + 1, [2, -3, 1]),
    "wrong slope": (lambda a, b, c: a * a + _miss((b - 5) ** 2, (b - 3) ** 2) + c * c, [1, 1, 1]),
    "overstated slope": (lambda a, b, c: _miss(_valley(a, b) + c * c, 1e6 * (_valley(a, b) + c * c)), [-1.2, 1, 1]),
    "biased slope": (lambda a, b, c: _miss(_valley(a, b) + c * c, _valley(a, b + 1e-9) + c * c), [-1.2, 1, 1]),
    "one unknown": (lambda a, b, c: jnp.cosh(a + b + c), [1, 2, 3]),
    "stiff": (lambda a, b, c: 1e14 + 1e4 * (a + b) ** 2 + (a - b) ** 2 + (c - a) ** 2 / 1e3, [1, 2, 3]),
    "inexact slope": (lambda a, b, c: _miss(1 + _valley(a, b) + c * c, _valley(a, b + 1e-4) + c * c), [-1.2, 1, 1]),
    "noisy": (lambda a, b, c: jnp.sum((1e4 + a * T + b * T**2 - (1e4 + 2 * T + 0.1 * NOISE)) ** 2) + c * c, [1, 1, 1]),
    "unbounded": (lambda a, b, c: b * b + c * c - a * a, [1, 1, 1]),
    "far regressor": (_fit(lambda a, b, c: a + b * (1e3 + 4 * T) + c * T**2, [-1e3, 1, 1], 0.03), [0, 0, 0]),
    "steep fit": (_fit(lambda a, b, c: a * exp(b / (60 + 70 * T + c)), [0.01, 5e3, 300], 1e-4), [0.03, 3.5e3, 220]),
    "flat fit": (_fit(lambda a, b, c: a * (b + 7 + 6 * T) ** (-1 / c), [2e3, 40, 0.9], 1e-4), [1.4e3, 44, 0.8]),
    "peak fit": (_fit(lambda a, b, c: a * exp(-(((400 + 90 * T - c) / b) ** 2)), [1, 9, 450], 0.02), [1, 12, 490]),
}

SEARCH, FEW, MANY = ["rules"], ["default"], ["many"]
# A constant, the value at which it does nothing, and the solvers that it concerns. Those that need a
# problem of another kind or size have a test instead.
SAFEGUARDS = {
    "_core.direction.DOWNHILL": (0, SEARCH),
    "_core.restarts.SETTLED": (math.inf, SEARCH),
    "_core.restarts.SETTLING_AGE": (0, SEARCH),
    "_core.rounding.HIDDEN": (0, SEARCH),
    "_core.rounding.TINY_STEP": (0, SEARCH),
    "_core.stopping.MAX_FAILURES": (10**6, SEARCH),
    "_core.stopping.MAX_IDLE": (10**6, SEARCH),
    "line_search.search.BELOW_ROUNDING": (math.inf, SEARCH),
    "line_search.search.SHAPE": (1e-30, SEARCH),
    "line_search.search.LEAST_GROWTH": (1, SEARCH),
    "line_search.search.SLOW": (math.inf, SEARCH),
    "line_search.search.MOST_GROWTH": (math.inf, SEARCH),
    "line_search.search.FLATTER": (math.inf, SEARCH),
    "line_search.search.EDGE": (math.inf, SEARCH),
    "line_search.search.ANY_CHANGE": (math.inf, SEARCH),
    "line_search.search.BOTTOM": (1, SEARCH),
    "line_search.state.LOST": (0, SEARCH),
    "line_search.probing.MAX_CHANGE": (math.inf, SEARCH),
    "_core.bfgs.MAX_STRETCH": (math.inf, FEW),
    "_core.bfgs.CORRECTIONS": ((1, 1), FEW),
    "_core.check.tolerances.VANISHED": (0, FEW),
    "_core.check.tolerances.SHRUNK": (0, FEW),
    "_core.check.decrement.UNRESOLVED": (1e30, FEW),
    "_core.check.decrement.NEARBY": (1e30, FEW),
    "_core.check.decrement.NARROW": (math.inf, FEW),
    "_core.check.decrement.TAIL": (1, FEW),
    "_core.check.probe.RIM_FACTOR": (1e3, FEW),
    "_core.check.probe.SPENT": (0, FEW),
    "_core.check.gram_schmidt.MOST_SHARED": (math.inf, FEW),
    "_core.check.progress.PERSISTENCE": (1, FEW + MANY),
    "_core.check.linear_cg.RESOLVED": (0, MANY),
    "_core.check.linear_cg.OVERSIZED": (1e30, MANY),
    "_core.check.linear_cg.LEEWAY": (1, MANY),
    "_core.check.linear_cg.PERTURBATION": (0, MANY),
    "_core.check.linear_cg.OVERTIME": (1, MANY),
}


def _solve_all(solver, x64):
    """Every problem from every start, in one program. The rules take turns over the starts; many is 12 copies."""
    copies, rng = 12 if solver == "many" else 1, np.random.default_rng(0)
    starts = np.array([np.repeat(each[1], copies) for each in PROBLEMS.values()])[:, None]
    starts = starts * (1 + 0.05 * rng.normal(size=(1, STARTS, 3 * copies)))
    boxes = np.array([each[2:] or (-np.inf, np.inf) for each in PROBLEMS.values()], float)
    choices = [Choices(beta, search, gtol=1e-7, maxiter=2000) for beta in ("HZ+", "HS", "FR") for search in SEARCHES]
    choices = choices if solver == "rules" else [Choices(maxiter=2000)]
    menu, functions = Menu.of([each.method() for each in choices]), [jax.vmap(each[0]) for each in PROBLEMS.values()]

    def run(lane):
        k, j = lane // STARTS, lane % STARTS
        problem = Problem(lambda x: jnp.sum(lax.switch(k, functions, *x.reshape(3, -1))))
        box, method = Box(*jnp.asarray(boxes)[k]), menu.choose(j % len(choices))
        return solve(problem, jnp.asarray(starts)[k, j], box, method, choices[0].options())

    with jax.enable_x64(x64), mock.patch("jaxcg._core.setup.MAX_MATRIX", 3):  # 29 functions in one look expensive
        lanes = jnp.arange(len(PROBLEMS) * STARTS, dtype="int32")
        found = jax.jit(lambda: lax.map(run, lanes), compiler_options={"xla_backend_optimization_level": 0})()
    return jax.tree.map(lambda leaf: np.reshape(leaf, (len(PROBLEMS), STARTS, -1))[..., 0], found)


def _harm(before, after):
    """What has become worse, for each problem."""
    higher = after.fun > before.fun + 0.01 * abs(before.fun) + 1e-9
    effects = {
        "success higher up": after.success
        & (higher | ~before.success & (before.status == jaxcg.Status.LINE_SEARCH_FAILED)),
        "success in doubt": after.success & (before.status == jaxcg.Status.PRECISION_LIMIT),
        "fails": before.success & ~after.success,
        "another status": ~before.success & ~after.success & (before.status != after.status),
    }
    for k, name in enumerate(PROBLEMS):
        yield from (f"{name}: {effect}" for effect, runs in effects.items() if runs[k].sum() >= 2)
        if geometric_mean((after.nfev[k] + 2 * after.njev[k]) / (before.nfev[k] + 2 * before.njev[k])) > 1.1:
            yield f"{name}: slower"


def safeguards(out, names=SAFEGUARDS):
    """Each safeguard taken out in turn, on 29 awkward problems in both precisions."""
    rows, baselines = [["safeguard", "without it"]], {}
    for name in names:
        (value, solvers), (module, _, constant), harm = SAFEGUARDS[name], name.rpartition("."), []
        for case in [(solver, x64) for solver in solvers for x64 in (False, True)]:
            if not harm:
                baselines[case] = baselines.get(case) or _solve_all(*case)
                with mock.patch.object(importlib.import_module(f"jaxcg.{module}"), constant, value):
                    harm = list(_harm(baselines[case], _solve_all(*case)))
        rows.append([name, "; ".join(harm[:4]) or "nothing changes"])
        print(*rows[-1], sep=": ", flush=True)
    show("safeguards", rows, out)
