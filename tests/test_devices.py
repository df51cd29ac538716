import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.export  # which the oldest JAX does not import by itself
import numpy as np
import pytest
from helpers import python, rosenbrock
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._arrays import xp
from jaxcg._base import devices

HERE = Path(__file__).parent


@pytest.mark.slow
def test_four_devices():
    python(HERE / "on_four_devices.py")


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    example = HERE.parent / "examples" / "cluster.py"
    with ThreadPoolExecutor(2) as threads:
        outputs = list(threads.map(lambda rank: python(example, address, 2, rank), range(2)))
    for output in outputs:
        assert "512 of 1024 runs are here" in output and "best value -1.031628" in output
        assert "500000 of 1000000 unknowns are here; success True" in output


@pytest.mark.parametrize(("platform", "precision"), [("cpu", "DEFAULT"), ("cuda", "HIGHEST"), ("tpu", "HIGHEST")])
def test_our_products_ask_for_the_highest_precision_only_on_accelerators(platform, precision, float32):
    def products(matrix, row):
        rows = xp.matvec(matrix, row), xp.vecmat(row, matrix), xp.dots(matrix, row), xp.combined(row, matrix)
        return xp.matmul(matrix, matrix), *rows

    matrix, row = jax.ShapeDtypeStruct((100, 100), "float32"), jax.ShapeDtypeStruct((100,), "float32")
    with jax.default_matmul_precision("highest" if platform == "cpu" else "default"):
        module = jax.export.export(jax.jit(products), platforms=[platform])(matrix, row).mlir_module()
    lines = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert len(lines) == 5 and all(("HIGHEST" in line) == (precision == "HIGHEST") for line in lines)


def test_our_products_keep_the_digits_of_float32_on_the_cpu(float32):
    matrix = np.random.default_rng(0).uniform(1, 2, (300, 300)).astype("float32")
    exact = matrix.astype(float) @ matrix
    assert_allclose(jax.jit(xp.matmul)(matrix, matrix), exact, rtol=3e-6)
    assert_allclose(jax.jit(xp.matvec)(matrix, matrix[:, 0]), exact[:, 0], rtol=3e-6)


def test_tuning_follows_the_default_device_and_not_the_default_back_end(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_cpu = jax.device_put(np.zeros(2), jax.devices("cpu")[0])
    assert not devices.on_one_cpu()
    with devices.beside({"x": on_cpu}):
        assert devices.on_one_cpu()
    with devices.beside(np.zeros(2)):
        assert not devices.on_one_cpu()


@pytest.mark.parametrize(("x64", "maxiter", "advises"), [(False, 2, True), (False, 100, False), (True, 2, False)])
def test_a_failure_in_float32_on_an_accelerator_mentions_its_products(x64, maxiter, advises, monkeypatch):
    with jax.enable_x64(x64):
        result = jaxcg.minimize(rosenbrock, [-1.2, 1], maxiter=maxiter)
    assert "matmul" not in result.message
    monkeypatch.setattr(type(result.fun), "devices", lambda _: [SimpleNamespace(platform="gpu")])
    assert ("jax_default_matmul_precision" in result.message) == advises
    with jax.default_matmul_precision("highest"):
        assert "matmul" not in result.message
