"""The people in a building: Hughes' model with all that a scenario adds to it."""

import bisect
import math
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..discrete.parallel import anywhere, total
from ..models.model import Model
from ..output.checkpoint import Checkpoint
from ..output.files import FilePath
from .building_equation import BuildingEquation
from .equation import CrowdSteps
from .layout import FOREVER, Layout, arrivals, events

# The walking directions are kept while someone walks this many metres, or for one step of the
# density if that is longer. A dense crowd would swerve to and fro if they lagged by a whole cell.
_STRIDE = 0.04
_STEERINGS = 6  # in a step, which shares the costs of the controller and the records among them
# No step lets out more than this share of the people, so the end of a run is sharp.
_MOST_LEAVING = 0.05
_SAFETY = 0.9
_SHUT_STEP = 0.5  # seconds, while no exit is open


class Occupants(Model):
    """Steps `rho`, the density of everyone inside, as `layout` says.

    Attributes:
        equation: Its exits, entrances and tallies.
        pause: For this many real seconds after a checkpoint, `run` passes samples without one.
    """

    _KIND = "Hughes"

    def __init__(self, rho: Function, layout: Layout) -> None:
        self.layout, clock = layout, Constant(0.0)
        self.equation = BuildingEquation(rho, layout, clock)
        self.u, self.rho = self.equation.travel_time, rho
        self.max_density = self.equation.law.max_density
        super().__init__(_SteeredSteps(self.equation, clock, layout), layout["order"])
        self.metadata["tallies"] = self.equation.budget.tallies
        self.pause, self._saved_at = 0.0, -math.inf

    @property
    def entered(self) -> list[float]:
        """Through each entrance."""
        return self.equation.budget.tallies["entered"]

    @property
    def crossed(self) -> list[float]:
        """Over each counter, in either direction."""
        return self.equation.budget.tallies["crossed"]

    @property
    def outside(self) -> float:
        """Those who have come to an entrance and wait for room."""
        pairs = zip(self.layout["entrances"], self.entered, strict=True)
        return sum(max(arrivals(entrance, self.time) - entered, 0) for entrance, entered in pairs)

    @property
    def trapped(self) -> float:
        """Those inside who can reach no exit, now or later."""
        return self.equation.people_at(self.equation.cut_off(self.time))

    def still_to_leave(self, time: float | None = None) -> float:
        """Those inside, outside and yet to come who can reach an exit open at `time` or later."""
        equation, time = self.equation, self.time if time is None else time
        everyone = [arrivals(entrance, FOREVER) for entrance in self.layout["entrances"]]
        to_come = np.subtract(everyone, self.entered)[equation.leads_out(time)].sum()
        return equation.people_at(~equation.cut_off(time)) + to_come

    def statistics(self) -> dict[str, float]:
        columns, layout = super().statistics(), self.layout
        if any(group["delay"][1] for group in layout["groups"]):
            waiting = self.equation.waiting(self.time)
            columns["waiting"] = total(self.comm, self.equation.mass * waiting)
        if layout["entrances"]:
            columns["outside"] = self.outside
        for entrance, people in zip(layout["entrances"], self.entered, strict=True):
            columns[f"inflow_{entrance['name']}"] = people
        for counter, people in zip(layout["counters"], self.crossed, strict=True):
            columns[f"crossed_{counter['name']}"] = people
        return columns

    def restore(self, checkpoint: Checkpoint | FilePath) -> None:
        super().restore(checkpoint)
        self.equation.budget.tallies = self.metadata["tallies"]

    def _write(self, file: Path) -> None:
        schedule = self._runner.unfinished
        passed = schedule.times_from(schedule.start)[1:-1] if schedule else []
        may_pass = self.time in passed and not self._runner.is_stopping
        if anywhere(self.comm, not may_pass or monotonic() >= self._saved_at + self.pause):
            super()._write(file)
            self._saved_at = monotonic()


class _SteeredSteps(CrowdSteps):
    """A step is made of Runge–Kutta steps of the density, which land on the scenario's events.

    Very small cells shorten those, but the extra ones need no eikonal equation.
    """

    _crowd: BuildingEquation

    def __init__(self, equation: BuildingEquation, clock: Constant, layout: Layout) -> None:
        super().__init__(equation, clock)
        self._events = [*events(layout), np.inf]
        self._steers_each_stage = layout["steers_each_stage"]
        self._stride = _STRIDE / layout["law"]["free_speed"]

    def preferred_step(self) -> float:
        equation = self._crowd
        shortest = _SAFETY * equation.safe_step
        if self._steers_each_stage:
            return shortest
        if shortest == np.inf:
            return _SHUT_STEP
        longest = _STEERINGS * max(shortest, self._stride)
        return min(max(_MOST_LEAVING * equation.emptying_time(), shortest), longest)

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> Any:
        equation, end = self._crowd, time + dt
        moved = np.zeros(equation.budget.size)
        while time < end:
            stop = min(self._next_event(time), end)
            if not equation.is_at_rest(time, moved):
                moved, stop = self._move_toward(stop, time, moved)
            if (time := stop) < end:
                equation.steer_at(time)
        return moved

    def _move_toward(self, stop: float, time: float, moved: np.ndarray) -> tuple[np.ndarray, float]:
        """As far as the present directions may be kept; return who has moved, and the time."""
        count = max(math.ceil((stop - time) / self._crowd.safe_step), 1)
        part = (stop - time) / count
        taken = count if self._steers_each_stage else min(max(int(self._stride / part), 1), count)
        for now in (time + number * part for number in range(taken)):
            self._crowd.expect(now, part, moved)
            moved = moved + super().step(self.values(), now, part)
        return moved, stop if taken == count else time + taken * part

    def _prepare(self, stage: int, dt: float) -> None:
        if self._steers_each_stage:
            self._crowd.steer()
            self._require_safe(dt)

    def _next_event(self, time: float) -> float:
        return self._events[bisect.bisect_right(self._events, time)]
