import csv
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import bowl, compilations, read_costs, rosenbrock

import jaxcg
from jaxcg import cli
from jaxcg.studies import papers
from jaxcg.studies.profiles import Costs
from jaxcg.studies.running import parsing, store

S = jaxcg.Products.of([1.0, 2.0], [3.0, -1.0], [-2.0, 0.5])
PROBLEMS = {"=bowl": (bowl, [0, 0]), "far": (bowl, [50, 9]), "valley": (rosenbrock, [-1.2, 1])}
RULES = {"MINE": "(gg - abs(gp)) / dd", "FR": "FR"}


@pytest.mark.parametrize(
    ("text", "beta"),
    [
        ("(gg - abs(gp)) / dd", 4 / 4.25),
        ("max(0, min(PRP, FR), -1) + r^2", 0.4 + 0.5),
        ("where(gd >= 0, 1, -2 * step)", -2),
        ("9**9**9**9", 0),
        ("dy1(lam=1)", 0.5),
        ("prp+", 0.4),
        ("M(lambda=0.5)=lambda * PRP", 0.2),
        ("(gg \u2212 gp) \u00d7 r\u00b2 / pp", 0.2),
        ("DY1(lambda=1)", 0.5),
    ],
)
def test_a_formula_gives_its_beta(text, beta):
    assert float(parsing.rule_from(parsing.labelled(text)[1])(S)) == pytest.approx(beta)


@pytest.mark.parametrize(
    ("given", "labels"),
    [
        ("FR,PRP", ["FR", "PRP"]),
        ("fr, B=NDCG(lam=0.3, mu=0.4),L-BFGS-B", ["FR", "B", "L-BFGS-B"]),
        ("M=max(FR,PRP)", ["M"]),
        ("M=b=FR, b / 2", ["M"]),
    ],
)
def test_a_list_of_rules_is_told_from_a_formula(given, labels):
    assert list(cli._labelled([given])) == labels


@pytest.mark.parametrize(
    "text",
    [
        "open('f')",
        "gg.real",
        "[gg]",
        "gg +",
        "gz / dd",
        "abs(gg, dd)",
        "'a' * 2",
        "-" * 1500 + "gg",
        "gg+" * 999,
        "",
        "9" * 999,
    ],
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match=r"formula|rule"):
        parsing.rule_from(text)


@pytest.mark.slow
def test_compare_agrees_with_minimize_and_survives_a_problem_that_raises(tmp_path):
    comparison = jaxcg.compare(RULES, {"broken": (lambda x: x["key"], [1.0])} | PROBLEMS, out=tmp_path)
    alone = jaxcg.minimize(rosenbrock, [-1.2, 1], beta="FR", gtol=1e-6)
    assert comparison.costs()[3, 1] == alone.nfev + 2 * alone.njev and np.isinf(comparison.costs()[0]).all()
    assert comparison.runs[0].status == "error" and "broken raised" in repr(comparison)
    assert sorted(comparison.ranking()) == ["FR", "MINE"]
    assert {"convergence.pdf", "profile-time.png", "table-iterations.tex", "report.md"} <= {
        p.name for p in tmp_path.iterdir()
    }
    assert json.loads((tmp_path / "study.json").read_text())["versions"][0]["jax"] == jax.__version__
    assert (read_costs(tmp_path / "results.csv")[1].values == comparison.costs()).all()


@pytest.mark.slow
def test_an_interrupted_study_resumes_and_other_results_are_safe(tmp_path, monkeypatch, without_plots):
    add, path = store.Store.add, tmp_path / "results.csv"

    def interrupt(store, run):
        if len(store.runs) == 3:
            raise KeyboardInterrupt
        add(store, run)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.Store, "add", interrupt)
        jaxcg.compare(RULES, PROBLEMS, out=tmp_path)
    kept = path.read_text()
    assert len(kept.splitlines()) == 4
    path.write_text(kept + "far,2,FR,conv")

    for rules, problems in (RULES | {"MINE": "gg / dd"}, PROBLEMS), (RULES, PROBLEMS | {"far": (rosenbrock, [50, 9])}):
        with pytest.raises(FileExistsError, match="overwrite"):
            jaxcg.compare(rules, problems, out=tmp_path)
    assert len(jaxcg.compare(RULES, PROBLEMS, out=tmp_path).runs) == 6 and path.read_text().startswith(kept)
    assert len(jaxcg.compare(["SD"], {"b": (bowl, [0, 0])}, out=tmp_path, overwrite=True).runs) == 1


