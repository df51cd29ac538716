import csv
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxcg import problems

VALUES = list(csv.DictReader((Path(__file__).parent / "function_values.csv").read_text().splitlines()))


def test_every_function_has_its_check_values():
    assert sorted(row["function"] for row in VALUES) == problems.names() and len(VALUES) == 82
    for row in VALUES:
        function, n = problems.get(row["function"]), int(row["n"])
        fun = jax.jit(function.fun)
        assert float(fun(np.sin(np.arange(1, n + 1)))) == pytest.approx(float(row["at_sines"]), rel=1e-11), row
        if row["at_start"]:
            assert float(fun(function.start(n))) == pytest.approx(float(row["at_start"]), rel=1e-11), row


@pytest.mark.parametrize(
    ("suite", "count", "name", "start"),
    [
        ("mmsss2", 98, "ext_powell-n100-35", [3, -1, 0, 1, 3]),
        ("amiprp", 171, "ext_cliff-n1000-171", [10, 10]),
        ("ao", 184, "three_hump_camel-n2-8", [-3, 12]),
        ("ndcg", 455, "dixmaanc-n1000-92", [2, 2]),
        ("hsnhmr", 160, "ext_rosenbrock-n2-25", [13, 13]),
    ],
)
def test_suites_follow_the_papers_tables(suite, count, name, start):
    instances = problems.suite(suite)
    instance = instances[int(name.rsplit("-", 1)[1]) - 1]
    assert len(instances) == count and instance.name == name and instance.x0[: len(start)].tolist() == start


def test_wrong_names_and_sizes():
    with pytest.raises(ValueError, match="ext_rosenbrock"):
        problems.get("rosenbrock")
    with pytest.raises(ValueError, match="multiple of 4"):
        problems.get("ext_powell").start(6)
