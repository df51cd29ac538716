"""The results of a study on disk: `results.csv`, a row for each run, and `study.json`, its settings."""

import csv
import io
import json
import os
import warnings
from pathlib import Path

from jaxcg._storage.files import replacing
from jaxcg.studies.results import Run
from jaxcg.studies.running import schema
from jaxcg.studies.text import to_csv


class Store:
    """A study's folder. Opening it resumes or extends the same study, and overwrites nothing else unless told to."""

    def __init__(self, folder: Path, settings: dict, versions: dict, outputs: list[str], overwrite: bool) -> None:
        self.path, record = folder / "results.csv", folder / "study.json"
        settings = json.loads(json.dumps(settings))
        earlier = {} if overwrite else _read_record(record)
        runs = self._resume() if earlier and self.path.exists() else []
        reason = _obstacle(earlier, settings, runs, versions)
        if reason is None:
            self.runs = [run for run in runs if not run.error]  # whatever raised may have been mended
            history = [each for each in earlier["versions"] if each != versions] + [versions]  # the last one traced
        else:
            existing = [path for pattern in (self.path.name, record.name, *outputs) for path in folder.glob(pattern)]
            if existing and not overwrite:
                raise FileExistsError(
                    f"{folder} already holds other results: {reason or existing[0].name}. Choose another folder, or "
                    "pass --overwrite (overwrite=True from Python)."
                )
            for path in existing:
                path.unlink(missing_ok=True)
            self.runs, history = [], [versions]
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(record) as draft:
            draft.write_text(json.dumps({"format": schema.FORMAT, "versions": history, "settings": settings}, indent=1))
        self.rewrite(self.runs)

    def add(self, run: Run) -> None:
        with open(self.path, "a", encoding="utf-8", newline="") as file:
            file.write(to_csv([run]))
            file.flush()
            os.fsync(file.fileno())
        self.runs.append(run)

    def rewrite(self, runs: list[Run]) -> None:
        with replacing(self.path) as draft:
            draft.write_text(to_csv([Run._fields, *runs]), encoding="utf-8", newline="")
        self.runs = runs

    def _resume(self) -> list[Run]:
        data = self.path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]  # a line without its end was cut off while being written
        try:
            rows = list(csv.reader(io.StringIO(whole.decode("utf-8-sig"))))
            return [Run.from_cells(row) for row in rows[1:] if row]
        except (ValueError, csv.Error) as error:
            raise ValueError(f"Cannot resume, because {self.path} has been changed: {error}") from None


def _read_record(path: Path) -> dict:
    try:
        record = json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return {}
    if not isinstance(record, dict):
        return {}
    if isinstance(record.get("format"), int) and record["format"] > schema.FORMAT:
        raise ValueError(f"{path} has results format {record['format']}, which needs a newer jaxcg")
    return record


def _obstacle(earlier: dict, settings: dict, runs: list[Run], versions: dict) -> str | None:
    """Why the study cannot go on from the `earlier` record; "" if that is no record of a study."""
    unsolved = {run.problem for run in runs} - {run.problem for run in runs if not run.error}
    try:
        stored, jax = schema.migrated(earlier), earlier["versions"][-1]["jax"]
        reason = next(schema.differences(stored, settings, unsolved), None)
        if reason is None or jax == versions["jax"]:
            return reason
        reason = next(schema.differences(schema.without_traces(stored), settings, unsolved), None)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        return ""
    if reason is None:
        warnings.warn(
            f"The stored results come from JAX {jax}, which traces functions differently, so your rules and problems "
            "were recognised only by their values at a few points. If you have edited one, run again with --overwrite "
            "(overwrite=True from Python).",
            stacklevel=1,
        )
    return reason
