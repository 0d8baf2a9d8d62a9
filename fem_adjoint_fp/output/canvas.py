"""Drawing P1 fields with matplotlib, also under MPI."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from ..discrete.cells import cell_corners
from ..discrete.parallel import on_first_rank
from ..discrete.space import cell_vertices, require_field, require_p1
from ..meshing.arrays import number_rows
from .files import FilePath, require_room, write_whole


class Canvas:
    """The cells of the P1 space `V`, collected on rank 0 for figures alone.

    Every rank must construct it and call `collect`. Only the rank with `is_drawing` may `draw`.
    A surface in space is seen from above, and a 3-D mesh raises ValueError. `shifts` moves each
    owned cell of a surface by (x, y), which sets apart what lies one above the other.

    Examples:
        >>> fp.Canvas(V).save("density.png", {"density": rho})
    """

    def __init__(self, V: Space, shifts: np.ndarray | None = None) -> None:
        require_p1(V)
        mesh = V.mesh()
        if mesh.topological_dimension > 2:
            raise ValueError("a Canvas draws 1-D and 2-D meshes; look at 3-D results in ParaView")
        self._V, self._comm = V, mesh.comm
        self.is_drawing = self._comm.rank == 0
        # Each cell has its own corners, so none is stretched across a periodic seam.
        corners = cell_corners(mesh)
        if shifts is not None:
            corners = corners[:, :, :2] + shifts[:, None]
        self._corners = self._joined(corners)
        self._cells = self._joined(cell_vertices(V))

    def collect(self, field: Function) -> np.ndarray:
        """A copy of all vertex values of `field` on rank 0; empty on the other ranks."""
        require_field(field, "the field to draw")
        if field.function_space() != self._V:
            raise ValueError("the field to draw is on another mesh than the Canvas")
        return self._joined(field.dat.data_ro)

    def profile(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of a 1-D mesh in rising order, and the collected `values` there."""
        x = self._corners[:, :, 0].ravel()
        # Neighbouring cells may round their common corner differently.
        _, first = np.unique((x / np.abs(x).max(initial=0)).round(12), return_index=True)
        return x[first], values[self._cells.ravel()[first]]

    def points(self, marks: np.ndarray) -> np.ndarray:
        """Where the vertices are drawn at which the collected `marks` are true."""
        return np.unique(self._corners[marks[self._cells]], axis=0)

    def walls(self) -> list[np.ndarray]:
        """The ends of each edge of a surface that has a cell on one side only, from above."""
        sides = np.array([[0, 1], [1, 2], [2, 0]])
        numbers = number_rows(self._cells[:, sides].reshape(-1, 2))
        ends = self._corners[:, sides, :2].reshape(-1, 2, 2)
        return list(ends[np.bincount(numbers)[numbers] == 1])

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> Any:
        """Draw collected `values` into `axes` with matplotlib's `style`, and return the artist."""
        if self._cells.shape[1] == 2:
            return axes.plot(*self.profile(values), **style)[0]
        x, y = self._corners[:, :, 0].ravel(), self._corners[:, :, 1].ravel()
        triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
        axes.set_aspect("equal")
        axes.margins(0)
        return axes.tripcolor(triangles, values[self._cells.ravel()], shading="gouraud", **style)

    def save(self, path: FilePath, fields: Mapping[str, Function]) -> None:
        """Write to `path` a figure with one titled panel for each of `fields`. Collective."""
        panels = {title: self.collect(field) for title, field in fields.items()}
        on_first_rank(self._comm, lambda: self._save(path, panels))

    def _save(self, path: FilePath, panels: dict[str, np.ndarray]) -> None:
        figure = Figure(figsize=(7, 3.2 * len(panels)), layout="compressed")
        for number, (title, values) in enumerate(panels.items(), start=1):
            axes = figure.add_subplot(len(panels), 1, number)
            axes.set_title(title, parse_math=False)
            artist = self.draw(axes, values)
            if self._cells.shape[1] == 3:
                figure.colorbar(artist)
        save_figure(path, figure, dpi=90, bbox_inches="tight")

    def _joined(self, rows: np.ndarray) -> np.ndarray:
        parts = self._comm.gather(np.asarray(rows))
        return np.concatenate(parts) if self.is_drawing else rows[:0]


def save_figure(path: FilePath, figure: Figure, **options: Any) -> None:
    """In the format of the path's suffix. A failure leaves an earlier figure whole."""
    file, image = Path(path), io.BytesIO()
    figure.savefig(image, format=file.suffix[1:] or "png", **options)
    require_room(file)
    write_whole(file, image.getvalue())
