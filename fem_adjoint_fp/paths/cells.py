"""The whole mesh on every rank, in an order that does not depend on the ranks."""

from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space
from scipy.spatial import KDTree

from ..discrete.cells import cell_corners
from ..discrete.space import cell_vertices
from ..point import SAG, SLACK

PLAIN, SEAM, WALL = -1, -2, -3  # as in walk.h
GRAIN = 2.0**-30 * np.pi  # of the mesh: above rounding, and no simple share of it
_NEAREST = 16  # cells in which a point is sought first


class Cells:
    """Facet k of a cell is opposite its corner k.

    Attributes:
        corners, slopes: By cell and corner, its place and the gradient of its hat function.
        vertices: Likewise, its number.
        next, back: By cell and facet, the cell beyond it or -1, and the facet's place in that cell.
        marks: Likewise, `PLAIN`, `SEAM` or `WALL`.
        unit: Along each axis, the length of a mean cell. Distances are measured in these, since the
            axes may have different units.
    """

    def __init__(self, V: Space) -> None:
        self.V, self.mesh, self.comm = V, V.mesh(), V.mesh().comm
        corners = self._everywhere(cell_corners(self.mesh))
        count, size, self.space = corners.shape
        self.is_flat = size == self.space + 1
        self.extent = np.ptp(corners, axis=(0, 1))
        self.unit = np.ptp(corners, axis=1).mean(axis=0)
        if not self.is_flat:
            self.extent[:], self.unit[:] = self.extent.max(), self.unit.max()

        grains = np.rint((corners - corners.min(axis=(0, 1))) / (GRAIN * self.extent))
        turns = np.lexsort(np.moveaxis(grains, 2, 0))
        grains = np.take_along_axis(grains, turns[..., None], axis=1)
        self._order = np.lexsort(grains.reshape(count, -1).T)
        self._turns = turns[self._order]
        self.corners = corners[self._order[:, None], self._turns]
        numbers = self.by_corner(cell_vertices(V))
        first = np.unique(numbers, return_index=True)[1]
        self._numbers = np.argsort(first)
        self.vertices = np.argsort(self._numbers)[numbers]

        sides = self.corners[:, 1:] - self.corners[:, :1]
        gram = sides @ sides.mT
        slopes = np.linalg.inv(sides).mT if self.is_flat else np.linalg.solve(gram, sides)
        self.slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        self.volumes = abs(np.linalg.det(sides)) if self.is_flat else np.sqrt(np.linalg.det(gram))
        self.facet_corners = np.array([np.delete(np.arange(size), k) for k in range(size)])
        self._join()

    def by_cell(self, owned: np.ndarray) -> np.ndarray:
        """The rows of all cells, from those of the owned ones. Collective, as the next two are."""
        return self._everywhere(owned)[self._order]

    def by_corner(self, owned: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.by_cell(owned), self._turns, axis=1)

    def by_vertex(self, owned: np.ndarray | Function) -> np.ndarray:
        values = owned.dat.data_ro if isinstance(owned, Function) else owned
        return self._everywhere(values)[self._numbers]

    def hats(self, cells: Any, points: np.ndarray) -> np.ndarray:
        """The hat functions of `cells` at `points`, which have one more axis than those."""
        hats = np.einsum("...kx,...x->...k", self.slopes[cells], points - self.corners[cells, 0])
        hats[..., 0] += 1
        return hats

    def locate(self, points: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, and the nearest point in it."""
        tree = KDTree(self.corners.mean(axis=1) / self.unit)
        near = tree.query(points / self.unit, range(1, min(_NEAREST, tree.n) + 1))[1]
        cells, found = self._best(near, points)
        for k in np.flatnonzero(cells < 0):
            cells[[k]], found[[k]] = self._best(np.arange(tree.n)[None], points[[k]])
            if cells[k] < 0:
                raise ValueError(f"the {name} {points[k].tolist()} lies outside the mesh")
        return cells, found

    def _best(self, near: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, found = np.full(len(points), -1), points.copy()
        least = np.full(len(points), np.inf)
        # Many points take their candidates one at a time, to bound the memory.
        for some in np.array_split(near, min(len(points), near.shape[1]), axis=1):
            hats, corners = np.maximum(self.hats(some, points[:, None]), 0), self.corners[some]
            inside = np.einsum("pck,pckx->pcx", hats / hats.sum(axis=2, keepdims=True), corners)
            gaps = np.linalg.norm((inside - points[:, None]) / self.unit, axis=2)
            sizes = np.linalg.norm(np.ptp(corners, axis=2) / self.unit, axis=2)
            gaps[gaps > (SLACK if self.is_flat else SAG) * sizes] = np.inf
            rows = np.flatnonzero(gaps.min(axis=1) < least)
            best = rows, gaps[rows].argmin(axis=1)
            cells[rows], found[rows], least[rows] = some[best], inside[best], gaps[best]
        return cells, found

    def _everywhere(self, owned: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(owned)) if self.comm.size > 1 else owned

    def _join(self) -> None:
        count, size = self.vertices.shape
        numbers = self.vertices[:, self.facet_corners].reshape(count * size, -1)
        turns = np.argsort(numbers, axis=1)
        numbers = np.take_along_axis(numbers, turns, axis=1)
        order = np.lexsort(numbers.T)
        pairs = np.flatnonzero((numbers[order[1:]] == numbers[order[:-1]]).all(axis=1))
        if (np.diff(pairs) == 1).any():
            raise ValueError("paths cannot cross a branching mesh, where three cells share a facet")
        one, other = order[pairs], order[pairs + 1]
        beyond, marks = np.full(count * size, -1), np.full(count * size, WALL)
        beyond[one], beyond[other] = other, one

        places = self.corners[:, self.facet_corners].reshape(count * size, size - 1, -1)
        places = np.take_along_axis(places, turns[..., None], axis=1) / self.extent
        shifts = places[one] - places[other]
        if (np.ptp(shifts, axis=1) > GRAIN).any():
            raise ValueError("paths cannot cross a seam whose sides differ by more than a shift")
        marks[one] = marks[other] = np.where((abs(shifts) > GRAIN).any(axis=(1, 2)), SEAM, PLAIN)
        self.next, self.back = np.divmod(beyond.reshape(count, size), size)
        self.marks = marks.reshape(count, size)