@pytest.mark.slow
def test_one_compilation_serves_all_methods_and_starts():
    problems = jaxcg.problems.suite("hsnhmr")[-4:]
    with compilations() as compiled:
        comparison = jaxcg.compare(["FR", "AO"], problems, line_search=["exact", jaxcg.Armijo()])
    assert len(compiled) == 1 and comparison.costs().shape == (4, 4)


def test_claims_can_fail():
    costs = Costs("iterations", ["p", "q"], ["A", "B"], np.array([[10, 20], [10, np.inf]]))
    claims = {
        True: [papers.solves("B", 0.52), papers.total_iterations("A", 25), papers.top_profile("A", "iterations")],
        False: [papers.solves("B", 1), papers.total_iterations("A", 31), papers.top_profile("B", "iterations")],
    }
    claims[False].append(papers.best_on("B", "iterations", 0.3))
    for holds, listed in claims.items():
        assert [claim({"iterations": costs}).holds for claim in listed] == [holds] * len(listed)


@pytest.mark.slow
def test_mmsss2_solves_its_papers_problems(command, tmp_path):
    code, out, _ = command("reproduce", "mmsss2", "--out", tmp_path)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    ours = [row for row in rows if row["method"] == "MMSSS2"]
    assert (
        code == 0 and len(rows) == 7 * 98 and "4,675" in out and "does not hold" in (tmp_path / "report.md").read_text()
    )
    assert all(row["status"] == "converged" and float(row["grad_norm"]) <= 1e-6 for row in ours)
    assert sum(int(row["iterations"]) for row in ours) <= 4675
    assert command("profile", tmp_path / "results.csv", "--out", tmp_path)[0] == 0


def test_list_and_solve(command):
    code, out, _ = command("list")
    assert code == 0 and all(name in out for name in ("MMSSS2", "armijo", "ext_wood", "455"))
    options = (
        "ext_rosenbrock",
        "--size",
        4,
        "--start",
        "-1.2,1",
        "--rule",
        "ndcg(mu=0.5)",
        "--search",
        "weak_wolfe(c2=0.2)",
    )
    code, out, _ = command("solve", *options)
    assert code == 0 and "Converged" in out
    assert command("solve", *options, "--maxiter", 1)[0] == 1
    assert command("solve", *options, "--restart", "n") == command("solve", *options, "--restart", 4) != (0, out, "")


@pytest.mark.slow
def test_compare_from_the_command_line(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    Path("my_cg.py").write_text("rule = lambda s: s.gy / s.pp\nproblems = {'p': (lambda x: (x - 1) ** 4, 3.0)}\n")
    rules = "--rule", "=1+1=where(gp>=0, FR, 0)", "--rule", "my_cg:rule", "--rule", "prp"
    code, out, _ = command("compare", *rules, "--problems", "my_cg:problems", "--out", "out")
    header, costs = Path("out/table-iterations.csv").read_text().splitlines()
    assert code == 0 and "Ranking" in out and header == "problem,'=1+1,my_cg:rule,PRP"
    assert costs.split(",")[2] == costs.split(",")[3]


def test_profile_does_not_overwrite_other_results(command, tmp_path):
    arguments = "profile", tmp_path / "t.csv", "--out", tmp_path / "out"
    (tmp_path / "t.csv").write_text("p,A,B\nq,1,2\n")
    assert command(*arguments)[0] == 0
    (tmp_path / "t.csv").write_text("p,A,B\nq,3,2\n")
    assert "--overwrite" in command(*arguments)[2]
    assert command(*arguments, "--overwrite")[1].splitlines()[-2].startswith("B")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve rosenbrok", "ext_rosenbrock"),
        ("solve booth --size 3", "n = 2"),
        ("solve booth --start x", "--start"),
        ("solve booth --search wolf", "line search"),
        ("solve booth --search armijo(c9=1)", "c9"),
        ("reproduce mmss2 --out o", "mmsss2"),
        ("compare --rule nowhere:f --out o", "nowhere"),
        ("compare --rule A=FR --rule A=DY --out o", "Two rules"),
        ("compare --rule math:sqrt --out o", "fails on"),
        ("profile missing.csv --out o", "missing.csv"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(command, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, _, error = command(*arguments.split())
    assert code == 2 and message in error and len(error.splitlines()) == 1 and not list(tmp_path.iterdir())
