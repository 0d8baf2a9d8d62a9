"""A run: the times on which it lands, what it writes there, and how it is stopped."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np

from ..discrete.parallel import anywhere
from ..output import Recorder, progress_bar
from ..output.files import FilePath
from ..output.recorder import Bookmark, Continuation
from .controller import StepController

SAMPLES = 50  # the default: enough to follow a run as a film, or as a curve
# mpiexec passes Ctrl-C on as SIGTERM, which is also how a batch system ends a job.
_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


@dataclass(frozen=True)
class Schedule:
    """Equal intervals. A resumed run takes the same steps only if it aims at the same times."""

    start: float
    end: float
    intervals: int

    def times_from(self, time: float) -> list[float]:
        times = np.linspace(self.start, self.end, self.intervals + 1)
        return times[times >= time].tolist()

    def time_after(self, time: float) -> float:
        return next((later for later in self.times_from(time) if later > time), time)


class Runner:
    """Follows schedules, and remembers what a later call needs to go on with one.

    Attributes:
        unfinished: The schedule that was cut short, if any.
        bookmarks: How far each series that was written has come, by its identity.
        is_stopping: Set it, on any rank, to end the run after the present step.
        dt: The step of the present run, or None for chosen ones. It may be set between steps.
    """

    dt: float | None

    def __init__(self, controller: StepController) -> None:
        self._controller, self._comm = controller, controller.V.mesh().comm
        self.unfinished: Schedule | None = None
        self.bookmarks: dict[str, Bookmark] = {}
        self.is_stopping = False

    def schedule(self, t_end: float, samples: int, is_sampled: bool) -> Schedule:
        self._controller.take_over(end=t_end)
        intervals, old, time = samples if is_sampled else 1, self.unfinished, self._controller.time
        if old and old.end == t_end and old.intervals in (samples, intervals) and old.start <= time:
            return old
        return Schedule(time, t_end, 0 if t_end == time else intervals)

    def recorder(self, folder: FilePath, overwrite: bool, schedule: Schedule) -> Recorder:
        old = self.unfinished
        time = repeats = self._controller.time
        if old is not None:
            # A kill between a sample and its checkpoint leaves one sample too many.
            repeats = old.end if old is schedule else old.time_after(time)
        continuation = Continuation(self.bookmarks, time, repeats)
        recorder = Recorder(folder, self._comm, overwrite, continuation)
        self._mark(recorder)
        return recorder

    def follow(
        self,
        schedule: Schedule,
        dt: float | None,
        after_step: Callable[[], Any],
        recorder: Recorder | None,
        sample: Callable[[], tuple[Any, Any]],
        save: Callable[[], None] | None,
    ) -> bool:
        """Step to the end of `schedule`, a stop or a signal; return whether a signal came.

        `sample` gives the fields and the statistics to record, and `save` writes a checkpoint.
        """
        steps, comm, self.dt = self._controller, self._comm, dt

        def record() -> None:
            if recorder is not None:
                steps.refresh()
                recorder.record(steps.time, *sample())
                self._mark(recorder)

        self.is_stopping = halted = False
        if schedule.intervals:  # A call that takes no step leaves an earlier one unfinished.
            self.unfinished = schedule
        targets = schedule.times_from(steps.time)
        with (
            _deferred_interrupts(active=save is not None) as signals,
            progress_bar(comm, steps.time, schedule.end) as show,
        ):
            if save is not None:
                save()  # before any sample, so that whatever a kill leaves can be resumed
            if recorder is not None and (recorder.is_empty or targets[0] == steps.time):
                record()
            for target in (time for time in targets if time > steps.time and not halted):
                while steps.time < target and not halted:
                    steps.advance_toward(target, self.dt, (schedule.start, schedule.end))
                    show(steps.time)
                    after_step()
                    halted = anywhere(comm, self.is_stopping or bool(signals))
                if steps.time >= target or anywhere(comm, self.is_stopping):
                    record()
                if steps.time >= schedule.end:
                    self.unfinished = None
                if save is not None:
                    save()
            if self.unfinished is schedule and not halted:
                self.unfinished = None
            return save is not None and anywhere(comm, bool(signals))

    def _mark(self, recorder: Recorder) -> None:
        bookmark = recorder.bookmark()
        self.bookmarks[bookmark.identity] = bookmark


@contextmanager
def _deferred_interrupts(active: bool) -> Iterator[list[int]]:
    """Hold Ctrl-C back until all ranks end a step, and yield the signals. A second acts at once.

    A signal that the program handles or ignores itself is left alone.
    """
    received: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    active = active and threading.current_thread() is threading.main_thread()
    taken = [key for key, usual in _DEFAULTS.items() if active and signal.getsignal(key) == usual]
    for number in taken:
        signal.signal(number, note)
    try:
        yield received
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
