"""Take each threshold out in turn, and see which verdicts and counts of the corpus change."""

import collections
import functools
from math import inf

from benchmarks import corpus
from benchmarks.measure import geometric_mean, show
from jaxcg import Status

MOST_GRADIENTS = 1000  # a case that takes more is left out, since its counts change with any rounding
# Of each problem in a group, or else 2.
MOST_CASES = {
    "seeded": 8,
    "awkward constraints": 4,
    "awkward constraints, with no matrix": 4,
    "awkward, by rules": 6,
    "fits": 4,
    "awkward": 3,
}
ENOUGH = {"false successes": 2, "successes lost": 4, "other failures": 6, "problems at twice the gradients": 2}

FEW = "fits", "NIST, as residuals", "NIST, as sums", "awkward", "seeded", "regressions", "models", "units"
MANY = "seeded", "NIST beside 60", "NIST beside 600", "awkward, 20 copies", "workloads", "regressions"
CONSTRAINTS = "awkward constraints, with no matrix", "constraints, with no matrix"
NEWTON = "awkward constraints", "constraints"
SEARCH = ("awkward, by rules",)

# For the groups of cases that they concern, the constants with the values at which they do nothing.
THRESHOLDS = {
    FEW: {
        "_core.bfgs.CORRECTIONS": (1, 1),
        "_core.bfgs.MAX_STRETCH": inf,
        "_core.check.gram_schmidt.MOST_SHARED": inf,
        "_core.check.probe.CONJUGATE": inf,
        "_core.check.probe.MAX_FACTOR": 1e30,
        "_core.check.probe.MAX_TRIES": 1000,
        "_core.check.probe.QUADRATIC": 1 / 3,
        "_core.check.probe.RIM_FACTOR": 1e3,
        "_core.check.probe.SMOOTH": 1 / 2,
        "_core.check.probe.SPENT": 0,
        "_core.check.probe.WINDOW": 1.5,
        "_core.check.progress.SHRINKS": 1e30,
        "_core.check.secant.NEARBY": 1e15,
        "_core.check.secant.TAIL": 1,
        "_core.check.secant.UNRESOLVED": 1e15,
        "_core.check.tolerances.CLEARANCE": 0,
        "_core.check.tolerances.COARSE": 2.0**-52,
        "_core.check.tolerances.NEGLIGIBLE": 1e-16,
        "_core.check.tolerances.SHRUNK": 0,
        "_core.check.tolerances.VANISHED": 0,
        "_core.check.valley.NARROW": inf,
        "_core.loop.SADDLE": 1e30,
        "_core.setup.ROUTINE_FEW": 10**6,
    },
    MANY: {
        "_core.broyden.LEAST_MULTIPLE": 1e-30,
        "_core.broyden.OFF_COURSE": inf,
        "_core.broyden.SAME_FALL": inf,
        "_core.check.equilibration.EVEN": 1,
        "_core.check.equilibration.CANCELLATION": inf,
        "_core.check.equilibration.OVERSIZED": 1e30,
        "_core.check.equilibration.RESOLVED": 0,
        "_core.check.equilibration.CANCELLED": 1,
        "_core.check.equilibration.SPREAD": inf,
        "_core.check.linear_cg.LEAST_EIGENVALUE": 1,
        "_core.check.linear_cg.LEEWAY": 1,
        "_core.check.linear_cg.LONG_PERTURBATION": 0,
        "_core.check.linear_cg.LONG_REDUCTION": 0,
        "_core.check.linear_cg.MAX_DRAWS": 2,
        "_core.check.linear_cg.OVERTIME": 1,
        "_core.check.linear_cg.SHORT_PERTURBATION": 1e-3,
        "_core.check.linear_cg.SHORT_REDUCTION": inf,
        "_core.check.linear_cg.UNEXPLORED": 1,
        "_core.check.linear_cg.USUAL_EIGENVALUE": 1e-30,
        "_core.check.progress.NEARLY_SMALL": inf,
        "_core.check.progress.PERSISTENCE": 1,
        "_core.check.progress.WITHIN_NOISE": 1,
        "_core.loop.CG_SHARE": 10**6,
        "_core.loop.CG_STEPS": 4,
        "_core.setup.HASTE": 1,
        "_core.setup.ROUTINE_MANY": 10**6,
    },
    CONSTRAINTS: {
        "_core.augmented.loop.LEAST_GAIN": 0,
        "_core.augmented.loop.WAIT": 1,
        "_core.augmented.loop.WAIT_SHARE": 10**6,
        "_core.augmented.outer.SHRUNK": 0,
        "_core.augmented.outer.STIFFNESS": 1e9,
        "_core.augmented.scaling.ALIKE": 1,
        "_core.augmented.scaling.DIRECTIONS": 1,
        "_core.augmented.scaling.FEW": 10**9,
        "_core.augmented.scaling.ROUNDINGS": 0,
        "_core.augmented.updates.CLEAR": 1,
        "_core.augmented.updates.FAR": inf,
        "_core.augmented.updates.GAP": 1,
        "_core.augmented.updates.JUMP": 10,
        "_core.augmented.updates.MAX_FAILURES": 100,
        "_core.augmented.updates.MAX_SOLVES": 10**6,
        "_core.augmented.updates.NEAR": 0,
        "_core.augmented.updates.OUTWEIGHS": inf,
        "_core.augmented.updates.RAISE": 1,
        "_core.augmented.updates.SLOW": 0.9,
    },
    NEWTON: {
        "_core.interior.ending.BENT": 0,
        "_core.interior.ending.IN_A_ROW": 10**6,
        "_core.interior.iterate.FADE": 1e-6,
        "_core.interior.iterate.LEAST_TERMS": 1e-15,
        "_core.interior.iterate.STIFFNESS": 1,
        "_core.interior.iterate.VANISHING": 0,
        "_core.interior.iteration.MAX_STALLS": 10**6,
        "_core.interior.iteration.RUNAWAY": inf,
        "_core.interior.parameters.GAP_PER_PENALTY": 0,
        "_core.interior.parameters.GAP_PER_PROMISE": 0,
        "_core.interior.parameters.IDLE": 0,
        "_core.interior.parameters.LATE": 1e-30,
        "_core.interior.parameters.UNMET": inf,
        "_core.interior.search.CORRECTED": 0,
    },
    SEARCH: {
        "_core.direction.DOWNHILL": 0,
        "_core.restarts.SETTLED": inf,
        "_core.restarts.SETTLING_AGE": 0,
        "_core.rounding.HIDDEN": 0,
        "_core.rounding.TINY_STEP": 0,
        "_core.stopping.MAX_FAILURES": 10**6,
        "_core.stopping.MAX_IDLE": 10**6,
        "line_search.search.BELOW_ROUNDING": inf,
        "line_search.search.SHAPE": 1e-30,
        "line_search.search.LEAST_GROWTH": 1,
        "line_search.search.MOST_KEPT": inf,
        "line_search.search.MOST_GROWTH": inf,
        "line_search.search.FLATTER": inf,
        "line_search.search.EDGE": inf,
        "line_search.search.ANY_CHANGE": inf,
        "line_search.search.BOTTOM": 1,
        "line_search.state.LOST": 0,
        "line_search.value_trials.MAX_CHANGE": inf,
    },
}


