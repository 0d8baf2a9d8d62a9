"""The second-order correction of a density, for one state of its generator."""

from functools import cached_property

import numba
import numpy as np

from ..discrete.parallel import largest, smallest
from ..discrete.rates import Rates
from ..operators import Operator
from . import limiter


class Correction:
    """The Galerkin operator and mass, where the drift and the density are smooth enough for them.

    Attributes:
        rates: Of second order, and not monotone.
        coupling: The entries of the mass matrix off its diagonal; None for a lumped mass.
        growth: The rate at which a constant density would grow: -div b.
        diffusion: The rate at which noise moves an agent from each vertex.
    """

    def __init__(self, operator: Operator, loss: np.ndarray, pinned: np.ndarray) -> None:
        self._operator, self._monotone, self._pinned = operator, operator.rates, pinned
        self._graph, self._mass = graph, mass = operator.edges.graph, operator.edges.mass
        self.has_waves = operator.problem.hamiltonian.depends_on_density
        net = graph.row_sums(self._monotone.incoming - self._monotone.outgoing)
        self.growth, drift = (net - loss) / mass, operator.drift_rates()
        # Where agents pile up within a cell or two, as at a wall, central fluxes oscillate.
        throughput = drift + 3 * operator.diffusion_rates() + loss + np.finfo(float).tiny
        trust = np.clip(1.5 - 5 * np.abs(self.growth) * mass / throughput, 0, 1)
        trust[pinned] = 0
        if self.has_waves and (rho := operator.problem.rho) is not None:
            trust = np.minimum(trust, self._smoothness(rho.dat.data_ro))
        trust = graph.least_of_ends(trust)
        self.coupling = self._coupling(trust)
        self.rates = operator.accurate_rates(trust)
        self.diffusion = self.rates.spreading() / mass
        self._stable: tuple[float, np.ndarray] | None = None

    def apply(self, density: np.ndarray, stepped: np.ndarray, dt: float) -> None:
        """Move the monotone step `stepped` toward a Galerkin step, within its neighbours' range."""
        graph = self._graph
        moved = self._difference.fluxes(density, out=self._moved)
        if self.coupling is None:
            moved *= dt
        else:
            change = stepped - density + dt * graph.row_sums(moved) / self._mass
            change[self._pinned] = 0
            coupling, change = self._stable_coupling(self.coupling, dt), graph.halo.extend(change)
            _add_consistent_mass(graph.offsets, graph.columns, coupling, change, dt, moved)
        bounds = self._bounds(density, stepped, dt)
        bounds.restrict(self._operator.problem.max_density, self._pinned)
        limiter.correct_cautiously(graph, self._mass, stepped, moved, bounds)

    def _coupling(self, trust: np.ndarray) -> np.ndarray | None:
        return trust * self._operator.edges.consistent_mass

    def _bounds(self, density: np.ndarray, stepped: np.ndarray, dt: float) -> limiter.Bounds:
        # A drift that compresses the density makes true new extrema, unless it yields to waves.
        grown = density if self.has_waves else density * (1 + dt * self.growth)
        return limiter.neighbour_bounds(
            self._graph,
            np.minimum(stepped, np.clip(grown, 0, density)),
            np.maximum(stepped, np.maximum(grown, density)),
        )

    def _smoothness(self, density: np.ndarray) -> np.ndarray:
        """0 beside a jump in ρ, where central fluxes would break the entropy condition."""
        graph, edges = self._graph, self._operator.edges
        rises = edges.consistent_mass * (graph.at_end(density) - graph.at_start(density))
        # Rises below O(h) are those of a smooth extremum, or of round-off on a plateau.
        lowest, highest = smallest(graph.comm, density), largest(graph.comm, density)
        slight = (highest - lowest) * edges.relative_size / 2 + 1e-4 * highest
        floor = slight * self._mass + np.finfo(float).tiny
        lopsided = np.abs(graph.row_sums(rises)) / (graph.row_sums(np.abs(rises)) + floor)
        return np.clip(2 - 2 * lopsided, 0, 1)

    def _stable_coupling(self, coupling: np.ndarray, dt: float) -> np.ndarray:
        """As much of the consistent mass as leaves the diffusion of an explicit step stable.

        It makes the shortest waves decay up to 1.8 times as fast, and SSP-RK3 allows 1.25.
        """
        if self._stable is None or self._stable[0] != dt:
            if dt * largest(self._graph.comm, self.diffusion) > 2 / 3:
                share = np.clip((1.2 / np.maximum(dt * self.diffusion, 0.5) - 1) / 0.8, 0, 1)
                coupling = coupling * self._graph.least_of_ends(share)
            self._stable = dt, coupling
        return self._stable[1]

    @cached_property
    def _difference(self) -> Rates:
        return self.rates.minus(self._monotone)

    @cached_property
    def _moved(self) -> np.ndarray:
        """Kept, because the system would have to clear a new array of this size in each stage."""
        return np.empty(self._graph.size)


class CoupledCorrection(Correction):
    """For a density that exchanges waves with a value function."""

    def _coupling(self, trust: np.ndarray) -> None:
        """u has a lumped mass. With another for ρ, they would carry a wave at different speeds."""

    def _bounds(self, density: np.ndarray, stepped: np.ndarray, dt: float) -> limiter.Bounds:
        """No maximum principle holds, so let the crest of a smooth wave pass between vertices."""
        graph, weights = self._graph, self._operator.edges.consistent_mass
        bulge = graph.weighted_drop(weights, density) / graph.row_sums(weights)
        around = limiter.neighbour_bounds(graph, bulge, bulge)
        bounds = super()._bounds(density, stepped, dt)
        bounds.upper += np.maximum(around.lower, 0)
        bounds.lower += np.minimum(around.upper, 0)
        return bounds


@numba.njit(cache=True)
def _add_consistent_mass(
    offsets: np.ndarray,
    columns: np.ndarray,
    coupling: np.ndarray,
    change: np.ndarray,
    dt: float,
    fluxes: np.ndarray,
) -> None:
    """Turn `fluxes` into mass moved, with one term of the consistent mass matrix's inverse."""
    for i in range(len(offsets) - 1):
        for k in range(offsets[i], offsets[i + 1]):
            fluxes[k] = dt * fluxes[k] + coupling[k] * (change[i] - change[columns[k]])
