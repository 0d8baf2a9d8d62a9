"""The areas that a drawing's loose lines enclose."""

from typing import NamedTuple

import numpy as np
import shapely

from .walkable import area_of, resized
from .walls import NOISE, edges_of, joined_lines, lines_of, polygons_of

NEARLY = 0.05  # Metres by which lines that are meant to meet may miss each other.
_THICKEST_WALL = 0.6
_THICKEST_OUTER_WALL = 1.0
_SMALLEST_ROOM = 1.5  # Square metres. A smaller closed shape is a pillar or a shaft.


class Marks(NamedTuple):
    """The lines and areas that show which faces people use."""

    exits: list[shapely.Geometry]
    doors: list[shapely.Geometry]
    starts: list[shapely.Geometry]

    def show_use_of(self, face: shapely.Polygon) -> bool:
        if any(face.intersection(start).area > 0.9 * start.area for start in self.starts):
            return True
        middles = shapely.centroid(np.array(self.exits + self.doors, dtype=object))
        return bool(shapely.dwithin(middles, face, 3 * NEARLY).any())


def _noded(lines: list[shapely.LineString]) -> list[shapely.LineString]:
    return lines_of(shapely.union_all(lines, grid_size=NOISE / 100))


def loose_ends(lines: list[shapely.LineString]) -> np.ndarray:
    """The points at which a line stops without meeting another."""
    ends = [line.coords[end] for line in _noded(lines) for end in (0, -1)]
    points, counts = np.unique(np.reshape(ends, (-1, 2)), axis=0, return_counts=True)
    return points[counts == 1]


def enclosed(lines: list[shapely.LineString]) -> list[shapely.Polygon]:
    """The faces between the lines, once each loose end is joined to a line that it nearly meets."""
    noded = _noded(lines)
    if not noded:
        return []
    edges = shapely.linestrings(np.vstack([edges_of(shapely.get_coordinates(n)) for n in noded]))
    tree, links = shapely.STRtree(edges), []
    for end in shapely.points(loose_ends(noded)):
        near = shapely.multilinestrings(edges[tree.query(end, "dwithin", 1.01 * NEARLY)])
        others = [line for line in lines_of(shapely.line_merge(near)) if not line.intersects(end)]
        if others:
            link = shapely.shortest_line(end, shapely.MultiLineString(others))
            start, stop = shapely.get_coordinates(link)
            # A little too long, so that it crosses the other line despite rounding.
            links.append(shapely.LineString([start, stop + (stop - start) * NOISE / link.length]))
    return polygons_of(shapely.polygonize(_noded([*noded, *links])))


def is_solid(face: shapely.Polygon) -> bool:
    """Whether it is too thin or too small for a room."""
    return face.area < _SMALLEST_ROOM or resized(face, -_THICKEST_WALL / 2 - NOISE).is_empty


def outline_of(line: shapely.LineString) -> shapely.Polygon | None:
    """The polygon of a line that is closed, or nearly so."""
    points = shapely.get_coordinates(line)
    if len(points) < 4 or np.linalg.norm(points[0] - points[-1]) > min(NEARLY, line.length / 10):
        return None
    drawn = shapely.Polygon(points if line.is_closed else points[:-1])
    return drawn if drawn.convex_hull.area > NOISE * line.length else None


def areas_and_chains(lines: list[shapely.LineString]) -> list[shapely.Geometry]:
    """The areas that lines outline, then the other lines, joined where they meet end to end."""
    outlines = [outline_of(line) for line in lines]
    loose = [line for line, outline in zip(lines, outlines, strict=True) if not outline]
    areas = polygons_of(shapely.make_valid([*filter(None, outlines), *enclosed(loose)]))
    drawn = resized(shapely.union_all(areas), NEARLY) if areas else shapely.Polygon()
    left = [line for line in loose if not drawn.covers(line)]
    chains = joined_lines(shapely.union_all(left))
    chains.sort(key=lambda chain: shapely.dwithin(left, chain, NOISE).argmax())
    return [*_distinct(areas), *chains]


def _distinct(areas: list[shapely.Polygon]) -> list[shapely.Polygon]:
    return list({area.normalize(): area for area in areas}.values())


def gap_closers(
    lines: list[shapely.LineString], openings: list[shapely.Geometry]
) -> dict[int, shapely.LineString]:
    """A line across each gap in the walls in which an opening is drawn, by the opening's index."""
    tree, closers = shapely.STRtree(lines), {}
    for index, opening in enumerate(openings):
        reach = opening.buffer(_THICKEST_WALL / 2)
        near = shapely.union_all(shapely.intersection(tree.geometries[tree.query(reach)], reach))
        jambs = polygons_of(near.buffer(_THICKEST_WALL / 3))
        if len(jambs) != 2:
            continue
        closers[index] = shapely.shortest_line(*shapely.intersection(jambs, near))
        # Between the jambs of a thick wall, the opening's own place counts.
        if lines_of(opening) and all(shapely.dwithin(opening.boundary.geoms, near, NEARLY)):
            chord = shapely.LineString(opening.boundary.geoms)
            if chord.length < closers[index].length + 2 * NEARLY:
                closers[index] = chord
    return closers


