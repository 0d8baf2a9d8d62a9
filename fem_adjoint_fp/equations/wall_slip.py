"""Saying so when the mesh, and not the drift, moves agents along a wall.

Where the drift presses them against a wall, nearly all stand on its vertices. Upwinding or fitting
takes away their jumps into the room, and the jumps that remain do not add up to the drift along
the wall. That error does not shrink with the cells until they resolve the layer.
"""

from functools import cached_property

import numpy as np

from ..discrete.facets import Facets
from ..discrete.parallel import total
from ..discrete.rates import Rates
from ..discrete.resolution import piles_up, warn_of_accuracy
from .density import DensityEquation

_NOTICEABLE = 0.05
_FLAT = 0.95  # the least `flatness` of a vertex that is no corner
_SMOOTHINGS = 4  # The slants of an unstructured mesh cancel over a few cells.


class WallSlip:
    """It warns once."""

    def __init__(self, equation: DensityEquation) -> None:
        self._equation, self._graph, self._edges = equation, equation.graph, equation.operator.edges
        has_far_jumps = self._edges is not equation.operator.problem.edges
        self._is_done = self._edges.dimension == 1 or has_far_jumps

    def warn(self, density: np.ndarray, rates: Rates | None = None) -> None:
        """For the `rates` that move `density`; by default those of the equation's order."""
        if self._is_done:
            return
        equation, comm = self._equation, self._graph.comm
        masses = equation.mass * density
        least = _NOTICEABLE * total(comm, masses)
        if not total(comm, masses[self._is_wall]) > least:
            return
        piles = np.where(piles_up(self._graph, self._is_wall, density), masses, 0)
        if not total(comm, piles) > least:
            return
        if rates is None:
            equation.correction.follow(density)
            rates = equation.correction.rates
        true = self._velocities(equation.operator.form_rates)
        slips = np.linalg.norm(self._along_walls(self._velocities(rates) - true), axis=1)
        speeds = np.linalg.norm(true, axis=1)
        spreading = equation.operator.noise() / equation.mass / self._extent
        along = np.linalg.norm(self._along_walls(true), axis=1) + _NOTICEABLE * speeds
        moving = np.where(self._is_wall, along, speeds) + spreading
        if total(comm, piles * slips) > _NOTICEABLE * total(comm, masses * moving):
            self._is_done = True
            warn_of_accuracy(
                "the drift presses agents against a wall in a layer that the mesh does not "
                "resolve, so they move along it at a false speed, and the answer may be far off. "
                "Make the cells at the wall thinner than viscosity / drift; without noise across "
                "the wall, no finer mesh helps"
            )

    def _velocities(self, rates: Rates) -> np.ndarray:
        """The mean velocity of an agent at each vertex."""
        sums = [self._graph.row_sums(rates.outgoing * part) for part in self._edges.vectors.T]
        return np.column_stack(sums) / self._equation.mass[:, None]

    def _along_walls(self, velocities: np.ndarray) -> np.ndarray:
        """Their means over a stretch of flat wall, which a corner takes from its neighbours."""
        graph, normals = self._graph, self._normals
        along = velocities - normals * np.sum(velocities * normals, axis=1, keepdims=True)
        sums = np.column_stack([along, np.ones(len(along))]).T * self._flat_measure
        for _ in range(_SMOOTHINGS):
            sums = np.array([graph.with_neighbours(part) for part in sums]) * self._is_wall
        return (sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.inf)).T

    @cached_property
    def _boundary(self) -> Facets:
        return Facets.exterior(self._edges.V)

    @cached_property
    def _is_wall(self) -> np.ndarray:
        return self._boundary.vertices & ~self._equation.dirichlet

    @cached_property
    def _normals(self) -> np.ndarray:
        return self._boundary.vertex_normals()

    @cached_property
    def _flat_measure(self) -> np.ndarray:
        return self._boundary.measure * (self._is_wall & (self._boundary.flatness() > _FLAT))

    @cached_property
    def _extent(self) -> float:
        return total(self._graph.comm, self._equation.mass) ** (1 / self._edges.dimension)
