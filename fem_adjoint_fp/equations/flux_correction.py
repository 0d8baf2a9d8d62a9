"""Flux-corrected transport (Boris and Book, 1973) with the limiter of Zalesak (1979).

The algebraic form on finite elements is that of Kuzmin and Turek (2002).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..discrete.graph import Graph
from ..discrete.parallel import anywhere, largest, smallest
from ..discrete.rates import Rates, Split
from ..errors import NotContracting
from ..schemes.operator import Operator
from .limited_stage import LimitedStage

DIFFUSIVE = 0.1  # the drift's rate over the diffusion's, which is half the Péclet number


@dataclass
class Bounds:
    lower: np.ndarray
    upper: np.ndarray

    def restrict(self, max_density: float | None, dirichlet: np.ndarray) -> None:
        """Keep within the range of a density, and lift the bounds at Dirichlet vertices."""
        np.maximum(self.lower, 0, out=self.lower)
        if max_density is not None:
            np.minimum(self.upper, max_density, out=self.upper)
        self.lower[dirichlet], self.upper[dirichlet] = -np.inf, np.inf


class FluxCorrection:
    """The Galerkin operator and mass, where the drift and the density are smooth enough for them.

    Attributes:
        coupling: The entries of the mass matrix off its diagonal; None for a lumped mass.
        growth: The rate at which a constant density would grow: -div b.
        is_following: Unset it to have the next stage follow its density.
        diffusion: The rate at which noise moves an agent from each vertex.
    """

    def __init__(
        self, operator: Operator, loss: np.ndarray, dirichlet: np.ndarray, order: int
    ) -> None:
        self._operator, self._monotone, self._dirichlet = operator, operator.rates, dirichlet
        self._graph, self._loss = operator.edges.graph, loss
        self._mass = mass = operator.edges.mass
        self.has_waves = operator.problem.hamiltonian.depends_on_density
        self.growth, drift = (self._monotone.gathering() - loss) / mass, operator.drift_rates()
        self._order, self.trust = order, np.empty(0)
        self._stable: tuple[float, np.ndarray] | None = None
        self.coupling: np.ndarray | None = None
        if order == 2:
            self.static_trust = self._trust(loss, drift)
            self.follow(None)
        spreading = self.rates.spreading()
        self.diffusion, self.is_following = spreading / mass, False
        if order == 2:
            del self.rates  # Explicit steps need only their difference from the monotone ones.
            self.coupling = self._coupling(self._dispersion(drift, spreading))

    @cached_property
    def rates(self) -> Rates:
        """Of that `order`; at 2 they are not monotone."""
        return self._monotone if self._order == 1 else self._operator.accurate_rates(self.trust)

    def _trust(self, loss: np.ndarray, drift: np.ndarray) -> np.ndarray:
        operator, mass = self._operator, self._mass
        # Where agents pile up within a cell or two, as at a wall, central fluxes oscillate.
        throughput = drift + 3 * operator.diffusion_rates() + loss + np.finfo(float).tiny
        trust = np.clip(1.5 - 5 * np.abs(self.growth) * mass / throughput, 0, 1)
        trust[self._dirichlet] = 0
        if self.has_waves and (rho := operator.problem.rho) is not None:
            trust = np.minimum(trust, self._smoothness(rho.dat.data_ro))
        return self._graph.least_of_ends(trust)

    @cached_property
    def is_idle(self) -> bool:
        """Whether the monotone scheme is of second order as it is, for any density."""
        if self.coupling is not None or self._order == 1:
            return self._order == 1
        boldest = self._operator.accurate_rates(self.static_trust).incoming
        errors = np.abs(boldest - self._monotone.incoming) > 1e-14 * np.abs(boldest)
        return not anywhere(self._graph.comm, errors)

    def _dispersion(self, drift: np.ndarray, spreading: np.ndarray) -> np.ndarray:
        """0 where monotone diffusion dominates. A consistent mass gains nothing there, and its
        undershoots would keep the limiter at work."""
        operator = self._operator
        unsafe = drift + self._monotone.spreading() - spreading
        with np.errstate(all="ignore"):
            ratio = np.fmin(unsafe / operator.diffusion_rates() / DIFFUSIVE, 2)
        ramp = np.maximum(ratio - 1, 0)
        # Without corners, on which round data would put a vertex, and a gradient would jump.
        dispersion = self._graph.least_of_ends(-(ramp**2) * (3 - 2 * ramp))
        dispersion *= -1
        if (unfitted := operator.discretization.carried(None)) is not None:
            np.maximum(dispersion, unfitted, out=dispersion)
        dispersion *= self.static_trust
        return dispersion

    def follow(self, density: np.ndarray | None) -> bool:
        """Return to the fitted rates where `density` is in balance; say if `rates` changed."""
        if self._order == 1 or density is not None and self.is_idle:
            return False
        carried = self._operator.discretization.carried(density)
        is_whole = carried is None or carried.min(initial=1) == 1
        trust = self.static_trust if is_whole else self.static_trust * carried
        is_same = trust is self.trust or np.array_equal(trust, self.trust)
        if not anywhere(self._graph.comm, not is_same):
            return False
        self.trust = trust
        vars(self).pop("rates", None)
        return True

    def euler(
        self,
        stage: LimitedStage,
        density: np.ndarray,
        added: np.ndarray | None,
        dt: float,
        out: np.ndarray,
    ) -> tuple[bool, float]:
        """As a call of `stage`. The first of a step chooses the rates for all."""
        if not self.is_following:
            split = self._antidiffusion(density)
            if split.leaving is not self._monotone.leaving:
                leaving = split.leaving + self._loss
                if dt > (1 + 1e-14) * self._operator.shortest_time(leaving, self._dirichlet):
                    raise NotContracting("the step is too long for the rates that suit the density")
            coupling = None if self.coupling is None else self.stable_coupling(self.coupling, dt)
            # A drift that yields to waves makes no new extrema.
            stage.use(split, coupling, self._dirichlet, None if self.has_waves else self.growth)
            self.is_following = True
        return stage(density, added, self._slack(density), dt, out)

    def _coupling(self, shares: np.ndarray) -> np.ndarray | None:
        if not anywhere(self._graph.comm, shares > 0):
            return None
        shares *= self._operator.edges.mass_entries()
        return shares

    def _slack(self, density: np.ndarray) -> np.ndarray | None:
        return None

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

    def stable_coupling(self, coupling: np.ndarray, dt: float) -> np.ndarray:
        """As much of the consistent mass as leaves the diffusion of an explicit step stable.

        It makes the shortest waves decay up to 1.8 times as fast, and SSP-RK3 allows 1.25.
        """
        if self._stable is None or self._stable[0] != dt:
            if dt * self._fastest_diffusion > 2 / 3:
                kept = np.clip((1.2 / np.maximum(dt * self.diffusion, 0.5) - 1) / 0.8, 0, 1)
                coupling = coupling * self._graph.least_of_ends(kept)
            self._stable = dt, coupling
        return self._stable[1]

    @cached_property
    def _fastest_diffusion(self) -> float:
        return largest(self._graph.comm, self.diffusion)

    @cached_property
    def _antidiffusion(self) -> Callable[[np.ndarray], Split]:
        return self._operator.antidiffusion(self.static_trust)


class CoupledCorrection(FluxCorrection):
    """For a density that exchanges waves with a value function."""

    def _coupling(self, shares: np.ndarray) -> None:
        """u has a lumped mass. With another for ρ, they would carry a wave at different speeds."""

    def _slack(self, density: np.ndarray) -> np.ndarray:
        """No maximum principle holds, so let the crest of a smooth wave pass between vertices."""
        graph, weights = self._graph, self._operator.edges.consistent_mass
        bulge = graph.weighted_drop(weights, density) / graph.row_sums(weights)
        around = neighbour_bounds(graph, bulge, bulge)
        return np.column_stack([np.minimum(around.upper, 0), np.maximum(around.lower, 0)])


def neighbour_bounds(graph: Graph, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """The least of `lower` and the greatest of `upper` over each vertex and its neighbours."""
    extend, bounds = graph.halo.extend, Bounds(np.empty(len(lower)), np.empty(len(upper)))
    graph.passes.extremes(extend(lower), extend(upper), bounds.lower, bounds.upper)
    return bounds