def fitted_to_gaps(
    openings: list[shapely.Geometry], lines: list[shapely.LineString], floor: shapely.Geometry
) -> list[shapely.Geometry]:
    """An opening that is drawn over a gap in the outer wall is as wide as the gap."""
    closers = gap_closers(lines, openings)
    edge = floor.boundary
    return [
        closers[index] if index in closers and edge.dwithin(closers[index].centroid, NOISE) else one
        for index, one in enumerate(openings)
    ]


def rooms_between(lines: list[shapely.LineString], marks: Marks) -> list[shapely.Polygon]:
    """The faces between the lines of walls that are neither a wall's inside nor an island."""
    faces = enclosed(lines)
    rooms = [face for face in faces if not is_solid(face)]
    known = shapely.union_all(rooms)
    if closers := gap_closers(lines, marks.exits + marks.doors):
        closed = enclosed([*lines, *closers.values()])
        rooms += [f for f in closed if not is_solid(f) and not known.covers(f.point_on_surface())]
    rooms = [room for room in rooms if not _surrounds_the_building(room, rooms, marks)]
    holes = [shapely.Polygon(hole) for room in rooms for hole in room.interiors]
    inside = shapely.point_on_surface(np.array(rooms, dtype=object))
    islands = set(shapely.STRtree(holes).query(inside, "within")[0])
    return [room for k, room in enumerate(rooms) if k not in islands or marks.show_use_of(room)]


def _is_outer_wall(ring: shapely.Geometry, inside: shapely.Geometry) -> bool:
    return inside.area > ring.area and resized(ring, -_THICKEST_OUTER_WALL / 2 - NOISE).is_empty


def _surrounds_the_building(
    face: shapely.Polygon, faces: list[shapely.Polygon], marks: Marks
) -> bool:
    """As a sheet's frame does, or a very thick outer wall."""
    if not face.interiors:
        return False
    hole = max(map(shapely.Polygon, face.interiors), key=lambda hole: hole.area)
    if not any(hole.covers(other.point_on_surface()) for other in faces):
        return False
    if _is_outer_wall(face, hole):
        return True
    if not marks.exits or any(face.intersection(s).area > s.area / 2 for s in marks.starts):
        return False
    return all(shapely.dwithin(marks.exits, hole, _THICKEST_WALL / 2)) and not any(
        shapely.dwithin(marks.exits, face.exterior, _THICKEST_WALL / 2)
    )


def outlined_areas(
    lines: list[shapely.LineString], marks: Marks
) -> tuple[list[shapely.Polygon], list[shapely.Geometry]]:
    """The floor that closed lines outline, in which an outline is a hole; and the walls on it."""
    outlines = _distinct([outline for line in lines if (outline := outline_of(line))])
    loose = [line for line in lines if not outline_of(line)]
    areas = np.array([area_of(outline, np.zeros(2)) for outline in outlines], dtype=object)
    outer, inner = shapely.STRtree(areas).query(areas, "covers")
    is_smaller = shapely.area(areas[inner]) < 0.999 * shapely.area(areas[outer])
    is_room = np.array([marks._replace(exits=[]).show_use_of(area) for area in areas], dtype=bool)
    is_hole = is_smaller & ~is_room[inner]
    is_double = any(
        _is_outer_wall(areas[k] - areas[j], areas[j])
        for k, j in zip(outer[is_smaller], inner[is_smaller], strict=True)
    )
    outer, inner = outer[is_hole], inner[is_hole]
    depths = np.bincount(inner, minlength=len(areas))
    holes = [inner[(outer == k) & (depths[inner] == depths[k] + 1)] for k in range(len(areas))]
    rooms = [
        shapely.Polygon(outlines[k].exterior, [outlines[j].exterior for j in holes[k]])
        for k in np.flatnonzero(depths % 2 == 0)
    ]
    faces = rooms_between(lines, marks) if loose or is_double else []
    floor = shapely.union_all(areas)
    if is_double or any(not floor.covers(face.point_on_surface()) for face in faces):
        return polygons_of(shapely.union_all(faces)), [*lines]
    return rooms, [*loose, *obstacles(loose, floor, marks, are_walls=False)]


def obstacles(
    lines: list[shapely.LineString], floor: shapely.Geometry, marks: Marks, are_walls: bool
) -> list[shapely.Polygon]:
    """The closed shapes that are no rooms. Loose lines that `are_walls` enclose a room."""
    outlines = [outline_of(line) for line in lines]
    loose = enclosed([line for line, outline in zip(lines, outlines, strict=True) if not outline])
    drawn = polygons_of(shapely.make_valid(list(filter(None, outlines))))
    return [
        area
        for area in [*drawn, *(face for face in loose if not are_walls or is_solid(face))]
        if is_solid(area)
        or not (marks.show_use_of(area) or area.intersection(floor).area > floor.area / 2)
    ]
