"""Rules that return more than beta, and formulas."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import linear_cg, path, quadratic, rosenbrock, spd
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Direction, Products
from jaxcg.studies.running import parsing

X0 = np.array([-1.2, 1.0, 0.5, -0.3])
G, P, D = np.array([1.0, 2.0]), np.array([3.0, -1.0]), np.array([-2.0, 0.5])
S = Products.of(G, P, D, step=0.5, fall=0.25, nit=3)


def on_raw_vectors(g, p, d, a):
    """Each direction in the form that its paper gives it."""
    s, y = a * d, g - p
    prp, spectral, identity = g @ y / (p @ p), s @ s / (s @ y), np.eye(len(g))
    turn = identity - np.outer(s, y) / (s @ y)

    def andrei(weight):
        eta = s @ g / (y @ s)
        return -g - ((1 + weight * (y @ y) / (y @ s)) * eta - y @ g / (y @ s)) * s - eta * y

    return {
        "TTPRP": -g + prp * d - g @ d / (p @ p) * y,
        "TTHS": -g + (g @ y * d - g @ d * y) / (d @ y),
        "MFR": (-(d @ y) * g + g @ g * d) / (p @ p),
        "CHENG": -g + prp * (identity - np.outer(g, g) / (g @ g)) @ d,
        "PERRY": -g + (y - s) @ g / (s @ y) * s,
        "BM": -spectral * g + (spectral * y - s) @ g / (s @ y) * s,
        "THREECG": andrei(1),
        "TTCG": andrei(2),
        "PS": -(s @ y / (y @ y) * turn @ turn.T + np.outer(s, s) / (s @ y)) @ g,
    }


NAMES = list(on_raw_vectors(G, P, D, 1))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.grid
def test_the_iterates_follow_the_papers_directions(name):
    search = jaxcg.StrongWolfe(c2=0.4)
    result, points = path(rosenbrock, X0, beta=name, line_search=search, restart=None, gtol=0, maxiter=7, history=True)
    steps, grads = result.history.step[1:], jax.vmap(jax.grad(rosenbrock))(np.array(points))
    taken = np.diff(points, axis=0) / steps[:, None]
    assert (result.history.beta[1:] != 0).all()
    for k in range(1, 7):
        assert_allclose(taken[k], on_raw_vectors(grads[k], grads[k - 1], taken[k - 1], steps[k - 1])[name], rtol=1e-7)
        if name in NAMES[:4]:
            assert_allclose(taken[k] @ grads[k], -grads[k] @ grads[k])


@pytest.mark.parametrize("name", NAMES)
def test_each_docstring_is_the_rule_as_a_formula(name):
    rule = jaxcg.rules.get(name)
    assert_allclose(parsing.rule_from(inspect.getdoc(rule.formula).splitlines()[0])(S), rule(S))


def test_a_sweep_of_mixed_rules_with_a_preconditioner_is_linear_cg():
    a, b = spd(8, 100)
    options = {"line_search": "exact", "gtol": 0, "maxiter": 4, "precondition": lambda v: v / np.diag(a)}
    runs = jaxcg.sweep(quadratic, np.zeros((1, 8)), (a, b), betas=["FR", *NAMES], restart=None, **options)
    assert_allclose(runs.x[:, 0], [list(linear_cg(a, b, 4, np.diag(1 / np.diag(a))))[-1]] * 10, atol=1e-9)


def test_a_rule_reads_the_fall_and_the_iteration():
    history = jaxcg.minimize(
        rosenbrock, X0, beta=lambda s: 1e-9 * s.fall * s.nit, restart=None, gtol=0, maxiter=5, history=True
    ).history
    assert_allclose(history.beta[1:], -1e-9 * np.diff(history.fun) * np.arange(1, 6))


@pytest.mark.slow
def test_the_other_front_ends_take_a_direction():
    assert scipy.optimize.minimize(scipy.optimize.rosen, X0, method=jaxcg.scipy_method, options={"beta": "PS"}).success
    opt = jaxcg.scale_by_cg(lambda s: Direction(0.5, 2.0, 0.25), restart=None)
    _, state = opt.update(P, opt.init(P))
    assert_allclose(opt.update(G, state)[0], 2 * G + 0.5 * P - 0.25 * (G - P))

    opt = jaxcg.cg(beta="TTPRP")

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return (optax.apply_updates(x, updates), state), None

    (x, _), _ = jax.lax.scan(step, (X0, opt.init(X0)), length=5)
    assert_allclose(x, jaxcg.minimize(rosenbrock, X0, beta="TTPRP", gtol=0, maxiter=5).x, rtol=1e-8)


def test_products_are_still_ten():
    assert len(S) == 10 and Products(*S).gg == 5 and Products(**S._asdict()).fall is None
    assert jax.jit(lambda s: s._replace(gg=0).fall)(S) == 0.25
    vectors = {"g": G, "p": P, "d": D, "y": G - P, "s": D / 2}
    assert all(getattr(S, u + v) == vectors[u] @ vectors[v] for u in vectors for v in vectors)


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("t = 0.5; b = gy / yd; b - t * gs / dy", 4 / 5.5 + 0.25 / 5.5),
        ("lambda * FR, where lambda = 3", 1.5),
        ("u = 2; beta = u * k * fall", 1.5),
        ("where(0 < FR <= 0.5 and not gd > 0, 1, 2) + (1 if gg == 4 or pp < 3 < 4 else 10)", 11),
        ("max(DY1(lam=1), 0) + DL_PLUS(t=2 * step)", 0.5 + 4.5 / 5.5),
        ("DY1(lam=1) * norm(g)^2", 2.5),
        ("PRP+FR", 0.9),
        ("direction(theta=2, gamma=sy)", (0, 2, 2.75)),
        ("where(gd > 0, TTPRP, FR)", (0.5, 1, 0)),
        ("direction(beta=1, theta=1/0)", (0, 1, 0)),
    ],
)
def test_a_formula_may_give_a_whole_direction(text, answer):
    assert_allclose(parsing.rule_from(text)(S), answer)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("max(PRP+, 0)", "PRP_PLUS"),
        ("HZ+ - 0.1 * FR", "HZ_PLUS"),
        ("2 * DL+(t=1)", "DL_PLUS"),
        ("mu * FR", "mu = 0.1"),
        ("|gp| / dd", r"abs\(gp\)"),
        ("a = b; b = a + 1; a", "by itself"),
        ("beta = FR; theta = 2", r"direction\("),
        ("2 * TTPRP", "is a direction"),
        ("direction(1, 2)", "by name"),
        ("2 * DPRP(mu=0.5)", "mu > 1"),
    ],
)
def test_a_mistake_in_a_formula_gets_its_cure(text, cure):
    with pytest.raises(ValueError, match=cure):
        parsing.rule_from(text)


@pytest.mark.parametrize(
    ("text", "label", "beta"),
    [
        ("MINE=t=3; t * FR", "MINE", 1.5),
        ("MINE=t * FR; t=3", "MINE", 1.5),
        ("MINE(t=3)=t * FR", "MINE(t=3)", 1.5),
        ("t=3; t * FR", "t=3; t * FR", 1.5),
        ("Smith, 2020=FR", "Smith, 2020", 0.5),
        ("DY1(lam=1)=DY1(lam=1)", "DY1(lam=1)", 0.5),
    ],
)
def test_a_label_is_told_from_its_formula(text, label, beta):
    name, rule = parsing.labelled(text)
    assert (name, parsing.rule_from(rule)(S)) == (label, beta)


def test_mistakes_in_python_get_their_cures():
    with pytest.raises(TypeError, match=r"jnp\.where"):
        jaxcg.minimize(rosenbrock, X0, beta=lambda s: s.gy / s.pp if s.gy > 0 else 0)
    with pytest.raises(TypeError, match="Direction"):
        jaxcg.minimize(rosenbrock, X0, beta=lambda s: (s.gg, jnp.ones(())))
    with pytest.raises(TypeError, match="sigma is c2"):
        jaxcg.StrongWolfe(sigma=0.1)
    with pytest.raises(TypeError, match=r"StrongWolfe\(c2"):
        jaxcg.minimize(rosenbrock, X0, sigma=0.1)


def test_searches_take_every_setting():
    assert parsing.search_from("strong_wolfe(c2=1e-2, first_step=slope)") == jaxcg.StrongWolfe(1e-4, 0.01, "slope")
    assert parsing.search_from("GeneralizedWolfe(0.01, s2=inf, first_step='slope')").s2 == np.inf


def test_a_formula_in_a_windows_file_gets_advice_that_compare_can_take(tmp_path):
    (tmp_path / "rule.txt").write_bytes("# Ribière\ngy / pp\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        assert_allclose(parsing.rule_from(str(tmp_path / "rule.txt"))(S), S.gy / S.pp)
