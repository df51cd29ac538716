"""What was written against a release, or stored by one, keeps working.

Run as a script under a release, this file writes that release's samples into the folder that it is given.
"""

import pickle
import re
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from helpers import bowl, python, read_costs, rosenbrock
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg

RELEASES = [Path(__file__).parent / "released" / name for name in ("0.1.0", "1893bcf", "0.2.0", "0.3.0")]
FIRST, SECOND, THIRD, FOURTH = RELEASES
X0 = np.array([-1.2, 1.0, 0.5])
STORED_STEPS, LATER_STEPS = 5, 3
READINGS = np.array([2.0, 4.0, 9.0])

# Each release has the samples of the one before it, and those that it added.
SOLVES = {}
SOLVES[FIRST] = {
    "default": (X0, {}),
    "default-float32": (X0.astype("float32"), {}),
    "default-long": (np.resize(X0, 300), {}),
    "default-pytree": ({"b": X0[:2], "a": X0[2]}, {}),
    "default-preconditioned": (X0, {"precondition": lambda v: v / np.arange(1, 4)}),
    "default-bounds": (X0, {"bounds": (-2, 0.8)}),
    "memory": (X0, {"memory": 3}),
    "bounds": (X0, {"bounds": (-2, 0.8), "memory": 0}),
    "rule": (X0, {"beta": "MMSSS2", "gtol": 1e-5}),
    "history": (X0, {"memory": 2, "history": True, "maxiter": 200}),
}
SOLVES[SECOND] = SOLVES[FIRST] | {
    "default-forty": (np.resize(X0, 40), {}),
    "default-gtol": (X0, {"gtol": 1e-6}),
    "default-sphere": (X0, {"manifold": jaxcg.manifolds.Sphere()}),
    "default-finished": (np.ones(3), {}),
    "rule-long": (np.resize(X0, 60), {"beta": "HZ+", "max_step": 0.5, "xtol": 1e-14}),
}
SOLVES[THIRD] = SOLVES[SECOND] | {
    "default-fixed": (np.append(X0, 1), {"fixed": np.arange(4) == 3}),
    "default-fixed-leaf": ({"a": X0, "b": 1.0}, {"fixed": {"a": False, "b": True}}),
    "default-residuals": (X0, {"residuals": True}),
    "rule-armijo": (X0, {"beta": "PRP+", "line_search": jaxcg.Armijo(rho=0.5), "restart": "n", "gtol": 1e-6}),
}
SOLVES[FOURTH] = SOLVES[THIRD] | {
    "default-growing": (np.resize(X0, 50), {"costly": True, "gtol": 1e-6}),
    "default-weighted": (X0, {"residuals": True, "sigma": 0.5, "loss": "arctan", "f_scale": 100.0}),
    "full": (np.resize(X0, 60), {"memory": "full"}),
    "full-bounds": (np.resize(X0, 60), {"memory": "full", "bounds": (-2, 0.8)}),
}
OPTIMISERS = {}
OPTIMISERS[FIRST] = OPTIMISERS[SECOND] = OPTIMISERS[THIRD] = {
    "cg": jaxcg.cg,
    "cg-memory": lambda: jaxcg.cg(memory=2),
    "cg-rate": lambda: jaxcg.cg(0.1),
    "scale_by_cg": jaxcg.scale_by_cg,
}
OPTIMISERS[FOURTH] = OPTIMISERS[THIRD] | {"cg-full": lambda: jaxcg.cg(memory="full")}
RULES = {"MINE": "(gg - abs(gp)) / dd", "FR": "FR"}
PROBLEMS = {"=bowl": (bowl, [0, 0]), "far": (bowl, [50, 9]), "valley": (rosenbrock, [-1.2, 1])}


def flat(x):
    return jax.numpy.hstack(jax.tree.leaves(x))


def valley(x):
    return rosenbrock(flat(x))


def solver(costly=False, **options):
    def residuals(x):
        return 10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]

    def with_product(x):
        """So expensive that the default keeps room for a matrix beside its steps."""
        return valley(x) + jax.numpy.mean((np.cos(np.arange(2000.0 * len(x))).reshape(2000, -1) @ (x - 1)) ** 2)

    return jaxcg.solver(residuals if options.get("residuals") else with_product if costly else valley, **options)


def train(opt, x, state, steps):
    def gentle(x):
        return rosenbrock(x) / 1000

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(gentle)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=gentle)
        return optax.apply_updates(x, updates), state

    for _ in range(steps):
        x, state = step(x, state)
    return x, state


