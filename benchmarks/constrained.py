"""Constraints: the Hock-Schittkowski problems, large problems and a sweep, beside SLSQP and trust-constr."""

import collections
import dataclasses
import functools
import re
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from rich.progress import track

import jaxcg
from benchmarks.cases import Case
from benchmarks.measure import show, timed, warm_times

PEERS = "SLSQP", "trust-constr"
DRAWS, DECADES = 5, 3  # of random units for each problem
FEASIBLE = {True: 1e-6, False: 1e-5}  # in float64 and float32, as a share of a constraint's terms and 1
OPTIMAL = {True: 1e-6, False: 1e-4}  # as a share of |f| + 1
PEER_SECONDS = 30  # where a peer needs more, the time shown is too kind to it
RUNS, PEER_RUNS = 10_000, 500


class Problem(NamedTuple):
    fun: Callable
    x0: Any
    constraints: list  # of jaxcg.Constraint
    bounds: tuple = (-np.inf, np.inf)


def _bounds(problem):
    return scipy.optimize.Bounds(*problem.bounds) if np.isfinite(np.hstack(problem.bounds)).any() else None


def _ours(problem, *args, jit=True):
    limits = {"bounds": _bounds(problem), "constraints": problem.constraints}
    result = jaxcg.minimize(problem.fun, problem.x0, args, jit=jit, **limits)
    return result.x, result.success, result.njev


@functools.cache
def _compiled(fun):
    return jax.jit(fun), jax.jit(jax.jacobian(fun))


def _peer(method, problem, *args, **options):
    """With jitted functions and exact Jacobians."""

    def on_host(fun):
        return [lambda x, each=each: np.array(each(x, *args), float) for each in _compiled(fun)]

    fun, jac = on_host(problem.fun)
    constraints = [
        scipy.optimize.NonlinearConstraint(values, each.lower, np.inf if each.upper is None else each.upper, jacobian)
        for each in problem.constraints
        for values, jacobian in [on_host(each.fun)]
    ]
    with warnings.catch_warnings(action="ignore"):
        try:
            found = scipy.optimize.minimize(
                fun, problem.x0, jac=jac, method=method, bounds=_bounds(problem), constraints=constraints, **options
            )
        except ValueError:  # as trust-constr does at a NaN, or with more equalities than unknowns
            return problem.x0, False, 0
    return found.x, found.success, found.njev


SOLVERS = {"jaxcg": functools.partial(_ours, jit=False)} | {
    method: functools.partial(_peer, method) for method in PEERS
}


@np.errstate(all="ignore")
def _violation(problem, x, *args):
    """The largest, as a share of the constraint's terms and 1."""
    x = np.asarray(x, float)
    shares = [np.max(np.maximum(problem.bounds[0] - x, x - problem.bounds[1]) / (abs(x) + 1))]
    for each in problem.constraints:
        values, jacobian = (np.asarray(function(x, *args)) for function in _compiled(each.fun))
        missed = np.maximum(each.lower - values, values - (np.inf if each.upper is None else each.upper))
        shares.append(np.max(missed / (np.nan_to_num(abs(jacobian) @ abs(x)) + 1)))
    return np.max([*shares, 0])


@functools.cache
def _even_problems():
    """The odd-numbered ones are kept for checking the tuning."""
    import sif2jax  # slow to import

    listed = {each.name: each for each in sif2jax.problems if re.fullmatch(r"HS\d*[02468]", each.name)}
    return [each for each in listed.values() if hasattr(each, "constraint")]


def _with_units(given):
    """The problem as functions of x and of the units of x, f, the equalities and the inequalities."""

    def constraint(kind):
        return lambda x, units: units[2 + kind] * jnp.ravel(given.constraint(x / units[0])[kind])

    sizes = [0 if each is None else each.size for each in given.constraint(given.y0)]
    constraints = [jaxcg.Constraint(constraint(k), 0, upper) for k, upper in enumerate([0, None]) if sizes[k]]
    bounds = (-np.inf, np.inf) if given.bounds is None else tuple(map(np.asarray, given.bounds))
    problem = Problem(
        lambda x, units: units[1] * given.objective(x / units[0], given.args), np.asarray(given.y0), constraints, bounds
    )
    return problem, [len(given.y0), (), *sizes]


