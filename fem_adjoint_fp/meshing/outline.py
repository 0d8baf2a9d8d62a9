"""The boundary vertices of a plan's mesh: a cell apart, and rid of needless short edges."""

import heapq

import numpy as np
import shapely

from .sizes import Sizes
from .walls import NOISE, Walls, left_of


class Outline:
    """The rings of `walls`, with vertices pinned at chosen places."""

    def __init__(self, walls: Walls, sizes: Sizes) -> None:
        self.walls, self.sizes = walls, sizes
        self._pins: list[list[float]] = [[] for _ in walls.rings]
        self._hints: list[list[float]] = [[] for _ in walls.rings]

    def pin(self, point: np.ndarray, slack: float) -> np.ndarray:
        """Fix a vertex on the wall at `point`, or at a pin or a corner within `slack` of it."""
        ring, walked = self.walls.locate(point)
        length = self.walls.length(ring)
        for known in (np.array(self._pins[ring]), self.walls.walked[ring][:-1]):
            apart = np.abs((known - walked + length / 2) % length - length / 2)
            if apart.min(initial=np.inf) <= max(slack, NOISE):
                walked = known[apart.argmin()]
                break
        self._pins[ring].append(walked % length)
        return self.walls.point(ring, walked % length)

    def suggest(self, point: np.ndarray, slack: float) -> None:
        """Put a vertex on the wall at `point`, unless a pin or a corner is within `slack`."""
        ring, walked = self.walls.locate(point)
        known = [*self._pins[ring], *self._hints[ring], *self.walls.walked[ring]]
        if np.abs(np.array(known) - walked).min() > slack:
            self._hints[ring].append(walked)

    def loops(self, lines: list[np.ndarray], bare: shapely.Geometry) -> list[np.ndarray]:
        """The vertices of each ring. No wall moves far, nor across a wall or one of `lines`.

        Within the area `bare`, edges are not divided.
        """
        shapely.prepare(bare)
        loops, pinned = [], []
        for ring, pins in enumerate(self._pins):
            length, walked = self.walls.length(ring), self.walls.walked[ring]
            path = self.walls.point(ring, np.union1d(walked[:-1], pins + self._hints[ring]))
            # A thin wall needs a vertex on each side to outlast the loss of its two short ends.
            points = self.sizes.divide(np.vstack([path, path[:1]]), length / 3)[:-1]
            is_corner = np.isin(points @ (1, 1j), path @ (1, 1j))
            loops.append(points[is_corner | ~shapely.contains_xy(bare, *points.T)])
            fixed = self.walls.point(ring, np.array(pins))
            pinned.append(np.isin(loops[-1] @ (1, 1j), fixed @ (1, 1j)))
        chain = _Chain(loops, np.concatenate(pinned), self.sizes, lines)
        chain.remove_short_edges()
        return chain.loops()


class _Chain:
    """Closed loops, as linked lists of their vertices."""

    def __init__(
        self, loops: list[np.ndarray], pinned: np.ndarray, sizes: Sizes, lines: list[np.ndarray]
    ) -> None:
        self.points, self.pinned = np.concatenate(loops), pinned
        local = sizes(self.points)
        self.short, self.tolerance = local / 2, np.minimum(local / 10, 0.05)
        # A small cell in a nook would set the step, and to fill the nook opens no way.
        self.nook = np.minimum(local / 3, 0.15)
        self._was_nook = np.zeros(len(self.points), dtype=bool)
        self.lines = shapely.STRtree([shapely.LineString(line) for line in lines])
        ends = np.cumsum([len(loop) for loop in loops])
        self.members = np.split(np.arange(len(self.points)), ends[:-1])
        self.before = np.concatenate([np.roll(members, 1) for members in self.members])
        self.after = np.concatenate([np.roll(members, -1) for members in self.members])
        self.first_after = self.after.copy()
        self.kept = np.ones(len(self.points), dtype=bool)
        self.tree = shapely.STRtree(shapely.points(self.points))

    def loops(self) -> list[np.ndarray]:
        return [self.points[members[self.kept[members]]] for members in self.members]

    def remove_short_edges(self) -> None:
        """Drop ends of short edges, first those that change the area least (Visvalingam)."""
        lengths = np.linalg.norm(self.points[self.after] - self.points, axis=1)
        chords = np.linalg.norm(self.points[self.after] - self.points[self.before], axis=1)
        candidates = np.flatnonzero(np.min([lengths, lengths[self.before], chords], 0) < self.short)
        queue = sorted((self._area(vertex), vertex) for vertex in candidates.tolist())
        while queue:
            area, vertex = heapq.heappop(queue)
            is_current = self.kept[vertex] and area == self._area(vertex)
            if is_current and self._can_go(vertex):
                before, after = self.before[vertex], self.after[vertex]
                self.after[before], self.before[after], self.kept[vertex] = after, before, False
                for neighbour in (before, after):
                    heapq.heappush(queue, (self._area(neighbour), neighbour))

    def _corner(self, vertex: int) -> list[int]:
        return [self.before[vertex], vertex, self.after[vertex]]

    def _area(self, vertex: int) -> float:
        return abs(self._turn(vertex)) / 2

    def _turn(self, vertex: int) -> float:
        """Positive where the wall turns toward the floor."""
        (ax, ay), (bx, by) = np.diff(self.points[self._corner(vertex)], axis=0)
        return ax * by - ay * bx

    def _is_small_detail(self, vertex: int, chord: shapely.LineString) -> bool:
        before, _, after = corner = self._corner(vertex)
        if self._turn(vertex) > 0 and chord.length < self.nook[vertex]:
            return True  # The end of a slot.
        lengths = np.linalg.norm(np.diff(self.points[corner], axis=0), axis=1)
        if lengths.min() >= self.short[vertex]:
            return False
        if lengths.min() < self.tolerance[vertex] / 2:
            return True
        replaced = [self.first_after[before]]
        while replaced[-1] != after:
            replaced.append(self.first_after[replaced[-1]])
        offsets = self.points[replaced] - self.points[before]
        is_walled_up = offsets @ left_of(offsets[-1]) < 0
        is_acute = np.prod(np.diff(self.points[corner], axis=0), axis=0).sum() < 0
        is_nook = is_walled_up & (self._turn(vertex) > (0 if is_acute else lengths.prod() / 2))
        allowed = np.where(is_nook, self.nook[vertex], self.tolerance[vertex])
        allowed[is_walled_up & self._was_nook[replaced]] = self.nook[vertex]
        fits = (shapely.distance(chord, shapely.points(self.points[replaced])) <= allowed).all()
        self._was_nook[replaced] |= is_nook & fits
        return fits

    def _can_go(self, vertex: int) -> bool:
        before, _, after = corner = self._corner(vertex)
        if self.pinned[vertex] or self.after[after] == before:
            return False
        chord = shapely.LineString(self.points[[before, after]])
        if not self._is_small_detail(vertex, chord):
            return False
        inner = shapely.line_interpolate_point(chord, [1e-3, 1 - 1e-3], normalized=True)
        if len(self.lines.query(shapely.LineString(inner), predicate="intersects")):
            return False
        # The new edge would cross another wall only if that had a vertex in the cut corner.
        cut = shapely.MultiPoint(self.points[corner]).convex_hull
        near = self.tree.query(cut, predicate="dwithin", distance=NOISE)
        return not any(self.kept[other] and other not in corner for other in near)