def modules():
    """A function of two modules, and its start."""
    import equinox as eqx
    from flax import nnx

    class Step(eqx.Module):
        x: jax.Array
        dt: float

    class Shared(nnx.Module):
        def __init__(self):
            self.first, self.gain = nnx.Param(jax.numpy.zeros(())), jax.numpy.ones(())
            self.second = self.first

    def fun(both):
        step, shared = both
        ties = (shared.gain * shared.first[...] - 1) ** 2 + (shared.second[...] - 3) ** 2
        return rosenbrock(step.x) + (step.dt - 1) ** 2 + ties

    return fun, (Step(jax.numpy.array(X0), 0.1), Shared())


def write_modules(folder):
    fun, start = modules()
    init, step, _ = jaxcg.solver(fun)
    jaxcg.save_state(folder / "modules.npz", step(init(start), STORED_STEPS))


def every_rule(memory):
    """The tenth iterate of each rule of the first release, as it runs by default."""
    return jaxcg.sweep(rosenbrock, X0[None], betas=jaxcg.rules.names()[:40], maxiter=10, memory=memory)


def write_samples(folder):
    expected = {f"rules-{memory}": every_rule(memory).x for memory in (0, 2)}
    for name, (x0, options) in SOLVES[RELEASES[-1]].items():
        init, step, _ = solver(**options)
        state = step(init(x0), STORED_STEPS)
        jaxcg.save_state(folder / f"{name}.npz", state)
        expected |= {name: flat(state.x), f"{name}-later": flat(step(state, LATER_STEPS).x)}
        expected[f"{name}-counts"] = [state.nit, state.nfev, state.njev]
    for name, make in OPTIMISERS[RELEASES[-1]].items():
        x, state = train(make(), X0, make().init(X0), STORED_STEPS)
        jaxcg.save_state(folder / f"{name}.npz", state)
        expected |= {name: x, f"{name}-later": train(make(), x, state, LATER_STEPS)[0]}
    np.savez(folder / "expected.npz", **expected)
    write_modules(folder)

    result = jaxcg.minimize(lambda x: (rosenbrock(x), x[0]), X0, has_aux=True, history=True, maxiter=150)
    runs = jaxcg.sweep(rosenbrock, np.array([X0, 0 * X0]), betas=["FR", "AO"])
    fit = jaxcg.least_squares(lambda p: p[0] + p[1] - READINGS, [1.0, 1.0], fixed=[False, True], covariance=True)
    for name, each in {"result": result, "runs": runs, "fit": fit}.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(each)))

    jaxcg.compare(RULES, PROBLEMS, out=folder / "study", overwrite=True)
    for path in (folder / "study").iterdir():
        if path.name == "results.csv":  # as if interrupted after three runs
            path.write_text("".join(path.read_text().splitlines(keepends=True)[:4]))
        elif path.name != "study.json":
            path.unlink()
    jaxcg.compare(RULES, PROBLEMS, out=folder / "finished-study", overwrite=True)
    for path in (folder / "finished-study").iterdir():
        if path.name not in ("results.csv", "study.json"):
            path.unlink()


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def expected_of(release):
    with np.load(release / "expected.npz") as arrays:
        return dict(arrays)


@pytest.mark.slow
@pytest.mark.grid
def test_the_program_runs(release, tmp_path):
    python(release / "program.py", cwd=tmp_path)


@pytest.mark.parametrize("memory", [0, 2])
@pytest.mark.slow
@pytest.mark.grid
def test_every_rule_takes_the_same_steps(memory, release):
    assert_allclose(every_rule(memory).x, expected_of(release)[f"rules-{memory}"], atol=1e-7)


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in SOLVES[release]],
    ids=lambda each: getattr(each, "name", each),
)
@pytest.mark.grid
def test_a_state_opens_and_resumes(release, name):
    (x0, options), expected = SOLVES[release][name], expected_of(release)
    init, step, result = solver(**options)
    state = jaxcg.load_state(release / f"{name}.npz", init(x0))
    assert_array_equal(flat(state.x), expected[name])
    assert_array_equal([state.nit, state.nfev, state.njev], expected[f"{name}-counts"])
    if not name.startswith("default"):  # the default method is free to improve
        assert_allclose(flat(step(state, LATER_STEPS).x), expected[f"{name}-later"], atol=1e-9)
    final = result(step(state, 10_000))
    assert final.success and final.grad_norm < (1e-3 if "float32" in name else 1e-5)


