"""`init` and `step`, for people who want to own the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcg._base import devices
from jaxcg._core.state import State
from jaxcg._input import debugging
from jaxcg._input.options import Choices
from jaxcg._input.plan import Plan, check_starts
from jaxcg._input.problem import Problem, needs_completion
from jaxcg._input.signatures import offers
from jaxcg._input.start import Start, as_given, as_start, for_user
from jaxcg._result import Result
from jaxcg._runtime.steps import CompiledSteps, bare_result


class Solver(NamedTuple):
    """Three pure functions, each of which works under `jit`, `vmap` and `scan`.

    Attributes:
        init: `init(x0)` evaluates the start, and returns a `State`.
        step: `step(state)` takes one iteration, and `step(state, k)` up to k. A finished state comes back unchanged.
        result: `result(state)` is the `Result` so far.
    """

    init: Callable[[Any], State]
    step: Callable[..., State]
    result: Callable[[State], Result]


@offers(
    *(name for name in Choices._fields if name not in ("constraints", "multipliers")),
    hints={"constraints": "Use jaxcg.minimize, with a callback to see each step."},
)
def solver(fun: Callable[..., Any], args: Any = (), **options: Any) -> Solver:
    """The iteration of `minimize`, a step at a time. Each step traces `fun`, unless one of the two is under `jax.jit`.

    Args:
        fun: `fun(x, *args)`, a real scalar, written with `jax.numpy`.
        args: Further arguments of `fun`.
        **options

    Examples:
        >>> import jaxcg
        >>> init, step, result = jaxcg.solver(lambda x: (x - 2) ** 4 + (x - 2) ** 2)
        >>> state = init(0.0)
        >>> while state.running:
        ...     state = step(state)
        >>> round(float(result(state).x), 4)
        2.0
    """
    choices = Choices(**options)
    _, settings = choices.settings()  # so that a mistake shows before any work
    problem = Problem.of(fun, args, choices)

    def init(x0: Any) -> State:
        with devices.beside(x0, args):
            plan = Plan.of(problem, as_start(x0, choices.fixed), choices)
            check_starts(plan.settings.region, plan.start.x)
            state = CompiledSteps(plan).initial()
        debugging.locate_nan(plan.given, state.x, state.fun, state.grad_norm)
        return state._replace(constants=plan.start.constants)

    def steps_from(state: State) -> CompiledSteps:
        mask = None if choices.fixed is None else as_start(as_given(state.x), choices.fixed).mask
        return CompiledSteps(Plan.of(problem, Start(state.point.x, state.constants, mask), choices))

    def step(state: State, iterations: int = 1) -> State:
        with devices.beside(state.point.x):
            later = steps_from(state).advance(state._replace(constants=None), iterations)
        return later._replace(constants=state.constants)

    def result(state: State) -> Result:
        finish = steps_from(state).result if needs_completion(problem, settings) else bare_result
        return for_user(finish(state._replace(constants=None)), state.constants)

    return Solver(init, step, result)
