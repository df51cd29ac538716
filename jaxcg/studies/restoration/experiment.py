"""`jaxcg restore`: every rule on every image at every level of noise."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcg._core.method import Method, Options
from jaxcg._input.options import Choices
from jaxcg._runtime.settings import in_float64
from jaxcg.problems import Instance
from jaxcg.studies import study
from jaxcg.studies.reports import article
from jaxcg.studies.restoration import images, impulse, report
from jaxcg.studies.restoration.checkpoint import Checkpoint
from jaxcg.studies.restoration.report import Case
from jaxcg.studies.running import identity, inputs, runner
from jaxcg.studies.running.rivals import Rival

LEVELS = 0.3, 0.5, 0.7, 0.9  # as most papers have them


def restore(
    rules: Mapping[str, Any],
    searches: Any,
    choices: Choices,
    paths: Sequence[Path],
    levels: Sequence[float],
    seed: int,
    folder: Path,
    overwrite: bool,
) -> str:
    """Write the results into `folder`, and return their table for a terminal."""
    options, chosen = choices.options(), inputs.chosen(rules, searches, choices)
    methods, levels = inputs.methods(chosen), list(dict.fromkeys(levels or LEVELS))
    originals = images.read_all(paths) if paths else images.examples()
    files = report.Files(folder, list(originals), levels, list(methods))
    files.prepare(paths, overwrite or Checkpoint.is_in(folder))
    hashes: dict[str, str] = {}
    for name, original in originals.items():
        source = identity.hashed(repr((original.shape, seed)).encode() + original.tobytes())
        hashes |= {_problem(name, level): source for level in levels}
    checkpoint = Checkpoint(folder, hashes, methods, options, overwrite)

    cases: list[Case] = []
    for k, (name, original) in enumerate(originals.items(), 1):
        title = f"image {k} of {len(originals)}"
        found, pictures = _restored(name, original, levels, seed, methods, options, checkpoint, title)
        cases += found
        files.write_results(cases)
        files.write_pictures(original, found, pictures)
    runs = [run for case in cases for run in case.runs]
    software = article.software(chosen, study.versions(methods.values()))
    files.write_report(cases, article.methods_table(runs, chosen), options, seed, software)
    checkpoint.remove()
    for note in study.idle_rules(methods, runs) + [f"{run.method} raised {run.error}" for run in runs if run.error][:1]:
        warnings.warn(note, stacklevel=1)
    if all(run.error for run in runs):
        raise ValueError("Every run raised an error")
    return report.summary(cases)


def _restored(
    name: str,
    original: np.ndarray,
    levels: Sequence[float],
    seed: int,
    methods: Mapping[str, Method | Rival],
    options: Options,
    checkpoint: Checkpoint,
    title: str,
) -> tuple[list[Case], list[list[np.ndarray]]]:
    """For each level, its case, and its pictures: the noisy one, then each method's."""
    noisy = [impulse.with_noise(original, level, seed) for level in levels]
    filtered = list(map(impulse.adaptive_median, noisy))
    problems = [
        Instance(_problem(name, level), impulse.functional(start, start != spoilt), start.astype(float))
        for level, spoilt, start in zip(levels, noisy, filtered, strict=True)
    ]
    done = checkpoint.runs().keys() & {(problem.name, method) for problem in problems for method in methods}
    with in_float64():
        for run, x in runner.runs(problems, methods, options, title, done):
            checkpoint.add(run, np.zeros_like(original) if x is None else impulse.as_image(np.asarray(x)))
    stored, cases, pictures = checkpoint.runs(), [], []
    for level, spoilt, start in zip(levels, noisy, filtered, strict=True):
        runs = [stored[_problem(name, level), method] for method in methods]
        restored = list(map(checkpoint.picture, runs))
        scores = [np.nan if run.error else impulse.psnr(x, original) for run, x in zip(runs, restored, strict=True)]
        before = impulse.psnr(spoilt, original), impulse.psnr(start, original)
        cases.append(Case(name, level, *before, [run._replace(n=int(np.sum(start != spoilt))) for run in runs], scores))
        pictures.append([spoilt, *restored])
    return cases, pictures


def _problem(image: str, level: float) -> str:
    return f"{image} with noise {level}"
