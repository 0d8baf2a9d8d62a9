"""Where a floor is narrow: its necks, and the width of its passages."""

from functools import cached_property

import numpy as np
import scipy
import shapely

from .arrays import faces
from .walls import Walls, left_of

SHOULDERS = 0.4  # Metres. Nobody really passes a narrower gap.
_MOST_SAMPLES = 50_000
_FACING = np.cos(np.radians(20))


class Narrows:
    """Walls that face each other are neighbours in the Delaunay mesh of points along them.

    The floor's gaps below `spacing` have been closed.
    """

    def __init__(self, floor: shapely.Geometry, spacing: float) -> None:
        self.floor, self.walls, self.spacing = floor, Walls(floor), spacing
        walls = self.walls
        counts = np.ceil(walls.lengths / max(spacing, floor.length / _MOST_SAMPLES)).astype(int)
        self._edge = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self._is_corner = rank == 0
        along = (rank * (walls.lengths / counts)[self._edge])[:, None]
        self._points = walls.edges[self._edge, 0] + along * walls.tangents[self._edge]

    @cached_property
    def _pairs(self) -> np.ndarray:
        """Neighbouring points, in both orders."""
        centred = self._points - self._points.mean(axis=0)
        # Qhull is slow when many points of the hull lie on a line.
        frame = 3 * np.abs(centred).max() * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        pairs = faces(scipy.spatial.Delaunay(np.vstack([centred, frame])).simplices, 2)
        pairs = pairs[(pairs < len(centred)).all(axis=1)]
        return np.vstack([pairs, pairs[:, ::-1]])

    def necks(self) -> np.ndarray:
        """The two ends of each line across the floor that is shorter than those beside it.

        Such a line starts at a corner that juts into the floor, and is the diameter of a circle
        with no wall inside. The shortest come first, and of two that nearly coincide only one.
        """
        walls = self.walls
        juts = (left_of(walls.tangents[walls.previous]) * walls.tangents).sum(axis=1) < -1e-9
        here, there = self._pairs[(self._is_corner & juts[self._edge])[self._pairs[:, 0]]].T
        corners, edges = np.tile(self._edge[here], 2), self._edge[there]
        corners, edges = np.unique([corners, np.append(edges, walls.previous[edges])], axis=1)
        lines = shapely.shortest_line(shapely.points(walls.edges[corners, 0]), walls.lines[edges])
        ends = shapely.get_coordinates(lines).reshape(-1, 2, 2)
        widths, middles = shapely.length(lines), ends.mean(axis=1)
        is_clear = walls.clearance(shapely.points(middles)) > 0.4999 * widths
        is_clear &= widths > 0.9 * self.spacing  # Anything narrower is a blind slot.
        shapely.prepare(self.floor)
        found = np.flatnonzero(is_clear & shapely.contains_xy(self.floor, *middles.T))
        found = found[np.argsort(widths[found].round(9), kind="stable")]
        tree, kept = shapely.STRtree(shapely.points(middles[found])), np.ones(len(found), bool)
        for rank, neck in enumerate(found):
            if kept[rank]:
                twins = tree.query(shapely.Point(middles[neck]), "dwithin", widths[neck] / 2.1)
                kept[twins[twins > rank]] = False
        return ends[found[kept]]

    def passages(self) -> np.ndarray:
        """The two ends of many lines across the floor, between walls that are about parallel."""
        pairs = self._pairs[self._pairs[:, 0] < self._pairs[:, 1]]
        ends, normals = self._points[pairs], left_of(self.walls.tangents[self._edge[pairs]])
        across = ends[:, 1] - ends[:, 0]
        least = _FACING * np.linalg.norm(across, axis=1)
        first, second = (normals * across[:, None]).sum(axis=2).T
        return ends[(first > least) & (-second > least)]


def widths_of(ends: np.ndarray) -> np.ndarray:
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
