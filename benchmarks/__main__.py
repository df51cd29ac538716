import argparse
import functools
from pathlib import Path

import jax

from benchmarks import (
    answers,
    certified,
    constrained,
    control,
    corpus,
    curved,
    defaults,
    finishing,
    fitting,
    safeguards,
    scaling,
    single,
    training,
    trusting,
    waiting,
)
from benchmarks.measure import timed
from jaxcg.studies.study import versions

ALL = (
    finishing.default,
    answers.fits,
    answers.units,
    corpus.verdicts,
    defaults.models,
    defaults.plain,
    waiting.first,
    waiting.first64,
    waiting.overhead,
    waiting.calls,
    single.workloads,
    single.papers,
    training.training,
    scaling.sweeps,
    certified.certified,
    trusting.rough,
    trusting.coverage,
    trusting.intervals,
    trusting.many_errors,
    fitting.errors,
    fitting.conditioning,
    fitting.sparse,
    constrained.constraints,
    constrained.engineering,
    constrained.allocations,
    control.trajectories,
    control.plain_control,
    control.horizon,
    scaling.large,
    scaling.growth,
    curved.curved,
    single.rules,
    single.cutest,
    safeguards.safeguards,
)
PARTS = {part.__name__: part for part in ALL}

parser = argparse.ArgumentParser(
    "python -m benchmarks",
    formatter_class=argparse.RawDescriptionHelpFormatter,
    description="\n".join(f"{name:14}{part.__doc__}" for name, part in PARTS.items()),
)
parser.add_argument("parts", nargs="*", help="by default, all of them")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(PARTS)}")

jax.config.update("jax_enable_x64", True)
arguments.out.mkdir(parents=True, exist_ok=True)
print(versions())
for name in arguments.parts or PARTS:
    seconds, _ = timed(functools.partial(PARTS[name], arguments.out))
    print(f"{name} took {seconds:.0f} s", flush=True)
