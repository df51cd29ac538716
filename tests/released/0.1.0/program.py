"""A program written against jaxcg 0.1.0, using all of its public interface. It must keep running as it is."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg

jax.config.update("jax_enable_x64", True)
X0 = np.array([-1.2, 1.0])


def valley(x, steepness=100.0):
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solved(result):
    assert np.all(result.success) and np.all(result.status == jaxcg.Status.CONVERGED)
    assert_allclose(result.x, 1, atol=1e-4)


# minimize, with every argument
result = jaxcg.minimize(valley, [-1.2, 1])
solved(result)
assert isinstance(result, jaxcg.Result) and result.message == jaxcg.Status.CONVERGED.message
assert result.grad_norm <= 1e-6 and result.nfev >= result.njev > result.nit > 0 and result.aux is result.history is None
fields = "x fun jac grad_norm nit nfev njev status success aux history".split()
assert [field.name for field in dataclasses.fields(result)] == fields

seen = []
result = jaxcg.minimize(
    fun=lambda x, steepness: ((valley(x, steepness), x[0]), jax.grad(valley)(x, steepness)),
    x0=X0, args=(10.0,), beta="prp+", line_search="strong_wolfe", restart="powell", gtol=1e-8, rtol=1e-12,
    norm=np.inf, maxiter=500, max_evals=5000, jac=True, has_aux=True, bounds=([-2, -2], [2, 10]),
    precondition=lambda v: v / 2, memory=3, callback=seen.append, history=True, progress=True,
)  # fmt: skip
solved(result)
assert isinstance(seen[0], jaxcg.Iterate) and seen[0]._fields == ("x", "fun", "jac", "grad_norm", "nit")
assert isinstance(result.history, jaxcg.History)
assert result.history._fields == ("fun", "grad_norm", "step", "beta", "nfev", "njev")
jaxcg.plot_history(result, "history.png")
assert Path("history.png").exists()

solved(jaxcg.minimize(valley, X0, jac="forward", restart=5, beta=lambda s: s.gy / s.pp))
solved(jax.jit(jax.vmap(lambda x: jaxcg.minimize(valley, x, jac=jax.grad(valley), restart=None)))(np.array([X0, -X0])))
assert_allclose(jax.grad(lambda t: jaxcg.minimize(lambda z: abs(z - t) ** 2, 1j).x.real)(2.0), 1)
assert {status.name: int(status) for status in jaxcg.Status}.items() >= {
    "RUNNING": -1, "CONVERGED": 0, "MAX_ITERATIONS": 1, "MAX_EVALUATIONS": 2, "PRECISION_LIMIT": 3,
    "LINE_SEARCH_FAILED": 4, "NOT_FINITE": 5, "UNBOUNDED": 6, "STOPPED_BY_CALLBACK": 7,
}.items()  # fmt: skip

# Rules and searches
s = jaxcg.Products.of(grad=[3.0, 4.0], prev_grad=[1.0, 2.0], prev_direction=[-1.0, -2.0], step=0.5)
gg, gp, gd, gy, pp, pd, dd, dy, yy, step = s
assert jaxcg.rules.get("FR")(jaxcg.rules.Products(gg, gp, gd, gy, pp, pd, dd, dy, yy, step)) == 5
assert jaxcg.rules.get("FR")(jaxcg.Products(**s._asdict())._replace(pp=25.0)) == 1
rule = jaxcg.rules.get("NDCG", lam=0.3, mu=0.2)
assert isinstance(rule, jaxcg.rules.Rule) and (rule.name, rule.parameters) == ("NDCG", {"lam": 0.3, "mu": 0.2})
own = jaxcg.rules.Rule("mine", lambda s, share: share * s.gy / s.pp, {"share": 1.0})
assert jaxcg.rules.names()[:5] == ["MMSSS2", "AMIPRP", "AO", "NDCG", "HSNHMR"]
for search in (
    jaxcg.StrongWolfe(1e-4, 0.1, "slope"),
    jaxcg.WeakWolfe(c1=1e-4, c2=0.1, first_step="scaled"),
    jaxcg.GeneralizedWolfe(c1=1e-4, s1=0.1, s2=0.2, first_step="scaled"),
    jaxcg.ApproximateWolfe(c1=1e-4, c2=0.5, eps=1e-6),
    jaxcg.Exact(),
    jaxcg.Armijo(c1=1e-4),
):
    solved(jaxcg.minimize(valley, X0, beta=rule, line_search=search))

# sweep
runs = jaxcg.sweep(valley, np.array([X0, -X0]), (), ["MMSSS2", own, None], (np.array([1.0, 5.0]),), chunk=2, gtol=1e-7)
solved(runs)
solved(runs.best())
assert isinstance(runs, jaxcg.Runs) and runs.x.shape == (3, 2, 2)

# solver, and saved states
solver = jaxcg.solver(valley, (10.0,), beta="HZ", memory=2, maxiter=300, bounds=(-5, None))
init, step, result = solver
state = step(step(init(X0)), 3)
assert isinstance(solver, jaxcg.Solver) and isinstance(state, jaxcg.State) and state.nit == 4
assert_allclose([state.fun, *state.jac], [valley(state.x, 10.0), *jax.grad(valley)(state.x, 10.0)])
assert state.nfev >= state.njev > 4 and state.grad_norm > 0 and state.status == -1 and state.history is None
jaxcg.save_state(path="state.npz", state=state)
state = jaxcg.load_state(path="state.npz", like=init(X0))
while state.running:
    state = solver.step(state, iterations=10)
solved(result(state))

# optax
opt = jaxcg.cg(None, beta="HZ+", line_search="strong_wolfe", restart="auto", memory=2, precondition=lambda v: v)


@jax.jit
def train(x, state):
    value, grad = optax.value_and_grad_from_state(valley)(x, state=state)
    updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=valley)
    return optax.apply_updates(x, updates), state


x, state = jnp.asarray(X0), opt.init(X0)
for _ in range(60):
    x, state = train(x, state)
assert_allclose(x, 1, atol=1e-5)
assert optax.tree.get(state, "count") == 60
turning = jaxcg.scale_by_cg("FR", restart=None, max_beta=0.9, precondition=None)
for opt in jaxcg.cg(learning_rate=0.1), optax.chain(turning, optax.scale(-0.1)):
    assert_allclose(opt.update(X0, opt.init(X0))[0], -0.1 * X0)

# SciPy
options = {
    "gtol": 1e-6, "norm": 2, "maxiter": 500, "c1": 1e-4, "c2": 0.3, "disp": True, "return_all": True, "beta": "PRP+",
    "restart": None, "rtol": 0.0, "max_evals": 5000, "memory": 2,
}  # fmt: skip
for jac, given in (scipy.optimize.rosen_der, options), (None, {"finite_diff_rel_step": 1e-6}), (None, {"eps": 1e-9}):
    found = scipy.optimize.minimize(
        scipy.optimize.rosen, X0, jac=jac, method=jaxcg.scipy_method, bounds=[(-2, 2)] * 2, tol=1e-5, options=given
    )
    assert found.success and found.status == 0
    assert_allclose(found.x, 1, atol=1e-3)

# Problems and studies
function = jaxcg.problems.get("ext_rosenbrock")
assert isinstance(function, jaxcg.problems.Function) and function.name in jaxcg.problems.names()
assert (function.min_size, function.multiple_of, function.fixed_size) == (2, 2, None) and "2" in function.sizes
assert len(jaxcg.problems.suite(jaxcg.problems.SUITES[0])) == 98
instances = [jaxcg.problems.Instance("valley", function.fun, function.start(2))]
comparison = jaxcg.compare(
    {"mine": "(gg - abs(gp)) / dd", "HZ+": "HZ+"}, instances, line_search="strong_wolfe", restart=None, out="study",
    overwrite=True, progress=False, gtol=1e-6, rtol=0.0, norm=2, maxiter=5000, max_evals=None, memory=0,
)  # fmt: skip
assert isinstance(comparison, jaxcg.Comparison) and comparison.costs("iterations").shape == (1, 2)
assert comparison.ranking("evaluations") == ["HZ+", "mine"]
run = comparison.runs[1]
assert (run.problem, run.n, run.method, run.status, run.error) == ("valley", 2, "HZ+", "converged", "")
assert run.iterations < run.njev <= run.nfev and run.time > 0 and run.fun < run.grad_norm <= 1e-6

# The command line
Path("mine.py").write_text("problems = {'bowl': (lambda x: x @ x, [1.0, 2.0])}\nbeta = lambda s: s.gy / s.pp\n")
stop = "--restart none --gtol 1e-5 --norm inf --maxiter 900 --memory 0"
for command in (
    "list rules",
    f"solve ext_rosenbrock --size 4 --start -1.2,1 --rule NDCG(mu=0.5) --search strong_wolfe(c2=0.01) {stop}",
    "solve raydan2 -n 4 --beta FR --line-search exact",
    f"compare --rule M=mine:beta --rule FR --search armijo --problems mine:problems {stop} --out compared --overwrite",
    "profile study/table-iterations.csv --out profiled --encoding utf-8 --decimal . --overwrite",
    "reproduce mmsss2 --out paper --overwrite --help",
):
    subprocess.run([sys.executable, "-m", "jaxcg", *command.split()], check=True)
