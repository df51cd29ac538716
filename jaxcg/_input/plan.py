"""Everything that the user gave, checked and as it is now, in one plan that any driver can run.

A plain function is traced at every call, so no answer can be stale. One under `jax.jit` is known by JAX's own trace.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._arrays import vectors
from jaxcg._base import caches, internals
from jaxcg._base.internals import is_plain_call
from jaxcg._base.types import Tree, Vector
from jaxcg._core.method import Method, Options
from jaxcg._core.region import Region
from jaxcg._core.riemannian import Riemannian
from jaxcg._core.setup import MAX_MATRIX
from jaxcg._input import covariance, debugging, manifold, narrowing
from jaxcg._input.mended_jacobian import MendedJacobian
from jaxcg._input.options import Choices
from jaxcg._input.problem import Functions, Problem, traced_rule
from jaxcg._input.start import Start

MAX_SETTINGS = 256


class Settings(NamedTuple):
    region: Region
    method: Method
    options: Options


class Plan(NamedTuple):
    given: Problem  # with any fixed leaves among its arguments
    problem: Problem | Functions  # the same, traced
    start: Start
    settings: Settings

    @classmethod
    def of(cls, given: Problem, start: Start, choices: Choices) -> "Plan":
        given, (method, options) = given.with_args(start.args), _numbers(choices)
        region = region_for(choices, start.x, start.mask)
        options = covariance.settled(options, start.x, start.constants, region)
        return cls(given, traced(given, start.x), start, Settings(region, with_traced_rule(method, start.x), options))

    @property
    def can_mend_jacobian(self) -> bool:
        x, is_autodiff = self.start.x, self.given.loss is not None and self.settings.options.autodiff
        return (
            is_autodiff
            and not self.settings.region.is_manifold
            and vectors.real_size(x) == vectors.size(x) <= MAX_MATRIX
        )

    def with_mended_jacobian(self, spent: int) -> "Plan":
        """For another solve, once one has `spent` so many evaluations."""
        given, options = self.given._replace(jac=MendedJacobian(self.settings.region)), self.settings.options
        left = jax.device_put(int(jax.device_get(options.max_evals)) - spent)
        settings = self.settings._replace(options=dataclasses.replace(options, autodiff=False, max_evals=left))
        return Plan(given, traced(given, self.start.x), self.start, settings)


def in_shard_map() -> bool:
    """There the type of x depends on what the function reads, so it cannot be traced ahead, and nothing is kept."""
    return bool(internals.manual_axes(jax.sharding.get_abstract_mesh()))


def traced(given: Problem, x: Vector, row: tuple = (), rows: tuple = ()) -> Problem | Functions:
    """`row` has the types of one row of a sweep's `rows`."""
    if in_shard_map():
        return given
    if (jitted := given.with_traces(x, row)) is not None and not _spoilt(jax.tree.leaves(given.args), x, rows):
        return jitted
    functions = given.traced(x, row)
    for position, (leaf, name) in _spoilt(functions.data, x, rows).items():
        if functions.reads(position):
            narrowing.report(leaf, name)
    return jitted or to_device(functions)


def _spoilt(data: list, x: Vector, rows: tuple) -> dict[int, tuple]:
    """The leaves that 32 bits cannot hold, by their places among those of the data, x and a row."""
    found = {k: (leaf, "args") for k, leaf in enumerate(data) if narrowing.is_spoilt(leaf)}
    batched = enumerate(jax.tree.leaves(rows), len(data) + len(jax.tree.leaves(x))) if rows else ()
    return found | {k: (leaf, "batched_args") for k, leaf in batched if narrowing.is_spoilt(leaf, leading=1)}


def region_for(choices: Choices, x: Vector, mask: Vector = None) -> Region:
    area = manifold.region(choices, x)
    if mask is not None:
        return to_device(area.with_fixed(mask))
    return area if type(area) is Region else to_device(area)


def with_traced_rule(given: Method, x: Vector) -> Method:
    rule = given.rule if in_shard_map() else traced_rule(given.rule, x)
    return given if rule is given.rule else given._replace(rule=to_device(rule))


def check_starts(area: Region, starts: Vector, several: bool = False) -> None:
    """Refuse a start that cannot be moved onto its manifold. One that is traced ends its solve with NOT_FINITE."""
    if isinstance(area, Riemannian) and is_plain_call():
        with debugging.off():
            possible = jax.device_get(_can_start(area, to_device(starts), several))
        for row, factor in np.argwhere(~possible)[:1]:
            raise manifold.refusal(area, int(factor), f"starts[{row}]" if several else "x0")


@functools.partial(jax.jit, static_argnums=2)
def _can_start(area: Riemannian, starts: Vector, several: bool) -> jax.Array:
    return manifold.can_start(area, starts if several else jax.tree.map(lambda leaf: leaf[None], starts))


def to_device(tree: Tree) -> Tree:
    """Copies of the NumPy arrays in `tree`, which the caller may change while a program still runs."""
    copies: dict[int, Any] = {}

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and id(leaf) not in copies:
            copies[id(leaf)] = jax.device_put(np.array(leaf))
        return copies.get(id(leaf), leaf)

    with debugging.off():
        return jax.tree.map(copied, tree) if is_plain_call() else tree


def _numbers(choices: Choices) -> tuple[Method, Options]:
    """The checked settings. Checking a dozen numbers and copying them would take longer than a small solve."""
    if is_plain_call() and not callable(choices.beta):
        numbers = choices._replace(  # only whether there is a preconditioner or a jac matters here
            precondition=None if choices.precondition is None else abs,
            precondition_at=None if choices.precondition_at is None else abs,
            bounds=None,
            manifold=None,
            fixed=None,
            constraints=None,
            multipliers=None,
            f_scale=1.0,
            sigma=None,
            jac=abs if callable(choices.jac) else choices.jac is True,
        )
        try:
            with caches.LOCK:
                found = _known_settings(internals.setting("enable_x64"), internals.setting("default_device"), *numbers)
        except TypeError:  # an array among the choices, or a mistake that is about to be raised again
            pass
        else:
            if not found[1].rtol.is_deleted():  # as it is once a program has freed all of `jax.live_arrays()`
                return found
            _known_settings.cache_clear()
    return _settings_on_device(choices) if is_plain_call() else choices.settings()


@functools.lru_cache(maxsize=MAX_SETTINGS, typed=True)
def _known_settings(x64: bool, device: Any, *choices: Any) -> tuple[Method, Options]:
    return _settings_on_device(Choices(*choices))


def _settings_on_device(choices: Choices) -> tuple[Method, Options]:
    with debugging.off():
        return jax.device_put(choices.settings())
