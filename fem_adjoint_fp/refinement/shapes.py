"""The true curves and surfaces of a mesh, onto which its new vertices go."""

import numpy as np
from firedrake import MeshGeometry

from ..meshing.gmsh_process import Script
from ..meshing.plex import script_of
from .cells import Cells
from .splitting import Middles, split

_ON = 1e-6  # of the mesh's extent: a point this near lies on a shape, for Gmsh's projections too
_FEWEST = 12  # A polygon or a polyhedron with no more vertices on a sphere is meant as it is.


class Shape:
    """`name` is "script", "sphere" or "polygon": what the refined meshes have been true to."""

    def __init__(self, mesh: MeshGeometry, cells: Cells) -> None:
        self._script: Script | None = script_of(mesh)
        self._near = _ON * np.ptp(cells.corners, axis=(0, 1)).max()
        self._middles: Middles | None = None
        self.name = "polygon"
        if self._script is not None:
            self.name, self._middles = "script", self._on_script
        elif sphere := self._sphere(cells):
            self.name, self._middles = "sphere", sphere

    def split(self, cells: Cells, marks: np.ndarray | None) -> Cells:
        """As `splitting.split`.

        Raises:
            ValueError: A cell is too flat for the curve beside it.
        """
        straight = split(cells, marks)
        if self._middles is None:
            return straight
        curved = split(cells, marks, self._middles)
        if (np.linalg.det(straight.frames() @ curved.frames().transpose(0, 2, 1)) <= 0).any():
            raise ValueError(
                "a cell would turn inside out as a new vertex moves onto the curved border; "
                "start from a mesh that follows that border more closely"
            )
        return curved

    def _on_script(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        assert self._script is not None
        middles = self._script.middles(starts, ends, self._near)
        if np.isnan(middles).any():  # The mesh has been moved, or was cut to other shapes.
            self.name, self._middles = "polygon", None
            return (starts + ends) / 2
        return middles

    def _sphere(self, cells: Cells) -> Middles | None:
        """That on which all vertices of a surface lie, or else all those of the boundary."""
        is_border = cells.sides[None].sum(axis=1, keepdims=True) > cells.sides[None]
        is_surface = cells.dimension < cells.corners.shape[2]
        points = np.unique(cells.corners[is_border | is_surface], axis=0)
        if len(points) <= _FEWEST:
            return None
        mean = points.mean(axis=0)
        centre = (
            mean
            + np.linalg.lstsq(
                2 * (points - mean),
                (squares := np.sum((points - mean) ** 2, axis=1)) - squares.mean(),
            )[0]
        )
        radii = np.linalg.norm(points - centre, axis=1)
        if np.ptp(radii) > self._near:
            return None

        def middles(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
            sizes = np.linalg.norm([starts - centre, ends - centre], axis=2)
            away = (starts + ends) / 2 - centre
            is_on = (np.abs(sizes - radii.mean()) <= self._near).all(axis=0)
            away[is_on] *= radii.mean() / np.linalg.norm(away[is_on], axis=1, keepdims=True)
            return centre + away

        return middles
