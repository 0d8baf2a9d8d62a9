"""A density that exchanges waves with a value function."""

import numpy as np

from . import limiter
from .density import DensityEquation


class CoupledDensity(DensityEquation):
    def _coupling(self) -> np.ndarray:
        # u has a lumped mass. With another for ρ, the two would carry a wave at different speeds.
        return np.zeros(self.graph.size)

    def _widen(self, bounds: limiter.Bounds, density: np.ndarray) -> None:
        """No maximum principle holds, so let the crest of a smooth wave pass between vertices."""
        graph, weights = self.graph, self.operator.edges.consistent_mass
        bulge = graph.weighted_drop(weights, density) / graph.row_sums(weights)
        around = limiter.neighbour_bounds(graph, bulge, bulge)
        bounds.upper += np.maximum(around.lower, 0)
        bounds.lower += np.minimum(around.upper, 0)
