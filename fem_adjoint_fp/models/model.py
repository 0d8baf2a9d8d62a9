"""A stepping model's run: the samples that it lands on, and what it writes there."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from os import PathLike
from typing import Any, Self

import numpy as np
from firedrake import Constant, Function

from ..discrete.parallel import largest, smallest
from ..output import Recorder, progress_bar
from ..stepping.explicit import Equation
from .arguments import require_positive
from .stepper import Stepper


class Model(Stepper):
    def __init__(
        self, equations: Sequence[Equation], t: Constant, order: int, implicit: bool
    ) -> None:
        super().__init__(equations, t, order, implicit)
        self._recorders: dict[str, Recorder] = {}

    @abstractmethod
    def fields(self) -> dict[str, Function]:
        """The fields that `run` writes, by name, at the present time."""

    def statistics(self) -> dict[str, float]:
        """The row that `run` writes to the CSV table, at the present time."""
        values = self._equations[-1].field.dat.data_ro
        return {"minimum": smallest(self.comm, values), "maximum": largest(self.comm, values)}

    def run(
        self,
        t_end: float,
        dt: float | None = None,
        output: str | PathLike[str] | None = None,
        samples: int = 50,
        callback: Callable[[Self], Any] | None = None,
    ) -> None:
        """Step to exactly `t_end`, calling `callback(model)` after each step.

        The folder `output` receives the state now and after each of `samples` equal intervals.
        A later call appends. Without `dt`, no step is longer than one of those intervals.
        """
        if not isinstance(t_end, Real | Constant) or not self.time <= float(t_end) < np.inf:
            raise ValueError(f"t_end must be a finite time, at least {self.time:g}; got {t_end!r}")
        if not isinstance(samples, Integral) or samples < 1:
            raise ValueError(f"samples must be a positive integer, not {samples!r}")
        if dt is not None:
            dt = require_positive(dt, "dt")
        t_end = float(t_end)
        recorder = None if output is None else self._recorder(output)
        intervals = 0 if t_end == self.time else 1 if dt and recorder is None else samples
        with progress_bar(self.comm, self.time, t_end) as show:
            for target in np.linspace(self.time, t_end, intervals + 1):
                while self.time < target:
                    self._advance_toward(float(target), dt)
                    show(self.time)
                    if callback is not None:
                        callback(self)
                if recorder is not None:
                    self._refresh()
                    recorder.record(self.time, self.fields(), self.statistics())

    def _recorder(self, output: str | PathLike[str]) -> Recorder:
        key = str(output)
        if key not in self._recorders:
            self._recorders[key] = Recorder(output, self.comm)
        return self._recorders[key]
