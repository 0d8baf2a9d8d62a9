"""An evacuation from a plan or a checkpoint to its folder of results."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, FunctionSpace

from ..discrete.parallel import on_first_rank
from ..meshing import boundary_ids, load_mesh
from ..meshing.limits import MAX_VERTICES
from ..models.arguments import checked_flag, require_paths, require_positive
from ..output.files import FilePath, write_whole
from ..output.folder import clear, require_unused
from .evacuation import Evacuation
from .placement import initial_density
from .scenario import Door, Scenario, Start

_CHECKPOINT, _SUMMARY, FIGURE = "checkpoint.h5", "summary.json", "evacuation.png"
Place = str | int | Sequence[float]


def evacuate(
    plan: FilePath | None = None,
    *,
    out: FilePath,
    exits: Iterable[Place] | Mapping[str, Place] | None = None,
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
) -> dict[str, Any]:
    """Let a crowd leave a building, as `fem-adjoint-fp evacuate` does, in metres and seconds.

    Args:
        plan: A floor plan or a mesh, as for `load_mesh`.
        out: The folder of the results.
        exits: Boundary names, ids and segments (x1, y1, x2, y2); or a dict of named segments.
        people: Everyone inside. It may be left out where each place of `start` has a count.
        start: Region names, ids and rectangles (x1, y1, x2, y2); or a dict of their counts, in
            which None means a share of the rest. By default the whole floor.
        mesh_size, max_vertices: As for `load_mesh`.
        order: 1, the default, or 2.
        free_speed, gamma, max_density: Of the `Weidmann` law.
        output_interval: The time between samples and checkpoints.
        max_time: Stop at this time even if people are left.
        overwrite, resume: Replace the results in `out`, or go on with them.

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
    require_paths(plan=plan, out=out)
    if checked_flag(resume, "resume") & checked_flag(overwrite, "overwrite"):
        raise ValueError("resume and overwrite exclude each other")
    numbers = dict(people=people, mesh_size=mesh_size, output_interval=output_interval)
    numbers |= dict(free_speed=free_speed, gamma=gamma, max_density=max_density)
    checked = {name: _positive(value, name) for name, value in numbers.items()}
    doors, starts, max_time = _doors(exits), _starts(start), _positive(max_time, "max_time")
    are_counted = people or (starts and all(group["people"] for group in starts))
    if not resume and not (plan and doors and are_counted):
        raise ValueError("an evacuation needs a plan, exits and people, unless it is resumed")
    scenario = Scenario(None, doors, start=starts, order=order, **checked)
    file, folder = None if plan is None else Path(plan), Path(out)
    evacuation = prepare(scenario, file, folder, max_vertices, overwrite, resume)
    return complete(evacuation, folder, overwrite, max_time)


def prepare(
    scenario: Scenario, plan: Any, folder: Path, max_vertices: float, overwrite: bool, resume: bool
) -> Evacuation:
    """Everything that can be refused happens here, before any step and any change to a file."""
    scenario = replace(scenario, plan_digest=on_first_rank(COMM_WORLD, lambda: _digest(plan)))
    if resume:
        evacuation = _resumed(scenario, folder / _CHECKPOINT)
    else:
        if not overwrite:
            cure = "choose another --out, or pass --resume or --overwrite"
            require_unused(folder, [_CHECKPOINT, _SUMMARY, FIGURE], cure)
        evacuation = _new(scenario, plan, max_vertices)
    if (trapped := evacuation.crowd.trapped) > 0:
        warnings.warn(
            f"{trapped:.4g} people are trapped: no way leads from them to an exit.", stacklevel=1
        )
    clear(folder, [_SUMMARY, FIGURE])
    return evacuation


def complete(
    evacuation: Evacuation, folder: Path, overwrite: bool, max_time: float | None
) -> dict[str, Any]:
    """Run, write the summary and the figure, and return the summary."""
    evacuation.run(folder, folder / _CHECKPOINT, overwrite, max_time)
    summary = evacuation.summary()
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    on_first_rank(COMM_WORLD, lambda: write_whole(folder / _SUMMARY, text.encode()))
    evacuation.draw(folder / FIGURE)
    return summary


def _new(scenario: Scenario, plan: Path, max_vertices: float) -> Evacuation:
    size = scenario.mesh_size
    mesh = load_mesh(plan, exits=scenario.segments, mesh_size=size, max_vertices=max_vertices)
    if mesh.topological_dimension != 2:
        raise ValueError(
            f"{plan}: this mesh is {mesh.topological_dimension}-D, but people walk on a "
            "surface; give the floor's triangles alone."
        )
    names = scenario.exit_names
    try:
        boundary_ids(mesh, names)
    except ValueError as error:
        raise ValueError(f"{error} An --exit may also be a segment X1,Y1,X2,Y2.") from None
    V = FunctionSpace(mesh, "CG", 1)
    rho = initial_density(V, scenario.people, scenario.start, scenario.law.max_density)
    return Evacuation.begin(scenario, rho)


def _resumed(given: Scenario, path: Path) -> Evacuation:
    if not on_first_rank(COMM_WORLD, path.exists):
        raise ValueError(f"there is no {path} to resume from; check --out, or leave out --resume.")
    evacuation = Evacuation.resume(path)
    evacuation.scenario.require_no_change(given)
    return evacuation


def _digest(plan: Path | None) -> str | None:
    if plan is None or not plan.is_file():
        return None
    with plan.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _positive(value: float | None, name: str) -> float | None:
    return None if value is None else require_positive(value, name)


def _doors(exits: Any) -> list[Door] | None:
    if isinstance(exits, Mapping):
        return [Door(name=name, segment=_two_points(ends)) for name, ends in exits.items()]
    doors = [
        Door(name=at, segment=None) if isinstance(at, str) else Door(name=None, segment=at)
        for at in _places(exits)
    ]
    return doors or None


def _starts(start: Any) -> list[Start] | None:
    places = _places(start)
    counts = start.values() if isinstance(start, Mapping) else [None] * len(places)
    pairs = zip(places, counts, strict=True)
    return [Start(place=at, people=_positive(count, "a count")) for at, count in pairs] or None


def _places(given: Any) -> list[str | list[float]]:
    items = [] if given is None else [given] if np.isscalar(given) else given
    return [str(item) if np.isscalar(item) else _two_points(item) for item in items]


def _two_points(given: Any) -> list[float]:
    numbers = np.ravel(given)
    if numbers.shape != (4,) or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{given!r} is not four finite numbers (x1, y1, x2, y2)")
    return numbers.astype(float).tolist()
