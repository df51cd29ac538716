"""The steps really taken, rebuilt from the iterates alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_cg, path, quadratic, rosenbrock, spd
from numpy.linalg import norm
from test_rules import BETAS, on_raw_vectors

import jaxcg

X0 = np.array([-1.2, 1.0, 0.3, -0.5, 0.8, 2.0])
CONJUGATE = ["FR", "PRP", "HS", "CD", "LS", "DY", "WYL", "NPRP", "NDCG", "HSNHMR", "HZ", "DK+", "HZ+"]
value_and_grad = jax.jit(jax.value_and_grad(rosenbrock))


def steps(points, beta, restarts=lambda *_: False):
    """Check each move against the direction that the rule gives, and yield g, d, the step and the next g."""
    p = d = step = None
    for k, (x, after) in enumerate(itertools.pairwise(points)):
        g = np.asarray(value_and_grad(x)[1])
        d = -g if k == 0 or restarts(k, g, p) else -g + on_raw_vectors(g, p, d, step)[beta] * d
        d = d if g @ d < 0 else -g
        step, p = (after - x) @ d / (d @ d), g
        assert norm(after - x - step * d) <= 1e-6 * norm(after - x), (beta, k)
        yield g, d, step, np.asarray(value_and_grad(after)[1])


def paths(fun, x0, betas, count, args=(), **options):
    """Each rule's first iterates, from one compiled sweep."""
    runs = [jaxcg.sweep(fun, x0[None], args, betas, maxiter=k, gtol=0, **options) for k in range(count + 1)]
    return dict(zip(betas, np.stack([run.x[:, 0] for run in runs], axis=1), strict=True))


def test_every_rule_is_followed():
    for beta, points in paths(rosenbrock, X0, BETAS, 8, line_search="strong_wolfe", restart=None).items():
        assert len(list(steps(points, beta))) == 8


@pytest.mark.parametrize(
    ("beta", "c1", "c2"),
    [("MMSSS2", 1e-4, 1e-3), ("AMIPRP", 0.01, 0.1), ("AO", 1e-4, 0.1), ("NDCG", 0.01, 0.1), ("HSNHMR", 0, 1e-10)],
)
def test_a_papers_name_gives_its_algorithm(beta, c1, c2):
    _, points = path(rosenbrock, X0, beta=beta, maxiter=25)
    assert len(points) == 26
    for (g, d, step, new), (x, after) in zip(steps(points, beta), itertools.pairwise(points), strict=True):
        assert rosenbrock(after) <= rosenbrock(x) + c1 * step * g @ d
        assert abs(new @ d) <= -c2 * g @ d
        if beta == "MMSSS2":
            assert norm(g) / norm(d) < 4
            assert -1 / (1 - 40 * c2) < g @ d / (g @ g) < (80 * c2 - 1) / (1 - 40 * c2)


def test_ndcg_takes_its_papers_first_trials():
    trials = []

    def spy(x):
        jax.debug.callback(lambda x: trials.append(np.array(x)), x)
        return rosenbrock(x)

    result, points = path(spy, X0, beta="NDCG", maxiter=2, history=True)
    (g0, d0, step, _), (g1, d1, _, _) = steps(points, "NDCG")
    np.testing.assert_allclose(trials[1], X0 - g0 / norm(g0))
    np.testing.assert_allclose(trials[int(result.history.nfev[1])], points[1] + step * (g0 @ d0) / (g1 @ d1) * d1)


@pytest.mark.parametrize(
    ("restart", "due"), [(3, lambda k, g, p: k % 3 == 0), ("powell", lambda k, g, p: abs(g @ p) >= 0.2 * g @ g)]
)
def test_restarts_come_when_they_are_due(restart, due):
    result, points = path(
        rosenbrock, X0, beta="FR", line_search="strong_wolfe", restart=restart, maxiter=20, history=True
    )
    taken = [step for _, _, step, _ in steps(points, "FR", due)]
    np.testing.assert_allclose(result.history.step[1:], taken, rtol=1e-6)
    assert 2 < np.count_nonzero(result.history.beta) < 19


def test_an_uphill_direction_restarts():
    result, points = path(rosenbrock, X0, beta=lambda s: 2 * s.gg / s.gd, restart=None, maxiter=5)
    assert len(list(steps(points, "SD"))) == result.nit == 5


