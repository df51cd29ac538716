"""A comparison stays true as it is edited and extended, and says what it did."""

import itertools
import json
import shutil
import subprocess
import types
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python, read_costs, rosenbrock

import jaxcg
from jaxcg.studies.running import runner
from jaxcg.studies.running.programs import Runnable

PROBLEMS = {"valley": (rosenbrock, [-1.2, 1])}


def guarded(threshold):
    return lambda s: jnp.where(s.gg > threshold, s.gy / s.pp, 0)


def walled(height):
    return {"valley": (lambda x: rosenbrock(x) + jnp.where(x[0] > 50, height, 0), [-1.2, 1])}


@pytest.mark.slow
def test_only_what_is_new_runs_and_a_refusal_names_the_change(tmp_path, monkeypatch, without_plots):
    first = jaxcg.compare({"A": guarded(1e-10)}, walled(1.0), out=tmp_path).runs
    for rules, problems, options, reason in [
        ({"A": guarded(1e-4)}, walled(1.0), {}, "rule 'A' has changed"),
        ({"A": guarded(1e-10)}, walled(2.0), {}, "problem 'valley' or its start has changed"),
        ({"A": guarded(1e-10)}, walled(1.0), {"gtol": 1e-5}, "gtol was 1e-06, and is now 1e-05"),
        ({"A": guarded(1e-10)}, walled(1.0), {"line_search": jaxcg.ApproximateWolfe(c2=0.5)}, "c2 of 'A' was 0.6"),
        ({"B": "FR"}, walled(1.0), {}, "rule 'A' too"),
    ]:
        with pytest.raises(FileExistsError, match=reason):
            jaxcg.compare(rules, problems, out=tmp_path, **options)
    race, ran = runner._race, []
    monkeypatch.setattr(runner, "_race", lambda problem, solvers: ran.extend(solvers) or race(problem, solvers))
    runs = jaxcg.compare({"B": "FR", "A": guarded(1e-10)}, walled(1.0), out=tmp_path).runs
    assert ran == ["B"] and runs[1:] == first


@pytest.mark.slow
def test_after_an_upgrade_of_jax_functions_are_known_by_their_values(tmp_path, without_plots):
    rules, record = {"A": guarded(1e-10)}, tmp_path / "study.json"
    first = jaxcg.compare(rules, PROBLEMS, out=tmp_path).runs
    stored = json.loads(record.read_text())
    stored["versions"].append(stored["versions"][0] | {"jax": "0.1"})
    stored["settings"]["methods"][0][1]["code"] = stored["settings"]["problems"][0]["code"] = "0" * 32
    record.write_text(json.dumps(stored))
    with pytest.raises(FileExistsError, match="problem 'valley'"):
        jaxcg.compare(rules, {"valley": (lambda x: 2 * rosenbrock(x), [-1.2, 1])}, out=tmp_path)
    with pytest.raises(FileExistsError, match="rule 'A'"):
        jaxcg.compare({"A": guarded(10.0)}, PROBLEMS, out=tmp_path)
    with pytest.warns(UserWarning, match="come from JAX 0.1,"):
        assert jaxcg.compare(rules, PROBLEMS, out=tmp_path).runs == first
    with pytest.raises(FileExistsError, match="rule 'A'"):  # from then on, by their traces again
        jaxcg.compare({"A": guarded(1e-9)}, PROBLEMS, out=tmp_path)


