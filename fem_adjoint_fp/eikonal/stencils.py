"""The geometry that the update of each vertex reads, stored in the order of the updates."""

import numpy as np
from scipy import sparse

from ..discrete.loops import LANES, Loops
from ..discrete.patch import Patch


class Stencils:
    """One row for each cell around each owned vertex, seen from that vertex. Collective.

    Attributes:
        row_starts: Vertex v has the rows from `row_starts[v]` up to `row_starts[v + 1]`.
        facets: The d vertices of the facet opposite to v.
        record: All arrays, for the `loops`. Its `metrics` are the lengths of the d edges from v,
            then the dot products of the pairs (0, 1), (0, 2) and (1, 2) of them. Its `overhang` is
            how far a neighbour that v depends on can lie behind v, along v's path to the exit; it
            is negative if all angles at v are acute. Its `neighbours` are the owned vertices that
            share a cell with a vertex, and ghosts have them too.
    """

    def __init__(self, patch: Patch) -> None:
        self.loops = Loops("eikonal/front.c", patch.halo.numbering.comm)
        self.row_starts = starts = patch.star.indptr.astype(np.uint32)
        rows, owned, d = int(starts[-1]), len(starts) - 1, patch.cells.shape[1] - 1
        columns = np.zeros((d, rows + LANES), dtype=np.uint32)  # The last row's lanes read on.
        self.facets = columns[:, :rows].T
        self.record = self.loops.record(
            "Stencils",
            owned=owned,
            dimension=d,
            stride=columns.shape[1],
            row_starts=starts,
            facets=columns,
            metrics=np.zeros((d * (d + 1) // 2, columns.shape[1])),
            overhang=np.empty(owned),
            shortest_edge=np.empty(owned),
        )
        cells = patch.star.indices, patch.cells, patch.corners
        self.loops.measure(self.record, patch.corners.shape[2], *cells)
        reads = np.ones(self.facets.size, dtype=bool), self.facets.ravel(), starts * d
        readers = sparse.csr_matrix(reads, shape=(owned, patch.halo.size)).tocsc()
        readers.sum_duplicates()
        self.record.set(
            neighbour_starts=readers.indptr.astype(np.uint32),
            neighbours=readers.indices.astype(np.uint32),
        )
        self._room = max(rows, readers.nnz, patch.halo.size + 1)

    def renumber(self, order: np.ndarray) -> None:
        """Make vertex `order[k]` vertex k. Ghosts must stay where they are."""
        position = np.empty(len(order), dtype=np.uint32)
        position[order] = np.arange(len(order), dtype=np.uint32)
        room = np.empty(self._room, dtype=np.uint32), np.empty(self._room)
        self.loops.renumber(self.record, len(order), order, position, *room)
