"""The runs of an unfinished restoration, with their pictures, from which the same command resumes."""

import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxcg._core.method import Method, Options
from jaxcg._runtime.settings import in_float64
from jaxcg.studies import study
from jaxcg.studies.results import Run
from jaxcg.studies.running import identity
from jaxcg.studies.running.rivals import Rival
from jaxcg.studies.running.store import Store

FOLDER = ".restoring"


class Checkpoint:
    def __init__(
        self,
        folder: Path,
        hashes: Mapping[str, str],
        methods: Mapping[str, Method | Rival],
        options: Options,
        overwrite: bool,
    ) -> None:
        """`hashes` are of all that each problem is made from, by its name."""
        with in_float64():
            settings = identity.settings([], methods, options)
        settings["problems"] = [{"name": name, "start": each} for name, each in hashes.items()]
        self.folder = folder / FOLDER
        self.store = Store(self.folder, settings, study.versions(methods.values()), [], overwrite)

    @staticmethod
    def is_in(folder: Path) -> bool:
        return (folder / FOLDER / "study.json").exists()

    def runs(self) -> dict[tuple[str, str], Run]:
        return {(run.problem, run.method): run for run in self.store.runs}

    def add(self, run: Run, picture: np.ndarray) -> None:
        np.save(self._path(run), picture)  # first, so that no stored run lacks one
        self.store.add(run)

    def picture(self, run: Run) -> np.ndarray:
        return np.load(self._path(run))

    def remove(self) -> None:
        shutil.rmtree(self.folder)

    def _path(self, run: Run) -> Path:
        return self.folder / f"{identity.hashed(repr((run.problem, run.method)).encode())}.npy"
