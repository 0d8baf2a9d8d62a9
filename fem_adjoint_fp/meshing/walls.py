"""The boundary of a floor as closed walks, with places along them."""

from typing import NamedTuple

import numpy as np
import shapely

NOISE = 1e-4  # Metres. Anything smaller in a plan is rounding.


class Stretch(NamedTuple):
    """The wall between two distances along a ring; `end` may be past the ring's length."""

    ring: int
    start: float
    end: float


class Walls:
    """Each ring runs with the floor on its left. A room's outer ring precedes its obstacles."""

    def __init__(self, floor: shapely.Geometry) -> None:
        rooms = [shapely.geometry.polygon.orient(room) for room in polygons_of(floor)]
        rings, self.room_of_ring = shapely.get_rings(rooms, return_index=True)
        self.rings = [shapely.get_coordinates(r) for r in shapely.remove_repeated_points(rings)]
        self.walked = [walked_along(ring) for ring in self.rings]
        self.edges = np.concatenate([edges_of(ring) for ring in self.rings])
        counts = [len(ring) - 1 for ring in self.rings]
        self.ring_of_edge = np.repeat(np.arange(len(counts)), counts)
        self.starts = np.concatenate([walked[:-1] for walked in self.walked])
        self.lengths = np.concatenate([np.diff(walked) for walked in self.walked])
        self.tangents = (self.edges[:, 1] - self.edges[:, 0]) / self.lengths[:, None]
        firsts = np.cumsum([0, *counts[:-1]])
        self.previous = np.arange(len(self.edges)) - 1
        self.previous[firsts] += counts
        self.lines = shapely.linestrings(self.edges)
        self._tree = shapely.STRtree(self.lines)

    def length(self, ring: int) -> float:
        return float(self.walked[ring][-1])

    def locate(self, point: np.ndarray) -> tuple[int, float]:
        """The ring, and the distance along it, of the nearest place on a wall."""
        edge = self._tree.nearest(shapely.Point(point))
        along = np.clip((point - self.edges[edge, 0]) @ self.tangents[edge], 0, self.lengths[edge])
        return int(self.ring_of_edge[edge]), float(self.starts[edge] + along)

    def point(self, ring: int, walked: float | np.ndarray) -> np.ndarray:
        return point_along(self.rings[ring], self.walked[ring], walked % self.length(ring))

    def path(self, ring: int, start: float, end: float) -> np.ndarray:
        """The corners from one place to another, backward if `end` is the smaller."""
        low, high = sorted((start, end))
        corners = np.sort(low + (self.walked[ring][:-1] - low) % self.length(ring))
        between = corners[(corners > low + 1e-7) & (corners < high - 1e-7)]
        return self.point(ring, np.array([low, *between, high]))[:: 1 if start <= end else -1]

    def stretch_of(self, line: shapely.LineString) -> Stretch:
        """That of a line which runs along a ring, in the ring's direction."""
        ring, start = self.locate(np.array(line.coords[0]))
        length = self.length(ring)
        end = self.locate(np.array(line.coords[-1]))[1]
        return Stretch(ring, start, start + ((end - start) % length or length))

    def is_clear(self, ends: np.ndarray) -> bool:
        """Whether a line between two places on the walls keeps away from them between its ends."""
        parts = shapely.linestrings(
            [np.array([[1 - k, k], [k, 1 - k]]) @ ends for k in (1e-4, 0.3)]
        )
        least = np.array([1e-6, 0.1]) * np.linalg.norm(ends[1] - ends[0])
        return bool((self.clearance(parts) > least).all())

    def clearance(self, geometries: np.ndarray) -> np.ndarray:
        """The distance from each geometry to the nearest wall."""
        return self._tree.query_nearest(geometries, return_distance=True, all_matches=False)[1]


def edges_of(path: np.ndarray) -> np.ndarray:
    return np.stack([path[:-1], path[1:]], axis=1)


def walked_along(path: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])


def point_along(path: np.ndarray, walked: np.ndarray, at: float | np.ndarray) -> np.ndarray:
    return np.stack([np.interp(at, walked, axis) for axis in path.T], axis=-1)


def left_of(directions: np.ndarray) -> np.ndarray:
    return directions[..., ::-1] * (-1, 1)


def polygons_of(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    return _parts(geometry, shapely.Polygon)


def lines_of(geometry: shapely.Geometry) -> list[shapely.LineString]:
    return _parts(geometry, shapely.LineString)


def joined_lines(geometry: shapely.Geometry) -> list[shapely.LineString]:
    """Its lines, with those that meet end to end made one."""
    return lines_of(shapely.line_merge(shapely.MultiLineString(lines_of(geometry))))


def _parts(geometry: shapely.Geometry, kind: type[shapely.Geometry]) -> list[shapely.Geometry]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if isinstance(part, kind) and not part.is_empty]