def _judged(problem, x, own, x64):
    """f at x, or inf if x is not feasible; and whether tight SLSQP in float64 finds nothing better nearby."""
    value = float(_compiled(problem.fun)[0](x, own))
    if not (np.isfinite(value) and _violation(problem, x, own) <= FEASIBLE[x64]):
        return np.inf, False
    reach = (abs(x) + 1) / 100
    box = np.maximum(x - reach, problem.bounds[0]), np.minimum(x + reach, problem.bounds[1])
    start = np.clip(x + reach * np.random.default_rng(0).uniform(-0.1, 0.1, len(x)), *box)  # or it would keep a saddle
    nearby = _peer("SLSQP", problem._replace(x0=start, bounds=box), own, options={"ftol": 1e-14, "maxiter": 300})[0]
    gain = value - float(_compiled(problem.fun)[0](nearby, own))
    return value, not (gain > OPTIMAL[x64] * (abs(value) + 1) and _violation(problem, nearby, own) <= 1e-10)


def constrained_names():
    return [each.name for each in _even_problems()] + list(SMALL)


def constrained_cases(name, x64):
    """In its own units, and in random ones if it is one of Hock and Schittkowski's."""
    if name in SMALL:
        plain = SMALL[name]()
        limits = [dataclasses.replace(each, fun=lambda x, _, fun=each.fun: fun(x)) for each in plain.constraints]
        problem, shapes = plain._replace(fun=lambda x, _: plain.fun(x), constraints=limits), [()]
    else:
        problem, shapes = _with_units(next(each for each in _even_problems() if each.name == name))
    own, rng = [np.ones(shape) for shape in shapes], np.random.default_rng(0)
    draws = [
        [10 ** rng.uniform(-DECADES, DECADES, shape) for shape in shapes] for _ in range(DRAWS * (name not in SMALL))
    ]

    def case(units):
        def judge(x):
            return (_judged(problem, x / units[0], own, x64)[1],) * 2

        bounds = _bounds(problem._replace(bounds=[side * units[0] for side in problem.bounds]))
        return Case(
            problem.fun, problem.x0 * units[0], (units,), judge, {"bounds": bounds, "constraints": problem.constraints}
        )

    return [case(units) for units in (own, *draws)]


def _runs(given):
    """For each solver and kind of run: f, whether at a local minimum, whether it said so, and the gradients."""
    (problem, shapes), rng = _with_units(given), np.random.default_rng(0)
    own = [np.ones(shape) for shape in shapes]
    draws = [[10 ** rng.uniform(-DECADES, DECADES, shape) for shape in shapes] for _ in range(DRAWS)]
    for kind, x64, each in (
        ("own units", True, [own]),
        ("own units", False, [own]),
        ("random units", True, draws),
        ("random units", False, draws),
    ):
        for units in each:
            scaled = problem._replace(x0=problem.x0 * units[0], bounds=[side * units[0] for side in problem.bounds])
            for name in SOLVERS if x64 else ["jaxcg"]:  # SciPy works in float64
                with jax.enable_x64(x64):
                    x, success, njev = SOLVERS[name](scaled, units)
                verdict = _judged(problem, np.asarray(x, float) / units[0], own, x64)
                yield (kind, x64, name), *verdict, bool(success), int(njev)