def _is_short(run):
    """One that has used up its evaluations would end otherwise under another budget, whatever the threshold."""
    return run.gradients <= MOST_GRADIENTS and run.status != Status.MAX_EVALUATIONS


def _effects(out, baseline, change):
    """What the change does, on balance. It stops at the first clear harm."""
    harm, examples, ratios = collections.Counter(), collections.defaultdict(list), []
    for task, known in baseline.items():
        chosen = {k: run for k, run in enumerate(known) if _is_short(run)}
        budgets = {k: 500 + 10 * run.gradients for k, run in chosen.items()}
        pairs = list(zip(chosen.values(), corpus.outcomes(out, dict([change]), task, budgets), strict=True))
        own = [after.gradients / before.gradients for before, after in pairs]
        counts = (
            sum(after.false - before.false for before, after in pairs),
            sum((before.right and before.success) - (after.right and after.success) for before, after in pairs),
            sum(not (before.success or after.success) and before.status != after.status for before, after in pairs),
            (geometric_mean(own or [1]) > 2) - int(geometric_mean(own or [1]) < 1 / 2),
        )
        for kind, count in zip(ENOUGH, counts, strict=True):
            harm[kind] += count
            examples[kind] += [f"{task.name} in float{64 if task.x64 else 32}"] * int(count > 0)
        ratios += own
        if any(harm[kind] >= enough for kind, enough in ENOUGH.items()):
            break
    words = [f"{kind} {count:+} ({', '.join(examples[kind][:3])})" for kind, count in harm.items() if count]
    return len(ratios), f"{geometric_mean(ratios):.2f}", "; ".join(words).replace(" ()", "")


def _first_cases(out, task):
    return corpus.outcomes(out, {}, task, dict.fromkeys(range(MOST_CASES.get(task.group, 2)), 2 * MOST_GRADIENTS))


def safeguards(out, thresholds=THRESHOLDS):
    """Each threshold of the check, the constraints and the search taken out in turn, on the cases of `verdicts`."""
    rows = [["threshold", "set to", "runs tried", "gradients, over before", "changes"]]
    with corpus.workers() as pool:
        for groups, values in thresholds.items():
            tasks = corpus.tasks(out, groups)
            baseline = dict(zip(tasks, pool.map(functools.partial(_first_cases, out), tasks), strict=True))
            effects = pool.map(functools.partial(_effects, out, baseline), values.items())
            for change, found in zip(values.items(), effects, strict=True):
                rows.append([*change, *found])
                print(*rows[-1], sep=" | ", flush=True)
    show("safeguards", rows, out)