def test_the_exact_search_makes_every_direction_as_steep_as_the_gradient():
    for beta, points in paths(rosenbrock, X0, BETAS, 4, line_search="exact", restart=None).items():
        for g, d, _, _ in steps(points, beta):
            assert g @ d == pytest.approx(-g @ g, rel=1e-8), beta


def test_conjugate_rules_follow_linear_cg_and_the_others_do_not():
    a, b = spd(12, 50)
    found = paths(quadratic, np.zeros(12), [*CONJUGATE, "MMSSS2", "AO"], 8, (a, b), line_search="exact", restart=None)
    for beta, points in found.items():
        assert np.allclose(points[1:], list(linear_cg(a, b, 8)), rtol=0, atol=1e-9) == (beta in CONJUGATE), beta


@pytest.mark.slow
def test_preconditioning_is_a_change_of_variables_for_every_rule():
    inverse, _ = spd(6, 30, seed=1)
    root, names, options = np.linalg.cholesky(inverse), BETAS, {"line_search": "exact", "restart": None}
    a, b = spd(6, 20)

    def fun(x):
        return quadratic(x, a, b) + jnp.sum(x**4)

    preconditioned = paths(fun, X0, names, 4, precondition=lambda v: inverse @ v, **options)
    for beta, points in paths(lambda u: fun(root @ u), np.linalg.solve(root, X0), names, 4, **options).items():
        np.testing.assert_allclose(preconditioned[beta], points @ root.T, atol=1e-8, err_msg=beta)


def test_preconditioned_conjugate_rules_follow_preconditioned_linear_cg():
    (a, b), (inverse, _) = spd(12, 50), spd(12, 5, seed=1)
    options = {"line_search": "exact", "restart": None, "precondition": lambda v: inverse @ v}
    for beta, points in paths(quadratic, np.zeros(12), CONJUGATE, 8, (a, b), **options).items():
        np.testing.assert_allclose(points[1:], list(linear_cg(a, b, 8, inverse)), atol=1e-9, err_msg=beta)


def test_memory_gives_the_bfgs_direction_of_the_last_pairs():
    _, points = path(rosenbrock, X0, memory=3, precondition=lambda v: v, maxiter=10)
    s, grads = np.diff(points, axis=0), np.array([value_and_grad(x)[1] for x in points])
    y, rise = np.diff(grads, axis=0), np.diff([rosenbrock(x) for x in points])
    theta = -6 * rise + 3 * np.sum((grads[1:] + grads[:-1]) * s, axis=1)
    y *= np.clip(1 + theta / np.sum(s * y, axis=1), 0.5, 3)[:, None]
    for k in range(1, 10):
        h = np.eye(6) * (s[k - 1] @ y[k - 1]) / (y[k - 1] @ y[k - 1])
        for j in range(max(k - 3, 0), k):
            v = np.eye(6) - np.outer(y[j], s[j]) / (s[j] @ y[j])
            h = v.T @ h @ v + np.outer(s[j], s[j]) / (s[j] @ y[j])
        np.testing.assert_allclose(s[k] / norm(s[k]), -h @ grads[k] / norm(h @ grads[k]), atol=1e-8)


@pytest.mark.slow
def test_memory_learns_the_scales_of_the_unknowns():
    weights = np.geomspace(1, 1e6, 200)

    def fun(x):
        return jnp.sum(weights * (x - 1) ** 2)

    plain, learnt = (jaxcg.minimize(fun, np.zeros(200), memory=memory, maxiter=100_000) for memory in (0, 5))
    assert plain.success and learnt.success and learnt.njev < plain.njev / 5


def test_cg_may_go_long_without_a_new_low():
    def fun(x):  # the values show nothing, and the gradient grows until CG has crossed the grid
        return 1e30 + jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) - jnp.sum(x)

    assert jaxcg.minimize(fun, np.zeros(600), beta="HZ+", gtol=1e-6).success


def test_with_gtol_a_slow_bfgs_starts_afresh_at_a_power_of_two():
    init, step, _ = jaxcg.solver(lambda x: 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, gtol=1e-9)

    def angle_to_a_new_solve(nit):
        state = step(init(np.array([-1.2, 1.0])), nit)
        ours, new = (np.asarray(step(each).x - state.x) for each in (state, init(state.x)))
        return abs(ours[0] * new[1] - ours[1] * new[0]) / norm(ours) / norm(new)

    assert angle_to_a_new_solve(64) < 1e-6 < angle_to_a_new_solve(63)