def constraints(out):
    """The even-numbered Hock-Schittkowski problems with no options, in their own and in random units."""
    found = collections.defaultdict(list)
    for given in track(_even_problems(), description="constraints"):
        runs = list(_runs(given))
        least = min(value for (_, x64, _), value, *_ in runs if x64)
        for key, value, local, success, njev in runs:
            lowest = local and value <= least + 10 * OPTIMAL[key[1]] * (abs(least) + 1)
            found[key].append((given.name, local and success, lowest and success, success and not local, njev))
        jax.clear_caches()

    rows = [["units", "type", "solver", "runs", "solved", "at the lowest f", "false", "gradients", "not solved"]]
    for (kind, x64, name), runs in found.items():
        names, solved, lowest, false, njev = map(np.array, zip(*runs, strict=True))
        missed = [each + "!" * lied for each, lied in zip(names[~solved], false[~solved].tolist(), strict=True)]
        counts = len(runs), solved.sum(), lowest.sum(), false.sum(), f"{np.median(njev):.0f}"
        shown = " ".join(dict.fromkeys(missed)) if name == "jaxcg" else ""
        rows.append([kind, "float64" if x64 else "float32", name, *counts, shown])
    show("constraints", rows, out)


def portfolio(n):
    """The least variance in a model of ten factors, with a budget, a least return, and no short sales."""
    rng = np.random.default_rng(0)
    factors, own, returns = rng.normal(0, 0.06, (10, n)), rng.uniform(0.01, 0.09, n), rng.uniform(0.02, 0.12, n)
    limits = [jaxcg.Constraint(jnp.sum, 1, 1), jaxcg.Constraint(lambda w: returns @ w, 0.1)]
    return Problem(lambda w: jnp.sum((factors @ w) ** 2) + own @ w**2, np.full(n, 1 / n), limits, (0.0, 1.0))


