"""All that we use of JAX's experimental, legacy or undocumented API, so that a new JAX is met in one place.

Other modules read the fields of a jaxpr, as JAX's guide to writing interpreters does, and import nothing of this kind.
"""

import importlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax.core import Tracer, eval_context, eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.extend.core import Literal, Var

__all__ = ["Literal", "SymbolicZero", "Tracer", "Var", "eval_context"]

VERSION = tuple(map(int, jax.__version__.split(".")[:2]))

# These operations hold Python functions that JAX traces only when it differentiates them.
LAZY_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}

_JITTED = type(jax.jit(abs))
_JAXPRS = core.Jaxpr, getattr(core, "ClosedJaxpr", core.Jaxpr)  # from JAX 0.12 a jaxpr holds its own constants

# An older JAX has these in other places.
_trace_state = vars(core if hasattr(core, "get_opaque_trace_state") else jax.core)["get_opaque_trace_state"]
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

with eval_context():
    _NO_TRANSFORMATION = _trace_state()


def is_plain_call() -> bool:
    """Whether we are outside `jit`, `vmap`, `grad` and their kin."""
    return _trace_state() == _NO_TRANSFORMATION


def setting(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}")


def x64_outside_blocks() -> bool:
    """`jax_enable_x64` as the program has set it. A block of `enable_x64` holds only in its own thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(setting, "enable_x64").result()


def manual_axes(mesh: Any) -> tuple:
    """Those that `shard_map` has taken over."""
    return mesh.manual_axes


def varying_axes(leaf: Any) -> frozenset:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if VERSION >= (0, 10) else kind.vma


def varied(leaf: Any, axes: tuple) -> Any:
    """`leaf`, marked as differing along these further axes."""
    return jax.lax.pcast(leaf, axes, to="varying") if VERSION >= (0, 9) else vars(jax.lax)["pvary"](leaf, axes)


def unwrapped(constant: Any) -> Any:
    """Up to JAX 0.8 a NumPy array in a jaxpr has a wrapper that is no array."""
    return constant.val if _is_wrapped(constant) else constant


def copied(constant: Any) -> Any:
    """A NumPy array in a jaxpr, with the subclass or the wrapper in which JAX holds its type."""
    return type(constant)(constant.val.copy(), constant.weak_type) if _is_wrapped(constant) else constant.copy()


def _is_wrapped(constant: Any) -> bool:
    return type(constant).__name__ in ("LiteralArray", "TypedNdArray") and not isinstance(constant, np.ndarray)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _JAXPRS)


def opened(given: Any) -> tuple[Any, Sequence]:
    """A jaxpr of either kind, as its equations and variables, and the values of its constants."""
    return (given if isinstance(given, core.Jaxpr) else given.jaxpr), getattr(given, "consts", ())


def rebuilt(given: Any, equations: list, outputs: list, constants: list) -> Any:
    """A jaxpr of the same kind as `given`, with these in place of its own."""
    if not isinstance(given, core.Jaxpr):
        return given.replace(jaxpr=given.jaxpr.replace(eqns=equations, outvars=outputs), consts=constants)
    return given.replace(eqns=equations, outvars=outputs, **{"consts": constants} if constants else {})


def without_constants(like: Any, inputs: list, equations: list, outputs: list) -> Any:
    return core.Jaxpr((), inputs, outputs, equations, like.effects, like.debug_info.with_unknown_names())


def evaluate(given: Any, *inputs: Any) -> list:
    """The outputs of a jaxpr, from its constants followed by its inputs."""
    jaxpr = opened(given)[0]
    return eval_jaxpr(jaxpr, inputs[: len(jaxpr.constvars)], *inputs[len(jaxpr.constvars) :])


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from (opened(each)[0] for each in (value if isinstance(value, tuple) else (value,)) if is_jaxpr(each))


def effects(given: Any) -> set[str]:
    return {type(effect).__name__ for effect in given.effects}


def discharged(closed: Any) -> Any:
    """A jaxpr with its own refs turned into values, as `custom_linear_solve` needs it. Nothing else depends on that."""
    if "InternalMutableArrayEffect" not in effects(closed):
        return closed
    try:
        discharge = importlib.import_module("jax._src.state.discharge").discharge_state
        parameters = inspect.signature(discharge).parameters
        if "consts" in parameters:  # up to JAX 0.10.0
            return vars(core)["ClosedJaxpr"](*discharge(*opened(closed)))
        return discharge(closed, **{"lower": False} if "lower" in parameters else {})
    except (ImportError, AttributeError, TypeError):
        return closed


def is_jitted(function: Any) -> bool:
    return type(function) is _JITTED


def jaxpr_of(jitted: Any, *inputs: Any) -> Any:
    """The same object for as long as `jax.jit` keeps its trace."""
    return jitted.trace(*inputs).jaxpr


def trace_context() -> Any:
    """An object that stays the same until a setting that affects tracing changes, or `jax.clear_caches` is called."""
    return jaxpr_of(_nothing)


@jax.jit
def _nothing() -> None:
    pass


def expansion(equation: Any) -> Any:
    """From JAX 0.12 an operation such as `custom_root` holds Python functions. This is the jaxpr that it stands for."""
    operation = equation.params.get("_prim")
    if not any(callable(each) or is_jaxpr(each) for each in getattr(operation, "params", {}).values()):
        return None
    try:
        bind = jax.jit(lambda *inputs: equation.primitive.bind(*inputs, **equation.params))
        return bind.trace(*(each.aval for each in equation.invars)).lojax.jaxpr
    except Exception:  # it is then known by its identity, which costs a compilation
        return None


def metadata_setter() -> Callable | None:
    """`set_xla_metadata`, if JAX has it. It serves only speed."""
    try:
        return importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata
    except (ImportError, AttributeError):
        return None


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation, at any depth."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)
