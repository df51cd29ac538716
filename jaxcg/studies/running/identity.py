"""Know a study's rules and problems again, so that an edited one never keeps old results.

A user's function is known by a digest of its traced operations and data. Its values at a few points are kept too: they
cover callbacks, which a trace cannot see into, and they are all that the first results format had.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._arrays import vectors
from jaxcg._core.method import Method, Options
from jaxcg._core.region import Box
from jaxcg._input import fingerprint, objective
from jaxcg._input.options import is_built_in
from jaxcg._input.problem import traced_rule
from jaxcg._input.tracing import Traced, trace
from jaxcg.problems import FUNCTIONS, Instance
from jaxcg.rules import Products, Rule
from jaxcg.studies.running import programs, schema
from jaxcg.studies.running.formula import Formula
from jaxcg.studies.running.rivals import Rival


def settings(problems: Sequence[Instance], methods: Mapping[str, Method | Rival], options: Options) -> dict[str, Any]:
    return {
        "methods": [[name, _method(name, method)] for name, method in methods.items()],
        "options": schema.options(options),
        "problems": [_problem(instance) for instance in problems],
    }


def _method(name: str, method: Method | Rival) -> dict[str, Any]:
    if isinstance(method, Rival):
        return {"rule": repr(method)}
    numbers = schema.method(method)
    if is_built_in(method.rule):
        return {"rule": repr(method.rule)} | numbers
    try:
        code = _digest(traced_rule(method.rule, np.zeros(1)))
        answers = np.ravel(jax.tree.leaves(jax.jit(jax.vmap(method.rule))(_samples())))
    except Exception as error:
        raise ValueError(f"The rule {name!r} fails on jaxcg.Products. {type(error).__name__}: {error}") from error
    text = {"formula": method.rule.name} if isinstance(method.rule.formula, Formula) else {}
    samples = " ".join(f"{answer:.7g}" for answer in answers)
    return {"rule": method.rule.name, "samples": samples, "code": code} | text | numbers


def _samples() -> Products:
    triples = np.sin(np.arange(1.0, 145) ** 2).reshape(16, 3, 3) * np.geomspace(0.1, 10, 16)[:, None, None]
    return jax.jit(jax.vmap(lambda v: Products.of(v[0], v[1], v[2], step=0.3, fall=0.1, nit=2)))(triples)


def is_always_nan(rule: Rule) -> bool:
    """On the samples that went downhill, as in a solve."""
    s = _samples()
    finite = np.isfinite(jax.tree.leaves(jax.jit(jax.vmap(rule._unguarded))(s))).all(axis=0)
    return not np.any(finite & np.asarray((s.pd < 0) & (s.dy > 0)))


def _problem(instance: Instance) -> dict[str, str]:
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(instance.x0)])
    known = {
        "name": instance.name,
        "samples": f"{instance.name} {len(start)} {start @ np.cos(np.arange(len(start))):.7g}",
    }
    known["start"] = hashed(start.tobytes())
    if instance.bounds is not None or instance.manifold is not None:
        known["region"] = _region(instance)
    for function in FUNCTIONS.values():
        if instance.fun is function.fun:
            return known | {"code": function.name}

    def outputs(x: Any) -> Any:
        return objective.outputs(instance.fun, False, False, x, ())

    try:
        near = jax.tree.map(lambda leaf: leaf * 1.01 + 0.01, instance.x0)
        known["samples"] += f" {float(jnp.sum(jax.jit(lambda x: instance.fun(x))(near))):.7g}"
        return known | {
            "code": _digest(trace("fun", lambda x: objective.value_and_grad(outputs, None, x), instance.x0))
        }
    except Exception:  # the run will record why
        return known


def _region(instance: Instance) -> str:
    """Bounds are known exactly, and a manifold by where one step leads."""
    region, x0 = programs.region_of(instance), instance.x0
    if isinstance(region, Box):
        return hashed(np.array(programs.flat_bounds(region, x0)).tobytes())

    def stepped(x0: Any) -> jax.Array:
        x, weights = region.start(x0), jnp.cos(jnp.arange(vectors.real_size(x0)) ** 2)
        step = vectors.unflat(weights, x)
        return vectors.flat(region.moved(x, region.restriction(x, step)(step))) @ weights

    return f"{float(jax.jit(stepped)(x0)):.7g}"


def hashed(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()


def _digest(traced: Traced) -> str:
    def text(part: Any) -> str:
        if isinstance(part, tuple):
            return f"({','.join(map(text, part))})"
        return part.hex() if isinstance(part, bytes) else re.sub(r"0x[0-9a-f]+", "", fingerprint.shown(part))

    return hashed(text(traced.pinned().code.key).encode())
