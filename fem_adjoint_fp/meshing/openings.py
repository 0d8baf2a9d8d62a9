"""Putting an exit's line or area onto a plan."""

import numpy as np
import shapely

from .exits import Exit
from .necks import SHOULDERS
from .walkable import resized
from .walls import NOISE, Stretch, Walls, edges_of, joined_lines, left_of, polygons_of

_UNEVEN = 0.05  # Metres. A bump this small does not break a doorway into two.
_AGAINST = 0.15  # An area this near to a wall is drawn against it.
_DOOR_DEPTH = 1.0  # An area that reaches no further from the wall stands for a door.


def along_wall(doors: list[Exit], walls: Walls) -> list[Stretch]:
    """The wall that the segments face, no longer than they are. Raises an error if none does."""
    found = []
    for door in doors:
        for edge, *fractions in door.stretches(walls.edges):
            start, end = walls.starts[edge] + np.array(fractions) * walls.lengths[edge]
            found.append(Stretch(int(walls.ring_of_edge[edge]), start, end))
    stretches = _merged(found, walls)
    width = sum(shapely.LineString(opening_path(s, walls)).length for s in stretches)
    excess = max(0, 1 - sum(door.width for door in doors) / width) / 2
    cuts = [excess * (end - start) for _, start, end in stretches]
    return [Stretch(s.ring, s.start + c, s.end - c) for s, c in zip(stretches, cuts, strict=True)]


def opening_path(stretch: Stretch, walls: Walls) -> np.ndarray:
    """The corners of a stretch, or only its ends if it is straight but for small bumps."""
    path = walls.path(*stretch)
    chord = shapely.LineString(path[[0, -1]])
    bump = shapely.distance(chord, shapely.points(path)).max()
    return path[[0, -1]] if bump <= min(1.01 * _UNEVEN, chord.length / 8) else path


def without_bumps(floor: shapely.Geometry, stretch: Stretch, walls: Walls) -> shapely.Geometry:
    """The floor, with its wall along the `opening_path`."""
    path = walls.path(*stretch)
    if len(opening_path(stretch, walls)) == len(path):
        return floor
    ring, start, end = stretch
    rings = list(walls.rings)
    rings[ring] = walls.path(ring, end, start + walls.length(ring))
    if len(rings[ring]) < 3:
        return floor
    closed = [shapely.LinearRing(points) for points in rings]
    smooth = shapely.MultiPolygon(list(shapely.polygons(closed, indices=walls.room_of_ring)))
    return smooth if smooth.is_valid else floor


def _merged(stretches: list[Stretch], walls: Walls) -> list[Stretch]:
    merged: list[Stretch] = []
    for ring in sorted({stretch.ring for stretch in stretches}):
        runs: list[Stretch] = []
        for stretch in sorted(s for s in stretches if s.ring == ring):
            if runs and stretch.start - runs[-1].end <= 1.01 * _UNEVEN:
                runs[-1] = runs[-1]._replace(end=max(stretch.end, runs[-1].end))
            else:
                runs.append(stretch)
        if len(runs) > 1 and runs[0].start + walls.length(ring) - runs[-1].end <= 1.01 * _UNEVEN:
            first = runs.pop(0)
            runs[-1] = runs[-1]._replace(end=first.end + walls.length(ring))
        merged += runs
    # A scrap beyond the end of an inner wall is no door, and would need tiny cells.
    longest = max(end - start for _, start, end in merged)
    return [s for s in merged if s.end - s.start >= min(_AGAINST, longest)]


def open_rim(area: shapely.Polygon, floor: shapely.Geometry) -> list[shapely.LineString]:
    """The part of an area's outline that people can walk up to."""
    outline = shapely.geometry.polygon.orient(area.simplify(NOISE)).exterior
    inside = outline.intersection(floor)
    edges = edges_of(shapely.get_coordinates(outline.segmentize(max(0.05, outline.length / 1e4))))
    middles, outward = edges.mean(axis=1), -left_of(edges[:, 1] - edges[:, 0])
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    approaches = np.stack([middles + NOISE * outward, middles + 1.1 * SHOULDERS * outward], axis=1)
    shapely.prepare(floor)
    # An edge that a wall cuts is judged by its middle, and clipped afterwards.
    is_open = shapely.covers(floor, shapely.linestrings(approaches))
    is_open |= ~shapely.covers(floor, shapely.linestrings(edges)) & (
        np.roll(is_open, 1) | np.roll(is_open, -1)
    )
    whole = shapely.simplify(joined_lines(shapely.linestrings(edges[is_open])), NOISE)
    rim = clipped(shapely.MultiLineString(list(whole)), floor)
    return rim or clipped(inside, floor)


def clipped(lines: shapely.Geometry, floor: shapely.Geometry) -> list[shapely.LineString]:
    """The parts that cross the floor. They end 0.1 mm short of a wall."""
    parts = joined_lines(lines.intersection(resized(floor, -NOISE)))
    return [part for part in parts if part.length > _UNEVEN]


def door_under(area: shapely.Polygon, floor: shapely.Geometry, walls: Walls) -> list[Stretch]:
    """The outer wall that a shallow area lies on or against, if that is enough for a door."""
    outer = shapely.MultiLineString([room.exterior for room in polygons_of(floor)])
    start, end = shapely.get_coordinates(shapely.shortest_line(area, outer))
    is_inside = area.intersection(floor).area > NOISE * area.length
    if np.linalg.norm(end - start) > (_AGAINST if is_inside else 0.5):
        return []
    touching = resized(shapely.transform(area, lambda points: points + end - start), NOISE)
    contact = outer.intersection(touching)
    corners = shapely.points(shapely.get_coordinates(area.intersection(floor)))
    if (
        contact.length < SHOULDERS
        or (shapely.distance(contact, corners) > 1.01 * _DOOR_DEPTH).any()
    ):
        return []
    found = []
    for line in shapely.linestrings(
        np.concatenate([edges_of(shapely.get_coordinates(part)) for part in joined_lines(contact)])
    ):
        ring, middle = walls.locate(shapely.get_coordinates(line).mean(axis=0))
        found.append(Stretch(ring, middle - line.length / 2, middle + line.length / 2))
    return _merged(found, walls)