@pytest.mark.slow
def test_what_a_module_once_had_among_its_unknowns_stays_where_it_was_stored():
    fun, start = modules()
    init, step, result = jaxcg.solver(fun)
    final = result(step(jaxcg.load_state(THIRD / "modules.npz", init(start)), 10_000))
    with np.load(THIRD / "modules.npz") as stored:
        dt, gain = stored[".point.x[0].dt"], stored[".point.x[1].gain"]
    assert final.success and final.x[0].dt == dt != 0.1 and final.x[1].gain == gain != 1
    assert_allclose([*final.x[0].x, final.x[1].second[...]], [1, 1, 1, (gain + 3) / (gain**2 + 1)], rtol=1e-5)


@pytest.mark.slow
def test_a_modules_state_opens_and_resumes():
    fun, start = modules()
    init, step, result = jaxcg.solver(fun)
    state = jaxcg.load_state(FOURTH / "modules.npz", init(start))
    final = result(step(state, 10_000))
    assert state.nit == STORED_STEPS and final.success and final.x[0].dt == 0.1 and final.x[1].gain == 1
    assert_allclose([*final.x[0].x, final.x[1].second[...]], [1, 1, 1, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in OPTIMISERS[release]],
    ids=lambda each: getattr(each, "name", each),
)
@pytest.mark.grid
def test_an_optimisers_state_opens_and_resumes(name, release):
    opt, expected = OPTIMISERS[release][name](), expected_of(release)
    state = jaxcg.load_state(release / f"{name}.npz", opt.init(X0))
    assert_allclose(train(opt, expected[name], state, LATER_STEPS)[0], expected[f"{name}-later"], rtol=1e-8)


@pytest.mark.slow
def test_a_state_pickled_without_the_later_findings_goes_on():
    init, step, result = jaxcg.solver(rosenbrock)
    state = step(init(X0), STORED_STEPS)
    older = pickle.loads(pickle.dumps(state._replace(progress=type(state.progress)(*state.progress[:8]))))
    assert result(older).undetermined is None and result(step(older, 1000)).undetermined == 0
    assert_array_equal(step(older, 1000).x, step(state, 1000).x)


def test_a_pickled_fit_keeps_its_errors_and_its_report():
    fit = pickle.loads((FOURTH / "fit.pickle").read_bytes())
    assert_allclose([fit.x[0], fit.stderr[0]], [READINGS.mean() - 1, READINGS.std(ddof=1) / 3**0.5], rtol=1e-6)
    assert fit.dof == 2 and fit.undetermined == 0 and "(fixed)" in repr(fit) and "chi-square of 13" in repr(fit)


def test_pickled_results_open(release):
    result, runs = (pickle.loads((release / f"{name}.pickle").read_bytes()) for name in ("result", "runs"))
    assert isinstance(result, jaxcg.Result) and "Converged" in repr(result)
    assert result.history.fun[result.nit] == result.fun and result.aux == result.x[0]
    assert isinstance(runs, jaxcg.Runs) and runs.x.shape == (2, 2, 3) and "Converged" in repr(runs)
    undetermined = None if release in RELEASES[:3] else 0
    assert result.undetermined == undetermined and runs.best().undetermined == undetermined
    assert result.covariance is None and runs.best().stderr is None
    assert_allclose(runs.best().x, 1, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The stored results come from JAX (?!" + re.escape(jax.__version__) + ",)")
@pytest.mark.parametrize("name", ["study", "finished-study"])
@pytest.mark.slow
@pytest.mark.grid
def test_a_study_opens_and_resumes(name, release, tmp_path, without_plots):
    shutil.copytree(release / name, tmp_path, dirs_exist_ok=True)
    stored = (tmp_path / "results.csv").read_text()
    assert read_costs(tmp_path / "results.csv")[0].problems[0] == "=bowl"
    assert [run.solved for run in jaxcg.compare(RULES, PROBLEMS, out=tmp_path).runs] == [True] * 6
    lines = zip(stored.splitlines(), (tmp_path / "results.csv").read_text().splitlines(), strict=False)
    assert all(
        new.startswith(f"{old},") if release == FIRST else new == old for old, new in lines
    )  # it lacked a column


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_samples(Path(sys.argv[1]))
