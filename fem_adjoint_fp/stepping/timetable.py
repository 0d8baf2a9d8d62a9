"""Reading the data that depend on time ahead of a run, so that no step passes over a pulse."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from firedrake import Constant

from ..discrete.parallel import largest
from .integrator import Equation

_READINGS = 2048  # They cost about as much as a few hundred steps, and can be halved evenly.
SHORTEST_PULSE = 2 / _READINGS  # of the run; it holds a reading however it lies
_BEND = 0.02  # the share of their range by which data may leave a parabola between two stops
_SUDDEN = 4  # A change this many times that beside it may be a jump.
_NARROW = 8  # readings, over which a parabola may be a whole pulse
_JUMP = 1e-13  # of the time, to which a jump is located


@dataclass
class Timetable:
    """Between two `stops` the data are nearly a parabola, so that a step's stages see all of them.

    Attributes:
        jumps: The stops from which the next is just across a jump of the data.
        supplies: For each equation, the size of what the briefest pulse of its data could add.
    """

    span: tuple[float, float] = (0.0, 0.0)
    stops: list[float] = field(default_factory=list)
    jumps: list[float] = field(default_factory=list)
    supplies: list[float] = field(default_factory=list)


class Scanner:
    def __init__(self, equations: Sequence[Equation], clock: Constant, tolerance: float) -> None:
        self._equations, self._clock, self._tolerance = equations, clock, tolerance
        self._comm = equations[0].comm
        self._signals = [
            (number, signal)
            for number, equation in enumerate(equations)
            for signal in equation.signals(clock)
        ]
        if self._signals:
            points = equations[0].operator.edges.coordinates()
            extent = largest(self._comm, points) + largest(self._comm, -points)
            # Uneven, so that data which only move from place to place show too. Any wave will do
            # that crosses each axis at its own angle.
            direction = 1 / np.sqrt(1 + np.arange(points.shape[1]))
            self._waves = 2 + np.sin(2 * np.pi * points @ direction / extent + 1)
            self._weights = equations[0].mass * self._waves

    def timetable(self, start: float, end: float) -> Timetable:
        table = Timetable((start, end), supplies=[0.0] * len(self._equations))
        if not self._signals:
            return table
        now, states = float(self._clock), [eq.field.dat.data_ro.copy() for eq in self._equations]
        try:
            for equation, state in zip(self._equations, states, strict=True):
                # A factor of the state would hide the data where that is still 0, or flat.
                # A mean of it and a lower wave does not exceed what the formulas have met.
                level = largest(self._comm, np.abs(state)) or 1
                equation.field.dat.data_wo[:] = (state + level * self._waves / 4) / 2
            self._fill(table)
        finally:
            self._clock.assign(now)
            for equation, state in zip(self._equations, states, strict=True):
                equation.field.dat.data_wo[:] = state
        return table

    def _fill(self, table: Timetable) -> None:
        times = np.linspace(*table.span, _READINGS + 1)
        series = np.array([self._read(time) for time in times])
        self._scale = _BEND * np.ptp(series, axis=0) + self._tolerance * np.abs(series).max(axis=0)
        self._scale[self._scale == 0] = np.inf
        series /= self._scale
        stops = set(times[_corners(series)].tolist())
        changes = np.abs(np.diff(series, axis=0)).max(axis=1)
        neighbours = np.minimum(np.append(changes[1:], 0), np.append(0, changes[:-1]))
        for k in np.flatnonzero((changes > 1) & (changes > _SUDDEN * neighbours)):
            before, after, is_jump = self._steepest(times[k], times[k + 1], max(np.abs(times)))
            stops |= {before, after}
            if is_jump:
                stops -= {stop for stop in stops if before < stop < after}
                table.jumps.append(before)
        table.stops = sorted(stops)
        for (number, signal), sizes in zip(self._signals, series[:, 1::2].T, strict=True):
            if signal.power is not None and sizes.max() > 0:
                self._clock.assign(times[sizes.argmax()])
                duration = SHORTEST_PULSE * (times[-1] - times[0])
                added = np.nan_to_num(signal.read(), posinf=0, neginf=0) * duration**signal.power
                table.supplies[number] += self._equations[number].size(added)

    def _steepest(self, before: float, after: float, latest: float) -> tuple[float, float, bool]:
        """Halve an interval while one half holds nearly all of its change."""
        first, last = self._read(before), self._read(after)
        while after - before > _JUMP * latest:
            middle = self._read(time := (before + after) / 2)
            early, late = (np.abs((middle - end) / self._scale).max() for end in (first, last))
            if min(early, late) > max(early, late) / _SUDDEN:
                return before, after, False
            if early > late:
                after, last = time, middle
            else:
                before, first = time, middle
        return before - _JUMP * latest, after + _JUMP * latest, True

    def _read(self, time: float) -> np.ndarray:
        """A weighted sum of each signal, and of its size."""
        self._clock.dat.data[:] = time
        sums = []
        for _, signal in self._signals:
            values = signal.read()
            values = np.where(np.isfinite(values), values, 0)
            sums += [self._weights @ values, self._weights @ np.abs(values)]
        return self._comm.allreduce(np.array(sums))


def _corners(series: np.ndarray) -> list[int]:
    """Where to cut, so that each part is within 1 of the parabola through its ends and middle."""
    corners, parts = [], [(0, len(series) - 1)]
    while parts:
        first, last = parts.pop()
        middle, s = (first + last) // 2, np.linspace(0, 1, last - first + 1)[:, None]
        line = series[first] + s * (series[last] - series[first])
        bulge = series[middle] - line[middle - first]
        # With the bulge itself bounded, neither end nor middle can sit alone on a narrow pulse.
        is_short = last - first < _NARROW and np.abs(bulge).max() > 1
        if is_short or np.abs(series[first : last + 1] - line - 4 * s * (1 - s) * bulge).max() > 1:
            corners.append(middle)
            parts += [part for part in ((first, middle), (middle, last)) if part[1] - part[0] > 1]
    return corners
