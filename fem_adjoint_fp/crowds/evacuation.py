"""A crowd that is stepped until it has left, with all that its summary and its figure need."""

import math
from pathlib import Path
from typing import Any, Self

from firedrake import Function

from ..boundary import named_facets
from ..discrete.parallel import largest, total
from ..eikonal.travel_time import solve_eikonal
from ..output.checkpoint import Checkpoint
from .figure import CrowdFigure
from .hughes import Hughes
from .scenario import ORDER, Scenario

LAST_PERSON = 0.5
_STAGES = (0.9, 2 / 3, 1 / 3, 0.1)  # A snapshot is taken when each of these shares is left.
_SAMPLES, _MOST_SAMPLES = 40, 100_000
_CURVE_POINTS_PER_SAMPLE = 10


class Evacuation:
    """Its state is the crowd's `metadata`, so that each checkpoint has it.

    The end is not known beforehand, so the run goes in legs of its estimated length.
    """

    def __init__(self, scenario: Scenario, rho: Function) -> None:
        self.scenario = scenario
        order = scenario.order or ORDER
        self.crowd = Hughes(rho, scenario.exit_names, scenario.law, order=order)
        self._figure = CrowdFigure(self.crowd)
        self._trapped = self.crowd.trapped

    @classmethod
    def begin(cls, scenario: Scenario, rho: Function) -> Self:
        self = cls(scenario, rho)
        duration = self._estimated_duration()
        interval = scenario.output_interval or _round_up(duration / _SAMPLES)
        if duration > _MOST_SAMPLES * interval:
            raise ValueError(
                f"--output-interval {interval:g} would write over {_MOST_SAMPLES:,} samples in "
                f"about {duration:.3g} s; choose a longer one."
            )
        self.crowd.metadata.update(
            scenario=scenario.stored(),
            people=scenario.people or sum(start["people"] or 0 for start in scenario.start or ()),
            interval=interval,
            samples=math.ceil(duration / interval),
        )
        self._keep_figure()
        return self

    @classmethod
    def resume(cls, path: Path) -> Self:
        saved = Checkpoint(path)
        if "scenario" not in saved.metadata:
            raise ValueError(f"{path} was not saved by this command; check --out.")
        self = cls(Scenario.from_stored(saved.metadata["scenario"]), saved.fields["density"])
        self.crowd.restore(saved)
        figure, state = self._figure, self.crowd.metadata
        figure.times, figure.masses, figure.outflows = state["curves"]
        figure.peak.assign(state["peak"])
        figure.snapshots = {t: state[f"snapshot {k}"] for k, t in enumerate(state["snapshots"])}
        return self

    @property
    def is_over(self) -> bool:
        return self.crowd.mass - self._trapped < LAST_PERSON

    def run(self, folder: Path, checkpoint: Path, overwrite: bool, max_time: float | None) -> None:
        crowd = self.crowd
        samples = crowd.metadata["samples"]
        leg = samples * crowd.metadata["interval"]

        def must_stop() -> bool:
            return self.is_over or crowd.time >= (max_time or math.inf) * (1 - 1e-12)

        def follow(_: Hughes) -> None:
            self._record()
            if must_stop():
                crowd.stop()

        while True:
            # A run that ends before its first step still writes its one sample.
            end = crowd.time if must_stop() else (math.floor(crowd.time / leg + 1e-12) + 1) * leg
            crowd.run(
                end, None, folder, samples, follow, overwrite=overwrite, checkpoint=checkpoint
            )
            if must_stop():
                return

    def summary(self) -> dict[str, Any]:
        crowd, people = self.crowd, self.crowd.metadata["people"]
        return {
            "people": int(people) if people == int(people) else people,
            "evacuated": sum(crowd.outflow.values()),
            "remaining": crowd.mass,
            "trapped": crowd.trapped,
            "evacuation_time": crowd.time if self.is_over else None,
            "peak_density": largest(crowd.comm, self._figure.peak.dat.data_ro),
            "exits": dict(crowd.outflow),
        }

    def draw(self, path: Path) -> None:
        self._figure.save(path, peak=True, si_units=True)

    def _estimated_duration(self) -> float:
        """The longest free walk, plus the queue if all exits were in full use."""
        crowd, exits = self.crowd, self.scenario.exit_names
        distances = solve_eikonal(crowd.V, exits).dat.data_ro
        walked = distances[(distances < math.inf) & (crowd.rho.dat.data_ro > 0)]
        doors = named_facets(crowd.V, exits).values()
        width = total(crowd.comm, sum(door.measure for door in doors))
        walk = max(largest(crowd.comm, walked), 1) / self.scenario.law.free_speed
        return walk + (crowd.mass - self._trapped) / (crowd.capacity * width)

    def _record(self) -> None:
        crowd, figure = self.crowd, self._figure
        figure.record(crowd)
        # Each checkpoint holds the curves, so they must not grow with each step.
        spacing = crowd.metadata["interval"] / _CURVE_POINTS_PER_SAMPLE
        if len(figure.times) > 2 and figure.times[-1] - figure.times[-3] < spacing:
            del figure.times[-2], figure.masses[-2], figure.outflows[-2]
        left = (figure.masses[-1] - self._trapped) / (figure.masses[0] - self._trapped)
        if sum(left <= stage for stage in _STAGES) >= len(figure.snapshots):
            figure.snapshot()
        self._keep_figure()

    def _keep_figure(self) -> None:
        figure = self._figure
        self.crowd.metadata.update(
            {f"snapshot {k}": density for k, density in enumerate(figure.snapshots.values())},
            snapshots=list(figure.snapshots),
            curves=[figure.times, figure.masses, figure.outflows],
            peak=figure.peak,
        )


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(digit * power for digit in (1, 2, 5, 10, 20) if digit * power >= value)
