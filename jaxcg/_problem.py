"""A user's problem: checked on the host, then traced inside the compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcg import _implicit, _iteration, _objective, _tree
from jaxcg._iteration import Setup, State
from jaxcg._method import Method, Options, is_built_in
from jaxcg._objective import Objective
from jaxcg._region import Region
from jaxcg._result import Result
from jaxcg._tree import Tree

Loop = Callable[[Objective, Setup, State], State]


class Problem(NamedTuple):
    """The user's functions and data, which decide whether a compiled program can be used again."""

    fun: Callable
    args: tuple
    jac: Any
    has_aux: bool
    precondition: Callable | None
    formulas: tuple  # the user's own rules

    @classmethod
    def of(cls, fun: Callable, args: Any, jac: Any, has_aux: bool, precondition: Any, *methods: Method) -> "Problem":
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {fun!r}")
        if not (jac is None or isinstance(jac, bool) or callable(jac) or (isinstance(jac, str) and jac == "forward")):
            raise ValueError(f'jac must be None, True, "forward" or a function, not {jac!r}')
        if not (precondition is None or callable(precondition)):
            raise TypeError("precondition must be a function, v -> an approximate inverse Hessian times v")
        formulas = tuple([method.rule.formula for method in methods if not is_built_in(method.rule)])
        return cls(fun, args if isinstance(args, tuple) else (args,), jac, bool(has_aux), precondition, formulas)

    def with_args(self, more: tuple) -> "Problem":
        return self._replace(args=self.args + more)

    def trace(self, x0: Tree) -> tuple[Objective, Callable | None, Tree]:
        """The objective, the preconditioner, and the start in the type that the iterates will have."""
        x0 = _tree.as_arrays(x0)
        objective = _objective.trace(self.fun, x0, self.args, self.jac, self.has_aux)
        if axes := _tree.varying_axes(objective) - _tree.varying_axes(x0):
            return self.trace(_tree.vary(x0, axes))  # or shard_map would add up the devices' gradients
        if _tree.varying_axes(x0) and not _tree.varying_axes(objective.value(x0)):
            raise ValueError(
                "Inside shard_map each device must solve a problem of its own, but fun has one value for all of them. "
                "To spread one problem over devices, leave shard_map out and pass a sharded x0."
            )
        return objective, _objective.trace_preconditioner(self.precondition, x0), x0


def start(objective: Objective, setup: Setup, x0: Tree) -> State:
    return _tree.vary(
        _iteration.blank(setup, x0, jax.eval_shape(objective.value_and_grad, x0)[2]), _tree.varying_axes(x0)
    )


def solve(
    problem: Problem, x0: Tree, region: Region, method: Method, options: Options, loop: Loop = _iteration.run
) -> Result:
    def run(
        objective: Objective, region: Region, precondition: Any, x0: Tree, settings: tuple[Method, Options]
    ) -> Result:
        setup = Setup.of(x0, *settings, region, precondition)
        return _iteration.result(loop(objective, setup, start(objective, setup, x0)))

    objective, precondition, x0 = problem.trace(x0)
    return _implicit.differentiable(run, objective, region, precondition, x0, (method, options))
