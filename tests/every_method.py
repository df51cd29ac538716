import jax
import jax.numpy as jnp
import numpy as np
from helpers import SEARCHES

import jaxcg
from jaxcg._core.method import Menu
from jaxcg._input.bounds import region
from jaxcg._input.options import Choices
from jaxcg._input.problem import Problem
from jaxcg._input.start import as_start
from jaxcg._runtime.compiled import solve

METHODS = [(beta, search) for search in SEARCHES for beta in jaxcg.rules.names()]


def every_method(fun, x0, jac=None, bounds=None, **options):
    """The result of every rule with every search, from one compiled program."""
    x0 = as_start(x0).x
    rules = Menu.of([Choices(beta).method() for beta in jaxcg.rules.names()])
    menu = Menu.of([Choices(*method).method() for method in METHODS])._replace(rules=rules.rules)
    problem, settings = Problem(fun, (), jac), Choices("FR", **options).options()

    def run(k):
        method = menu.choose(k)._replace(rule=rules.choose(k % len(rules.rules)).rule)
        return solve(problem, x0, region(bounds, x0), method, settings)

    return jax.device_get(jax.jit(lambda: jax.lax.map(run, jnp.arange(len(METHODS), dtype="int32")))())


def assert_all(condition):
    failed = [method for method, holds in zip(METHODS, condition, strict=True) if not np.all(holds)]
    assert not failed, f"{len(failed)} methods, such as {failed[:5]}"


def assert_solved(result, x, atol):
    assert_all(result.success)
    assert_all(abs(result.x - np.broadcast_to(x, result.x.shape)) <= atol)
