"""Saving a stepping model, and bringing it back."""

import copy
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from firedrake import Constant, Function

from ..discrete.parallel import on_first_rank
from ..output.checkpoint import Checkpoint, write_checkpoint
from ..output.files import FilePath
from ..output.matching import Matching
from ..output.recorder import Bookmark
from ..stepping.explicit import Equation
from .arguments import checked_flag
from .schedule import Schedule
from .stepper import Stepper


@runtime_checkable
class _HasBudget(Protocol):
    outflow: dict[str, float]
    produced: float


class Resumable(Stepper):
    """`metadata` is the caller's, and is saved with the model: JSON values and P1 Functions."""

    def __init__(
        self, equations: Sequence[Equation], t: Constant, order: int, implicit: bool
    ) -> None:
        super().__init__(equations, t, order, implicit)
        self.metadata: dict[str, Any] = {}
        self._unfinished: Schedule | None = None
        self._bookmarks: dict[str, Bookmark] = {}  # of each series written, by its identity
        self._own_checkpoints: set[Path] = set()

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write a checkpoint. Without `overwrite`, it replaces only one of this model's own."""
        self._write(self._claim(path, checked_flag(overwrite, "overwrite")))

    def restore(self, checkpoint: Checkpoint | FilePath) -> None:
        """Take the fields, time, mass budget, `metadata` and schedule of a saved model.

        This model is built like that one, on `checkpoint.mesh` or on the same mesh made anew.
        """
        if not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint, self.comm)
        self._require_alike(checkpoint)
        matching = Matching(next(iter(checkpoint.fields.values())).function_space(), self.V)
        if not matching.is_complete:
            raise ValueError(
                f"{checkpoint.path} was saved on another mesh; build the model on "
                "fp.Checkpoint(path).mesh"
            )
        values = {name: matching.values(field) for name, field in checkpoint.fields.items()}
        self._take_state(values, checkpoint.time)
        self._take_metadata(checkpoint.metadata, matching)
        self._take_progress(checkpoint._progress)
        self._own_checkpoints = {checkpoint.path}

    def _claim(self, path: FilePath, overwrite: bool) -> Path:
        def check() -> Path:
            file = Path(path).resolve()
            if file.exists() and not file.is_file():
                raise ValueError(f"a checkpoint is a file, and {file} is not; name one, as in x.h5")
            if os.path.lexists(file) and not overwrite and file not in self._own_checkpoints:
                raise FileExistsError(
                    f"{file} exists and this run does not continue it; restore it first, choose "
                    "another name, or pass overwrite=True to replace it"
                )
            return file

        return on_first_rank(self.comm, check)

    def _write(self, path: Path) -> None:
        progress = {
            "model": self._kind(),
            "schedule": self._unfinished and asdict(self._unfinished),
            "series": [asdict(bookmark) for bookmark in self._bookmarks.values()],
        }
        if isinstance(self, _HasBudget):
            progress |= {"outflow": self.outflow, "produced": self.produced}
        write_checkpoint(path, self.time, self._state(), self.metadata, progress)
        self._own_checkpoints.add(path)

    def _kind(self) -> str:
        """The name of the package's model, which a caller's subclass shares."""
        return next(
            kind.__name__ for kind in type(self).__mro__ if kind.__module__.startswith(__package__)
        )

    def _state(self) -> dict[str, Function]:
        fields = {"density": getattr(self, "rho", None), "value function": getattr(self, "u", None)}
        return {name: field for name, field in fields.items() if field is not None}

    def _require_alike(self, checkpoint: Checkpoint) -> None:
        saved = checkpoint._progress
        outflow: dict[str, float] = self.outflow if isinstance(self, _HasBudget) else {}
        for what, there, here in [
            ("model", saved["model"], self._kind()),
            ("fields", sorted(checkpoint.fields), sorted(self._state())),
            ("open boundaries", sorted(saved.get("outflow", {})), sorted(outflow)),
        ]:
            if there != here:
                raise ValueError(
                    f"{checkpoint.path} has the {what} {there}, not {here}; build the model as it "
                    "was saved, or start a new run from fp.Checkpoint(path).fields"
                )

    def _take_state(self, values: dict[str, np.ndarray], time: float) -> None:
        """Values that this model cannot take, such as too high a density, change nothing."""
        state = self._state()

        def take(values: dict[str, np.ndarray], time: float) -> None:
            for name, field in state.items():
                field.dat.data_wo[:] = values[name]
            self.time = time

        before = {name: field.dat.data_ro.copy() for name, field in state.items()}, self.time
        try:
            take(values, time)
            for equation in self._equations:
                equation.check(equation.field.dat.data_ro)
            self._refresh()
        except BaseException:
            take(*before)
            raise

    def _take_metadata(self, saved: dict[str, Any], matching: Matching) -> None:
        for key, value in saved.items():
            if not isinstance(value, Function):
                self.metadata[key] = copy.deepcopy(value)
                continue
            field = self.metadata.get(key)
            if not isinstance(field, Function) or field.function_space() != self.V:
                field = self.metadata[key] = Function(self.V, name=value.name())
            field.dat.data_wo[:] = matching.values(value)

    def _take_progress(self, saved: dict[str, Any]) -> None:
        self._unfinished = saved["schedule"] and Schedule(**saved["schedule"])
        self._bookmarks = {item["identity"]: Bookmark(**item) for item in saved["series"]}
        if isinstance(self, _HasBudget):
            self.outflow.update(saved["outflow"])
            self.produced = saved["produced"]
