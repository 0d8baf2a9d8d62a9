"""The walkable area of a plan: its polygons joined, and gaps that nobody can pass closed."""

import warnings

import numpy as np
import shapely

from .arrays import describe_point

NOISE = 1e-4  # Metres. Anything smaller in a plan is rounding.


def join_polygons(polygons: list[shapely.Polygon], origin: np.ndarray) -> shapely.Geometry:
    """The union, in coordinates relative to `origin`, which spares them rounding."""
    areas = [_shell_without_holes(polygon, origin) for polygon in polygons]
    # Rooms that miss each other by a rounding error are joined, but a slit within one polygon
    # is a wall however thin, and is widened so that it can be meshed.
    slits = [_resize(_resize(area, NOISE), -1.1 * NOISE).difference(area) for area in areas]
    floor = shapely.union_all(areas)
    if len(areas) > 1:
        floor = _resize(_resize(floor, NOISE), -NOISE)
    return floor.difference(_resize(shapely.union_all(slits), 5 * NOISE)).simplify(NOISE)


def close_gaps(
    floor: shapely.Geometry, gap: float, spacing: float, origin: np.ndarray
) -> list[shapely.Polygon]:
    """The rooms of `floor`, walled up wherever it is narrower than `gap`.

    Cells in such a gap would be slivers, and a crowd would seep through the vertex where an
    obstacle touches a wall. Gaps are sought at every corner, and every `spacing` between.
    """
    necks = _necks(floor, gap, spacing)
    wide = necks[shapely.length(necks) > 10 * NOISE]
    if len(wide):
        where = describe_point(np.round(shapely.get_coordinates(wide[0])[0] + origin, 2))
        warnings.warn(
            f"Gaps in the plan narrower than {gap:.2g} m were closed, such as that at {where}.",
            stacklevel=1,
        )
    plugs = shapely.buffer(necks, 5 * NOISE, cap_style="square")
    rooms = _polygons(floor.difference(shapely.union_all(plugs)).simplify(NOISE))
    return [room for room in rooms if not room.buffer(-gap / 2).is_empty]


def _shell_without_holes(polygon: shapely.Polygon, origin: np.ndarray) -> shapely.Geometry:
    """Unlike in a valid polygon, holes may overlap each other and the outer wall."""
    shell, *holes = (_inside(ring, origin) for ring in shapely.get_rings(polygon))
    for hole, ring in zip(holes, polygon.interiors, strict=True):
        if not hole.is_empty and not hole.intersects(shell):
            raise ValueError(
                f"the hole at {describe_point(shapely.get_coordinates(ring)[0])} lies outside its "
                "polygon; give the outer wall first, and separate rooms as separate polygons."
            )
    return shell.difference(shapely.union_all(holes)) if holes else shell


def _inside(ring: shapely.LinearRing, origin: np.ndarray) -> shapely.Geometry:
    drawn = shapely.Polygon(shapely.get_coordinates(ring) - origin)
    if drawn.is_valid:
        return drawn
    # A ring that only touches itself encloses its signed area; one that crosses itself does not.
    inside = shapely.MultiPolygon(_polygons(shapely.make_valid(drawn)))
    if abs(inside.area - drawn.area) > NOISE * drawn.length:
        place = shapely.is_valid_reason(shapely.Polygon(ring)).partition("[")[2].rstrip("]")
        raise ValueError(
            f"an outline crosses itself near ({place.replace(' ', ', ')}); "
            "list its corners in their order along the wall."
        )
    return inside


def _necks(floor: shapely.Geometry, gap: float, spacing: float) -> np.ndarray:
    """The lines shorter than `gap` that cross the floor from one wall to another."""
    rings = shapely.segmentize(shapely.get_rings(_polygons(floor)), spacing)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    walked = np.cumsum(np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1))
    starts = np.flatnonzero(ring_of[:-1] == ring_of[1:])
    corners = shapely.points(points[starts])
    edges = shapely.linestrings(np.stack([points[starts], points[starts + 1]], axis=1))
    corner, edge = shapely.STRtree(edges).query(corners, predicate="dwithin", distance=gap)

    here, there = starts[corner], starts[edge]
    along = np.abs(
        walked[there] + shapely.line_locate_point(edges[edge], corners[corner]) - walked[here]
    )
    along = np.minimum(along, shapely.length(rings)[ring_of[here]] - along)
    is_other_wall = (ring_of[here] != ring_of[there]) | (along > 4 * gap)
    lines = shapely.shortest_line(corners[corner[is_other_wall]], edges[edge[is_other_wall]])
    middles = shapely.get_coordinates(lines).reshape(-1, 2, 2).mean(axis=1)
    shapely.prepare(floor)
    return lines[shapely.intersects_xy(floor, *middles.T) | (shapely.length(lines) < NOISE)]


def _resize(area: shapely.Geometry, distance: float) -> shapely.Geometry:
    return area.buffer(distance, join_style="mitre")


def _polygons(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if isinstance(part, shapely.Polygon) and not part.is_empty]
