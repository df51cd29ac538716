import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import bowl, path, rosenbrock
from numpy.testing import assert_allclose
from test_rules import BETAS, on_raw_vectors

import jaxcg

X0 = np.array([-1.2, 1.0, 0.5])


def train(opt, fun, x0, steps, state=None):
    """The loop from optax's documentation of L-BFGS. Returns the last state and all the iterates."""

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return (x := optax.apply_updates(x, updates), state), x

    x0 = jax.tree.map(jnp.asarray, x0)
    (_, state), points = jax.lax.scan(step, (x0, opt.init(x0) if state is None else state), length=steps)
    return state, points


def descend(opt, fun, x0, steps):
    def step(carry, k):
        x, state = carry
        updates, state = opt.update(jax.grad(fun)(x, k), state, x)
        return (x := optax.apply_updates(x, updates), state), x

    return jax.lax.scan(step, (x0, opt.init(x0)), jnp.arange(steps))[1]


@pytest.mark.parametrize(
    "options", [{}, {"beta": "MMSSS2"}, {"memory": 3}, {"precondition": lambda v: v / np.arange(1, 4)}]
)
@pytest.mark.slow
@pytest.mark.grid
def test_cg_takes_the_steps_of_minimize(options):
    state, points = train(jaxcg.cg(**options), rosenbrock, X0, 12)
    assert_allclose(points, path(rosenbrock, X0, maxiter=12, **{"memory": 0} | options)[1][1:], atol=1e-7)
    assert optax.tree.get(state, "count") == 12
    assert_allclose(optax.tree.get(state, "grad"), jax.grad(rosenbrock)(points[-1]), atol=1e-10)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("memory", [0, 3])
@pytest.mark.grid
def test_cg_stays_put_long_past_convergence(x64, memory):
    with jax.enable_x64(x64):
        state, points = train(jaxcg.cg(memory=memory), lambda x: rosenbrock(x) + 0.3 * x[0], X0, 1500)
    assert np.isfinite(optax.tree.get(state, "value"))
    assert np.ptp(np.asarray(points)[500:], axis=0).max() < 1e-3


@pytest.mark.parametrize("fun", [lambda x: jnp.sum(x**2), lambda x: 3.0 + 0 * x.sum()])
def test_updates_at_a_minimum_are_zero(fun):
    assert (train(jaxcg.cg(), fun, np.zeros(2), 3)[1] == 0).all()
    assert (descend(jaxcg.cg(0.1), lambda x, _: fun(x), np.zeros(2), 3) == 0).all()


def test_complex_parameters_reach_the_minimum():
    points = train(jaxcg.cg(), lambda z: abs(z[0] - 1) ** 2 + 3 * abs(z[1] - 1j) ** 2, np.zeros(2, complex), 4)[1]
    assert_allclose(points[-1], [1, 1j], atol=1e-8)


def test_extra_arguments_reach_the_function():
    opt, x = jaxcg.cg(), jnp.zeros(())
    keywords = {"value": 4.0, "grad": x - 4, "value_fn": lambda x, target: (x - target) ** 2}
    updates, _ = opt.update(x - 4, opt.init(x), x, **keywords, target=2.0, for_another=1)
    assert float(updates) == pytest.approx(2)


@pytest.mark.slow
def test_the_state_survives_a_checkpoint(tmp_path):
    opt = jaxcg.cg(memory=2)
    state, points = train(opt, rosenbrock, X0, 5)
    jaxcg.save_state(tmp_path / "state", state)
    loaded = jaxcg.load_state(tmp_path / "state", opt.init(X0))
    assert_allclose(train(opt, rosenbrock, points[-1], 5, loaded)[1], train(opt, rosenbrock, X0, 10)[1][5:], atol=1e-12)


@pytest.mark.slow
def test_scale_by_cg_follows_every_rule():
    grads = np.random.default_rng(1).normal(size=(5, 6))
    for beta in BETAS:
        opt = jaxcg.scale_by_cg(beta, restart=None)
        state, d = opt.init(grads[0]), None
        for k, g in enumerate(grads):
            d = -g if k == 0 else -g + on_raw_vectors(g, grads[k - 1], d, 1.0)[beta] * d
            d = d if g @ d < 0 else -g
            updates, state = opt.update(g, state)
            assert_allclose(updates, -d, rtol=1e-8, err_msg=beta)


def test_every_rule_is_safe_on_huber_and_on_minibatches():
    noise = jnp.array(np.random.default_rng(0).normal(size=(600, 2)))

    def both(x, k):
        return optax.huber_loss(x[2]) + bowl(x[:2] + noise[k] / 3)

    def train_with(k):
        def beta(s):
            return jnp.stack([jaxcg.rules.get(name)(s) for name in BETAS])[k]

        opt = jaxcg.cg(optax.cosine_decay_schedule(0.03, 600), beta=beta, restart=None)
        return descend(opt, both, jnp.array([0.0, 0.0, 50.0]), 600)

    points = np.asarray(jax.lax.map(train_with, jnp.arange(len(BETAS))))
    assert abs(points).max() <= 50 and abs(points[:, -1, :2] - [1, -2]).max() < 0.2


