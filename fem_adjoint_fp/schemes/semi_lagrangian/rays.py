"""Straight paths through the cells of a mesh, reflected at its walls and passed between ranks."""

from typing import NamedTuple

import numpy as np
from firedrake import FunctionSpace

from ...discrete import cells
from ...discrete.edges import Edges
from ...discrete.facets import Facets
from ...discrete.internals import facet_sides, global_numbers
from ...discrete.parallel import Numbering, Route, anywhere

_WALL, _END = -1, -2  # in place of the cell behind a facet
# A row of a path: its cell, the length left, barycentric coordinates, and then its direction.
_CELL, _LEFT, _PLACE = 0, 1, 2
# A path starts this far inside its cell, so that it meets no vertex and runs along no edge.
_INSET = 1e-9
# A smaller weight comes from that inset alone, which is larger as seen from a smaller cell.
_LEAST_WEIGHT = 100 * _INSET


class Landings(NamedTuple):
    """Where paths end: a cell's global `vertices`, and the `weights` that interpolate there."""

    vertices: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray
    variances: np.ndarray  # the weighted mean squared distance from the end to the vertices


class Rays:
    """A path ends early at a facet whose vertices are all `dirichlet`.

    Corners are numbered like the cell pairs of `edges`; `vertices` has their global numbers.
    """

    def __init__(self, edges: Edges, dirichlet: np.ndarray) -> None:
        self._comm, self._dimension = edges.comm, edges.dimension
        vectors = edges.cell_edge_vectors()
        self._squared_lengths = np.sum(vectors**2, axis=3)
        gradients = np.linalg.inv(vectors[:, 0]).transpose(0, 2, 1)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self._numbering = Numbering(edges.comm, len(vectors))
        self._connect(edges)
        graph = edges.graph
        on_pairs = graph.spread(graph.at_start(1.0 * dirichlet)).reshape(vectors.shape[:3])
        self.dirichlet = on_pairs[..., 0] > 0
        given_on_facet = self.dirichlet.sum(axis=1, keepdims=True) - self.dirichlet
        self._behind[given_on_facet == edges.dimension] = _END
        defines = dict(cells.sizes(edges.mesh), WALL=_WALL, END=_END)
        loops = graph.loops("schemes/semi_lagrangian/rays.c", **defines)
        span = self._numbering.start, self._numbering.owned
        self._walk = loops.bound("walk", *span, gradients, self._behind, self._renumbering)

    def cast(self, corners: np.ndarray, direction: np.ndarray, length: float) -> Landings:
        size = self._dimension + 1
        cell, corner = np.divmod(corners, size)
        paths = np.empty((len(corners), _PLACE + size + self._dimension))
        paths[:, _CELL], paths[:, _LEFT] = cell + self._numbering.start, length
        paths[:, _PLACE : _PLACE + size] = (1 - _INSET) * np.eye(size)[corner] + _INSET / size
        paths[:, _PLACE + size :] = direction
        ends = self._follow(paths)
        vertices, weights = ends[:, :size].astype(np.int64), ends[:, size : 2 * size]
        return Landings(vertices, weights, length - ends[:, -2], ends[:, -1])

    def _follow(self, paths: np.ndarray) -> np.ndarray:
        """Hand paths on from rank to rank, and their ends back along the same way."""
        numbering, handovers = self._numbering, []
        while True:
            self._walk(len(paths), paths)
            cell = paths[:, _CELL].astype(np.int64)
            away = ~numbering.is_owned(cell)
            ends = np.empty((len(paths), 2 * self._dimension + 4))
            ends[~away] = self._ends(paths[~away])
            if not anywhere(self._comm, away):
                break
            route = Route(self._comm, numbering.owner(cell[away]))
            handovers.append((ends, away, route))
            paths = route.send(paths[away])
        for earlier, away, route in reversed(handovers):
            earlier[away] = route.reply(ends)
            ends = earlier
        return ends

    def _ends(self, paths: np.ndarray) -> np.ndarray:
        cell = paths[:, _CELL].astype(np.int64) - self._numbering.start
        weights = paths[:, _PLACE : _PLACE + self._dimension + 1]
        weights = np.where(weights > _LEAST_WEIGHT, weights, 0)
        weights /= weights.sum(axis=1, keepdims=True)
        others = weights[:, cells.edge_ends(self._dimension)]
        variances = np.einsum("pi,pim,pim->p", weights, others, self._squared_lengths[cell]) / 2
        return np.column_stack([self.vertices[cell], weights, paths[:, _LEFT], variances])

    def _connect(self, edges: Edges) -> None:
        """Find the cell behind the facet opposite each corner, and its order of the corners."""
        V, numbering = edges.V, self._numbering
        W = FunctionSpace(edges.mesh, "DG", 0)
        numbers = global_numbers(W)[W.cell_node_map().values_with_halo[:, 0]]
        vertices = global_numbers(V)[V.cell_node_map().values_with_halo].astype(np.int64)
        order = np.argsort(numbers[: numbering.owned])
        self.vertices = vertices[order]
        self._behind = np.full(self.vertices.shape, _WALL)
        self._renumbering = np.zeros((*self.vertices.shape, edges.dimension + 1), dtype=np.uint8)

        sides, opposite = np.reshape(facet_sides(edges.mesh, "interior", None), (2, -1, 2))
        if edges.dimension == 1:
            opposite = 1 - opposite  # an interval's facet k is its vertex k
        for near, far in ((0, 1), (1, 0)):
            chosen = (sides[:, near] < numbering.owned) & (sides >= 0).all(axis=1)
            here, there = sides[chosen, near], sides[chosen, far]
            row, facet = numbers[here] - numbering.start, opposite[chosen, near]
            self._behind[row, facet] = numbers[there]
            same = vertices[here][:, :, None] == vertices[there][:, None, :]
            self._renumbering[row, facet] = same.argmax(axis=2)
            self._renumbering[row, facet, facet] = opposite[chosen, far]
        inner = Facets.exterior(V).shares[order] == 0
        if anywhere(self._comm, inner & (self._behind == _WALL)):
            raise ValueError(
                "SemiLagrangian follows paths from rank to rank, which needs a mesh with overlap; "
                "keep the default distribution_parameters, or use fp.EdgeViscosity()"
            )
