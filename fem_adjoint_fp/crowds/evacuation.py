"""A crowd that is stepped until it has left, with all that its summary and its figure need."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from firedrake import Function

from ..discrete.parallel import largest
from ..output.checkpoint import Checkpoint
from .building import released_layout
from .figure import CrowdFigure
from .layout import FOREVER, VERSION, Layout, arrivals
from .occupants import Occupants
from .options import Options
from .scenario import Scenario
from .survey import Survey

LAST_PERSON = 0.5
CHECKPOINT = "checkpoint.h5"
_STAGES = (0.9, 2 / 3, 1 / 3, 0.1)  # A snapshot is taken when each of these shares is left.
_SAMPLES, _MOST_SAMPLES = 30, 100_000
_CURVE_POINTS_PER_SAMPLE = 10
_PAUSE = 5.0  # Real seconds between checkpoints, which could take longer than the steps.
_PEAK_SPAN = 1.0  # A counter's peak flow is a mean over at least this many seconds.


class Evacuation:
    """Its state is the crowd's `metadata`, so that each checkpoint has it.

    The end is not known beforehand, so the run goes in legs of its estimated length.
    """

    def __init__(self, options: Options, layout: Layout, rho: Function) -> None:
        self.options, self.layout = options, layout
        self.crowd = Occupants(rho, layout)
        self.crowd.pause = 0 if options.output_interval else _PAUSE
        self.survey = Survey(self.crowd.V, layout, self.crowd.equation.facets)
        self._figure = CrowdFigure(self.crowd, layout["parts"])

    @classmethod
    def begin(cls, options: Options, layout: Layout, rho: Function) -> Self:
        self = cls(options, layout, rho)
        duration = self._estimated_duration()
        interval = options.output_interval or _round_up(duration / _SAMPLES)
        if duration > _MOST_SAMPLES * interval:
            raise ValueError(
                f"--output-interval {interval:g} would write over {_MOST_SAMPLES:,} samples in "
                f"about {duration:.3g} s; choose a longer one."
            )
        counters = len(layout["counters"])
        self.crowd.metadata.update(
            scenario=options.stored(),
            layout=layout,
            interval=interval,
            samples=math.ceil(duration / interval),
            peak_flows={"since": 0.0, "crossed": [0.0] * counters, "peaks": [0.0] * counters},
        )
        self._keep_figure()
        return self

    @classmethod
    def resume(cls, path: Path) -> Self:
        saved = Checkpoint(path)
        if "scenario" not in saved.metadata:
            raise ValueError(f"{path} was not saved by this command; check --out.")
        options, layout = Options.from_stored(saved.metadata["scenario"]), _layout_of(saved)
        self = cls(options, layout, saved.fields["density"])
        self.crowd.restore(saved)
        figure, state = self._figure, self.crowd.metadata
        state["layout"] = layout
        figure.times, figure.masses, figure.outflows = state["curves"]
        figure.peak.assign(state["peak"])
        figure.snapshots = {t: state[f"snapshot {k}"] for k, t in enumerate(state["snapshots"])}
        return self

    @property
    def is_over(self) -> bool:
        return self.crowd.still_to_leave() < LAST_PERSON

    @property
    def is_endless(self) -> bool:
        return any(entrance["during"][1] == FOREVER for entrance in self.layout["entrances"])

    @property
    def shut_in(self) -> float:
        """Those who had a way out at the start, and lost it when an exit closed."""
        return self.crowd.still_to_leave(0) - self.crowd.still_to_leave()

    @property
    def evacuation_time(self) -> float | None:
        """None unless those who had a way out have left, and there were some."""
        has_happened = self.is_over and self.shut_in < LAST_PERSON and self.crowd.time > 0
        return self.crowd.time if has_happened else None

    def run(
        self,
        folder: Path | None = None,
        overwrite: bool = False,
        max_time: float | None = None,
        after_step: Callable[[Occupants], None] = lambda _: None,
    ) -> None:
        """Without a `folder` nothing is written."""
        crowd, checkpoint = self.crowd, folder and folder / CHECKPOINT

        def must_stop() -> bool:
            return self.is_over or crowd.time >= (max_time or math.inf) * (1 - 1e-12)

        def follow(_: Occupants) -> None:
            self._record()
            after_step(crowd)
            if must_stop():
                crowd.stop()

        while True:
            # A run that ends before its first step still writes its one sample.
            end, samples = (crowd.time, 1) if must_stop() else self._leg()
            crowd.run(
                end, None, folder, samples, follow, overwrite=overwrite, checkpoint=checkpoint
            )
            if must_stop():
                return

    def summary(self) -> dict[str, Any]:
        crowd, layout = self.crowd, self.layout
        people = sum(group["count"] for group in layout["groups"])
        people += sum(arrivals(entrance, crowd.time) for entrance in layout["entrances"])
        summary: dict[str, Any] = {
            "people": int(people) if people == int(people) else people,
            "evacuated": sum(crowd.outflow.values()),
            "remaining": crowd.mass,
            "trapped": crowd.trapped,
            "evacuation_time": self.evacuation_time,
            "peak_density": largest(crowd.comm, self._figure.peak.dat.data_ro),
            "exits": dict(crowd.outflow),
            "area": self.survey.area,
            "exit_widths": self.survey.exit_widths,
        }
        if layout["entrances"]:
            names = [entrance["name"] for entrance in layout["entrances"]]
            summary |= {"outside": crowd.outside}
            summary |= {"entrances": dict(zip(names, crowd.entered, strict=True))}
        if layout["counters"]:
            rows = zip(layout["counters"], crowd.crossed, self._peak_flows(), strict=True)
            summary["counters"] = {
                counter["name"]: {"people": people, "peak_flow": peak}
                for counter, people, peak in rows
            }
        return summary

    def draw(self, path: Path) -> None:
        self._figure.save(path, peak=True, si_units=True)

    def _leg(self) -> tuple[float, int]:
        """The end of the present one, and its number of samples."""
        time, samples = self.crowd.time, self.crowd.metadata["samples"]
        first = samples * self.crowd.metadata["interval"]
        done = math.floor(time / first + 1e-12)
        if self.options.output_interval or self.layout["steers_each_stage"] or not done:
            return (done + 1) * first, samples
        # A door inside may take far longer than was estimated, so each leg doubles the time.
        return 2 ** done.bit_length() * first, math.ceil(samples / 2)

    def _estimated_duration(self) -> float:
        """The last start, the longest free walk, and the queue if all exits were in full use."""
        crowd, layout = self.crowd, self.layout
        law, widths = crowd.equation.law, self.survey.exit_widths
        walk = largest(crowd.comm, self.survey.distances[self.survey.distances < math.inf])
        flow = sum(
            min(law.table.capacity * widths[door["name"]], door["flow"] or math.inf)
            for door in layout["exits"]
        )
        spans = [group["delay"] for group in layout["groups"]]
        spans += [entrance["during"] for entrance in layout["entrances"]]
        start = max(end if end < FOREVER else begin for begin, end in spans)
        return start + max(walk, 1) / layout["law"]["free_speed"] + crowd.mass / flow

    def _record(self) -> None:
        crowd, figure = self.crowd, self._figure
        figure.record(crowd)
        # Each checkpoint holds the curves, so they must not grow with each step.
        spacing = crowd.metadata["interval"] / _CURVE_POINTS_PER_SAMPLE
        if len(figure.times) > 2 and figure.times[-1] - figure.times[-3] < spacing:
            del figure.times[-2], figure.masses[-2], figure.outflows[-2]
        left = crowd.still_to_leave()
        share = left / max(left + sum(crowd.outflow.values()), LAST_PERSON)
        if sum(share <= stage for stage in _STAGES) >= len(figure.snapshots):
            figure.snapshot()
        self._keep_figure()
        if crowd.crossed and crowd.time - crowd.metadata["peak_flows"]["since"] >= _PEAK_SPAN:
            flows = dict(since=crowd.time, crossed=crowd.crossed, peaks=self._peak_flows())
            crowd.metadata["peak_flows"] = flows

    def _peak_flows(self) -> list[float]:
        kept = self.crowd.metadata["peak_flows"]
        span = max(self.crowd.time - kept["since"], _PEAK_SPAN)
        rows = zip(kept["peaks"], self.crowd.crossed, kept["crossed"], strict=True)
        return [max(peak, (now - before) / span) for peak, now, before in rows]

    def _keep_figure(self) -> None:
        figure = self._figure
        self.crowd.metadata.update(
            {f"snapshot {k}": density for k, density in enumerate(figure.snapshots.values())},
            snapshots=list(figure.snapshots),
            curves=[figure.times, figure.masses, figure.outflows],
            peak=figure.peak,
        )


def _layout_of(saved: Checkpoint) -> Layout:
    if "layout" not in saved.metadata:
        options = Options.from_stored(saved.metadata["scenario"])
        return released_layout(Scenario.from_options(None, options), saved.mesh)
    if (version := saved.metadata["layout"]["version"]) > VERSION:
        raise ValueError(
            f"{saved.path} holds a scenario of format {version}, and this release reads formats "
            f"up to {VERSION}; upgrade fem_adjoint_fp"
        )
    return saved.metadata["layout"]


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(digit * power for digit in (1, 2, 5, 10, 20) if digit * power >= value)
