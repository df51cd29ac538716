"""`init` and `step`, for people who want to own the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcg import _iteration, _method, _problem, _programs
from jaxcg._iteration import Setup, State
from jaxcg._method import Beta, Method, Options
from jaxcg._objective import as_start
from jaxcg._problem import Problem
from jaxcg._region import Region, region
from jaxcg._result import Result
from jaxcg._tree import Tree
from jaxcg.line_search.conditions import LineSearch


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


def solver(
    fun: Callable[..., Any],
    args: Any = (),
    *,
    beta: Beta | None = None,
    line_search: str | LineSearch | None = None,
    restart: str | int | None = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    precondition: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Solver:
    """The iteration of `minimize`, a step at a time. It takes the same options, except `callback` and `progress`.

    Examples:
        >>> import jaxcg
        >>> init, step, result = jaxcg.solver(lambda x: (x - 2) ** 4 + (x - 2) ** 2)
        >>> state = init(0.0)
        >>> while state.running:
        ...     state = step(state)
        >>> round(float(result(state).x), 4)
        2.0
    """
    checked = _method.named_options("solver", options, jac is True)
    settings = _method.method(beta, line_search, restart, checked.memory), checked
    problem = Problem.of(fun, args, jac, has_aux, precondition, settings[0])

    def init(x0: Any) -> State:
        x0 = as_start(x0)
        return initial(problem, x0, region(bounds, x0), *settings)

    def step(state: State, iterations: int = 1) -> State:
        return advance(problem, state, region(bounds, state.x), *settings, iterations)

    return Solver(init, step, _iteration.result)


def initial(problem: Problem, x0: Tree, *fixed: Any) -> State:
    return advance(problem, _programs.call(_blank, problem, x0, *fixed), *fixed, 1)


def advance(problem: Problem, state: State, *fixed_and_iterations: Any) -> State:
    return _programs.call(_advance, problem, state, *fixed_and_iterations)


def _blank(problem: Problem, x0: Tree, region: Region, method: Method, options: Options) -> State:
    objective, precondition, x0 = problem.trace(x0)
    return _problem.start(objective, Setup.of(x0, method, options, region, precondition), x0)


def _advance(
    problem: Problem, state: State, region: Region, method: Method, options: Options, iterations: Any
) -> State:
    objective, precondition, x = problem.trace(state.x)
    setup = Setup.of(x, method, options, region, precondition)
    return _iteration.run(objective, setup, state, until=state.nit + iterations)
