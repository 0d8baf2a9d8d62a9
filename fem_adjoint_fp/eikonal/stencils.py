"""The geometry that the update of each vertex reads, stored in the order of the updates."""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from ..discrete.compiled import INDEX, kernel
from ..discrete.patch import Patch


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
    row_starts = patch.star.indptr.astype(INDEX)
    facets, metrics, overhang, shortest_edge = _measure(
        row_starts, patch.star.indices, patch.cells, patch.corners
    )
    reads = (np.ones(facets.size, dtype=bool), facets.ravel(), row_starts * facets.shape[1])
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
    _reorder(stencils.row_starts, owned, *stencils.facets.T, *stencils.metrics.T)
    _reorder(stencils.neighbour_starts, order, stencils.neighbours)
    for vertices in (stencils.facets, stencils.neighbours):
        _relabel(vertices.reshape(-1), position)


def _reorder(starts: np.ndarray, order: np.ndarray, *arrays: np.ndarray) -> None:
    """Put the compressed rows of `arrays` in `order`, one array at a time to save memory."""
    for array in arrays:
        _gather_ranges(starts, order, array.copy(), array)
    np.cumsum(np.diff(starts)[order], out=starts[1:])


@kernel
def _gather_ranges(
    starts: np.ndarray, order: np.ndarray, source: np.ndarray, out: np.ndarray
) -> None:
    count = 0
    for old in order:
        for entry in range(starts[old], starts[old + 1]):
            out[INDEX(count)] = source[INDEX(entry)]
            count += 1


@kernel
def _relabel(vertices: np.ndarray, position: np.ndarray) -> None:
    for k in range(len(vertices)):
        vertices[k] = position[vertices[k]]


@njit(cache=True, error_model="numpy")
def _measure(
    row_starts: np.ndarray, star: np.ndarray, cells: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    d = cells.shape[1] - 1
    facets = np.empty((len(star), d), dtype=INDEX)
    metrics = np.empty((len(star), d * (d + 1) // 2))
    overhang, shortest_edge = (
        np.full(len(row_starts) - 1, -np.inf),
        np.full(len(row_starts) - 1, np.inf),
    )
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
    return facets, metrics, overhang, shortest_edge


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
