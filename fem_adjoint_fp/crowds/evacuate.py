"""An evacuation from a plan or a checkpoint to its folder of results."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function, FunctionSpace

from ..boundary import Absorbing, exit_places
from ..discrete.annotation import unannotated
from ..discrete.parallel import on_first_rank
from ..meshing.limits import LAYER_ROLES, MAX_VERTICES, UNITS, check_vertex_count
from ..meshing.names import listed
from ..models.arguments import checked_flag, one_of, require_paths, require_positive
from ..output.files import FilePath, write_whole
from ..output.folder import clear, require_unused
from .building import build
from .error_estimate import estimate_error
from .evacuation import CHECKPOINT, Evacuation
from .layout import Layout
from .openings import opening_facets
from .options import Door, Options, Start, is_scenario_file
from .placement import Floor
from .plan_figure import draw_plan
from .scenario import Scenario
from .scenario_file import read_scenario
from .survey import Survey

_SUMMARY, FIGURE, PLAN_FIGURE = "summary.json", "evacuation.png", "plan.png"
Place = str | int | Sequence[float]


@unannotated()
def evacuate(
    plan: FilePath | None = None,
    *,
    out: FilePath | None = None,
    output: FilePath | None = None,
    exits: Place | Absorbing | Iterable[Place | Absorbing] | Mapping[str, Place] | None = None,
    people: float | None = None,
    start: Iterable[Place] | Mapping[Place, float | None] | None = None,
    mesh_size: float | None = None,
    order: int | None = None,
    free_speed: float | None = None,
    gamma: float | None = None,
    max_density: float | None = None,
    output_interval: float | None = None,
    max_time: float | None = None,
    max_vertices: float = MAX_VERTICES,
    overwrite: bool = False,
    resume: bool = False,
    specific_flow: float | None = None,
    units: str | None = None,
    layers: Mapping[str, str | Iterable[str]] | None = None,
    level: str | int | None = None,
    dry_run: bool = False,
    error_estimate: bool = False,
) -> dict[str, Any]:
    """Let a crowd leave a building, as `fem-adjoint-fp evacuate` does, in metres and seconds.

    Args:
        plan: A scenario's .toml file; or a floor plan or a mesh, as for `load_mesh`.
        out, output: The folder of the results, under either name.
        exits: Boundary names, ids, `Absorbing`s and segments (x1, y1, x2, y2); or a dict of named
            segments. By default those that the plan marks.
        people: Everyone inside. It may be left out where each place of `start` has a count.
        start: Region names, ids and rectangles (x1, y1, x2, y2); or a dict of their counts, in
            which None means a share of the rest. By default the plan's start areas, or the
            whole floor.
        mesh_size, max_vertices, units, layers, level: As for `load_mesh`.
        order: 2, the default, or 1.
        free_speed, gamma, max_density: Of the `Weidmann` law.
        specific_flow: The most people that pass a metre in a second, instead of `gamma`.
        output_interval: The time between samples and checkpoints.
        max_time: Stop at this time even if people are left.
        overwrite, resume: Replace the results in `out`, or go on with them.
        dry_run: Only draw `plan.png`, and return the building's measures.
        error_estimate: Repeat the run on a finer mesh, and report the difference.

    Returns:
        What `summary.json` holds.

    Raises:
        ValueError, OSError: The input is refused, before any file changes. The message names
            an argument as the command's option.

    Examples:
        >>> summary = fp.evacuate("room.wkt", out="out", exits=[(4, 1, 4, 2)], people=5)
        >>> print(round(summary["evacuated"]))
        5
    """
    require_paths(plan=plan, out=out, output=output)
    flags = dict(resume=resume, overwrite=overwrite, dry_run=dry_run, error_estimate=error_estimate)
    for name, flag in flags.items():
        checked_flag(flag, name)
    if resume and (overwrite or dry_run):
        raise ValueError(f"resume and {'overwrite' if overwrite else 'dry_run'} exclude each other")
    if order not in (None, 1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}")
    if units not in (None, *UNITS):
        raise ValueError(f"units must be one of {', '.join(UNITS)}, not {units!r}")
    numbers = dict(people=people, mesh_size=mesh_size, output_interval=output_interval)
    numbers |= dict(free_speed=free_speed, gamma=gamma, max_density=max_density)
    numbers |= dict(specific_flow=specific_flow)
    checked: dict[str, Any] = {name: _positive(value, name) for name, value in numbers.items()}
    checked |= dict(
        units=units, layers=_layers(layers), level=None if level is None else str(level)
    )
    options = Options(exits=_doors(exits), start=_starts(start), order=order, **checked)
    file, folder = None if plan is None else Path(plan), Path(one_of(out=out, output=output))
    if not resume and not (file and (dry_run or options.has_people or is_scenario_file(file))):
        raise ValueError("an evacuation needs a plan, exits and people, unless it is resumed")
    if dry_run:
        return preview(options, file, folder, max_vertices)
    job = Job(folder, _positive(max_time, "max_time"), overwrite, error_estimate)
    job.prepare(options, file, max_vertices, resume)
    job.run()
    return job.estimate() if error_estimate else job.summary


def preview(
    options: Options, plan: Path | None, folder: Path, max_vertices: float
) -> dict[str, Any]:
    """Draw the building into `folder`, whose other files stay, and return its measures."""
    layout, rho = _start(_scenario(options, plan), max_vertices)
    survey = Survey(rho.function_space(), layout, opening_facets(rho.function_space(), layout))
    survey.warn_of_the_implausible(rho)
    draw_plan(folder / PLAN_FIGURE, rho, survey)
    return survey.report(rho)


class Job:
    """A run into `folder`, in parts between which a command can speak."""

    def __init__(
        self, folder: Path, max_time: float | None, overwrite: bool, error_estimate: bool
    ) -> None:
        self._folder, self._max_time = folder, max_time
        self._overwrite, self._error_estimate = overwrite, error_estimate
        self.summary: dict[str, Any] = {}

    def prepare(
        self, options: Options, plan: Path | None, max_vertices: float, resume: bool
    ) -> None:
        """All that can be refused happens here, before any step and any change to a file."""
        if resume:
            evacuation = _resumed(options, plan, self._folder / CHECKPOINT)
        else:
            if not self._overwrite:
                cure = "choose another --out, or pass --resume or --overwrite"
                require_unused(self._folder, [CHECKPOINT, _SUMMARY, FIGURE], cure)
            evacuation = begin(options, plan, max_vertices)
        crowd = evacuation.crowd
        if self._max_time is None and evacuation.is_endless:
            raise ValueError("an entrance never ends; give its `during`, or pass --max-time.")
        if self._error_estimate:
            check_vertex_count(4 * crowd.V.dim(), max_vertices)
        if (trapped := crowd.trapped) > 0:
            warnings.warn(
                f"{trapped:.4g} people are trapped: no way leads from them to an exit.",
                stacklevel=1,
            )
        clear(self._folder, [_SUMMARY, FIGURE])
        self.evacuation = evacuation

    def run(self) -> None:
        """Step, and write the summary and the figure."""
        folder = self._folder
        self.evacuation.run(folder, self._overwrite, self._max_time)
        self._keep(self.evacuation.summary())
        self.evacuation.draw(folder / FIGURE)

    def estimate(self) -> dict[str, Any]:
        """Add the error of the evacuation time to the summary, and return that."""
        has_time = self.summary["evacuation_time"] is not None
        self._keep(estimate_error(self.evacuation) if has_time else {"error_estimate": None})
        return self.summary

    def _keep(self, entries: dict[str, Any]) -> None:
        self.summary |= entries
        text = json.dumps(self.summary, indent=2, allow_nan=False) + "\n"
        on_first_rank(COMM_WORLD, lambda: write_whole(self._folder / _SUMMARY, text.encode()))


def _scenario(options: Options, plan: Path | None) -> Scenario:
    if plan is not None and is_scenario_file(plan):
        scenario = on_first_rank(COMM_WORLD, lambda: read_scenario(plan, options))
    else:
        scenario = Scenario.from_options(plan, options)
    drawings = [scenario.plan, *(storey.get("plan") for storey in scenario.storeys)]
    digest = on_first_rank(COMM_WORLD, lambda: _digest([plan, *drawings]))
    scenario.options = replace(scenario.options, plan_digest=digest)
    return scenario


def _start(scenario: Scenario, max_vertices: float) -> tuple[Layout, Function]:
    mesh, layout = build(scenario, max_vertices)
    floor = Floor(FunctionSpace(mesh, "CG", 1))
    return layout, floor.density(layout["groups"], layout["law"]["max_density"])


def begin(options: Options, plan: Path | None, max_vertices: float = MAX_VERTICES) -> Evacuation:
    """An evacuation before its first step."""
    scenario = _scenario(options, plan)
    layout, rho = _start(scenario, max_vertices)
    if not layout["exits"]:
        raise ValueError(
            f"an evacuation needs a plan, exits and people, and {scenario.plan or 'the plan'} "
            "marks no exit; give an --exit or an --exits-layer, or [[exits]] in a scenario file."
        )
    evacuation = Evacuation.begin(scenario.options, layout, rho)
    evacuation.survey.warn_of_the_implausible(rho)
    return evacuation


def _resumed(given: Options, plan: Path | None, path: Path) -> Evacuation:
    if not on_first_rank(COMM_WORLD, path.exists):
        raise ValueError(f"there is no {path} to resume from; check --out, or leave out --resume.")
    evacuation = Evacuation.resume(path)
    if plan is not None and is_scenario_file(plan):
        given = _scenario(given, plan).options
    else:
        given = replace(given, plan_digest=on_first_rank(COMM_WORLD, lambda: _digest([plan])))
    layout = evacuation.layout
    evacuation.options.filled_from({**layout["law"], "order": layout["order"]}).require_no_change(
        given
    )
    return evacuation


def _digest(files: list[Path | None]) -> str | None:
    """None if one of them is gone."""
    digest, paths = hashlib.sha256(), [path for path in dict.fromkeys(files) if path is not None]
    if not paths or not all(path.is_file() for path in paths):
        return None
    for path in paths:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def _layers(layers: Mapping[str, str | Iterable[str]] | None) -> dict[str, list[str]] | None:
    if layers is not None and not (isinstance(layers, Mapping) and set(layers) <= set(LAYER_ROLES)):
        raise ValueError(f"layers must be a dict with keys among {', '.join(LAYER_ROLES)}")
    pairs = (layers or {}).items()
    return {role: [names] if isinstance(names, str) else [*names] for role, names in pairs} or None


def _positive(value: float | None, name: str) -> float | None:
    return None if value is None else require_positive(value, name)


def _doors(exits: Any) -> list[Door] | None:
    if isinstance(exits, Mapping):
        return [Door(name=name, segment=_two_points(ends)) for name, ends in exits.items()]
    places: list[Any] = []
    for item in listed(exits):
        places += exit_places(item, "a crowd") if isinstance(item, Absorbing) else [item]
    doors = [
        Door(name=at, segment=None) if isinstance(at, str) else Door(name=None, segment=at)
        for at in _places(places)
    ]
    return doors or None


def _starts(start: Any) -> list[Start] | None:
    places = _places(start)
    counts = start.values() if isinstance(start, Mapping) else [None] * len(places)
    pairs = zip(places, counts, strict=True)
    return [Start(place=at, people=_positive(count, "a count")) for at, count in pairs] or None


def _places(given: Any) -> list[str | list[float]]:
    return [str(item) if np.isscalar(item) else _two_points(item) for item in listed(given)]


def _two_points(given: Any) -> list[float]:
    numbers = np.ravel(given)
    if numbers.shape != (4,) or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{given!r} is not four finite numbers (x1, y1, x2, y2)")
    return numbers.astype(float).tolist()
