"""The geometry that the update of each vertex reads, stored in the order of the updates."""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from ..discrete.compiled import INDEX, kernel
from ..discrete.patch import Patch
from .lanes import padded


class Stencils(NamedTuple):
    """One row for each cell around each owned vertex, seen from that vertex.

    Attributes:
        row_starts: Vertex v has the rows from `row_starts[v]` up to `row_starts[v + 1]`.
        facets: The d vertices of the facet opposite to v.
        metrics: The lengths of the d edges from v to them, then the dot products of the pairs
            (0, 1), (0, 2) and (1, 2) of these edges, as far as they exist.
        overhang: How far a neighbour that v depends on can lie behind v, along v's path to the
            exit. It is negative if all angles at v are acute.
        shortest_edge: The length of the shortest edge of v.
        neighbour_starts: Like `row_starts`, for `neighbours`, and for ghosts too.
        neighbours: The owned vertices that share a cell with a vertex.
    """

    row_starts: np.ndarray
    facets: np.ndarray
    metrics: np.ndarray
    overhang: np.ndarray
    shortest_edge: np.ndarray
    neighbour_starts: np.ndarray
    neighbours: np.ndarray


def build_stencils(patch: Patch) -> Stencils:
    row_starts, d = patch.star.indptr.astype(INDEX), patch.cells.shape[1] - 1
    rows, owned = int(row_starts[-1]), len(row_starts) - 1
    facets, metrics = padded((rows, d), INDEX), padded((rows, d * (d + 1) // 2), float)
    overhang, shortest_edge = np.full(owned, -np.inf), np.full(owned, np.inf)
    measures = facets, metrics, overhang, shortest_edge
    _measure(row_starts, patch.star.indices, patch.cells, patch.corners, *measures)
    reads = (np.ones(facets.size, dtype=bool), facets.ravel(), row_starts * d)
    readers = sparse.csr_matrix(reads, shape=(len(overhang), patch.halo.size)).tocsc()
    readers.sum_duplicates()
    neighbour_starts, neighbours = readers.indptr.astype(INDEX), readers.indices.astype(INDEX)
    return Stencils(
        row_starts, facets, metrics, overhang, shortest_edge, neighbour_starts, neighbours
    )


def renumber(stencils: Stencils, order: np.ndarray) -> None:
    """Make vertex `order[k]` vertex k. Ghosts must stay where they are."""
    position = np.empty(len(order), dtype=INDEX)
    position[order] = np.arange(len(order), dtype=INDEX)
    owned = order[: len(stencils.overhang)]
    for values in (stencils.overhang, stencils.shortest_edge):
        values[:] = values[owned]
    rows = _reordered(stencils.row_starts, owned)
    for lengths in stencils.metrics.T:  # one column at a time, to save memory
        _gather(lengths.copy(), rows, None, lengths)
    for vertices in stencils.facets.T:
        _gather(vertices.copy(), rows, position, vertices)
    entries = _reordered(stencils.neighbour_starts, order)
    _gather(stencils.neighbours.copy(), entries, position, stencils.neighbours)


@njit(cache=True)
def _reordered(starts: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Put the compressed rows of `starts` in `order`, and return where each entry comes from."""
    sources, old_starts, count = np.empty(starts[-1], dtype=INDEX), starts.copy(), 0
    for new in range(len(order)):
        old = INDEX(order[new])
        for entry in range(old_starts[old], old_starts[old + INDEX(1)]):
            sources[INDEX(count)] = entry
            count += 1
        starts[new + 1] = count
    return sources


@kernel
def _gather(
    values: np.ndarray, sources: np.ndarray, labels: np.ndarray | None, out: np.ndarray
) -> None:
    for k in range(len(out)):
        out[k] = values[sources[k]] if labels is None else labels[values[sources[k]]]


@njit(cache=True, error_model="numpy")
def _measure(
    row_starts: np.ndarray,
    star: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
    facets: np.ndarray,
    metrics: np.ndarray,
    overhang: np.ndarray,
    shortest_edge: np.ndarray,
) -> None:
    d = cells.shape[1] - 1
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
            for k in range(d):
                shortest_edge[vertex] = min(shortest_edge[vertex], metrics[row, k])


@kernel
def _measure_corner(edges: np.ndarray, metric: np.ndarray) -> float:
    """Fill one row of `Stencils.metrics`, and return a bound on the overhang in that cell."""
    d = len(edges)
    shortest, longest, cosine = np.inf, 0.0, 1.0
    for k in range(d):
        metric[k] = np.sqrt(_dot(edges, k, k))
        shortest, longest = min(shortest, metric[k]), max(longest, metric[k])
        for j in range(k):
            product = metric[d + j + k - 1] = _dot(edges, j, k)
            cosine = min(cosine, product / (metric[j] * metric[k]))
    # If no two edges have a cosine below c, no direction between them has one below c with any
    # edge, or below d c if c is negative. The factor leaves room for round-off.
    return -0.99 * shortest * cosine if cosine > 0 else longest * min(1.0, -d * cosine)


@kernel
def _dot(edges: np.ndarray, j: int, k: int) -> float:
    product = 0.0
    for axis in range(edges.shape[1]):
        product += edges[j, axis] * edges[k, axis]
    return product
