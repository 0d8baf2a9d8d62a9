"""The boundary vertices of a plan's mesh: evenly spaced, and rid of needless short edges."""

import heapq

import numpy as np
import shapely

from .walkable import NOISE


def boundary_loops(
    rooms: list[shapely.Polygon], mesh_size: float, tolerance: float
) -> list[list[np.ndarray]]:
    """For each room the vertices of its outer wall, then those of each obstacle.

    No wall moves by more than `tolerance`, and only obstacles smaller than that are lost.
    """
    rings = [
        [room.exterior, *(ring for ring in room.interiors if ring.length > 4 * tolerance)]
        for room in rooms
    ]
    outline = _Outline([_subdivide(ring, mesh_size) for room in rings for ring in room])
    outline.remove_short_edges(mesh_size / 2, tolerance)
    loops = iter(outline.loops())
    return [[next(loops) for _ in room] for room in rings]


def _subdivide(ring: shapely.LinearRing, mesh_size: float) -> np.ndarray:
    # A thin wall needs a vertex on each side to outlast the loss of its two short ends. The
    # margin keeps rounding from adding a vertex to a wall that is a whole number of cells long.
    spacing = 1.01 * min(mesh_size, ring.length / 3)
    return shapely.get_coordinates(ring.segmentize(spacing))[:-1]


class _Outline:
    """Closed loops, as linked lists of their vertices."""

    def __init__(self, loops: list[np.ndarray]) -> None:
        self.points = np.concatenate(loops)
        ends = np.cumsum([len(loop) for loop in loops])
        self.members = np.split(np.arange(len(self.points)), ends[:-1])
        self.before = np.concatenate([np.roll(members, 1) for members in self.members])
        self.after = np.concatenate([np.roll(members, -1) for members in self.members])
        self.first_after = self.after.copy()
        self.kept = np.ones(len(self.points), dtype=bool)
        self.tree = shapely.STRtree(shapely.points(self.points))

    def loops(self) -> list[np.ndarray]:
        return [self.points[members[self.kept[members]]] for members in self.members]

    def remove_short_edges(self, short: float, tolerance: float) -> None:
        """Drop ends of short edges, first those that change the area least (Visvalingam)."""
        lengths = np.linalg.norm(self.points[self.after] - self.points, axis=1)
        candidates = np.flatnonzero(np.minimum(lengths, lengths[self.before]) < short)
        queue = sorted((self._area(vertex), vertex) for vertex in candidates.tolist())
        while queue:
            area, vertex = heapq.heappop(queue)
            is_current = self.kept[vertex] and area == self._area(vertex)
            if is_current and self._can_go(vertex, short, tolerance):
                before, after = self.before[vertex], self.after[vertex]
                self.after[before], self.before[after], self.kept[vertex] = after, before, False
                for neighbour in (before, after):
                    heapq.heappush(queue, (self._area(neighbour), neighbour))

    def _corner(self, vertex: int) -> list[int]:
        return [self.before[vertex], vertex, self.after[vertex]]

    def _area(self, vertex: int) -> float:
        (ax, ay), (bx, by) = np.diff(self.points[self._corner(vertex)], axis=0)
        return abs(ax * by - ay * bx) / 2

    def _can_go(self, vertex: int, short: float, tolerance: float) -> bool:
        before, _, after = corner = self._corner(vertex)
        lengths = np.linalg.norm(np.diff(self.points[corner], axis=0), axis=1)
        if lengths.min() >= short or self.after[after] == before:
            return False
        replaced = [self.first_after[before]]
        while replaced[-1] != after:
            replaced.append(self.first_after[replaced[-1]])
        chord = shapely.LineString(self.points[[before, after]])
        if shapely.distance(chord, shapely.points(self.points[replaced])).max() > tolerance:
            return False
        # The new edge would cross another wall only if that had a vertex in the cut corner.
        cut = shapely.MultiPoint(self.points[corner]).convex_hull
        near = self.tree.query(cut, predicate="dwithin", distance=NOISE)
        return not any(self.kept[other] and other not in corner for other in near)