def chain(n):
    """The joints of a hanging chain, whose links keep their length."""
    s = np.linspace(0, 1, n // 2 + 2)[1:-1]

    def links(p):
        x, y = p.reshape(2, -1)
        return jnp.diff(x, prepend=0, append=1) ** 2 + jnp.diff(y, prepend=0, append=0) ** 2

    length = (1.5 / (len(s) + 1)) ** 2
    return Problem(lambda p: jnp.mean(p[len(s) :]), np.r_[s, s * (s - 1)], [jaxcg.Constraint(links, length, length)])


def _pendulum(state, torque):
    return jnp.stack([state[1], torque - jnp.sin(state[0])])


def shooting(n):
    """The least torque that swings a pendulum up, with the state as a function of the torques."""

    def end(torques):
        return jax.lax.scan(lambda state, u: (state + 8 / n * _pendulum(state, u), None), jnp.zeros(2), torques)[0]

    upright = np.array([np.pi, 0])
    return Problem(lambda u: jnp.mean(u**2), np.full(n, 0.1), [jaxcg.Constraint(end, upright, upright)], (-1.0, 1.0))


def collocation(n):
    """The same with the states as unknowns too, and a constraint for each step."""
    steps = n // 3

    def defects(p):
        states, torques = jnp.pad(p.reshape(3, -1)[:2], ((0, 0), (1, 0))), p[-steps:]
        moves = jnp.diff(states) - 8 / steps * _pendulum(states[:, :-1], torques)
        return jnp.concatenate([moves.ravel(), states[:, -1] - jnp.array([np.pi, 0])])

    x0, most = np.r_[np.linspace(0, np.pi, steps), np.zeros(2 * steps)], np.repeat([np.inf, np.inf, 1], steps)
    return Problem(lambda p: jnp.mean(p[-steps:] ** 2), x0, [jaxcg.Constraint(defects, 0, 0)], (-most, most))


SMALL = {make.__name__: functools.partial(make, 60) for make in (portfolio, chain, shooting, collocation)}
LARGE = (portfolio, 402), (chain, 402), (shooting, 402), (collocation, 402), (portfolio, 1200), (chain, 1200)


def _until_done(method, problem):
    """The seconds of a peer with iterations enough, then its answer, and whether it ended by itself."""
    _peer(method, problem, options={"maxiter": 1})
    began = time.perf_counter()

    def in_time(intermediate_result):
        if time.perf_counter() > began + PEER_SECONDS:
            raise StopIteration

    x = _peer(method, problem, callback=in_time, options={"maxiter": 100_000})[0]
    seconds = time.perf_counter() - began
    return seconds, x, seconds < PEER_SECONDS


def engineering(out):
    """Portfolios, chains and controls of 400 to 1,200 unknowns under constraints."""
    race_peers("engineering", [(make.__name__, make(n)) for make, n in LARGE], out)


def race_peers(part, problems, out):
    peers = [heading for method in PEERS for heading in (method, "its excess in f")]
    rows = [["problem", "n", "gradients", "warm, ms", "under jit", *peers, "first call, s"]]
    for name, problem in track(problems, description=part, auto_refresh=False):
        jitted = jax.jit(lambda x0, problem=problem: _ours(problem._replace(x0=x0)))
        calls = functools.partial(_ours, problem), functools.partial(jitted, problem.x0)
        (first, (x, success, njev)), _ = map(timed, calls)
        warm, value, cells = warm_times(*calls), problem.fun(x), []
        for method in PEERS:
            seconds, theirs, ended = _until_done(method, problem)
            feasible = _violation(problem, theirs) <= FEASIBLE[True]
            cells.append(("" if ended else "over ") + f"{seconds / warm[0]:.1f}")
            cells.append(f"{(problem.fun(theirs) - value) / abs(value):.0e}" if feasible else "not feasible")
        name += "" if success and _violation(problem, x) <= FEASIBLE[True] else " (failed)"
        rows.append([name, len(x), njev, f"{warm[0] * 1e3:.0f}", f"{warm[1] / warm[0]:.2f}", *cells, f"{first:.1f}"])
    show(part, rows, out)


def allocations(out):
    """10,000 portfolios of five assets, each with a budget and a most variance, beside SLSQP on NumPy functions."""
    rng = np.random.default_rng(0)
    root = rng.normal(0, 0.1, (5, 5))
    covariance, returns = root @ root.T + 0.01 * np.eye(5), rng.uniform(0.02, 0.12, (RUNS, 5))
    most = np.mean(covariance)  # of equal shares
    limits = [
        jaxcg.Constraint(lambda w, _: jnp.sum(w), 1, 1),
        jaxcg.Constraint(lambda w, _: w @ covariance @ w, -np.inf, most),
    ]
    problem = Problem(lambda w, returns: -returns @ w, np.full(5, 0.2), limits, (0.0, 1.0))

    def ours(returns):
        starts = jnp.tile(problem.x0, (RUNS, 1))
        runs = jaxcg.sweep(problem.fun, starts, batched_args=returns, bounds=problem.bounds, constraints=limits)
        return runs.x[0], runs.success[0]

    in_numpy = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        {"type": "ineq", "fun": lambda w: most - w @ covariance @ w, "jac": lambda w: -2 * covariance @ w},
    ]

    def slsqp(row, **options):
        given = {"jac": lambda w: -row, "bounds": [problem.bounds] * 5, "constraints": in_numpy, "options": options}
        return scipy.optimize.minimize(lambda w: -row @ w, problem.x0, method="SLSQP", **given)

    def loop():
        found = list(map(slsqp, returns[:PEER_RUNS]))
        return [each.x for each in found], [each.success for each in found]

    calls = functools.partial(ours, returns), functools.partial(jax.jit(ours), returns), loop
    (first, found), warm = zip(*map(timed, calls), strict=True), warm_times(*calls) * np.array([1, 1, RUNS / PEER_RUNS])
    tight = [-slsqp(row, ftol=1e-12).fun for row in returns[:PEER_RUNS]]
    rows = [["solver", "success", f"right, of the first {PEER_RUNS}", "warm, ms", "over the first", "first call, s"]]
    for k, name in enumerate(["jaxcg", "the same under jit", "a loop of SLSQP"]):
        x, success = map(np.asarray, found[k])
        right = sum(
            _violation(problem, w, row) <= FEASIBLE[True] and w @ row >= best - OPTIMAL[True]
            for w, row, best in zip(x, returns, tight, strict=False)
        )
        times = f"{warm[k] * 1e3:.0f}", f"{warm[k] / warm[0]:.1f}", f"{first[k]:.1f}" * (k < 2)
        rows.append([name, f"{success.mean():.2%}", right, *times])
    show("allocations", rows, out)
