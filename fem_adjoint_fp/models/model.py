"""A stepping model's run: the samples that it lands on, and what it writes there."""

from abc import abstractmethod
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from firedrake import Constant, Function

from ..discrete.parallel import anywhere
from ..output import Recorder, progress_bar
from ..output.files import FilePath
from ..output.recorder import Continuation
from ..output.table import range_columns
from .arguments import checked_flag, require_count, require_paths, require_positive
from .interrupts import deferred_interrupts
from .resumable import Resumable
from .schedule import Schedule


class Model(Resumable):
    _stopping = False

    @abstractmethod
    def fields(self) -> dict[str, Function]:
        """The fields that `run` writes, by name, at the present time."""

    def statistics(self) -> dict[str, float]:
        """The row that `run` writes to the CSV table, at the present time."""
        return range_columns(self._equations[-1].field)

    def run(
        self,
        t_end: float,
        dt: float | None = None,
        output: FilePath | None = None,
        samples: int = 50,
        callback: Callable[[Self], Any] | None = None,
        *,
        overwrite: bool = False,
        checkpoint: FilePath | None = None,
    ) -> None:
        """Step to exactly `t_end`, calling `callback(model)` after each step.

        The folder `output` receives the state now and after each of `samples` equal intervals.
        A later call appends. Without `dt`, no step is longer than one of those intervals.

        The file `checkpoint` is saved at the same times, and at Ctrl-C. A call with the `t_end`
        and `samples` of one that was cut short keeps to that one's intervals. Results and
        checkpoints of other runs are replaced only with `overwrite`.
        """
        if not isinstance(t_end, Real | Constant) or not self.time <= float(t_end) < np.inf:
            raise ValueError(f"t_end must be a finite time, at least {self.time:g}; got {t_end!r}")
        samples = require_count(samples, "samples")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the model, not {callback!r}")
        if dt is not None:
            dt = require_positive(dt, "dt")
        require_paths(output=output, checkpoint=checkpoint)
        overwrite = checked_flag(overwrite, "overwrite")
        self._mesh.check()
        is_sampled = dt is None or output is not None or checkpoint is not None
        schedule = self._schedule(float(t_end), samples, is_sampled)
        recorder = None if output is None else self._recorder(output, overwrite, schedule)
        file = None if checkpoint is None else self._claim(checkpoint, overwrite)
        self._stopping = False
        if schedule.intervals:  # A call that takes no step leaves an earlier one unfinished.
            self._unfinished = schedule
        with deferred_interrupts(active=file is not None) as signals:
            self._follow(schedule, dt, callback, recorder, file, signals)
            if file is not None and anywhere(self.comm, bool(signals)):
                raise KeyboardInterrupt(
                    f"stopped at t = {self.time:.6g}; the state is saved in {file}"
                )

    def stop(self) -> None:
        """From a callback, on any rank: end `run` after this step, with a last sample."""
        self._stopping = True

    def _schedule(self, t_end: float, samples: int, is_sampled: bool) -> Schedule:
        intervals, old = samples if is_sampled else 1, self._unfinished
        is_same_call = old and old.end == t_end and old.intervals in (samples, intervals)
        if old and is_same_call and old.start <= self.time:
            return old
        return Schedule(self.time, t_end, 0 if t_end == self.time else intervals)

    def _recorder(self, folder: FilePath, overwrite: bool, schedule: Schedule) -> Recorder:
        old, repeats = self._unfinished, self.time
        if old is not None:
            # A kill between a sample and its checkpoint leaves one sample too many.
            repeats = old.end if old is schedule else old.time_after(self.time)
        continuation = Continuation(self._bookmarks, self.time, repeats)
        recorder = Recorder(folder, self.comm, overwrite, continuation)
        self._mark(recorder)
        return recorder

    def _follow(
        self,
        schedule: Schedule,
        dt: float | None,
        callback: Callable[[Self], Any] | None,
        recorder: Recorder | None,
        file: Path | None,
        signals: list[int],
    ) -> None:
        """Step along `schedule`, until its end, a call of `stop`, or a signal."""
        targets = schedule.times_from(self.time)
        if file is not None:
            self._write(file)  # before any sample, so that whatever a kill leaves can be resumed
        if recorder is not None and (recorder.is_empty or targets[0] == self.time):
            self._record(recorder)
        halted = False
        with progress_bar(self.comm, self.time, schedule.end) as show:
            for target in (time for time in targets if time > self.time):
                while self.time < target and not halted:
                    self._advance_toward(target, dt, schedule.end - schedule.start)
                    show(self.time)
                    if callback is not None:
                        callback(self)
                    halted = anywhere(self.comm, self._stopping or bool(signals))
                if recorder and (self.time >= target or anywhere(self.comm, self._stopping)):
                    self._record(recorder)
                if self.time >= schedule.end:
                    self._unfinished = None
                if file is not None:
                    self._write(file)
                if halted:
                    return
        if self._unfinished is schedule:
            self._unfinished = None

    def _record(self, recorder: Recorder) -> None:
        self._refresh()
        recorder.record(self.time, self.fields(), self.statistics())
        self._mark(recorder)

    def _mark(self, recorder: Recorder) -> None:
        bookmark = recorder.bookmark()
        self._bookmarks[bookmark.identity] = bookmark
