"""A program written against release 0.2.0, using what it added. It must keep running as it is."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg

jax.config.update("jax_enable_x64", True)
T, Y = np.arange(4.0), np.array([1.1, 2.9, 5.2, 6.8])


def line(p):
    return p[0] + p[1] * T - Y


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def command(text):
    subprocess.run([sys.executable, "-m", "jaxcg", *text.split()], check=True)


# Fits, their errors, and fixed unknowns
fit = jaxcg.least_squares(line, [0, 0], covariance=True)
best, covariance = np.polyfit(T, Y, 1, cov=True)
assert_allclose(fit.x, best[::-1])
assert_allclose(fit.covariance, covariance[::-1, ::-1])
options = {"residuals": True, "loss": "huber", "f_scale": 1.0, "fixed": [True, False], "noise": 0.0}
best_run = jaxcg.sweep(line, np.ones((2, 2)), covariance=True, **options).best()
assert best_run.success and best_run.x[0] == 1 and best_run.stderr[0] == 0

# Constraints
result = jaxcg.minimize(bowl, np.zeros(2), constraints=[jaxcg.Constraint(fun=jnp.sum, lower=None, upper=1)])
assert result.success and result.violation < 1e-12 and jaxcg.Status.INFEASIBLE == 10
assert_allclose(result.multipliers[0], -1, rtol=1e-5)
budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
found = scipy.optimize.minimize(lambda x: x @ x, [0, 3], method=jaxcg.scipy_method, constraints=budget)
assert_allclose(found.x, 0.5, atol=1e-5)

# Comparisons
boxed = jaxcg.problems.Instance("boxed", bowl, np.zeros(2), bounds=(0, 0.5), manifold=None)
comparison = jaxcg.compare(["FR", "L-BFGS-B"], [boxed], line_search=jaxcg.Armijo(c1=0.1, rho=0.5), restart="n")
assert_allclose([run.fun for run in comparison.runs], 0.5)
assert len(jaxcg.problems.suite("manifolds")) >= 16

Path("old.txt").write_text("a good 4 1\nb slow 9 2\n")
Path("new.txt").write_text("a good 3 7\nb good 5 8\n")
command("profile old.txt new.txt --header problem,exit,iter,other --success good --metric iter --out profiles")
assert Path("profiles/table-iter.csv").read_text() == "problem,old,new\na,4,3\nb,F,5\n"

Path("ramp.pgm").write_bytes(b"P5 12 12 255\n" + bytes(range(50, 194)))
command("restore --rule FR,SciPy-CG --noise 50% --image ramp.pgm --rtol 1e-3 --seed 1 --out restored")
assert Path("restored/restoration.csv").read_text().count("converged") == 2
