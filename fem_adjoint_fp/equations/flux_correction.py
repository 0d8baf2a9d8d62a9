"""Flux-corrected transport (Boris and Book, 1973) with the limiter of Zalesak (1979).

The algebraic form on finite elements is that of Kuzmin and Turek (2002).
"""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from ..discrete.compiled import kernel
from ..discrete.graph import Graph
from ..discrete.parallel import anywhere, largest, smallest
from ..discrete.rates import Rates
from ..schemes.operator import Operator

# Keeps rounding from carrying a vertex past a bound that it should just reach.
_MARGIN = 1 - 2e-15
# Cutting only the excess leaves no slack for the neighbours' cuts, and takes ten times the passes.
_OVERCUT = 1.5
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
        rates: Of that `order`; at 2 they are not monotone.
        coupling: The entries of the mass matrix off its diagonal; None for a lumped mass.
        growth: The rate at which a constant density would grow: -div b.
        is_following: Unset it to have the next `apply` follow its density.
        diffusion: The rate at which noise moves an agent from each vertex.
    """

    def __init__(
        self, operator: Operator, loss: np.ndarray, dirichlet: np.ndarray, order: int
    ) -> None:
        self._operator, self._monotone, self._dirichlet = operator, operator.rates, dirichlet
        self._graph, self._mass = graph, mass = operator.edges.graph, operator.edges.mass
        self.has_waves = operator.problem.hamiltonian.depends_on_density
        net = graph.row_sums(self._monotone.incoming - self._monotone.outgoing)
        self.growth, drift = (net - loss) / mass, operator.drift_rates()
        self._order, self.trust = order, np.empty(0)
        self._stable: tuple[float, np.ndarray] | None = None
        self.rates = self._monotone
        self.coupling: np.ndarray | None = None
        if order == 2:
            self.static_trust = trust = self._trust(loss, drift)
            self.follow(None)
            self.coupling = self._coupling(trust * self._dispersion(drift))
        self.diffusion = self.rates.spreading() / mass
        self.is_following = False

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

    def _dispersion(self, drift: np.ndarray) -> np.ndarray:
        """0 where monotone diffusion dominates. A consistent mass gains nothing there, and its
        undershoots would keep the limiter at work."""
        operator = self._operator
        unsafe = drift + self._monotone.spreading() - self.rates.spreading()
        with np.errstate(all="ignore"):
            ratio = np.fmin(unsafe / operator.diffusion_rates() / DIFFUSIVE, 2)
        ramp = np.maximum(ratio - 1, 0)
        # Without corners, on which round data would put a vertex, and a gradient would jump.
        dispersion = -self._graph.least_of_ends(-(ramp**2) * (3 - 2 * ramp))
        unfitted = operator.discretization.carried(None)
        return dispersion if unfitted is None else np.maximum(dispersion, unfitted)

    def follow(self, density: np.ndarray | None) -> bool:
        """Return to the fitted rates where `density` is in balance; say if `rates` changed."""
        if self._order == 1 or density is not None and self.is_idle:
            return False
        carried = self._operator.discretization.carried(density)
        trust = self.static_trust if carried is None else self.static_trust * carried
        if not anywhere(self._graph.comm, not np.array_equal(trust, self.trust)):
            return False
        self.trust, self.rates = trust, self._operator.accurate_rates(trust)
        self.__dict__.pop("_difference", None)
        return True

    def apply(self, density: np.ndarray, stepped: np.ndarray, dt: float) -> np.ndarray:
        """Move the monotone step `stepped` toward a Galerkin step, within its neighbours' range.

        Returns the mass that each edge was refused.
        """
        graph = self._graph
        if not self.is_following:
            self.is_following = True
            self.follow(density)
        moved = self._difference.fluxes(density, out=self._moved)
        if self.coupling is None:
            moved *= dt
        else:
            change = stepped - density + dt * graph.row_sums(moved) / self._mass
            change[self._dirichlet] = 0
            coupling, change = self.stable_coupling(self.coupling, dt), graph.halo.extend(change)
            _add_consistent_mass(graph.offsets, graph.columns, coupling, change, dt, moved)
        bounds = self._bounds(density, stepped, dt)
        bounds.restrict(self._operator.problem.max_density, self._dirichlet)
        zalesak_limiter(graph, self._mass, stepped, moved, bounds)
        return moved

    def _coupling(self, trust: np.ndarray) -> np.ndarray | None:
        is_used = anywhere(self._graph.comm, trust > 0)
        return trust * self._operator.edges.consistent_mass if is_used else None

    def _bounds(self, density: np.ndarray, stepped: np.ndarray, dt: float) -> Bounds:
        # A drift that compresses the density makes true new extrema, unless it yields to waves.
        grown = density if self.has_waves else density * (1 + dt * self.growth)
        return neighbour_bounds(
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

    def stable_coupling(self, coupling: np.ndarray, dt: float) -> np.ndarray:
        """As much of the consistent mass as leaves the diffusion of an explicit step stable.

        It makes the shortest waves decay up to 1.8 times as fast, and SSP-RK3 allows 1.25.
        """
        if self._stable is None or self._stable[0] != dt:
            if dt * largest(self._graph.comm, self.diffusion) > 2 / 3:
                kept = np.clip((1.2 / np.maximum(dt * self.diffusion, 0.5) - 1) / 0.8, 0, 1)
                coupling = coupling * self._graph.least_of_ends(kept)
            self._stable = dt, coupling
        return self._stable[1]

    @cached_property
    def _difference(self) -> Rates:
        return self.rates.minus(self._monotone)

    @cached_property
    def _moved(self) -> np.ndarray:
        """Kept, because the system would have to clear a new array of this size in each stage."""
        return np.empty(self._graph.size)


class CoupledCorrection(FluxCorrection):
    """For a density that exchanges waves with a value function."""

    def _coupling(self, trust: np.ndarray) -> None:
        """u has a lumped mass. With another for ρ, they would carry a wave at different speeds."""

    def _bounds(self, density: np.ndarray, stepped: np.ndarray, dt: float) -> Bounds:
        """No maximum principle holds, so let the crest of a smooth wave pass between vertices."""
        graph, weights = self._graph, self._operator.edges.consistent_mass
        bulge = graph.weighted_drop(weights, density) / graph.row_sums(weights)
        around = neighbour_bounds(graph, bulge, bulge)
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


def zalesak_limiter(
    graph: Graph, mass: np.ndarray, values: np.ndarray, moved: np.ndarray, bounds: Bounds
) -> None:
    """Let each edge (i, j) move up to `moved` from j to i in `values`, within `bounds`.

    No vertex counts on what it receives to pay for what it gives. That is cheap, and loses little
    when the step is short. `moved` is left holding what was refused.
    """
    shares = np.empty((graph.halo.size, 2))
    for _ in range(2):
        _cautious_shares(graph.offsets, moved, mass, values, bounds.lower, bounds.upper, shares)
        graph.halo.update(shares)
        _move(graph.offsets, graph.columns, shares, moved, mass, values)


def neighbour_bounds(graph: Graph, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """The least of `lower` and the greatest of `upper` over each vertex and its neighbours."""
    extend = graph.halo.extend
    return Bounds(*_extremes(graph.offsets, graph.columns, extend(lower), extend(upper)))


# Row i of `shares` holds the shares of its gains and of its losses that vertex i can take.


@numba.njit(cache=True)
def _cautious_shares(
    offsets: np.ndarray,
    moved: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    shares: np.ndarray,
) -> None:
    for i in range(len(values)):
        gains, losses = gains_and_losses(offsets, moved, i, 0.0)
        shares[i, 0] = share(gains, max(mass[i] * (upper[i] - values[i]), 0.0), 0.0)
        shares[i, 1] = share(losses, max(mass[i] * (values[i] - lower[i]), 0.0), 0.0)


@kernel
def gains_and_losses(
    offsets: np.ndarray, moved: np.ndarray, i: int, added: float
) -> tuple[float, float]:
    gains, losses = max(added, 0.0), max(-added, 0.0)
    for k in range(offsets[i], offsets[i + 1]):
        gains += max(moved[k], 0.0)
        losses += max(-moved[k], 0.0)
    return gains, losses


@numba.njit(cache=True, inline="always")
def share(amount: float, room: float, offset: float) -> float:
    excess = amount - _MARGIN * (room + offset)
    return max(amount - _OVERCUT * excess, _MARGIN * room) / amount if excess > 0 else 1.0


@numba.njit(cache=True, inline="always")
def allowed_flux(amount: float, shares: np.ndarray, i: int, j: int) -> float:
    gain = max(amount, 0.0) * min(shares[i, 0], shares[j, 1])
    return gain + min(amount, 0.0) * min(shares[i, 1], shares[j, 0])


@numba.njit(cache=True)
def _move(
    offsets: np.ndarray,
    columns: np.ndarray,
    shares: np.ndarray,
    moved: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
) -> None:
    for i in range(len(values)):
        net = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            amount = allowed_flux(moved[k], shares, i, columns[k])
            net += amount
            moved[k] -= amount
        values[i] += net / mass[i]


@numba.njit(cache=True)
def _extremes(
    offsets: np.ndarray, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    least, greatest = np.empty(len(offsets) - 1), np.empty(len(offsets) - 1)
    for i in range(len(least)):
        low, high = lower[i], upper[i]
        for k in range(offsets[i], offsets[i + 1]):
            low, high = min(low, lower[columns[k]]), max(high, upper[columns[k]])
        least[i], greatest[i] = low, high
    return least, greatest
