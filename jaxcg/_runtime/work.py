"""When `jit="auto"` compiles: once the work done on NumPy for one program has cost about what compiling it would.

Whatever comes next, that wastes at most as much again as the better choice would have cost. The work is counted and
never timed, so a script repeats exactly. The figures are in milliseconds on a typical core, and only their ratios
matter. The benchmark's part `calls` shows how well they fit.
"""

import dataclasses

import jax

from jaxcg._arrays import vectors
from jaxcg._base import devices, internals
from jaxcg._base.types import Tree
from jaxcg._input.plan import Plan
from jaxcg._runtime import programs

# What compiling costs.
ITERATION, CHECK, RESIDUALS, CONSTRAINTS = 1200, 3200, 1600, 4500
LEAF = 150  # for each further array among the unknowns
OPERATION = 8  # for each in the user's function

# What a compiled solve would save.
SOLVE = 3
EVALUATION = 0.5
EVALUATION_LEAF = 0.1  # for each further array
EVALUATION_UNKNOWN = 1e-4
TRANSFERS = 4  # times as much, where each evaluation goes to an accelerator and back
STEP = 0.6  # less this for each iteration, if a callback makes it a call of its own


@dataclasses.dataclass
class _Record:
    spent: float = 0  # by earlier solves
    last: float = 0  # by the last of them
    resumes: bool = False  # whether one has been compiled on its way, as a program that goes on from a state


class Account:
    """The work of one solve, on top of that of the earlier ones which the same program would have served."""

    def __init__(self, plan: Plan, has_callback: bool) -> None:
        slot = programs.slot_for(type(self), has_callback, plan.problem, plan.start.x, plan.settings)
        self.record: _Record = slot.setdefault("record", _Record())
        self.price, self.evaluation = _price(plan), _evaluation(plan)
        self.step = STEP if has_callback else 0

    @property
    def is_due(self) -> bool:
        """Whether to compile before this solve, which is likely to cost what the last did."""
        return not self.record.resumes and self.record.spent + self.record.last >= self.price

    def compiles_now(self, nit: int, nfev: int) -> bool:
        """Whether to compile the rest of this solve. Later ones then use that program too."""
        self.record.resumes |= self._work(nit, nfev) >= self.price
        return self.record.resumes

    def close(self, nit: int, nfev: int) -> None:
        self.record.last = self._work(nit, nfev)
        self.record.spent += self.record.last

    def _work(self, nit: int, nfev: int) -> float:
        return max(SOLVE + nfev * self.evaluation - nit * self.step, 0)


def _price(plan: Plan) -> float:
    problem, options = plan.problem.traced(plan.start.x), plan.settings.options
    ours = ITERATION + CHECK * (options.gtol is None) + LEAF * (_leaves(plan.start.x) - 1)
    ours += CONSTRAINTS if problem.constraints else RESIDUALS * (problem.loss is not None)
    return ours + OPERATION * sum(1 for _ in internals.equations(problem.outputs.code.jaxpr))


def _evaluation(plan: Plan) -> float:
    x = plan.start.x
    plain = EVALUATION + EVALUATION_LEAF * (_leaves(x) - 1) + EVALUATION_UNKNOWN * vectors.real_size(x)
    plain *= 1 if devices.platform() == "cpu" else TRANSFERS
    if plan.problem.constraints or plan.settings.region.is_manifold:  # these add as much again for each array
        return plain * (1 + _leaves(x))
    return plain * (1 if plan.problem.loss is None else 2)  # and so does a Jacobian


def _leaves(tree: Tree) -> int:
    return len(jax.tree.leaves(tree))
