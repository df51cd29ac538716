"""The structure: imports point one way, options are declared once, and stored names are not field names."""

import ast
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import MANY, rosenbrock

import jaxcg
from jaxcg._arrays import on_jax
from jaxcg._input.options import Choices
from jaxcg._storage import schema

PACKAGE = Path(jaxcg.__file__).parent
LAYERS = [
    ["_base"],
    ["_arrays", "_status"],
    ["_result", "rules", "line_search", "manifolds"],
    ["_core", "problems"],
    ["_sensitivity"],
    ["_input"],
    ["_runtime", "_storage"],
    ["_minimize", "_sweep", "_stepwise", "_optax", "_scipy"],
    ["_curve_fit", "_intervals", "studies"],
    ["cli"],
    ["__init__", "__main__"],
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = {name.split(".")[1] for name in imports(path) if name.startswith("jaxcg.")} - {part}
        upward += [(path.name, other) for other in others if HEIGHTS[other] >= HEIGHTS[part] and other != "cli"]
        assert part in ("cli", "__main__") or not {"jaxcg", "jaxcg.cli"} & set(imports(path))
    assert upward == []


def test_the_core_knows_no_compiler_cache_or_thread():
    for path in (PACKAGE / "_core").rglob("*.py"):
        outside = {name.partition(".")[0] for name in imports(path)} - {"jaxcg", "jax", "numpy"}
        assert outside <= {
            "collections",
            "dataclasses",
            "functools",
            "itertools",
            "math",
            "operator",
            "sys",
            "typing",
        }, path
        assert not [
            word for word in ("jax.jit", "lru_cache", "jax.experimental", "jax.extend") if word in path.read_text()
        ]


def test_the_method_is_written_against_the_namespace_alone():
    rooms = [PACKAGE / name for name in ("_core", "line_search", "rules", "manifolds")]
    for path in (path for room in rooms for path in room.rglob("*.py")):
        names = {node.id for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Name)}
        assert not names & {"jnp", "lax", "on_jax", "on_numpy"}, path
        assert not re.search(r"jax\.(lax\.\w+|vmap|jvp|vjp|grad|linearize|eval_shape)\(", path.read_text("utf-8")), path


def test_every_name_of_the_namespace_is_used():
    text = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    assert set(re.findall(r"\bxp\.(\w+)", text)) - {"backend", "choose"} == set(on_jax.__all__)


def test_one_module_holds_the_parts_of_jax_that_may_change():
    unstable = re.compile(
        r"jax\.(_src|core|experimental|extend|interpreters|custom_derivatives|enable_x64|__version_info)|closed\.jaxpr"
    )
    assert [path.name for path in PACKAGE.rglob("*.py") if unstable.search(path.read_text("utf-8"))] == ["internals.py"]


@pytest.mark.parametrize("name", ["minimize", "sweep", "solver", "cg", "scale_by_cg", "scipy_method", "compare"])
def test_each_front_end_shows_its_options(name):
    function = getattr(jaxcg, name)
    shared = inspect.signature(function).parameters.keys() & set(Choices._fields) - {"jac", "bounds"}
    assert shared and [option for option in shared if f"\n    {option}: " not in function.__doc__] == []
    if name in ("minimize", "sweep", "solver"):
        assert shared >= set(Choices._fields) - {"beta", "jac", "bounds"} - (
            {"constraints", "multipliers"} if name == "solver" else set()
        )


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match=r"'max_iter'.*maxiter"):
        jaxcg.minimize(rosenbrock, [0, 0], max_iter=3)


@pytest.mark.parametrize(
    ("n", "options"),
    [(2, {"history": True, "max_step": 1}), (MANY, {}), (MANY, {"beta": "FR"}), (2, {"beta": "FR", "gtol": 1})],
)
def test_the_schema_names_every_leaf_once(n, options):
    state = jax.eval_shape(jaxcg.solver(rosenbrock, **options).init, np.zeros(n))
    names = schema.names(state)
    assert all(isinstance(name, str) for name in names) and len(set(names)) == len(jax.tree.leaves(state))


@pytest.mark.slow
def test_a_state_resumes_under_another_gtol_or_max_step(tmp_path):
    for first, second in [({"gtol": 1e-5}, {"max_step": 1}), ({"max_step": 1}, {"gtol": 1e-5})]:
        before, after = (jaxcg.solver(rosenbrock, beta="HZ", **options) for options in (first, second))
        jaxcg.save_state(tmp_path / "state", before.step(before.init(np.zeros(MANY)), 5))
        state = jaxcg.load_state(tmp_path / "state", after.init(np.zeros(MANY)))
        assert state.nit == 5 and after.result(after.step(state, 5000)).success
