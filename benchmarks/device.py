"""`python -m benchmarks.device`: check the answers on whatever device JAX has, and time it there against optax.

It takes under eight minutes, and needs nothing that jaxcg does not. It exits with 1 if a success is false.
"""

import argparse
import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import known, networks, training
from benchmarks.measure import first_and_warm, show, timed
from benchmarks.scaling import cells, swept
from benchmarks.solvers import optax_loop
from jaxcg.studies.running.rivals import Stop

RIGHT = {False: 1e-2, True: 1e-5}  # the relative error in an answer, in float32 and float64
SWEEPS = ("ext_rosenbrock", 2, 10_000), ("ext_rosenbrock", 10, 10_000), ("ext_wood", 4, 100_000)
LARGE, LARGE_REDUCTION = ("ext_rosenbrock", "engval1"), 1e-6  # of the gradient's norm
TRAINING, TRAINING_SECONDS = (((20, 20, 20), False), ((20, 20, 20), True), ((48, 48, 48), True)), 5


def answers(out):
    """Returns the number of false successes."""
    header = ["problem", "type", "successes", "relative error", "first call, s", "then with jit=True, s", "warm, ms"]
    rows, false = [header], 0
    for problem in known.KNOWN:
        for x64 in RIGHT:
            with jax.enable_x64(x64):
                solve, right = problem()
                calls = [timed(functools.partial(solve, jit)) for jit in ("auto", True, True)]
            (first, compiled, warm), found = zip(*calls, strict=True)
            successes = np.array([success for success, _ in found[:2]])
            errors = np.array([np.linalg.norm(np.asarray(x) - right) / np.linalg.norm(right) for _, x in found[:2]])
            false += np.sum(successes & ~(errors < RIGHT[x64]))
            verdict = f"{successes.sum()} of 2", f"{errors.max():.0e}"
            figures = *verdict, f"{first:.1f}", f"{compiled:.1f}", f"{warm * 1e3:.0f}"
            rows.append([problem.__name__.replace("_", " "), "float64" if x64 else "float32", *figures])
    show("answers", rows, out)
    return false


def _large(name, n=4_000_000):
    problem = jaxcg.problems.get(name)
    x0, gradient = jnp.asarray(problem.start(n)), jax.jit(jax.grad(problem.fun))
    stop = Stop()._replace(gtol=LARGE_REDUCTION * float(jnp.linalg.norm(gradient(x0))))
    solvers = lambda x: [jaxcg.minimize(problem.fun, x, gtol=stop.gtol).x], jax.jit(optax_loop(problem.fun, stop))
    first, warm, outputs = first_and_warm(solvers, x0, rounds=2)
    return [int(jnp.linalg.norm(gradient(x)) <= stop.gtol) for x, *_ in outputs], first, warm


def speed(out):
    rows = [["work", "solved", "solved by optax", "warm, ms", "times as fast", "first call, s", "optax's, s"]]
    with jax.enable_x64(True):
        for name, n, count in SWEEPS:
            rows.append([f"{count:,} starts of {name}, n = {n}", *cells(*swept(name, n, count, rounds=2))])
        rows += [[f"{name}, n = 4,000,000", *cells(*_large(name))] for name in LARGE]
    show("speed", rows, out)


def trained(out):
    curves = {}
    for hidden, x64 in TRAINING:
        with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
            network = networks.elliptic(0, hidden)
            curves[f"elliptic, {network.size:,} weights, float{64 if x64 else 32}"] = {
                name: [training.train(make(), network, TRAINING_SECONDS)] for name, make in training.OPTIMISERS.items()
            }
    show("trained", training.summary(curves), out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/device"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}", flush=True)
    seconds, (false, *_) = timed(lambda: [part(out) for part in (answers, speed, trained)])
    print(f"{false} false successes, in {seconds:.0f} s")
    sys.exit(bool(false))
