"""The cells around the vertices that a rank owns, as plain arrays for compiled kernels."""

from typing import NamedTuple

import firedrake
import numpy as np
from scipy import sparse

from .cells import cell_corners
from .internals import global_numbers
from .parallel import Halo, Numbering, Route
from .space import require_p1


class Star(NamedTuple):
    """Owned vertex v is a corner of the cells `indices[indptr[v] : indptr[v + 1]]`."""

    indptr: np.ndarray
    indices: np.ndarray


class Patch:
    """Every cell that touches a vertex of the P1 space `V` which this rank owns.

    Firedrake's default overlap has only the cells across a facet, which leaves gaps in the
    stars of vertices on a rank's border. Construction is collective.

    Attributes:
        halo: The local vertices: the owned ones in the order of `Function.dat.data_ro`, then
            the ghosts.
        cells: The local vertices of each cell, of shape (cells, d + 1).
        corners: Their coordinates, of shape (cells, d + 1, geometric dimension). Each cell has
            its own, so differences within a cell are right across a periodic seam.
        star: The cells around each owned vertex.
    """

    def __init__(self, V: firedrake.FunctionSpace) -> None:
        require_p1(V)
        mesh = V.mesh()
        numbering = Numbering(mesh.comm, V.dof_dset.size)
        numbers = global_numbers(V)[V.cell_node_map().values]
        corners = cell_corners(mesh)
        self._delivery = _delivery(numbering, numbers) if mesh.comm.size > 1 else None
        numbers, corners = self._delivered(numbers), self._delivered(corners)

        self.halo = Halo(numbering, numbers)
        self.cells = self.halo.local(numbers)
        self.corners = corners
        self.star = _star(self.cells, numbering.owned, self.halo.size)

    def in_cells(self, field: firedrake.Function) -> np.ndarray:
        """The value of a DG0 `field` in each of `cells`. Collective."""
        return self._delivered(field.dat.data_ro.copy())

    def _delivered(self, rows: np.ndarray) -> np.ndarray:
        if self._delivery is None:
            return rows
        cells, route = self._delivery
        return route.send(rows[cells])


def _delivery(numbering: Numbering, numbers: np.ndarray) -> tuple[np.ndarray, Route]:
    """Each cell goes once to every rank that owns one of its vertices."""
    owners = np.sort(numbering.owner(numbers), axis=1)
    cells, columns = np.nonzero(np.diff(owners, axis=1, prepend=-1))
    return cells, Route(numbering.comm, owners[cells, columns])


def _star(cells: np.ndarray, owned: int, local: int) -> Star:
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    incidence = (np.ones(cells.size, dtype=bool), cells.ravel(), starts)
    by_vertex = sparse.csr_matrix(incidence, shape=(len(cells), local)).tocsc()
    indptr = by_vertex.indptr[: owned + 1]
    return Star(indptr, by_vertex.indices[: indptr[-1]])
