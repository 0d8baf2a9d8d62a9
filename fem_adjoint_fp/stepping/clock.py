"""A model's time, and the Constant that shows it, which the caller and other models may set too."""

import math
import warnings
from weakref import WeakSet

from firedrake import Constant, Function

_RECORD = "_fem_adjoint_fp_clocks"


class _Shared:
    """What the models on one `t` know together."""

    def __init__(self) -> None:
        self.clocks: WeakSet[Clock] = WeakSet()
        self.left = math.nan  # the value to which a model last moved it
        self.steps_under_way = 0  # Their stages move it too.


class Clock:
    """Each model keeps its own time, so that several can take turns with one `t`.

    A value that the caller assigns becomes the time of all of them. Inside `with clock:`, nothing
    counts as the caller's.

    Attributes:
        jumps: Counts the times that were taken from the caller.
    """

    def __init__(self, t: Constant | Function) -> None:
        self._view = t.dat.data_ro  # It lasts, and asking for it would slow a small step.
        self._t, self._time, self._last_step, self.jumps = t, self._view.item(), 0.0, 0
        self._shared: _Shared = vars(t).setdefault(_RECORD, _Shared())
        self._shared.clocks.add(self)

    def __enter__(self) -> None:
        self._shared.steps_under_way += 1

    def __exit__(self, *_: object) -> None:
        self._shared.steps_under_way -= 1

    @property
    def time(self) -> float:
        shown = self._assigned()
        return self._time if shown is None or self._is_counted_twice(shown) else shown

    def set(self, time: float) -> None:
        if time != self._view.item():
            self._t.dat.data_wo[:] = self._shared.left = time
        elif time != self._time:
            self._shared.left = time
        self._time = time

    def note_step(self, dt: float) -> None:
        self._last_step = dt

    def read(self, dt: float | None = None, end: float | None = None) -> None:
        """Take the caller's time, ahead of a step `dt` or a run to an `end`."""
        if (shown := self._assigned()) is None:
            return
        if not math.isfinite(shown):
            raise ValueError(f"the clock t was set to {shown}; it must be finite")
        if self._is_counted_twice(shown, self._time + (dt or 0), end or self._time):
            warnings.warn(
                "t was moved ahead by a step, which is ignored since the model advances t itself; "
                "to skip that time, set model.time",
                stacklevel=4,
            )
        else:
            for clock in self._shared.clocks:
                clock.jumps += clock._time != shown
                clock._time = shown
        self.set(self._time)
        self._shared.left = self._time

    def _assigned(self) -> float | None:
        if self._shared.steps_under_way:
            return None
        shown = self._view.item()
        return None if shown == self._time or shown == self._shared.left else shown

    def _is_counted_twice(self, shown: float, *ends: float) -> bool:
        """A loop around one of Firedrake's own solvers adds each step to t, and so may this one."""
        ahead = [end - self._time for end in ends] + [self._last_step]
        return any(step > 0 and math.isclose(shown - self._time, step) for step in ahead)
