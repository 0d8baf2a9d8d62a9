"""Saving a model's state and progress, and bringing them back.

Every key of the stored format is spelt out here, so that no renaming in the code can change it.
"""

import copy
import os
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function

from ..discrete.parallel import on_first_rank
from ..output.checkpoint import Checkpoint, write_checkpoint
from ..output.files import FilePath
from ..output.matching import Matching
from ..output.recorder import Bookmark
from .controller import StepController
from .run import Runner, Schedule

Fields = dict[str, Function]


class Restart:
    """For a model that checkpoints call `kind`."""

    def __init__(self, kind: str, controller: StepController, runner: Runner) -> None:
        self._kind, self._controller, self._runner = kind, controller, runner
        self._V, self._budget = controller.V, controller.budget
        self._own_files: set[Path] = set()

    def claim(self, path: FilePath, overwrite: bool) -> Path:
        """The file of `path`, if this model may write it."""

        def check() -> Path:
            file = Path(path).resolve()
            if file.exists() and not file.is_file():
                raise ValueError(f"a checkpoint is a file, and {file} is not; name one, as in x.h5")
            if os.path.lexists(file) and not overwrite and file not in self._own_files:
                raise FileExistsError(
                    f"{file} exists and this run does not continue it; restore it first, choose "
                    "another name, or pass overwrite=True to replace it"
                )
            return file

        return on_first_rank(self._V.mesh().comm, check)

    def write(self, path: Path, fields: Fields, metadata: dict[str, Any]) -> None:
        left = self._runner.unfinished
        progress: dict[str, Any] = {
            "model": self._kind,
            "schedule": left
            and {"start": left.start, "end": left.end, "intervals": left.intervals},
            "series": [
                dict(
                    identity=b.identity, samples=b.samples, table_size=b.table_size, digest=b.digest
                )
                for b in self._runner.bookmarks.values()
            ],
        }
        if self._budget is not None:
            progress |= {"outflow": self._budget.outflow, "produced": self._budget.produced}
        if self._controller.control is not None:
            progress["steps"] = self._controller.control.stored()
        write_checkpoint(path, self._controller.time, fields, metadata, progress)
        self._own_files.add(path)

    def read(self, checkpoint: Checkpoint, fields: Fields, metadata: dict[str, Any]) -> None:
        """Fill `fields` and `metadata`. A checkpoint that does not fit changes nothing."""
        self._require_alike(checkpoint, fields)
        matching = Matching(next(iter(checkpoint.fields.values())).function_space(), self._V)
        if not matching.is_complete:
            raise ValueError(
                f"{checkpoint.path} was saved on another mesh; build the model on "
                "fp.Checkpoint(path).mesh"
            )
        values = {name: matching.values(field) for name, field in checkpoint.fields.items()}
        self._take_state(fields, values, checkpoint.time)
        self._take_metadata(metadata, checkpoint.metadata, matching)
        self._take_progress(checkpoint._progress)
        self._own_files = {checkpoint.path}

    def _require_alike(self, checkpoint: Checkpoint, fields: Fields) -> None:
        saved = checkpoint._progress
        outflow = self._budget.outflow if self._budget else {}
        for what, there, here in [
            ("model", saved["model"], self._kind),
            ("fields", sorted(checkpoint.fields), sorted(fields)),
            ("open boundaries", sorted(saved.get("outflow", {})), sorted(outflow)),
        ]:
            if there != here:
                raise ValueError(
                    f"{checkpoint.path} has the {what} {there}, not {here}; build the model as it "
                    "was saved, or start a new run from fp.Checkpoint(path).fields"
                )

    def _take_state(self, state: Fields, values: dict[str, np.ndarray], time: float) -> None:
        """Values that this model cannot take, such as too high a density, change nothing."""
        controller = self._controller

        def take(values: dict[str, np.ndarray], time: float) -> None:
            for name, field in state.items():
                field.dat.data_wo[:] = values[name]
            controller.set_time(time)

        before = {name: field.dat.data_ro.copy() for name, field in state.items()}, controller.time
        try:
            take(values, time)
            for equation in controller.equations:
                equation.check(equation.field.dat.data)
            controller.refresh()
        except BaseException:
            take(*before)
            raise

    def _take_metadata(
        self, metadata: dict[str, Any], saved: dict[str, Any], matching: Matching
    ) -> None:
        for key, value in saved.items():
            if not isinstance(value, Function):
                metadata[key] = copy.deepcopy(value)
                continue
            field = metadata.get(key)
            if not isinstance(field, Function) or field.function_space() != self._V:
                field = metadata[key] = Function(self._V, name=value.name())
            field.dat.data_wo[:] = matching.values(value)

    def _take_progress(self, saved: dict[str, Any]) -> None:
        self._controller.resume(saved.get("steps"))
        left = saved["schedule"]
        self._runner.unfinished = left and Schedule(left["start"], left["end"], left["intervals"])
        self._runner.bookmarks = {
            b["identity"]: Bookmark(b["identity"], b["samples"], b["table_size"], b["digest"])
            for b in saved["series"]
        }
        if self._budget is not None:
            self._budget.outflow.update(saved["outflow"])
            self._budget.produced = saved["produced"]
