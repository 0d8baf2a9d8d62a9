"""The departure point of the steepest descent from each vertex, in the cells around it."""

import numpy as np

from ..discrete.cells import sizes
from ..discrete.edges import Edges

_TIE = 1e-12  # Slopes that are closer differ by rounding alone.


class DeparturePoints:
    """The point lies inside a cell, or on one of its faces or edges at the vertex.

    On the face spanned by edges with the Gram matrix G and the drops d, u falls fastest along the
    combination G⁻¹d of those edges. It counts if no coefficient is negative.
    """

    def __init__(self, edges: Edges) -> None:
        self._graph, self._dimension = edges.graph, edges.dimension
        vectors = edges.cell_edge_vectors()
        vectors = vectors.reshape(-1, *vectors.shape[2:])
        self._corners, grams = len(vectors), vectors @ vectors.transpose(0, 2, 1)
        loops = edges.graph.loops("schemes/departure_points.c", **sizes(edges.mesh))
        self._steepest = loops.bound("steepest", self._corners, grams)

    def descent(self, drops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        graph, dimension = self._graph, self._dimension
        in_cells, weights = np.zeros(self._corners), np.zeros(self._corners * dimension)
        self._steepest(graph.spread(drops), in_cells, weights)
        offered = np.repeat(in_cells, dimension)
        slopes = graph.row_maxima(graph.collect_largest(offered))
        # Equal descents share the agents, so that no numbering of the cells can matter.
        is_best = offered >= (1 - _TIE) * graph.spread(graph.at_start(slopes))
        ties = graph.row_sums(graph.collect(is_best.astype(float))) / dimension
        return slopes, is_best * weights / graph.spread(graph.at_start(np.maximum(ties, 1)))
