"""A program written against the release at commit 1893bcf, using what it added. It must keep running as it is."""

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
from jaxcg.manifolds import Grassmann, Manifold, PositiveDefinite, Sphere, Stiefel

jax.config.update("jax_enable_x64", True)
X0, MATRIX = np.array([-1.2, 1.0]), np.diag([1.0, 2.0, 4.0])


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rayleigh(x):
    return jnp.vdot(x, MATRIX @ x)


# Further ways to stop, to limit a step and to precondition
result = jaxcg.minimize(lambda x: 1 + valley(x), X0, ftol=1e-9, xtol=1e-9, max_step=0.5, memory="auto", gtol=None)
assert result.success and (jaxcg.Status.SMALL_DECREASE, jaxcg.Status.SMALL_STEP) == (8, 9)
assert_allclose(result.x, 1, atol=1e-3)
assert jaxcg.Result(**dataclasses.asdict(result)).message == dataclasses.replace(result, aux=0).message
assert jaxcg.minimize(valley, X0, precondition_at=lambda x, v: v / (1 + x**2)).success

# Manifolds
own = Manifold(retract=lambda x, v: (x + v) / jnp.linalg.norm(x + v), project=lambda x, v: v - x * (x @ v))
start = {"a": np.ones(3), "b": np.eye(3, 2) + 0.3, "c": np.eye(3, 2) - 0.2, "d": np.eye(3), "e": np.ones(3), "f": 0.0}
kinds = {"a": Sphere(axis=-1), "b": Stiefel(), "c": Grassmann(), "d": PositiveDefinite(), "e": own, "f": None}
result = jaxcg.minimize(
    lambda p: sum(rayleigh(p[name]) for name in "abce") + jnp.sum((p["d"] - MATRIX) ** 2) + (p["f"] - 2) ** 2,
    start,
    manifold=kinds,
)
assert result.success
assert_allclose(result.fun, 8)
opt = jaxcg.cg(0.1, manifold=Sphere(), precondition_at=lambda x, v: v)
x = np.array([0.6, 0, 0.8])
assert_allclose(np.linalg.norm(optax.apply_updates(x, opt.update(2 * MATRIX @ x, opt.init(x), x)[0])), 1)
jaxcg.cg(max_step=1.0).init(X0)

# Rules with three terms, and sweeps
s = jaxcg.Products.of(grad=[3.0, 4.0], prev_grad=[1.0, 2.0], prev_direction=[-1.0, -2.0], step=0.5)
assert isinstance(jaxcg.rules.get("TTPRP")(s), jaxcg.Direction) and len(jaxcg.rules.names()) >= 49


def three_terms(s):
    return jaxcg.Direction(beta=s.gy / s.pp + 0 * s.fall * s.nit, theta=1.0, gamma=-s.gd / s.pp)


assert jaxcg.sweep(valley, np.array([X0, -X0]), betas=[three_terms, None], progress=True).success.all()

# SciPy
options = {"ftol": 1e-15, "xtol": 1e-12, "maxfun": 5000, "maxcor": 5, "maxls": 30, "max_step": 1.0, "workers": map}
found = scipy.optimize.minimize(scipy.optimize.rosen, X0, method=jaxcg.scipy_method, options=options)
assert found.success
assert_allclose(found.x, 1, atol=1e-3)

# Studies and the command line
rules = {"mine": "t = 0.1; b = gy / yd; b - t * gs / yd", "rival": "L-BFGS-B"}
assert jaxcg.compare(rules, {"valley": (valley, X0)}, out="study").runs[0].restarts >= 0
assert Path("study/experiments.tex").exists()
Path("table.csv").write_text("Problem,n,A,B,C\none,2,10,20,5\ntwo,4,30,stuck,6\nSum,6,40,20,11\n")
for command in (
    "compare --rule FR --rule PRP --suite hsnhmr --select *booth* --min-size 2 --max-size 2 --out selected",
    "profile table.csv --out profiled --method A --method B --ignore n --skip-row Sum --keep-row two --failure stuck",
    "profile table.csv --out profiled --sheet 1 --table 1 --metric NI --method-column solver --transpose --help",
):
    subprocess.run([sys.executable, "-m", "jaxcg", *command.split()], check=True)
