import gc
import os
import sys

import jax
import pytest
from hypothesis import settings

from jaxcg._base import internals
from jaxcg._runtime import work

jax.enable_x64 = internals.enable_x64  # which the oldest JAX lacks

# The tests that compile a solve spend nearly all their time on that. Subprocesses inherit this too.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_disable_hlo_passes=while-loop-invariant-code-motion"
    + (" --xla_cpu_use_fusion_emitters=false" if jax.__version__.startswith("0.10.") else ""),
)
# These two take a fifth off the time of tracing and lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help='let jit="auto" compile every solve from its start')


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in [item for item in items if item.get_closest_marker("grid")]:
        if item.function in seen:
            item.add_marker("exhaustive")
        seen.add(item.function)


@pytest.fixture(autouse=True)
def _fresh_accounts(request, monkeypatch):
    """When jit="auto" compiles must not depend on which tests ran before."""
    monkeypatch.setattr(work, "Account", type("Account", (work.Account,), {}))
    if request.config.getoption("--compiled"):
        monkeypatch.setattr(work, "_price", lambda plan: 0)


@pytest.fixture
def float32():
    """JAX as a newcomer has it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the command line, and gives its exit code, output and errors."""
    from jaxcg import cli

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxcg", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def without_plots(monkeypatch):
    monkeypatch.setattr("jaxcg.studies.reports.plots.save", lambda *_: None)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    yield
    jax.clear_caches()