@pytest.mark.slow
def test_another_process_knows_the_same_rule_and_problem(tmp_path):
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxcg
from jaxcg._input.options import Choices
from jaxcg.studies.running import identity
fun = lambda x: jax.nn.softplus(jax.lax.scan(lambda c, e: (c + e, c), x[0], x)[1]).at[np.array([0])].add(1).sum()
method = Choices(lambda s: jax.nn.relu(s.gy) / s.pp)
print(identity.settings([jaxcg.problems.Instance("p", fun, np.ones(2))], {"A": method.method()}, method.options()))
"""
    first = python("-c", program)
    assert first == python("-c", program) and first.count("'code'") == 2


@pytest.mark.slow
def test_counts_do_not_depend_on_rivals(without_plots):
    problems = [each for each in jaxcg.problems.suite("mmsss2") if each.name.startswith("ext_wood")][:2]
    for search in None, "strong_wolfe":
        alone, few, many = (
            [
                run._replace(time=0)
                for run in jaxcg.compare(rules, problems, line_search=search).runs
                if run.method == "FR"
            ]
            for rules in (["FR"], ["PRP", "FR", "HS", "DY"], ["PRP+", "FR", "PS", "MMSSS2", "gy / pp"])
        )
        assert alone == few == many


@pytest.mark.slow
def test_restarts_are_counted_and_idle_rules_are_named(tmp_path, without_plots):
    rules = {"FR": "FR", "NAN": "sqrt(-gg)", "UPHILL": "2 * gg / gd"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = jaxcg.compare(
            rules, PROBLEMS | {"broken": (lambda x: x["key"], [1.0])}, restart=3, maxiter=10, out=tmp_path
        ).runs
    assert [run.restarts for run in runs[:3]] == [3, 9, 9]
    said = [str(each.message) for each in caught]
    assert len(said) == 2 and "'NAN' is always NaN" in said[0] and "'UPHILL' restarts at every" in said[1]
    page = (tmp_path / "report.md").read_text()
    wanted = [
        *said,
        "| broken | FR | TypeError",
        "ApproximateWolfe(c1",
        "every 3 iterations",
        "1e-06",
        "| 2 | (-1.2, 1) |",
    ]
    assert [part for part in wanted if part not in page] == []


@pytest.mark.parametrize(
    ("rival", "package"), [("L-BFGS-B", "scipy"), ("SciPy-CG", "scipy"), ("CG_DESCENT", "pycgdescent")]
)
def test_rivals_are_judged_by_the_true_gradient(rival, package, without_plots):
    pytest.importorskip(package)
    problems = PROBLEMS | {"kink": (lambda x: jnp.sum(abs(x["a"] - np.pi) + 0.1 * x["a"]), {"a": np.zeros(2)})}
    valley, kink = jaxcg.compare([rival], problems).runs
    assert valley.solved and valley.grad_norm <= 1e-6 and valley.iterations < valley.njev <= valley.nfev
    assert not kink.solved and kink.grad_norm > 1e-6 and not kink.error


@pytest.mark.slow
def test_one_command_from_files_to_a_printed_section(tmp_path):
    (tmp_path / "my files").mkdir()
    (tmp_path / "my files/set-1.py").write_text(
        "import jaxcg\nproblems = jaxcg.problems.suite('mmsss2')[:20]\nbroken = {'p': (lambda x: x.nothing, 1.0)}\n"
    )
    (tmp_path / "my files/rule.py").write_text(
        "from jaxcg import Direction\ndef mine(s): return Direction(s.gy / s.pp)\n"
    )
    (tmp_path / "my files/three.txt").write_text("# Three terms\nb = gy / pp\ndirection(beta=b, gamma=-gd / pp)\n")
    command = "-m", "jaxcg", "compare", "--rule", "β_1 & %=my files/rule.py", "--rule", "T=my files/three.txt"
    subset = "--select", "ext_wood", "--select", "*freud*", "--max-size", 4
    python(
        *command,
        "--rule",
        "TTPRP",
        "--rule",
        "l-bfgs-b",
        "--problems",
        "my files/set-1.py",
        *subset,
        "--out",
        "o",
        cwd=tmp_path,
    )
    rows = [line.split(",") for line in (tmp_path / "o/table-iterations.csv").read_text(encoding="utf-8").splitlines()]
    assert len(rows) == 5 and all(row[2] == row[3] for row in rows[1:])
    stored = read_costs(tmp_path / "o/results.csv")[0]
    for suffix in "csv", "md", "tex":
        again = read_costs(tmp_path / f"o/table-runs.{suffix}")
        assert [each.metric for each in again] == ["NI", "NF", "NG", "time"] and (
            again[0].values == stored.values
        ).all()
    with pytest.raises(AssertionError, match="Every run raised"):
        python(*command, "--problems", "my files/set-1.py:broken", "--out", "b", cwd=tmp_path)

    if shutil.which("pdflatex"):
        inputs = "".join(rf"\input{{{each.name}}}" for each in (tmp_path / "o").glob("*-*.tex"))
        (tmp_path / "o/all.tex").write_text(
            rf"\documentclass{{article}}\usepackage{{longtable}}\begin{{document}}{inputs}\end{{document}}"
        )
        for name in "experiments", "experiments", "all":
            subprocess.run(
                ["pdflatex", "-halt-on-error", name], cwd=tmp_path / "o", check=True, stdin=subprocess.DEVNULL
            )
        log = (tmp_path / "o/experiments.log").read_text(errors="replace")
        assert not [fault for fault in ("undefined", "multiply", "Overfull") if fault in log]


@pytest.mark.parametrize("seconds", [1e-4, 1.0])
def test_times_do_not_depend_on_the_order(monkeypatch, seconds):
    """On a made-up clock, the first call on a problem is slow, and so is a short run after another method's."""
    clock, calls = [0.0], []

    def solver(name):
        def run():
            clock[0] += seconds + (5 if not calls else 3e-4 if calls[-1] != name else 0)
            calls.append(name)

        return lambda _: Runnable(run, run, lambda _: jaxcg.Result(0, 0.0, 0, 0.0, 1, 1, 1, 0, True, None, None))

    monkeypatch.setattr(runner, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    for order in itertools.permutations("ABC"):
        calls.clear()
        raced = runner._race(
            jaxcg.problems.Instance("p", rosenbrock, np.ones(2)), {name: solver(name) for name in order}
        )
        assert {run.method: run.time for run, _ in raced} == pytest.approx(dict.fromkeys("ABC", seconds))


@pytest.mark.slow
def test_a_direction_without_beta_is_no_restart():
    (run,) = jaxcg.compare(["direction(beta=0, gamma=gy / yy / 2)"], PROBLEMS, restart=None, maxiter=10).runs
    assert (run.iterations, run.restarts) == (10, 0)


@pytest.mark.slow
def test_bounds_and_manifolds(tmp_path, without_plots):
    def problems(upper):
        return {"box": (rosenbrock, [-1.2, 1], {"bounds": (-2, upper)})}

    for run in jaxcg.compare(["PRP+", "L-BFGS-B"], problems([0.5, 2]), out=tmp_path).runs:
        assert run.solved and run.fun == pytest.approx(0.25)
    assert "projected gradient" in (tmp_path / "report.md").read_text(encoding="utf-8")
    with pytest.raises(FileExistsError, match="'box'"):
        jaxcg.compare(["PRP+", "L-BFGS-B"], problems([0.6, 2]), out=tmp_path)
    with pytest.raises(ValueError, match="cannot keep to the bounds"):
        jaxcg.compare(["SciPy-CG"], problems(2))

    curved = [each for each in jaxcg.problems.suite("manifolds") if each.name.startswith(("rayleigh", "brockett"))][::2]
    least = [1 / 100, np.dot([1, 2, 3, 4, 5], [5, 4, 3, 2, 1]) / 20]
    assert [run.fun for run in jaxcg.compare(["PRP+"], curved).runs if run.solved] == pytest.approx(least)
    with pytest.raises(ValueError, match="cannot keep to a manifold"):
        jaxcg.compare(["L-BFGS-B"], curved)