def test_it_composes_with_other_transformations():
    params = {"a": jnp.ones(2), "b": jnp.ones(2)}

    def fun(p, _):
        return bowl(p["a"]) + jnp.sum(p["b"] ** 2)

    masked = optax.masked(jaxcg.scale_by_cg("PRP+", max_beta=0.9), {"a": True, "b": False})
    injected = optax.inject_hyperparams(jaxcg.cg)(learning_rate=0.02)
    for opt in optax.chain(optax.clip_by_global_norm(5.0), masked, optax.scale(-0.02)), injected:
        points = descend(opt, fun, params, 500)
        assert_allclose([*points["a"][-1], *points["b"][-1]], [1, -2, 0, 0], atol=1e-5)

    def tunable(mu):
        return jaxcg.cg(beta=jaxcg.rules.get("MMSSS2", mu=mu))

    assert_allclose(train(optax.inject_hyperparams(tunable)(mu=0.5), bowl, np.zeros(2), 20)[1][-1], [1, -2], atol=1e-6)


@pytest.mark.slow
def test_with_memory_an_expensive_loss_takes_about_one_evaluation_a_step():
    table, calls = np.random.default_rng(0).normal(size=(300, 100)), []

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, table @ w)) + w @ w

    opt, w = jaxcg.cg(memory=10), jnp.zeros(100)
    state, update = opt.init(w), jax.jit(functools.partial(opt.update, value_fn=loss))
    for _ in range(12):
        value, grad = jax.value_and_grad(loss)(w)
        step, state = update(grad, state, w, value=value, grad=grad)
        w, calls = w + step, [*calls, int(state.solver.search.trials)]
    assert sum(calls[2:]) <= 12 and loss(w) < 1.001 * scipy.optimize.minimize(loss, w, jac=jax.grad(loss)).fun


def test_the_advice_on_freezing_holds_with_a_learning_rate():
    opt = optax.chain(optax.freeze({"a": True, "b": False}), jaxcg.cg(0.02))
    points = descend(opt, lambda p, _: bowl(p["a"]) + bowl(p["b"]), {"a": jnp.zeros(2), "b": jnp.zeros(2)}, 500)
    assert (points["a"] == 0).all()
    assert_allclose(points["b"][-1], [1, -2], atol=1e-5)


def test_a_loop_that_passes_no_function_is_told_what_to_use():
    with pytest.raises(TypeError, match=r"SVI.*learning_rate.*jaxcg\.minimize"):
        jaxcg.cg(memory=10).update(X0, jaxcg.cg(memory=10).init(X0), X0, value=1.0)


def test_a_wrong_call_names_its_cause():
    with pytest.raises(ValueError, match=r"learning_rate.*memory"):
        jaxcg.cg(0.1, memory=3)
    with pytest.raises(TypeError, match="value_fn"):
        jaxcg.cg().update(X0, jaxcg.cg().init(X0))


@pytest.mark.parametrize("memory", [0, 3])
@pytest.mark.slow
def test_frozen_leaves_stay_and_the_rest_are_solved(memory):
    opt = optax.chain(optax.freeze({"a": True, "b": False}), jaxcg.cg(memory=memory))
    points = train(opt, lambda p: rosenbrock(jnp.hstack([p["a"], p["b"]])), {"a": 0.5, "b": np.zeros(2)}, 40)[1]
    free = jaxcg.minimize(lambda b: rosenbrock(jnp.hstack([0.5, b])), np.zeros(2)).x
    assert (points["a"] == 0.5).all()
    assert_allclose(points["b"][-1], free, atol=1e-6)


def test_the_direction_follows_the_transformation_before_and_the_search_follows_the_function():
    weights = np.array([1.0, 0.01])
    x = train(
        optax.chain(optax.stateless(lambda g, _: weights * g), jaxcg.cg(line_search="exact")), bowl, np.zeros(2), 1
    )[1][0]
    direction = weights * jax.grad(bowl)(np.zeros(2))
    assert_allclose(x / x[0], direction / direction[0])
    assert float(jax.grad(bowl)(x) @ direction) == pytest.approx(0, abs=1e-9)


OPTIMISERS = [jaxcg.cg(), jaxcg.cg(memory=2), jaxcg.cg(0.1), jaxcg.scale_by_cg(precondition=lambda v: v)]


@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "complex64"])
@pytest.mark.parametrize("opt", OPTIMISERS)
@pytest.mark.grid
def test_states_behave_like_those_of_optax(opt, dtype):
    def loss(params):
        return jnp.sum(abs(params["w"] - 2) ** 2)

    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        assert updates["w"].dtype == dtype
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.ones(3, dtype)}
    state, types = opt.init(params), lambda tree: jax.tree.map(jax.typeof, tree)
    assert types(opt.init({"w": jax.ShapeDtypeStruct((3,), dtype)})) == types(state)
    marked = jax.tree.leaves(optax.tree.map_params(opt, lambda _: "like params", state))
    assert all(isinstance(leaf, str) or leaf.shape[-1:] != (3,) for leaf in marked)
    donating = jax.jit(step, donate_argnums=(0, 1))
    before, (params, state) = types(state), donating(*donating(params, state))
    assert types(state) == before and loss(params) != 3
