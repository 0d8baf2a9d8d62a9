"""Viscosity by the wide stencil x ± r e_k, where r = √(2dεδ) (Camilli and Falcone, 1995).

Interpolation errs by h²/r² and the difference by r²/L², on a domain of size L. So r is about
√(hL), whatever ε is: the points stay in place, and ε sets only the time δ between jumps.
"""

from math import factorial

import numpy as np
from scipy import sparse

from ...discrete.edges import Edges
from ...discrete.parallel import total
from ...discrete.rates import Rates
from .rays import Rays

# In cells. Jumps of a whole number of them would split a grid into lattices that never mix.
_OFF_GRID = 0.25


class WideStencil:
    """`edges` joins each vertex to its neighbours and to the vertices around its stencil points."""

    def __init__(self, near: Edges, dirichlet: np.ndarray | None) -> None:
        self._dirichlet = np.zeros(len(near.mass), dtype=bool) if dirichlet is None else dirichlet
        vectors = near.cell_edge_vectors()
        volumes = np.abs(np.linalg.det(vectors[:, 0])) / factorial(near.dimension)
        rays, count = Rays(near, self._dirichlet), near.graph.numbering.total
        jumps = [
            _jumps_along(rays, axis, radius, volumes, count)
            for axis, radius in zip(np.eye(near.dimension), _radii(near, vectors), strict=True)
        ]
        pairs = np.concatenate([np.column_stack([part.row, part.col]) for part in jumps])
        self.edges = Edges(near.V, pairs.astype(np.int64))
        self._weights, earlier = [], near.cell_pairs
        for part in jumps:
            self._weights.append(self.edges.graph.collect(np.append(np.zeros(earlier), part.data)))
            earlier += part.nnz

    def rates(self, viscosities: np.ndarray) -> Rates:
        """The rates for ε along each axis at each owned vertex."""
        graph = self.edges.graph
        # The mean of ε at both ends gives div(ε Du), and not ε Δu.
        outgoing = np.zeros(graph.size)
        for weights, viscosity in zip(self._weights, viscosities.T, strict=True):
            outgoing += weights * (graph.at_start(viscosity) + graph.at_end(viscosity)) / 2
        # A Dirichlet vertex sends back what it would receive, so that a constant density stays.
        outgoing = np.where(graph.at_start(self._dirichlet), graph.reversed(outgoing), outgoing)
        return Rates(graph, graph.reversed(outgoing), outgoing)


def _radii(edges: Edges, vectors: np.ndarray) -> np.ndarray:
    """r along each axis."""
    extents = np.abs(vectors).max(axis=(1, 2))
    spacing = np.array([total(edges.comm, extent) for extent in extents.T])
    spacing /= total(edges.comm, len(extents))
    size = total(edges.comm, edges.mass) ** (1 / edges.dimension)
    # The factor balances the two errors for a wavelength of about half the domain.
    whole, part = np.divmod(np.maximum(np.sqrt(size / spacing) / np.pi, 1), 1)
    return (whole + np.clip(part, _OFF_GRID, 1 - _OFF_GRID)) * spacing


def _jumps_along(
    rays: Rays, axis: np.ndarray, radius: float, volumes: np.ndarray, count: int
) -> sparse.coo_array:
    """The lumped mass times the rates for ε = 1. Each cell casts its share of each vertex."""
    size = rays.dirichlet.shape[1]
    corners = np.flatnonzero(~rays.dirichlet)
    both = [rays.cast(corners, sign * axis, radius) for sign in (1, -1)]
    # Interpolation spreads a jump. Counting that in its length keeps the variance at 2ε.
    squared_length = radius**2 + (both[0].variances + both[1].variances) / 2
    rate = volumes[corners // size] / size / squared_length
    # A jump that is cut short is more frequent, so that the two still balance.
    values = np.concatenate([end.weights * (rate * radius / end.lengths)[:, None] for end in both])
    ends = np.concatenate([end.vertices for end in both])
    starts = np.broadcast_to(np.tile(rays.vertices.ravel()[corners], 2)[:, None], ends.shape)
    kept = (values > 0) & (starts != ends)
    jumps = sparse.coo_array((values[kept], (starts[kept], ends[kept])), shape=(count, count))
    return jumps.tocsr().tocoo()
