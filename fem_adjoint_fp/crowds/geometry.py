"""The cells and edges around a rank's vertices, measured for the loops that move a crowd."""

from math import factorial

import numpy as np

from ..discrete.loops import Loops
from ..discrete.patch import Patch

# On a flat surface the edges leave the normal slope open. This much weight pulls it to zero.
NORMAL_WEIGHT = 1e-3


class Geometry:
    """Vertices stand in the order of their global numbers, so all ranks see an edge alike.

    The corners of a cell make the pairs (0, 1), (0, 2), (1, 2), (0, 3), (1, 3) and (2, 3).

    Attributes:
        ends: The local vertices of each edge.
        masses: The lumped mass of each owned vertex.
        record: All arrays, for the `loops`.
    """

    def __init__(self, patch: Patch) -> None:
        halo, (count, size, axes) = patch.halo, patch.corners.shape
        numbering, pairs = halo.numbering, count * size * (size - 1) // 2
        turns = np.argsort(halo.numbers()[patch.cells], axis=1).astype(np.uint8)
        self.loops = loops = Loops("crowds/transport.c", numbering.comm, DIM=size - 1, SPACE=axes)
        self.masses, ends = np.zeros(numbering.owned), np.empty((pairs, 2), dtype=np.uint32)
        self.record = record = loops.record(
            "Geometry",
            owned=numbering.owned,
            local=halo.size,
            cell_count=count,
            cells=np.take_along_axis(patch.cells, turns, axis=1).astype(np.uint32),
            sides=np.empty(pairs, dtype=np.uint32),  # the edge of each pair
            ends=ends,
            couplings=np.empty(pairs),  # the product of the gradients of each pair's hat functions
            corner_masses=np.empty(count),  # a cell's volume, over the number of its corners
            fits=np.zeros((numbering.owned, axes, axes)),  # from Σ rise × half to the gradient
            masses=self.masses,
        )
        loops.number_edges(record, np.empty(halo.size, np.int32), np.empty(pairs, np.int32))
        self.ends = ends[: record.edge_count].copy()
        # The halves lead from the first end of each edge to its middle.
        record.set(ends=self.ends, halves=np.empty((len(self.ends), axes)))
        loops.measure_cells(record, patch.corners, turns, factorial(size))
        loops.fit_gradients(record, NORMAL_WEIGHT if axes >= size else 0.0)
