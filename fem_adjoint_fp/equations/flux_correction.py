"""Flux-corrected transport (Boris and Book, 1973) with the limiter of Zalesak (1979).

The algebraic form on finite elements is that of Kuzmin and Turek (2002).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..discrete.graph import Graph
from ..discrete.parallel import anywhere, largest
from ..errors import NotContracting
from ..schemes.chain import Chain
from ..schemes.fitting import ramp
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
    """The way from the `chain`'s monotone step to its high rates and the consistent mass.

    Attributes:
        coupling: The entries of the mass matrix off its diagonal; None for a lumped mass.
        is_following: Unset it to have the next stage follow its density.
        diffusion: The rate at which noise moves an agent from each vertex.
    """

    def __init__(
        self, operator: Operator, chain: Chain, loss: np.ndarray, dirichlet: np.ndarray
    ) -> None:
        self._operator, self._chain, self._dirichlet = operator, chain, dirichlet
        self._graph, self._loss = operator.edges.graph, loss
        self._stable: tuple[float, np.ndarray] | None = None
        self.diffusion = chain.follow(None).spreading() / operator.edges.mass
        self.coupling: np.ndarray | None = None
        self.is_following, self.is_idle = False, chain.order == 1
        if chain.order == 2:
            shares = -self._graph.least_of_ends(-dispersion(self.unsafe())) * chain.trust
            self.coupling = self._coupling(shares)
            # Whether the monotone scheme is of second order as it is, for any density.
            self.is_idle = self.coupling is None and not chain.is_torn and chain.is_monotone()
            del chain.high  # Explicit steps need only their difference from the monotone rates.

    def unsafe(self) -> np.ndarray:
        """The rates of the drift and of diffusion with the wrong sign, over that of the rest."""
        form = self._operator.form_rates
        wrong = form.spreading() - (form.leaving + form.gathering() / 2)
        with np.errstate(all="ignore"):
            return np.fmin((form.drifting() + wrong) / form.spreading() / DIFFUSIVE, 2)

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
            split = self._chain.split(density)
            if split.leaving is not self._chain.low.leaving:
                leaving = split.leaving + self._loss
                if dt > (1 + 1e-14) * self._operator.shortest_time(leaving, self._dirichlet):
                    raise NotContracting("the step is too long for the rates that suit the density")
            coupling = None if self.coupling is None else self.stable_coupling(self.coupling, dt)
            # A drift that yields to waves makes no new extrema.
            growth = None if self._chain.has_waves else self._chain.growth
            stage.use(split, coupling, self._dirichlet, growth)
            self.is_following = True
        return stage(density, added, self._slack(density), dt, out)

    def _coupling(self, shares: np.ndarray) -> np.ndarray | None:
        if not anywhere(self._graph.comm, shares > 0):
            return None
        shares *= self._operator.edges.mass_entries()
        return shares

    def _slack(self, density: np.ndarray) -> np.ndarray | None:
        return None

    def stable_coupling(self, coupling: np.ndarray, dt: float) -> np.ndarray:
        """As much of the consistent mass as leaves the diffusion of an explicit step stable.

        It makes the shortest waves decay up to 1.8 times as fast, and SSP-RK3 allows 1.25.
        """
        if self._stable is None or self._stable[0] != dt:
            if dt * self._fastest_diffusion > 2 / 3:
                # So that dt · diffusion · (1 + 0.8 kept) stays a little below that.
                kept = np.clip((1.2 / np.maximum(dt * self.diffusion, 0.5) - 1) / 0.8, 0, 1)
                coupling = coupling * self._graph.least_of_ends(kept)
            self._stable = dt, coupling
        return self._stable[1]

    @cached_property
    def _fastest_diffusion(self) -> float:
        return largest(self._graph.comm, self.diffusion)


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


def dispersion(unsafe: np.ndarray) -> np.ndarray:
    """The share of the consistent mass: none where monotone diffusion dominates.

    It gains nothing there, and its undershoots would keep the limiter at work. The share has no
    corners, on which round data would put a vertex, and a gradient would jump.
    """
    share = ramp(unsafe)
    return share**2 * (3 - 2 * share)


def neighbour_bounds(graph: Graph, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """The least of `lower` and the greatest of `upper` over each vertex and its neighbours."""
    extend, bounds = graph.halo.extend, Bounds(np.empty(len(lower)), np.empty(len(upper)))
    graph.passes.extremes(extend(lower), extend(upper), bounds.lower, bounds.upper)
    return bounds
