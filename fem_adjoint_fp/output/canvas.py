"""Drawing P1 fields with matplotlib, also under MPI."""

from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from ..discrete.space import cell_vertices, require_p1


class Canvas:
    """The cells of a 1-D or 2-D mesh, collected on rank 0 for figures alone.

    Every rank must construct it and call `collect`. Only the rank with `is_drawing` may `draw`.
    """

    def __init__(self, V: Space) -> None:
        require_p1(V)
        mesh = V.mesh()
        if mesh.topological_dimension > 2:
            raise ValueError("a Canvas draws 1-D and 2-D meshes; look at 3-D results in ParaView")
        self._comm = mesh.comm
        self.is_drawing = self._comm.rank == 0
        # Each cell has its own corners, so none is stretched across a periodic seam.
        points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        self._corners = self._joined(points[mesh.coordinates.cell_node_map().values])
        self._cells = self._joined(cell_vertices(V))

    def collect(self, field: Function) -> np.ndarray:
        """A copy of all vertex values on rank 0; empty on the other ranks."""
        return self._joined(field.dat.data_ro)

    def profile(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of a 1-D mesh in rising order, and the collected `values` there."""
        x, first = np.unique(self._corners[:, :, 0].round(12), return_index=True)
        return x, values[self._cells.ravel()[first]]

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> Any:
        """Draw collected `values` as a curve or in colour, and return matplotlib's artist."""
        if self._cells.shape[1] == 2:
            return axes.plot(*self.profile(values), **style)[0]
        x, y = self._corners[:, :, 0].ravel(), self._corners[:, :, 1].ravel()
        triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
        axes.set_aspect("equal")
        axes.margins(0)
        return axes.tripcolor(triangles, values[self._cells.ravel()], shading="gouraud", **style)

    def _joined(self, rows: np.ndarray) -> np.ndarray:
        parts = self._comm.gather(np.asarray(rows))
        return np.concatenate(parts) if self.is_drawing else rows[:0]
