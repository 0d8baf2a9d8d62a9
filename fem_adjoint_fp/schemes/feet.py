"""The steepest descent from each vertex into the cells around it."""

import numba
import numpy as np

from ..discrete.edges import Edges

_TIE = 1e-12


class Feet:
    """The foot of the descent lies inside a cell, or on one of its faces or edges at the vertex.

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
    slopes, weights = np.zeros(corners), np.zeros((corners, dimension))
    system = np.empty((dimension, dimension + 1))
    for corner in range(corners):
        best = 0.0
        for face in range(1, 2**dimension):
            _solve_on_face(gram, drops, corner, face, system)
            squared, least = 0.0, 0.0
            for m in range(dimension):
                squared += system[m, dimension] * drops[corner, m]
                least = min(least, system[m, dimension])
            if least >= 0 and squared > best:
                best = squared
                slopes[corner] = np.sqrt(squared)
                for m in range(dimension):
                    weights[corner, m] = system[m, dimension] / slopes[corner]
    return slopes, weights


@numba.njit(cache=True, error_model="numpy", inline="always")
def _solve_on_face(
    gram: np.ndarray, drops: np.ndarray, corner: int, face: int, system: np.ndarray
) -> None:
    """Leave G⁻¹d in the last column of `system`, for the edges whose bits are set in `face`."""
    size = len(system)
    for m in range(size):
        for n in range(size):
            on_face = (face >> m) & (face >> n) & 1
            system[m, n] = gram[corner, m, n] if on_face else 1.0 * (m == n)
        system[m, size] = drops[corner, m] if (face >> m) & 1 else 0.0
    for pivot in range(size):
        scale = 1 / system[pivot, pivot]
        for n in range(pivot + 1, size + 1):
            system[pivot, n] *= scale
            for m in range(size):
                if m != pivot:
                    system[m, n] -= system[m, pivot] * system[pivot, n]
