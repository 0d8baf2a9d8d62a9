"""Straight paths through the cells of a mesh, reflected at its walls and passed between ranks."""

from typing import NamedTuple

import numba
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
_LEAST_WEIGHT = 1e-7
_PARALLEL = 1e-13
_MOST_IDLE_CROSSINGS = 1000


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
        self._gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self._numbering = Numbering(edges.comm, len(vectors))
        self._connect(edges)
        graph = edges.graph
        self.dirichlet = (
            graph.spread(graph.at_start(1.0 * dirichlet)).reshape(vectors.shape[:3])[..., 0] > 0
        )
        self._behind[
            self.dirichlet.sum(axis=1, keepdims=True) - self.dirichlet == edges.dimension
        ] = _END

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
            _walk(paths, numbering.start, self._gradients, self._behind, self._renumbering)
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
        self._renumbering = np.zeros((*self.vertices.shape, edges.dimension + 1), dtype=np.int8)

        sides, opposite = (
            part.reshape(-1, 2) for part in facet_sides(edges.mesh, "interior", None)
        )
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


@numba.njit(cache=True, error_model="numpy")
def _walk(
    paths: np.ndarray,
    first_cell: int,
    gradients: np.ndarray,
    behind: np.ndarray,
    renumbering: np.ndarray,
) -> None:
    """Advance each path in place, until it ends or enters a cell of another rank."""
    size = behind.shape[1]
    moved = np.empty(size)
    for path in paths:
        place, direction = path[_PLACE : _PLACE + size], path[_PLACE + size :]
        cell, idle = int(path[_CELL]) - first_cell, 0
        while 0 <= cell < len(behind) and idle < _MOST_IDLE_CROSSINGS:
            facet, distance = _cross_cell(gradients[cell], place, direction, path[_LEFT])
            path[_LEFT] -= distance
            idle = idle + 1 if distance == 0 else 0
            if facet < 0 or behind[cell, facet] == _END:
                break
            if behind[cell, facet] == _WALL:
                _reflect(direction, gradients[cell, facet])
                continue
            for k in range(size):
                moved[renumbering[cell, facet, k]] = place[k]
            for k in range(size):
                place[k] = moved[k]
            cell = behind[cell, facet] - first_cell
        path[_CELL] = cell + first_cell


@numba.njit(cache=True, error_model="numpy")
def _cross_cell(
    gradients: np.ndarray, place: np.ndarray, direction: np.ndarray, distance: float
) -> tuple[int, float]:
    """Move `place` by up to `distance`; return the facet met, or -1, and how far it went."""
    facet = -1
    for k in range(len(place)):
        rate = _dot(gradients[k], direction)
        approaches = rate < 0 and rate**2 > _PARALLEL**2 * _dot(gradients[k], gradients[k])
        if approaches and place[k] < -rate * distance:
            facet, distance = k, -place[k] / rate
    for k in range(len(place)):
        place[k] = 0 if k == facet else max(place[k] + distance * _dot(gradients[k], direction), 0)
    return facet, distance


@numba.njit(cache=True, error_model="numpy")
def _reflect(direction: np.ndarray, normal: np.ndarray) -> None:
    across = _dot(direction, normal) / _dot(normal, normal)
    for axis in range(len(direction)):
        direction[axis] -= 2 * across * normal[axis]


@numba.njit(cache=True)
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    product = 0.0
    for axis in range(len(first)):
        product += first[axis] * second[axis]
    return product
