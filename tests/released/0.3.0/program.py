"""A program written against release 0.3.0, using what it added. It must keep running as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxcg

jax.config.update("jax_enable_x64", True)
T, Y, SIGMA = np.arange(4.0), np.array([1.1, 2.9, 5.2, 6.8]), np.array([0.1, 0.1, 0.2, 0.4])


def line(p):
    return p[0] + p[1] * T - Y


def bowl(x):
    return jnp.sum(jnp.arange(1, len(x) + 1) * (x - 1) ** 2)


# Either way of running, and what the check leaves open
for jit in "auto", True, False:
    result = jaxcg.minimize(bowl, np.zeros(2), jit=jit)
    assert result.success and result.undetermined == 0
assert jaxcg.minimize(lambda x: (x[0] + x[1] - 1) ** 2 + 1, np.array([2.0, 3.0])).undetermined == 1

# Weights, and intervals, which for a line are those of its errors
best, covariance = np.polyfit(T, Y, 1, w=1 / SIGMA, cov="unscaled")
weights = {"sigma": SIGMA, "absolute_sigma": True}
fit = jaxcg.least_squares(line, [1.0, 1.0], covariance=True, jit=False, **weights)
assert fit.dof == 2
assert_allclose(fit.x, best[::-1])
assert_allclose(fit.covariance, covariance[::-1, ::-1])
lower, upper = jaxcg.profile_intervals(line, fit.x, (), level=0.95, jit=False, residuals=True, **weights)
assert_allclose([fit.x - lower, upper - fit.x], [scipy.stats.norm.ppf(0.975) * fit.stderr] * 2, rtol=1e-2)
runs = jaxcg.sweep(line, np.ones((2, 2)), residuals=True, sigma=np.diag(SIGMA**2), covariance=True)
assert_allclose(runs.best().x, fit.x)
assert (runs.dof == 2).all() and (runs.undetermined == 0).all()
assert jaxcg.least_squares(line, [1.0, 2.0], loss="arctan").success

# SciPy's spelling of the same fit
popt, pcov, infodict, mesg, ier = jaxcg.curve_fit(
    f=lambda t, a, b: a + b * t, xdata=T, ydata=Y, p0=[1, 1], check_finite=True, bounds=(-9, 9), method="trf",
    jac=None, full_output=True, nan_policy=None, maxfev=1000, **weights,
)  # fmt: skip
assert_allclose(popt, fit.x)
assert_allclose(pcov, fit.covariance)
assert_allclose(infodict["fvec"], line(popt) / SIGMA)
assert infodict["nfev"] > 0 and isinstance(mesg, str) and ier == 1

# Dicts that leave keys out
options = {"fixed": {"a": True}, "bounds": (None, {"b": 0.5})}
partial = jaxcg.minimize(lambda p: bowl(jnp.stack([p["a"], p["b"], p["c"]])), dict.fromkeys("abc", 0.0), **options)
assert_allclose([partial.x[name] for name in "abc"], [0, 0.5, 1], atol=1e-6)

# A whole matrix
assert_allclose(jaxcg.minimize(bowl, np.zeros(60), memory="full").x, 1, atol=1e-6)
found = scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=jaxcg.scipy_method, options={"memory": "full"})
assert_allclose(found.x, 1, atol=1e-5)
opt = jaxcg.cg(memory="full")


@jax.jit
def step(x, state):
    value, grad = optax.value_and_grad_from_state(bowl)(x, state=state)
    updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=bowl)
    return optax.apply_updates(x, updates), state


x = jnp.zeros(3)
state = opt.init(x)
for _ in range(20):
    x, state = step(x, state)
assert_allclose(x, 1, atol=1e-6)

# Warm starts
budget = jaxcg.Constraint(jnp.sum, 1, 1)
cold = jaxcg.minimize(bowl, np.zeros(2), constraints=[budget])
warm = jaxcg.minimize(bowl, cold.x, constraints=[budget], multipliers=cold.multipliers)
assert warm.success
assert_allclose(warm.x, [1 / 3, 2 / 3], atol=1e-6)
limit, options = {"type": "eq", "fun": lambda x: x.sum() - 1}, {"multipliers": [1.0]}
found = scipy.optimize.minimize(lambda x: x @ x, [0, 3], method=jaxcg.scipy_method, constraints=limit, options=options)
assert_allclose(found.x, 0.5, atol=1e-5)
