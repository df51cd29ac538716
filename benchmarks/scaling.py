"""Many starts, many rules and many unknowns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.measure import first_and_warm, geometric_mean, show, timed
from benchmarks.solvers import optax_loop
from jaxcg.studies.running.rivals import Stop

SWEPT = [
    ("ext_rosenbrock", 2),
    ("ext_himmelblau", 2),
    ("ext_wood", 4),
    ("raydan1", 6),
    ("gen_tridiagonal1", 8),
    ("ext_rosenbrock", 10),
]
LARGE = ["ext_rosenbrock", "ext_psc1", "engval1", "raydan2"]


def _starts(count, n):
    return jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (count, n)))


def _first_and_warm(function, argument):
    return [each[0] for each in first_and_warm([function], argument, seconds=0.2)]


def _solved(fun, x):
    return int(jnp.sum(jnp.linalg.norm(jax.vmap(jax.grad(fun))(x), axis=1) <= Stop().gtol))


def swept(name, n, count, **effort):
    """For `sweep` and for optax under `vmap`: the runs solved, the first calls' times and the warm times."""
    fun = jaxcg.problems.get(name).fun
    solvers = functools.partial(jaxcg.sweep, fun, gtol=Stop().gtol), jax.jit(jax.vmap(optax_loop(fun, Stop())))
    first, warm, (runs, (x, *_)) = first_and_warm(solvers, _starts(count, n), **effort)
    return (_solved(fun, runs.x[0]), _solved(fun, x)), first, warm


def cells(solved, first, warm):
    return [*solved, f"{warm[0] * 1e3:.0f}", f"{warm[1] / warm[0]:.1f}", *(f"{each:.1f}" for each in first)]


def sweeps(out):
    """10,000 random starts, beside jit(vmap(...)) of the optax.lbfgs loop."""
    rows = [["function", "n", "solved", "solved by optax", "warm, ms", "times as fast", "first call, s", "optax's, s"]]
    ratios = []
    for name, n in SWEPT:
        solved, first, warm = swept(name, n, 10_000, seconds=0.2)
        ratios.append(warm[1] / warm[0])
        rows.append([name, n, *cells(solved, first, warm)])
    show("sweeps", [*rows, ["geometric mean", *[""] * 4, f"{geometric_mean(ratios):.1f}", "", ""]], out)


def growth(out):
    """Ten times the starts or the unknowns, and every rule in place of one."""
    problem = jaxcg.problems.get("ext_rosenbrock")

    def sweep(x):
        return jaxcg.sweep(problem.fun, x, gtol=Stop().gtol)

    def solve(x):
        return jaxcg.minimize(problem.fun, x, memory=0, gtol=0, maxiter=20)

    def first_call(betas):
        jax.clear_caches()
        return timed(lambda: jaxcg.sweep(problem.fun, _starts(8, 2), betas=betas, gtol=Stop().gtol))[0]

    vectors = [jnp.asarray(problem.start(n)) for n in (400_000, 4_000_000)]
    rows = [["change", "time", "working memory"]]
    for change, function, inputs in [
        ("10,000 to 100,000 starts", sweep, [_starts(count, 2) for count in (10_000, 100_000)]),
        ("400,000 to 4,000,000 unknowns", solve, vectors),
        ("the same, for a bare value_and_grad", jax.jit(jax.value_and_grad(problem.fun)), vectors),
    ]:
        times, sizes = zip(*((_first_and_warm(function, x)[1], _work_bytes(function, x)) for x in inputs), strict=True)
        rows.append([change, f"{times[1] / times[0]:.1f}", f"{sizes[1] / sizes[0]:.1f}" if sizes[0] else ""])
    rows.append(["one rule to all, first call", f"{first_call(jaxcg.rules.names()) / first_call(['FR']):.1f}", ""])
    show("growth", rows, out)


def large(out):
    """Four million unknowns: working memory, and time per evaluation over a bare value_and_grad."""
    rows, n = [["function", "work vectors", "value_and_grad, ms", "time per evaluation"]], 4_000_000
    for name in LARGE:
        problem = jaxcg.problems.get(name)
        x0 = jnp.asarray(problem.start(n) * (1 + 0.1 * np.sin(np.arange(n))))

        def solve(x, fun=problem.fun):
            return jaxcg.minimize(fun, x, maxiter=20)

        _, bare, _ = _first_and_warm(jax.jit(jax.value_and_grad(problem.fun)), x0)
        _, warm, result = _first_and_warm(solve, x0)
        rows.append(
            [
                name,
                f"{_work_bytes(solve, x0) / x0.nbytes:.1f}",
                f"{bare * 1e3:.0f}",
                f"{warm / int(result.nfev) / bare:.2f}",
            ]
        )
    show("large", rows, out)


def _work_bytes(function, argument):
    return jax.jit(function).lower(argument).compile().memory_analysis().temp_size_in_bytes
