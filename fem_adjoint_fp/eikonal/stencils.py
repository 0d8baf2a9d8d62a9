"""The geometry that the update of each vertex reads, stored in the order of the updates."""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from ..discrete.patch import Patch
from ..discrete.compiled import INDEX, kernel


class Stencils(NamedTuple):
    """One row for each cell around each owned vertex, seen from that vertex.

    Attributes:
        row_starts: Vertex v has the rows from `row_starts[v]` up to `row_starts[v + 1]`.
        facets: The d vertices of the facet opposite to v.
        metrics: The lengths of the d edges from v to them, then the dot products of the pairs
            (0, 1), (0, 2) and (1, 2) of these edges, as far as they exist.
        overhang: How far a neighbour that v depends on can lie behind v, along v's path to the
            exit. It is zero unless an angle at v is obtuse.
        neighbour_starts: Like `row_starts`, for `neighbours`, and for ghosts too.
        neighbours: The owned vertices that share a cell with a vertex.
    """

    row_starts: np.ndarray
    facets: np.ndarray
    metrics: np.ndarray
    overhang: np.ndarray
    neighbour_starts: np.ndarray
    neighbours: np.ndarray


def build_stencils(patch: Patch) -> Stencils:
    row_starts = patch.star.indptr.astype(INDEX)
    facets, metrics, overhang = _measure(row_starts, patch.star.indices, patch.cells, patch.corners)
    reads = (np.ones(facets.size, dtype=bool), facets.ravel(), row_starts * facets.shape[1])
    readers = sparse.csr_matrix(reads, shape=(len(overhang), patch.halo.size)).tocsc()
    readers.sum_duplicates()
    neighbour_starts, neighbours = readers.indptr.astype(INDEX), readers.indices.astype(INDEX)
    return Stencils(row_starts, facets, metrics, overhang, neighbour_starts, neighbours)


def renumber(stencils: Stencils, order: np.ndarray) -> Stencils:
    """The stencils with vertex `order[k]` as vertex k. Ghosts must stay where they are."""
    position = np.empty(len(order), dtype=INDEX)
    position[order] = np.arange(len(order), dtype=INDEX)
    owned = order[: len(stencils.overhang)]
    row_starts, rows = _gather_ranges(stencils.row_starts, owned)
    neighbour_starts, entries = _gather_ranges(stencils.neighbour_starts, order)
    return Stencils(
        row_starts,
        position.take(stencils.facets.take(rows, axis=0)),
        stencils.metrics.take(rows, axis=0),
        stencils.overhang.take(owned),
        neighbour_starts,
        position.take(stencils.neighbours.take(entries)),
    )


@njit(cache=True)
def _gather_ranges(starts: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The new starts and the old entries of a CSR array whose rows are taken in `order`."""
    new_starts = np.zeros_like(starts)
    entries = np.empty(starts[-1], dtype=np.intp)
    count = 0
    for new, old in enumerate(order):
        for entry in range(starts[old], starts[old + 1]):
            entries[count] = entry
            count += 1
        new_starts[new + 1] = count
    return new_starts, entries


@njit(cache=True, error_model="numpy")
def _measure(
    row_starts: np.ndarray, star: np.ndarray, cells: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    d = cells.shape[1] - 1
    facets = np.empty((len(star), d), dtype=INDEX)
    metrics = np.empty((len(star), d * (d + 1) // 2))
    overhang = np.zeros(len(row_starts) - 1)
    edges = np.empty((d, corners.shape[2]))
    for vertex in range(len(overhang)):
        for row in range(row_starts[vertex], row_starts[vertex + 1]):
            cell = star[row]
            apex = 0
            while cells[cell, apex] != vertex:
                apex += 1
            for k in range(d):
                corner = (apex + 1 + k) % (d + 1)
                facets[row, k] = cells[cell, corner]
                for axis in range(edges.shape[1]):
                    edges[k, axis] = corners[cell, corner, axis] - corners[cell, apex, axis]
            overhang[vertex] = max(overhang[vertex], _measure_corner(edges, metrics[row]))
    return facets, metrics, overhang


@kernel
def _measure_corner(edges: np.ndarray, metric: np.ndarray) -> float:
    """Fill one row of `Stencils.metrics`, and return a bound on the overhang in that cell."""
    d = len(edges)
    longest = obtuseness = 0.0
    for k in range(d):
        metric[k] = np.sqrt(_dot(edges, k, k))
        longest = max(longest, metric[k])
        for j in range(k):
            product = metric[d + j + k - 1] = _dot(edges, j, k)
            obtuseness = max(obtuseness, -product / (metric[j] * metric[k]))
    # If no two edges have a cosine below -c, no direction between them has one below -d c with
    # any edge.
    return longest * min(1.0, d * obtuseness)


@kernel
def _dot(edges: np.ndarray, j: int, k: int) -> float:
    product = 0.0
    for axis in range(edges.shape[1]):
        product += edges[j, axis] * edges[k, axis]
    return product
