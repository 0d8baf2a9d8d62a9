"""Choosing steps so that their estimated errors add up to the tolerance."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from math import log
from typing import Any

import numpy as np

from ..errors import StepError
from .integrator import Integrator
from .timetable import SHORTEST_PULSE, Scanner, Timetable

TOLERANCE = 1e-3  # the default: below the error in space on most meshes
# A step may spend 1/(n + 3) of the budget, or its share of the run's time if that is more. The
# first lets a brief start be resolved in a long run, and adds up to only a logarithm. Where steps
# grow, the solution is getting smoother and its old errors fade, so n counts those steps less.
_FIRST_SHARE = 3
_LEAST_SHARE = 1 / 3000  # In a run of more steps, most errors have faded by its end.
_BUDGET = 0.3  # of the tolerance, since the shares of a run add up to about three
# At a front that the mesh cannot resolve, the limiter's change is an error in space. Steps below
# this share of the preferred one may err as much in time, at the default tolerance.
_ROUGH_STEP = 1 / 3
# The usual guards of an estimate, which holds only for steps near the one that it was made for.
_SAFETY, _MOST_CHANGE = 0.8, 10
_WORTH_A_CHANGE = 1.3  # since an implicit step of a new size needs a new factorization
_TRANSIENT = 1e-4  # of the time to the next sample: a first step this short begins a transient
_FAINT = 1e-3  # A field this small beside what it is about to be counts as nothing yet.
_DEPTH = 1e-12  # of its peak, down to which a field that decays is followed in relative terms

_SCALE = ContextVar("the share of its tolerance that a new model takes", default=1.0)


@contextmanager
def finer_steps(scale: float) -> Iterator[None]:
    """Models that are built meanwhile have their tolerance multiplied by `scale`."""
    token = _SCALE.set(scale * _SCALE.get())
    try:
        yield
    finally:
        _SCALE.reset(token)


class Inaccurate(StepError):
    """A step must be `cut` by this factor."""

    def __init__(self, cut: float) -> None:
        super().__init__(
            "no step is short enough for the tolerance: the solution is becoming infinite, or its "
            "data jump to and fro; give dt, or raise the tolerance"
        )
        self.cut = cut


class ErrorControl:
    """Its whole state is that of `stored`, so that a resumed run takes the same steps."""

    def __init__(self, integrator: Integrator, tolerance: float) -> None:
        self._integrator, self._equations = integrator, integrator.equations
        self._tolerance = tolerance * _SCALE.get()
        self.restore(None)

    def stored(self) -> dict[str, Any]:
        table = self._table
        return {
            "step": self._next,
            "count": self._count,
            "elapsed": self._elapsed,
            "cubes": self._cubes,
            "peaks": self._peaks,
            "timetable": [table.span, table.stops, table.jumps, table.supplies],
        }

    def restore(self, stored: dict[str, Any] | None) -> None:
        stored = stored or {}
        self._next: float | None = stored.get("step")
        self._count, self._elapsed = stored.get("count", 0), stored.get("elapsed", 0.0)
        self._cubes = stored.get("cubes", 0.0)
        self._peaks = stored.get("peaks", [0.0] * len(self._equations))
        span, *rest = stored.get("timetable", [(0.0, 0.0)])
        self._table = Timetable((span[0], span[1]), *rest)

    def forget_signals(self) -> None:
        vars(self).pop("_scanner", None)
        self._table = Timetable()

    def propose(
        self, time: float, target: float, run: tuple[float, float] | None, is_disturbed: bool
    ) -> tuple[float, float]:
        """A step, and the time on which steps must land. `run` is its start and end, if known."""
        integrator = self._integrator
        self._horizon, self._span = target - time, np.inf if run is None else run[1] - run[0]
        step = integrator.longest_step(self._horizon)
        # What the caller changes between steps has an error that no estimate sees.
        if self._next is None or is_disturbed:
            step = min(step, integrator.preferred_step())
        step = min(step, self._next or np.inf)
        is_start = run is not None and time == run[0]
        if is_start:
            self._table = Timetable()  # The data may have changed since a run over the same span.
        may_leap = is_start and not is_disturbed and integrator.may_leap
        if may_leap and step < _TRANSIENT * self._horizon:
            step = self._horizon  # A transient that is over before the first sample needs no steps.
        elif self._next is None:
            step = min(step, integrator.first_step())
        if run is not None and self._table.span != run and step > SHORTEST_PULSE * self._span / 2:
            self._table = self._scanner.timetable(*run)
            for equation in self._equations:
                equation.refresh()
        stops = self._table.stops
        ahead = bisect_right(stops, time)
        self._is_at_jump = 0 < ahead < len(stops) and stops[ahead - 1] in self._table.jumps
        self._wanted = step
        return step, min([target, *stops[ahead : ahead + 1]])

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> Any:
        """Take the step, or raise `Inaccurate`. Call `accept` once nothing else objects."""
        equations = self._equations
        before = [eq.size(start) for eq, start in zip(equations, starts, strict=True)]
        after: list[float] = []
        count = min(self._count, self._cubes / dt**3) + _FIRST_SHARE
        share = max(dt / max(self._span, self._elapsed + dt), 1 / count, _LEAST_SHARE)

        def measure(differences: list[np.ndarray], adds_up: bool = True) -> float:
            error = 0.0
            for k, eq in enumerate(equations):
                if k == len(after):
                    after.append(eq.size(self._integrator.views[k]))
                if size := self._scale(k, before[k], after[k], dt):
                    part = eq.relative(differences[k], size)
                    error = max(error, part) if k else part
            return error if adds_up else share * error

        entered, error = self._integrator.estimated_step(starts, time, dt, measure)
        allowed = self._tolerance * _BUDGET * share
        excess = error / allowed
        pairs = zip(equations, after, strict=True)
        if excess > _SAFETY**3 and (rough := max(eq.roughness(a) if a else 0 for eq, a in pairs)):
            shortness = _SAFETY * dt / (_ROUGH_STEP * self._integrator.preferred_step())
            lenient = error / (allowed + self._tolerance / TOLERANCE * rough)
            excess = min(excess, max(lenient, shortness**3))
        # A field that starts from nothing has the same relative error in a step of any size.
        is_born = any(_FAINT * a > b for a, b in zip(after, before, strict=True))
        is_excused = self._is_at_jump or is_born and dt < 1e-6 * min(self._horizon, self._wanted)
        growth = _SAFETY / max(excess, 1e-30) ** (1 / 3)  # The error is of third order.
        if excess > 1 and not is_excused:
            raise Inaccurate(min(1 / growth, _MOST_CHANGE))
        self._growth = 2.0 if excess > 1 else growth
        self._sizes = list(map(max, before, after))
        return entered

    def accept(self, dt: float) -> None:
        self._count, self._elapsed = self._count + 1, self._elapsed + dt
        self._cubes += dt**3
        self._peaks = list(map(max, self._peaks, self._sizes))
        if self._is_at_jump:
            return
        # A step that was short only to land somewhere says little about the next.
        longest = max(_MOST_CHANGE * dt, min(self._next or 0, self._wanted))
        step = min(self._growth * dt, longest)
        is_kept = self._integrator.is_implicit and _SAFETY * dt < step < _WORTH_A_CHANGE * dt
        self._next = dt if is_kept else step

    def _scale(self, number: int, before: float, after: float, dt: float) -> float:
        """The size against which the error of a field counts."""
        peak, size = max(self._peaks[number], before), max(before, after)
        if 0 < after < before and self._horizon < np.inf:
            remaining = log(after) - log(peak) - log(before / after) * self._horizon / dt
            if remaining < log(_DEPTH):  # It will be gone before it is next seen.
                return peak
        supplies = self._table.supplies
        return max(size, _DEPTH * peak, _FAINT * supplies[number] if supplies else 0)

    @cached_property
    def _scanner(self) -> Scanner:
        return Scanner(self._equations, self._integrator.clock, self._tolerance)
