"""Every case with no options that we have, in both precisions, solved on NumPy by two processes."""

import contextlib
import functools
import importlib
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxcg
from benchmarks import answers, awkward, awkward_constraints, certified, constrained, defaults
from benchmarks.cases import gradients_needed, row
from benchmarks.measure import geometric_mean, show

MOST_EVALUATIONS = 20_000  # or a few fits that float32 cannot finish would take as long as all the rest


def groups(out):
    """For each, a function from a name and the precision to cases, and one that lists the names."""
    folder = out / "nist"

    def nist(easy):
        return functools.partial(certified.nist_cases, folder, easy), lambda: [
            name for name in certified.MODELS if (folder / f"{name}.dat").exists()
        ]

    return {
        "fits": (answers.fit_cases, answers.FITS.keys),
        "NIST, as residuals": nist(None),
        "NIST, as sums": nist(0),
        "awkward": (functools.partial(awkward.awkward_cases, 1), awkward.PROBLEMS.keys),
        "seeded": (awkward.seeded_cases, awkward.SEEDED.keys),
        "models": (defaults.model_cases, defaults.MODELS.keys),
        "units": (answers.unit_cases, jaxcg.problems.names),
        "awkward, 20 copies": (functools.partial(awkward.awkward_cases, 20), awkward.PROBLEMS.keys),
        "NIST beside 60": nist(60),
        "NIST beside 600": nist(600),
        "regressions": (awkward.regression_cases, awkward.REGRESSIONS.keys),
        "workloads": (defaults.workload_cases, defaults.WORKLOADS.keys),
        "awkward, by rules": (awkward.rule_cases, awkward.PROBLEMS.keys),
        "awkward constraints": (awkward_constraints.cases, awkward_constraints.PROBLEMS.keys),
        "constraints": (constrained.constrained_cases, constrained.constrained_names),
        "awkward constraints, with no matrix": (
            _by_inner_solves(awkward_constraints.cases),
            awkward_constraints.PROBLEMS.keys,
        ),
        "constraints, with no matrix": (_by_inner_solves(constrained.constrained_cases), constrained.constrained_names),
    }


def _by_inner_solves(cases):
    """As a large problem is solved. A `max_step` rules out Newton's method, and this one limits nothing."""
    return lambda *given: [case._replace(options=case.options | {"max_step": 1e30}) for case in cases(*given)]


class Task(NamedTuple):
    group: str
    name: str
    x64: bool


class Outcome(NamedTuple):
    right: bool
    false: bool  # success where a lower value lies nearby
    success: bool
    status: int
    gradients: int
    needed: int


def tasks(out, chosen):
    return [Task(group, name, x64) for group in chosen for name in groups(out)[group][1]() for x64 in (False, True)]


def workers():
    context = multiprocessing.get_context("spawn")  # JAX cannot be forked
    return ProcessPoolExecutor(2, context, _allow_float64)


def _allow_float64():
    jax.config.update("jax_enable_x64", True)


@functools.cache
def _cases(out, task):
    """Each with a judge that remembers, since most changes leave most answers as they were."""

    def remembering(judge):
        known = functools.cache(lambda data: judge(np.frombuffer(data).copy()))
        return lambda x: known(x.tobytes())

    return [case._replace(judge=remembering(case.judge)) for case in groups(out)[task.group][0](task.name, task.x64)]


def outcomes(out, changes, task, budgets=None):
    """`changes` gives other values to some of jaxcg's constants, such as `_core.bfgs.MAX_STRETCH`.

    `budgets` gives `max_evals` by the position of a case, and the others are then left out.
    """
    cases = dict(enumerate(_cases(out, task)))
    budgets = dict.fromkeys(cases, MOST_EVALUATIONS) if budgets is None else budgets
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for name, value in changes.items():
            for module in _holders(name):
                stack.enter_context(mock.patch.object(module, name.rpartition(".")[2], value))
        return [_outcome(cases[k], task.x64, budget) for k, budget in budgets.items() if k in cases]


def _holders(name):
    """The module of a constant, and those that have imported it."""
    home, _, constant = name.rpartition(".")
    value = getattr(importlib.import_module(f"jaxcg.{home}"), constant)
    ours = [module for path, module in sys.modules.items() if path.startswith("jaxcg.")]
    return [module for module in ours if vars(module).get(constant) is value]


def _outcome(case, x64, max_evals):
    has_history = "constraints" not in dict(case.options)
    result = case.solve(x64, jit=False, history=has_history, max_evals=max_evals)
    right, is_minimum = map(bool, case.judge(row(result.x)))
    success, gradients = bool(result.success), int(result.njev)
    needed = gradients_needed(result, x64) if has_history else gradients
    return Outcome(right, success and not is_minimum, success, int(result.status), gradients, needed)


def summary(found):
    rows = [["cases", "type", "runs", "right", "false", "right without success", "gradients", "over those needed"]]
    for group, x64 in dict.fromkeys((task.group, task.x64) for task in found):
        runs = [run for task, each in found.items() if (task.group, task.x64) == (group, x64) for run in each]
        right, false, success, _, gradients, needed = map(np.array, zip(*runs, strict=True))
        counts = len(runs), right.sum(), false.sum(), np.sum(right & ~success)
        work = f"{geometric_mean(gradients):.0f}", f"{geometric_mean(gradients / needed):.2f}"
        rows.append([group, "float64" if x64 else "float32", *counts, *work])
    return rows


def verdicts(out):
    """The verdicts and gradients of the call with no options on every case that we have, on NumPy."""
    listed = tasks(out, groups(out))
    with workers() as pool:
        found = dict(zip(listed, pool.map(functools.partial(outcomes, out, {}), listed), strict=True))
    show("verdicts", summary(found), out)
