"""From a plan's file to a `Plan` of each of its storeys."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import shapely

from .arrays import describe_point
from .drawing import Shape
from .dxf_layers import Layers, read_drawing, starts_like_a_drawing
from .exits import Exit
from .necks import SHOULDERS, Narrows, widths_of
from .openings import clipped, door_under, open_rim
from .plan import Plan
from .plan_file import level_name, read_shapes
from .rooms import cut_walls, floor_areas, shifted, valid_shapes
from .units import Scale, in_metres
from .walkable import close_gaps, join, resized
from .walls import NOISE, Walls, edges_of, lines_of

NARROWEST = 0.15  # Metres. Narrower gaps are taken for inexact drawing.


class PlanFile:
    """The shapes of a WKT, GeoJSON or DXF file in metres, by level, the lowest first."""

    def __init__(self, content: bytes, units: str | None, layers: Layers | None) -> None:
        self.notes: list[str] = []
        if starts_like_a_drawing(content):
            shapes, self.scale = read_drawing(content, units, layers or {}, self.notes)
        elif layers:
            raise ValueError("only a DXF drawing has layers to name (layers=).")
        else:
            shapes, self.scale = in_metres(read_shapes(content, self.notes), units, self.notes)
        self.levels = _by_level([shape for shape in shapes if shape.is_area or shape.is_line])

    def storey(
        self, level: object, markers: Collection[str] = (), narrowest: float = NARROWEST
    ) -> Plan:
        """`level` may be None if there is only one."""
        listed = ", ".join(self.levels)
        if level is None and len(self.levels) > 1:
            raise ValueError(f"the plan has the levels {listed}; choose one storey (level=).")
        name = next(iter(self.levels)) if level is None else level_name(level)
        if name not in self.levels:
            raise ValueError(f"the plan has no level {name}, only {listed}.")
        plan = _storey(self.levels[name], self.scale, markers, narrowest, list(self.notes))
        return replace(plan, level=name)


def _by_level(shapes: list[Shape]) -> dict[str, list[Shape]]:
    def height(level: str) -> float:
        try:
            return float(level)
        except ValueError:
            return np.inf

    levels = sorted(dict.fromkeys(level for s in shapes for level in s.levels), key=height)
    if len(levels) < 2:
        return {levels[0] if levels else "0": shapes}
    for shape in shapes:
        if not shape.levels and shape.role != "guides":
            where = describe_point(shapely.get_coordinates(shape.geometry)[0].round(2))
            raise ValueError(
                f"the feature {shape.name or 'at ' + where} has no level, while others have "
                f"{', '.join(levels)}; give it one."
            )
    return {level: [shape for shape in shapes if level in shape.levels] for level in levels}


def _storey(
    drawn: list[Shape], scale: Scale, markers: Collection[str], narrowest: float, notes: list[str]
) -> Plan:
    origin = np.floor(shapely.total_bounds([shape.geometry for shape in drawn])[:2])
    shapes = valid_shapes(drawn, origin)
    rooms = floor_areas(shapes, notes)
    gross = join([room.geometry for room in rooms])
    if not gross.area:
        raise ValueError("the plan encloses no area; give the walkable area as a polygon.")
    # A plan of a unit square is no building, and may well have a channel of 0.1.
    narrowest = min(narrowest, gross.area**0.5 / 20)
    shapes = _with_unexplained_walls(shapes, gross, markers, notes)
    floor = cut_walls(rooms, shapes, notes)
    area = floor.area
    floor = shapely.MultiPolygon(close_gaps(floor, narrowest, origin, notes) if area else [])
    if floor.is_empty:
        raise ValueError("the plan is nowhere wide enough to walk in; check its units (units=).")
    if narrowest > SHOULDERS / 4:
        notes += _cracks(floor, narrowest, origin)
    plan = Plan(shifted(floor, origin), area, scale, narrowest, notes=tuple(notes))
    shapes = [replace(shape, geometry=shifted(shape.geometry, origin)) for shape in shapes]
    return _with_lines(_with_places(plan, shapes), shapes, markers)


def _with_unexplained_walls(
    shapes: list[Shape], floor: shapely.Geometry, markers: Collection[str], notes: list[str]
) -> list[Shape]:
    """A line across the floor is a wall unless it is known to be something else."""
    outer, core = Walls(floor), resized(floor, -2 * NOISE)
    explained, names = [], []
    for shape in shapes:
        if shape.is_line and shape.role in (None, "floor") and shape.name not in markers:
            is_opening = shape.name and _runs_along(shape, outer)
            if not is_opening and shape.geometry.intersection(core).length:
                shape = replace(shape, role="walls")
                names.append(shape.name)
        explained.append(shape)
    if names:
        such = next((f", such as {name!r}," for name in names if name), "")
        notes.append(f"Lines across the floor ({len(names)} in all){such} were taken for walls.")
    return explained


def _segments(shape: Shape, name: str) -> list[Exit]:
    edges = edges_of(shapely.get_coordinates(shape.geometry.simplify(0.01)))
    return [Exit.checked(name, ends) for ends in edges[widths_of(edges) > NOISE]]


def _runs_along(shape: Shape, walls: Walls) -> bool:
    try:
        return all([door.stretches(walls.edges) for door in _segments(shape, "line")])
    except ValueError:
        return False


def _cracks(floor: shapely.Geometry, spacing: float, origin: np.ndarray) -> list[str]:
    necks = Narrows(floor, spacing).necks()
    cracks = necks[widths_of(necks) < SHOULDERS - 20 * NOISE]
    listed = [
        f"{width:.2f} m at {describe_point((ends.mean(axis=0) + origin).round(2))}"
        for ends, width in zip(cracks[:3], widths_of(cracks), strict=False)
    ]
    more = f" and {len(cracks) - 3} more" if len(cracks) > 3 else ""
    note = (
        f"People will pass gaps that are too narrow for a real person: {', '.join(listed)}{more}. "
        "Close them in the plan if they are no way out."
    )
    return [note] if listed else []


def _numbered(shapes: list[Shape], role: str, stem: str) -> list[tuple[str, Shape]]:
    """The shapes of a role with their names; those with none are "exit", or "exit_1" and on."""
    members = [shape for shape in shapes if shape.role == role]
    count = sum(not shape.name for shape in members)
    taken = {shape.name for shape in shapes}
    numbered = (f"{stem}_{k}" for k in range(1, len(shapes) + 2) if f"{stem}_{k}" not in taken)
    spare = iter([stem]) if count == 1 and stem not in taken else numbered
    return [(shape.name or next(spare), shape) for shape in members]


def _with_places(plan: Plan, shapes: list[Shape]) -> Plan:
    areas = [shape for shape in shapes if shape.is_area and shape.role != "walls"]
    starts = _numbered(areas, "starts", "start")
    parts = defaultdict(list)
    for name, shape in [*((s.name, s) for s in areas if s.role != "starts"), *starts]:
        if name:
            parts[name].append(shape.geometry)
    places = {name: shapely.union_all(members) for name, members in parts.items()}
    names = []
    for name in dict(starts):
        if places[name].intersection(plan.floor).area > NOISE:
            names.append(name)
        else:
            plan = plan.noting(f"The start area {name!r} covers no floor; it was ignored.")
    return replace(plan, places=places, starts=tuple(names))


def _with_lines(plan: Plan, shapes: list[Shape], markers: Collection[str]) -> Plan:
    exits = _numbered(shapes, "exits", "exit")
    for name, shape in exits:
        plan = _with_exit(plan, name, shape)
    lines = [s for s in shapes if s.is_line and s.role not in ("exits", "walls")]
    named = [(shape.name, shape) for shape in lines if shape.name and shape.role != "doors"]
    others = defaultdict(list)
    for name, shape in [*named, *_numbered(lines, "doors", "door")]:
        if shape.role != "guides" and _is_on_wall(shape, plan):
            plan = plan.snapped(_segments(shape, name))
        else:
            others[name].append(shape.geometry)
    return replace(
        plan,
        exits=tuple(name for name in dict(exits) if name in plan.openings),
        lines={name: shapely.MultiLineString(members) for name, members in others.items()},
    )


def _is_on_wall(line: Shape, plan: Plan) -> bool:
    return line.geometry.length > 10 * NOISE and _runs_along(line, Walls(plan.floor))


def _with_exit(plan: Plan, name: str, shape: Shape) -> Plan:
    where = describe_point(shapely.get_coordinates(shape.geometry)[0].round(2))
    if shape.is_line and _is_on_wall(shape, plan):
        return plan.snapped(_segments(shape, name))
    if shape.is_line:
        rim = clipped(shape.geometry, plan.floor)
    else:
        walls = Walls(plan.floor)
        rim = open_rim(shape.geometry, plan.floor)
        door = door_under(shape.geometry, plan.floor, walls)
        # Of the two ways to read the area, the narrower is the cautious one.
        if door and not 0 < sum(shapely.length(rim)) < sum(s.end - s.start for s in door):
            return plan.opened(name, door, walls)
    if not rim:
        return plan.noting(f"The exit {name!r} at {where} is off the floor; it was ignored.")
    opening = shapely.MultiLineString([*lines_of(plan.inner_openings.get(name)), *rim])
    return replace(plan, inner_openings={**plan.inner_openings, name: opening}).noting(
        f"The exit {name!r} at {where} lies within the floor. People leave as they reach it, "
        f"along {sum(shapely.length(rim)):.3g} m."
    )
