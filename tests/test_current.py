"""jaxcg solves the problem that the user has now, and compiles only for a computation that it has not seen."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations, python, rosenbrock
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._runtime import programs


def stepped(fun, x0, *args, **options):
    init, step, result = jaxcg.solver(fun, *args, **options)
    return result(step(init(x0), 100))


FRONT_ENDS = {
    "minimize": jaxcg.minimize,
    "callback": functools.partial(jaxcg.minimize, callback=len),
    "solver": stepped,
    "sweep": lambda fun, x0, *args, **options: jaxcg.sweep(fun, [x0], *args, **options).best(),
    "vmap": lambda fun, x0, *args, **options: jax.vmap(lambda x: jaxcg.minimize(fun, x, *args, **options))(
        np.array([x0])
    ),
}


@dataclasses.dataclass
class Model:
    y: object

    def loss(self, x):
        return jnp.sum((x - self.y) ** 2)


@pytest.mark.parametrize("solve", FRONT_ENDS.values(), ids=FRONT_ENDS)
def test_changes_are_seen_and_compile_nothing(solve):
    model, array = Model(1.0), np.ones(())

    def loss(x):
        return (x - target) ** 2

    def answers():
        calls = [(model.loss, 0.0), (lambda x, model: model.loss(x), 0.0, (model,)), (lambda x: (x - array) ** 2, 0.0)]
        return [solve(*call).x for call in calls] + [solve(joint, 0.0, jac=True).x]

    target, joint = 1.0, jax.value_and_grad(loss)
    first = answers()
    model.y = target = array[()] = 5.0
    with compilations() as compiled:
        second = answers()
    assert not compiled
    assert_allclose(np.ravel(first), 1)
    assert_allclose(np.ravel(second), 5)


def shifted_in_a_rule(shift):
    @jax.custom_jvp
    def fun(x):
        return x**2

    fun.defjvp(lambda primals, tangents: (fun(*primals), 2 * (primals[0] - shift) * tangents[0]))
    return fun


HIDING_PLACES = {
    "a jitted helper": lambda t: lambda x: jax.jit(lambda x: (x - t) ** 2)(x),
    "its constants": lambda t: lambda x: jax.jit(lambda x: jnp.sum((x - np.full(3, t)) ** 2))(x),
    "a loop": lambda t: lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + (x - t) ** 2, 0.0),
    "a branch": lambda t: lambda x: jax.lax.cond(x < 100, lambda: (x - t) ** 2, lambda: x),
    "an index": lambda t: lambda x: (x - jnp.arange(9.0)[int(t)]) ** 2,
    "a shape": lambda t: lambda x: (x - jnp.ones(int(t)).sum()) ** 2,
    "an exponent": lambda t: lambda x: (x - jnp.log2((2 + 0 * x) ** t)) ** 2,
    "a custom derivative": shifted_in_a_rule,
}


@pytest.mark.parametrize("make", HIDING_PLACES.values(), ids=HIDING_PLACES)
def test_a_change_cannot_hide(make):
    for t in 1.0, 5.0:
        assert float(jaxcg.minimize(make(t), 0.0, maxiter=0, gtol=0).jac) == pytest.approx(jax.grad(make(t))(0.0))


def test_a_custom_rule_is_current_in_derivatives_of_the_solution():
    def slope(curvature):
        @jax.custom_jvp
        def pull(x):
            return curvature * x

        pull.defjvp(lambda primals, tangents: (pull(*primals), curvature * tangents[0]))
        return jax.grad(lambda t: jaxcg.minimize(lambda x: pull(x) * x / 2 - t * x, 0.0, gtol=1e-9).x)(1.0)

    assert_allclose([slope(2.0), slope(4.0)], [1 / 2, 1 / 4])


def test_gradients_preconditioners_and_rules_are_current_too():
    state = Model(0.0)

    def rule(s):
        return state.y * s.gg / s.pp

    def precondition(v):
        return v * np.array([1, state.y])

    for state.y in 1.0, 0.5:
        assert jaxcg.minimize(jnp.square, 1.0, jac=lambda x: state.y * x, maxiter=0).jac == state.y
        options = {"maxiter": 3, "line_search": "strong_wolfe", "restart": None}
        same = jaxcg.rules.Rule("same", lambda s, share: share * s.gg / s.pp, {"share": state.y})
        expected = jax.jit(lambda x, same=same, options=options: jaxcg.minimize(rosenbrock, x, beta=same, **options).x)(
            np.zeros(2)
        )
        assert_allclose(jaxcg.minimize(rosenbrock, np.zeros(2), beta=rule, **options).x, expected)
        assert_allclose(jaxcg.sweep(rosenbrock, np.zeros((1, 2)), betas=[rule], **options).x[0, 0], expected)
        found = scipy.optimize.minimize(
            rosenbrock, [0, 0], jac=jax.grad(rosenbrock), method=jaxcg.scipy_method, options={"beta": rule, **options}
        )
        assert_allclose(found.x, expected)
        x = jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), precondition=precondition, maxiter=1).x
        assert float(x[1] / x[0]) == pytest.approx(state.y)


def test_fresh_closures_share_one_program_and_are_not_kept():
    def solve(seed):
        data = jnp.asarray(np.random.default_rng(seed).normal(size=1000))
        result = jaxcg.minimize(lambda x: jnp.mean((x - data) ** 2) + seed * 1e-3 * x, 0.0)
        assert float(result.x) == pytest.approx(np.mean(data) - seed * 5e-4)
        return weakref.ref(data)

    references, known = [solve(1)], len(programs._PROGRAMS)
    with compilations() as compiled:
        references += map(solve, range(2, 50))
    gc.collect()
    assert (
        not compiled
        and len(programs._PROGRAMS) == known
        and not any(reference() is not None for reference in references)
    )


def test_programs_are_bounded(monkeypatch):
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 2)
    monkeypatch.setattr(programs, "_PROGRAMS", type(programs._PROGRAMS)())
    for power in 2, 4, 6:
        jaxcg.minimize(lambda x, power=power: x**power, 1.0, beta="SD", gtol=1e-3)
    assert len(programs._PROGRAMS) == 2


def test_a_jitted_function_is_not_traced_again(monkeypatch):
    fun = jax.jit(lambda x, t: (x - t) ** 2)
    jaxcg.minimize(fun, 0.0, (1.0,))
    monkeypatch.setattr(jax, "make_jaxpr", None)
    assert float(jaxcg.minimize(fun, 0.0, (5.0,)).x) == pytest.approx(5)


def test_deleting_every_array_does_no_harm():
    solve = "assert jaxcg.minimize(lambda x: (x - 2.5) ** 2, 0.0, bounds=(0, 9)).success; "
    solve += "assert jaxcg.sweep(lambda x: (x - 2.5) ** 2, [0.0]).success.all(); "
    python("-c", f"import jax, jaxcg; {solve}[array.delete() for array in jax.live_arrays()]; {solve}")


@pytest.mark.parametrize("name", ["minimize", "solver", "sweep", "vmap"])
@pytest.mark.parametrize("shape", [lambda r: r**2, lambda r: jax.nn.relu(r) ** 2 + jax.nn.relu(-r) ** 2])
def test_an_array_changed_in_place_is_seen_though_jax_converts_it(name, shape, float32):
    array, results = np.ones(3), []
    for array[:] in 1.0, 5.0, 7.0:
        results.append(FRONT_ENDS[name](lambda x: jnp.sum(shape(x - array)), 0.0))
    assert_allclose([result.x.ravel()[0] for result in results], [1, 5, 7], rtol=1e-5)
