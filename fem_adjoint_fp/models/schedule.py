"""The times on which a run lands."""

from dataclasses import dataclass

import numpy as np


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
