"""Solves that report as they go, through a callback or a progress bar.

A plain call drives the compiled steps from Python, so exceptions and Ctrl-C behave as they do anywhere else.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _iteration, _problem, _programs, _stepwise, _tree
from jaxcg._iteration import Setup, State
from jaxcg._method import Method, Options
from jaxcg._objective import Objective
from jaxcg._problem import Problem
from jaxcg._region import Region
from jaxcg._result import Result, Status
from jaxcg._tree import Tree

REFRESH_SECONDS = 0.1


class Iterate(NamedTuple):
    """What a callback receives. The fields are as in `Result`."""

    x: Tree
    fun: Array
    jac: Tree
    grad_norm: Array
    nit: Array


def solve(
    problem: Problem, x0: Tree, region: Region, method: Method, options: Options, callback: Any, progress: bool
) -> Result:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, not {callback!r}")
    fixed = region, method, options
    if not _programs.is_plain_call():
        if progress:
            raise ValueError("progress=True needs a plain call, outside jit, vmap and grad. A callback works there.")
        return _programs.call(_solve_calling_back, (problem, callback), x0, *fixed)

    with _bar(int(options.maxiter)) if progress else contextlib.nullcontext(lambda _: None) as show:
        state, stride = _stepwise.initial(problem, x0, *fixed), 1
        show(state)
        while state.running:
            began, nit = time.perf_counter(), int(state.nit)
            state = _stepwise.advance(problem, state, *fixed, stride)
            show(state)
            if callback is None:
                stride = 2 * stride if time.perf_counter() - began < REFRESH_SECONDS else max(stride // 2, 1)
            elif int(state.nit) > nit and wants_stop(callback, _iterate(state)):
                state = stopped(state, True)
    return _iteration.result(state)


def wants_stop(callback: Callable, argument: Any) -> bool:
    try:
        answer = callback(argument)
    except StopIteration:
        return True
    return getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer)  # not any count that it returns


def stopped(state: State, stop: Any) -> State:
    """A solve that has ended anyway keeps its own status."""
    return state._replace(status=jnp.where(stop & state.running, int(Status.STOPPED_BY_CALLBACK), state.status))


def _iterate(state: State) -> Iterate:
    return Iterate(state.x, state.fun, state.jac, state.grad_norm, state.nit)


def _solve_calling_back(given: tuple[Problem, Callable], *arrays: Any) -> Result:
    problem, callback = given

    def on_host(iterate: Iterate, is_new: Array) -> np.bool_:
        return np.bool_(bool(is_new) and wants_stop(callback, iterate))

    def loop(objective: Objective, setup: Setup, state: State) -> State:
        def body(last: State) -> State:
            state = _iteration.run(objective, setup, last, until=last.nit + 1)
            is_new = state.nit > jnp.maximum(last.nit, 0)
            answer = jax.ShapeDtypeStruct((), bool)
            return stopped(state, jax.pure_callback(on_host, answer, _iterate(state), is_new, vmap_method="sequential"))

        return _tree.while_loop(lambda state: state.running, body, state)

    x0, region, method, options = arrays
    return _problem.solve(problem, x0, region, method, options, loop)


@contextlib.contextmanager
def _bar(maxiter: int) -> Iterator[Callable[[State], None]]:
    from rich import console, progress

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), "{task.description}", progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("compiling", total=maxiter)

        def show(state: State) -> None:
            text = f"f = {float(state.fun):.8g}  |g| = {float(state.grad_norm):.2e}"
            bar.update(task, completed=int(state.nit), description=text)

        yield show
