"""The walkable area of a plan: its polygons joined, its walls cut out, and its gaps closed.

Areas here are relative to an `origin` nearby, which spares map coordinates rounding.
"""

import numpy as np
import shapely

from .arrays import describe_point
from .walls import NOISE, lines_of, polygons_of

_HALF_WALL = 5 * NOISE  # A wall drawn with no thickness gets twice this, so that it can be meshed.


def thin_walls(polygon: shapely.Polygon, area: shapely.Geometry) -> list[shapely.Geometry]:
    """The slits and the holes without area of a polygon, whose valid form is `area`."""
    walls = [resized(resized(area, NOISE), -1.1 * NOISE).difference(area)]
    if not polygon.is_valid:
        core = resized(area, -2 * NOISE)
        for ring in shapely.get_rings(polygon):
            walls += lines_of(shapely.LineString(ring).intersection(core))
    return walls


def join(areas: list[shapely.Geometry]) -> shapely.Geometry:
    """The union, in which areas that miss each other by a rounding error meet."""
    floor = shapely.union_all(areas)
    return resized(resized(floor, NOISE), -NOISE) if len(areas) > 1 else floor


def built(walls: list[shapely.Geometry], floor: shapely.Geometry) -> shapely.Geometry:
    """The area that lines and polygons take from `floor`; a line along its edge takes none."""
    solids = shapely.union_all(polygons_of(walls))
    films = solids.difference(resized(resized(solids, -NOISE), 1.1 * NOISE))
    core = resized(floor.difference(solids), -2 * NOISE)
    lines = lines_of(shapely.intersection(np.array(lines_of(walls), dtype=object), core))
    thin = np.array([*lines, *polygons_of(films)], dtype=object)
    widened = shapely.buffer(thin, _HALF_WALL, cap_style="square", join_style="mitre")
    return shapely.union_all([solids, *widened])


def close_gaps(
    floor: shapely.Geometry, gap: float, origin: np.ndarray, notes: list[str]
) -> list[shapely.Polygon]:
    """The rooms of `floor`, walled up wherever it is narrower than `gap`.

    Cells in such a gap would be slivers, and a crowd would seep through the vertex where an
    obstacle touches a wall.
    """
    necks = _necks(floor, gap, max(4 * gap, floor.length / 100_000))
    wide = necks[shapely.length(necks) > 10 * NOISE]
    if len(wide):
        widest = shapely.get_coordinates(wide[shapely.length(wide).argmax()]).mean(axis=0)
        where = describe_point(np.round(widest + origin, 2))
        notes.append(
            f"Gaps in the plan narrower than {gap:.2g} m were closed, such as that at {where}."
        )
    plugs = shapely.buffer(necks, _HALF_WALL, cap_style="square")
    rooms = polygons_of(floor.difference(shapely.union_all(plugs)).simplify(NOISE))
    return [
        shapely.Polygon(room.exterior, [hole for hole in room.interiors if hole.length > gap / 2])
        for room in rooms
        if not room.buffer(-gap / 2).is_empty
    ]


def area_of(polygon: shapely.Polygon, origin: np.ndarray) -> shapely.Geometry:
    """Relative to `origin`. Holes may overlap each other and the outer wall."""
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
    inside = shapely.MultiPolygon(polygons_of(shapely.make_valid(drawn)))
    if abs(inside.area - drawn.area) > NOISE * drawn.length:
        place = shapely.is_valid_reason(shapely.Polygon(ring)).partition("[")[2].rstrip("]")
        raise ValueError(
            f"an outline crosses itself near ({place.replace(' ', ', ')}); "
            "list its corners in their order along the wall."
        )
    return inside


def _necks(floor: shapely.Geometry, gap: float, spacing: float) -> np.ndarray:
    """The lines shorter than `gap` that cross the floor from one wall to another."""
    rings = shapely.segmentize(shapely.get_rings(polygons_of(floor)), spacing)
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


def resized(area: shapely.Geometry, distance: float) -> shapely.Geometry:
    return area.buffer(distance, join_style="mitre")
