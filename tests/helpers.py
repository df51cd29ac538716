import contextlib
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg._base import internals
from jaxcg.studies.tables import reading
from jaxcg.studies.tables.flags import Flags

MANY = 60  # unknowns: for a cheap function, enough for L-BFGS and for the check by linear CG
SEARCHES = ["strong_wolfe", "weak_wolfe", "generalized_wolfe", "approximate_wolfe", "exact", "armijo"]


def bowl(x):
    return (x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, a, b):
    return x @ a @ x / 2 - b @ x


def spd(n, condition, seed=0):
    """A random positive definite matrix, and a random vector."""
    rng = np.random.default_rng(seed)
    q, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return q * np.geomspace(1, condition, n) @ q.T, rng.normal(size=n)


def linear_cg(a, b, steps, inverse=None):
    """The iterates of the textbook preconditioned method, from 0."""
    inverse = np.eye(len(b)) if inverse is None else inverse
    x, r = np.zeros(len(b)), b
    d = z = inverse @ r
    for _ in range(steps):
        alpha, rz = r @ z / (d @ a @ d), r @ z
        x, r = x + alpha * d, r - alpha * a @ d
        z = inverse @ r
        d = z + r @ z / rz * d
        yield x


def path(fun, x0, **options):
    """A solve's result, and its iterates from the start on."""
    points = [np.array(x0, float)]
    result = jaxcg.minimize(fun, x0, callback=lambda it: points.append(np.array(it.x)), **options)
    return result, points


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: _compilations.append(event) if "backend_compile" in event else None
)


@contextlib.contextmanager
def compilations():
    """A list that holds, afterwards, an entry for each compilation in the block."""
    before, seen = len(_compilations), []
    yield seen
    seen += _compilations[before:]


def copies_of(primitive, jaxpr):
    return sum(equation.primitive.name == primitive for equation in internals.equations(jaxpr))


def python(*arguments, **options):
    """Run a fresh interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def interrupted(program):
    """Run a program until it prints a line, press Ctrl-C, and return its standard error."""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            return process.communicate(timeout=120)[1]
        finally:
            process.kill()


def read_costs(path, **flags):
    return reading.read([path], Flags(**flags)).tables
