"""The departure point of the steepest descent from each vertex, in the cells around it."""

import numba
import numpy as np

from ..discrete.edges import Edges

_TIE = 1e-12
_Candidate = tuple[float, float, float, float]  # a squared slope, then G⁻¹d for up to three edges


class DeparturePoints:
    """The point lies inside a cell, or on one of its faces or edges at the vertex.

    On the face spanned by edges with the Gram matrix G and the drops d, u falls fastest along the
    combination G⁻¹d of those edges. It counts if no coefficient is negative.
    """

    def __init__(self, edges: Edges) -> None:
        self._graph, self._dimension = edges.graph, edges.dimension
        vectors = edges.cell_edge_vectors()
        vectors = vectors.reshape(-1, *vectors.shape[2:])
        self._gram = vectors @ vectors.transpose(0, 2, 1)

    def descent(self, drops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        graph, dimension = self._graph, self._dimension
        in_cells, weights = _steepest(self._gram, graph.spread(drops).reshape(-1, dimension))
        offered = np.repeat(in_cells, dimension)
        slopes = graph.row_maxima(graph.collect_largest(offered))
        # Equal descents share the agents, so that no numbering of the cells can matter.
        is_best = offered >= (1 - _TIE) * graph.spread(graph.at_start(slopes))
        ties = graph.row_sums(graph.collect(is_best.astype(float))) / dimension
        return slopes, is_best * weights.ravel() / graph.spread(graph.at_start(np.maximum(ties, 1)))


@numba.njit(cache=True, error_model="numpy")
def _steepest(gram: np.ndarray, drops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each corner of a cell, the slope and its unit direction as a combination of edges."""
    corners, dimension = drops.shape
    slopes, weights = np.zeros(corners), np.zeros((corners, 3))
    for c in range(corners):
        best = (0.0, 0.0, 0.0, 0.0)
        for m in range(dimension):
            along = drops[c, m] / gram[c, m, m]
            if along > 0 and along * drops[c, m] > best[0]:
                best = (along * drops[c, m], along * (m == 0), along * (m == 1), along * (m == 2))
        if best[0] == 0:
            continue  # u rises along every edge, and so on every face
        for m in range(1, dimension):
            for n in range(m):
                best = _better(best, _on_two_edges(gram, drops, c, n, m))
        if dimension == 3:
            best = _better(best, _on_three_edges(gram, drops, c))
        slopes[c] = np.sqrt(best[0])
        for m in range(3):
            weights[c, m] = best[m + 1] / slopes[c]
    return slopes, weights[:, :dimension]


@numba.njit(cache=True, inline="always")
def _better(best: _Candidate, other: _Candidate) -> _Candidate:
    return other if other[0] > best[0] and min(other[1], other[2], other[3]) >= 0 else best


@numba.njit(cache=True, error_model="numpy", inline="always")
def _on_two_edges(gram: np.ndarray, drops: np.ndarray, c: int, n: int, m: int) -> _Candidate:
    """For the edges n < m."""
    scale = 1 / (gram[c, n, n] * gram[c, m, m] - gram[c, n, m] ** 2)
    a = scale * (gram[c, m, m] * drops[c, n] - gram[c, n, m] * drops[c, m])
    b = scale * (gram[c, n, n] * drops[c, m] - gram[c, n, m] * drops[c, n])
    squared = a * drops[c, n] + b * drops[c, m]
    return squared, a * (n == 0), a * (n == 1) + b * (m == 1), b * (m == 2)


@numba.njit(cache=True, error_model="numpy")
def _on_three_edges(gram: np.ndarray, drops: np.ndarray, c: int) -> _Candidate:
    """By Cramer's rule."""
    x, y, z = gram[c, 0], gram[c, 1], gram[c, 2]
    d, scale = drops[c], 1 / _determinant(x, y, z)
    a, b, e = _determinant(d, y, z), _determinant(x, d, z), _determinant(x, y, d)
    return scale * (a * d[0] + b * d[1] + e * d[2]), scale * a, scale * b, scale * e


@numba.njit(cache=True)
def _determinant(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> float:
    return (
        x[0] * (y[1] * z[2] - y[2] * z[1])
        + x[1] * (y[2] * z[0] - y[0] * z[2])
        + x[2] * (y[0] * z[1] - y[1] * z[0])
    )
