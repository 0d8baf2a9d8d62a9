"""What a plan's shapes build: which of them are floor, where walls stand, and what doors open."""

from dataclasses import replace

import numpy as np
import shapely

from .drawing import Shape
from .linework import is_solid, outline_of
from .necks import SHOULDERS
from .walkable import area_of, built, join, resized, thin_walls
from .walls import NOISE, edges_of, lines_of, polygons_of

_SLOPPY = 0.025  # Metres by which shapes that are meant to touch may miss or overlap.
_THICKEST_WALL = 0.6


def shifted(geometry: shapely.Geometry, by: np.ndarray) -> shapely.Geometry:
    return shapely.transform(geometry, lambda points: points + by)


def valid_shapes(shapes: list[Shape], origin: np.ndarray) -> list[Shape]:
    """Relative to `origin`, with valid areas. The walls that a polygon hides become shapes."""
    valid = []
    for shape in shapes:
        drawn = shifted(shape.geometry, -origin)
        if not shape.is_area:
            valid.append(replace(shape, geometry=drawn))
            if shape.role == "walls" and (post := outline_of(drawn)) and post.is_valid:
                valid += [replace(shape, geometry=post)] if is_solid(post) else []
            continue
        area = area_of(shape.geometry, origin)
        valid += [replace(shape, geometry=part) for part in polygons_of(area)]
        if shape.role == "walls" and not drawn.is_valid:
            hidden = [shapely.LineString(drawn.exterior).difference(resized(area, NOISE))]
        elif shape.role == "doors" and area.is_empty:
            valid += [replace(shape, geometry=line) for line in lines_of(drawn.convex_hull)]
            continue
        else:
            hidden = [] if shape.role in ("walls", "exits", "starts") else thin_walls(drawn, area)
        parts = shapely.get_parts(hidden)
        valid += [Shape(part, role="walls") for part in parts if not part.is_empty]
    return valid


def floor_areas(shapes: list[Shape], notes: list[str]) -> list[Shape]:
    """The polygons that are floor, without those that only mark a part of it."""
    rooms = [s for s in shapes if s.is_area and s.role in (None, "floor", "guides")]
    areas = _geometries(rooms)
    inner, outer = shapely.STRtree(shapely.convex_hull(areas)).query(areas, predicate="intersects")
    marks, hidden = set(), set()
    for small, large in zip(inner.tolist(), outer.tolist(), strict=True):
        mark, room = areas[small], areas[large]
        if mark.area >= room.area or mark.intersection(room).area <= mark.area / 2:
            continue
        # A zone drawn across a column or a wall must not turn that into floor.
        if rooms[small].name and resized(room.convex_hull, _SLOPPY).covers(mark):
            marks.add(small)
        if room.covers(mark):
            hidden.add(small)
    if hidden:
        notes.append(
            f"Polygons that lie inside others ({len(hidden)} in all) count as floor. An obstacle "
            "must be a hole in its polygon, or be named obstacle or wall."
        )
    rooms = [room for index, room in enumerate(rooms) if index not in marks]
    drawn = shapely.union_all(_geometries(rooms))
    annexes = [s for s in shapes if s.is_area and s.role in ("exits", "starts") and s.name]
    return rooms + [
        annex
        for annex in annexes
        if annex.geometry.intersection(drawn).area < NOISE * annex.geometry.length
    ]


def cut_walls(rooms: list[Shape], shapes: list[Shape], notes: list[str]) -> shapely.Geometry:
    """The rooms and doors, less every wall that no door opens."""
    doors = [shape.geometry for shape in shapes if shape.role == "doors"]
    thresholds = [_deepened(door) for door in polygons_of(doors)]
    floor = join([*_geometries(rooms), *thresholds])
    drawn = [shape.geometry for shape in shapes if shape.role == "walls"]
    walls = built([*drawn, *_walls_between(rooms, shapes, doors, notes)], floor)
    gaps = [_gap_for(line, walls) for line in lines_of(shapely.GeometryCollection(doors))]
    # A door that only abuts a thin wall must open it too.
    gaps += [resized(threshold, 6 * NOISE) for threshold in thresholds]
    floor = floor.difference(walls.difference(shapely.union_all(gaps)))
    # Rounding leaves a hair of floor where a wall ends flush with another.
    return resized(resized(floor, -NOISE), NOISE).simplify(NOISE)


def _geometries(shapes: list[Shape]) -> np.ndarray:
    return np.array([shape.geometry for shape in shapes], dtype=object)


def _walls_between(
    rooms: list[Shape], shapes: list[Shape], doors: list[shapely.Geometry], notes: list[str]
) -> list[shapely.Geometry]:
    """Rooms that touch are one space, unless a door shows that their outlines are walls."""
    areas = _geometries(rooms)
    reach = shapely.union_all(shapely.buffer(doors, _SLOPPY, cap_style="flat"))
    shared, is_named = [], False
    for one, other in shapely.STRtree(areas).query(areas, "dwithin", 2 * NOISE).T.tolist():
        first, second = rooms[one], rooms[other]
        if one < other and resized(areas[one].intersection(areas[other]), -_SLOPPY).is_empty:
            line = areas[one].boundary.intersection(resized(areas[other], 2 * NOISE))
            if line.length > _SLOPPY:
                shared.append(line)
                is_named |= first.name != second.name or "floor" in (first.role, second.role)

    def has_door(line: shapely.Geometry) -> bool:
        return bool(line.intersection(reach).length > 8 * _SLOPPY)

    walls = shared if any(map(has_door, shared)) else []
    if walls:
        notes.append("Rooms that touch have a wall between them, except where a door is drawn.")
    elif is_named:
        notes.append(
            "Rooms that touch were joined along their whole common edge. If a wall stands there, "
            "draw the wall or its door."
        )
    if doors:
        # A room drawn on top of the building's outline, or overlapping its neighbour.
        core = resized(join(list(areas)), -_SLOPPY).difference(
            shapely.union_all(shapely.buffer(shared, _SLOPPY))
        )
        for shape in shapes:
            if shape.is_area and shape.role in (None, "floor"):
                outline = shape.geometry.boundary
                walls = [*walls, outline] if has_door(outline.intersection(core)) else walls
    return lines_of(walls)


def _gap_for(door: shapely.LineString, walls: shapely.Geometry) -> shapely.Geometry:
    """The piece of wall that a door's line runs along, through its whole thickness."""
    pieces = []
    for line in shapely.linestrings(edges_of(shapely.get_coordinates(door.simplify(NOISE)))):
        near = walls.intersection(line.buffer(_THICKEST_WALL, cap_style="flat"))
        if line.intersection(near.buffer(_SLOPPY)).length > 0.9 * line.length:
            pieces += [part for part in polygons_of(near) if part.dwithin(line, _SLOPPY)]
    return resized(shapely.union_all(pieces), NOISE / 10)


def _deepened(door: shapely.Polygon) -> shapely.Geometry:
    """A little deeper but no wider, so that it reaches its rooms despite rounding."""
    sides = np.diff(shapely.get_coordinates(door.oriented_envelope)[:3], axis=0)
    (depth, short), (width, _) = sorted(
        ((np.linalg.norm(side), side) for side in sides), key=lambda pair: pair[0]
    )
    if not depth < SHOULDERS < width:
        return door
    step = 0.01 * short / depth
    return shapely.GeometryCollection([shifted(door, step), shifted(door, -step)]).convex_hull
