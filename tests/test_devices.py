import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import python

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
