"""The semi-discrete Fokker–Planck equation, and its forward Euler step."""

from collections.abc import Sequence
from functools import cached_property

import numba
import numpy as np
from firedrake import Constant, Function

from ..discrete.graph import Rates
from ..discrete.parallel import anywhere, largest, smallest
from ..errors import StepError
from ..operators import Operator
from . import limiter
from .exchanges import Exchange, Pin

ROUND_OFF = 1e-14


class DensityEquation:
    """m ρ' = -A'(u)* ρ + exchanges, with pinned values.

    A ledger is an array of the mass that entered on this rank, with an entry for each of `labels`.
    """

    def __init__(
        self, operator: Operator, exchanges: Sequence[Exchange], pins: Sequence[Pin], order: int
    ) -> None:
        self.operator, self.exchanges, self.pins, self.order = operator, exchanges, pins, order
        self.field: Function = operator.problem.rho
        self.max_density = operator.problem.max_density
        self.graph, self.mass = operator.edges.graph, operator.edges.mass
        self.comm = self.graph.comm
        self.has_waves = operator.problem.hamiltonian.depends_on_density
        self._openings: list[Exchange | Pin] = [*exchanges, *pins]
        self.labels = list(dict.fromkeys(opening.label for opening in self._openings))
        self.is_closed = not self._openings
        self.version = 0  # counts the changes of the matrix
        self._rates: Rates | None = None
        self._accurate: tuple[int, Rates] | None = None
        self._difference: tuple[int, Rates] | None = None
        self._stable: tuple[tuple[int, float], np.ndarray] | None = None

    def refresh(self) -> None:
        """Follow the time, the density and all other data."""
        self.operator.refresh()
        changes = [opening.refresh() for opening in self._openings]
        if any(changes) or self._rates is not self.operator.rates:
            self._rates = self.operator.rates
            self.version += 1
            self.loss = self.gathered([exchange.loss for exchange in self.exchanges])
            self.pinned = np.zeros(len(self.mass), dtype=bool)
            for pin in self.pins:
                self.pinned[pin.vertices] = True
            self.safe_step = self._safe_step()

    @property
    def is_nonlinear(self) -> bool:
        exchanges_follow = any(exchange.depends_on_density for exchange in self.exchanges)
        return exchanges_follow or self.operator.follows(self.field)

    def follows(self, data: Constant) -> bool:
        return self.operator.follows(data) or any(item.follows(data) for item in self.exchanges)

    def preferred_step(self, implicit: bool) -> float:
        """A step that keeps the guarantees, and resolves the drift, growth and decay."""
        step = self.operator.resolving_step(self.pinned) if implicit else self._explicit_step()
        if any(exchange.depends_on_density for exchange in self.exchanges):
            response = self.gathered([exchange.response for exchange in self.exchanges])
            step = min(step, 0.02 * self.order**2 * self.operator.shortest_time(response))
        return step

    def euler(self, density: np.ndarray, dt: float, out: np.ndarray) -> np.ndarray:
        """Write a forward Euler step from `density` to `out`, and return its ledger."""
        graph, rates = self.graph, self.operator.rates
        local = graph.halo.extend(density)
        _transport(
            graph.offsets, graph.columns, rates.incoming, rates.leaving, self.mass, local, dt, out
        )
        inflows = [exchange.inflow(density) for exchange in self.exchanges]
        for exchange, inflow in zip(self.exchanges, inflows, strict=True):
            out[exchange.vertices] += dt * inflow / self.mass[exchange.vertices]
        if self.order == 2:
            out[:] = self._corrected(density, out, dt)
        return dt * self.ledger(inflows)

    def rate(self, density: np.ndarray) -> np.ndarray:
        """ρ' of the monotone scheme; 0 where ρ is pinned."""
        inflow = self.gathered([exchange.inflow(density) for exchange in self.exchanges])
        rate = (self.operator.rates.net_inflow(density) + inflow) / self.mass
        return np.where(self.pinned, 0, rate)

    def impose(self, density: np.ndarray) -> np.ndarray:
        """Set the pinned values, and return the ledger of that."""
        ledger = np.zeros(len(self.labels))
        for pin in self.pins:
            pin.refresh()
            change = pin.values - density[pin.vertices]
            ledger[self.labels.index(pin.label)] += self.mass[pin.vertices] @ change
            density[pin.vertices] = pin.values
        return ledger

    def check(self, density: np.ndarray, tolerance: float = ROUND_OFF) -> None:
        lowest = smallest(self.comm, density)
        if lowest >= 0 and self.max_density is None:
            return
        highest = largest(self.comm, density)
        if not np.isfinite(lowest + highest):
            raise StepError("the density became NaN or infinite")
        if lowest < -tolerance * highest or highest < 0:
            raise StepError(
                f"the density would become negative ({lowest:.3g}): an outflow, a sink or a "
                "boundary value takes more than is there; weaken it, or let it vanish with rho"
            )
        if self.max_density is not None and highest > self.max_density * (1 + 10 * tolerance):
            raise StepError(
                f"the density would reach {highest:.6g}, above max_density = {self.max_density:g}: "
                "an inflow or a source adds more than fits, or the step is too large"
            )

    def gathered(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The sum at each vertex of one array for each exchange."""
        values = np.zeros(len(self.mass))
        for exchange, part in zip(self.exchanges, parts, strict=True):
            values[exchange.vertices] += part
        return values

    def ledger(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        ledger = np.zeros(len(self.labels))
        for exchange, part in zip(self.exchanges, parts, strict=True):
            ledger[self.labels.index(exchange.label)] += part.sum()
        return ledger

    def compression(self) -> np.ndarray:
        """The rate at which a constant density would grow: -div b."""
        rates = self.operator.rates
        return (self.graph.row_sums(rates.incoming - rates.outgoing) - self.loss) / self.mass

    def accurate_rates(self) -> Rates:
        """The second-order rates, where the drift and the density are smooth enough for them."""
        if self._accurate is None or self._accurate[0] != self.version:
            self._growth = self.compression()
            # Where agents pile up within a cell or two, as at a wall, central fluxes oscillate.
            throughput = self.operator.drift_rates() + 3 * self.operator.diffusion_rates()
            throughput += self.loss + np.finfo(float).tiny
            trust = np.clip(1.5 - 5 * np.abs(self._growth) * self.mass / throughput, 0, 1)
            trust[self.pinned] = 0
            if self.has_waves:
                trust = np.minimum(trust, self._smoothness())
            self.trust = self.graph.least_of_ends(trust)
            self.coupling = self._coupling()
            rates = self.operator.accurate_rates(self.trust)
            self.diffusion = rates.spreading() / self.mass
            self._fastest_diffusion = largest(self.comm, self.diffusion)
            self._accurate = self.version, rates
        return self._accurate[1]

    def _coupling(self) -> np.ndarray:
        """The entries of the mass matrix off its diagonal."""
        return self.trust * self.operator.edges.consistent_mass

    def _smoothness(self) -> np.ndarray:
        """0 beside a jump in ρ, where central fluxes would break the entropy condition."""
        graph, density = self.graph, self.field.dat.data_ro
        rises = self.operator.edges.consistent_mass * (
            graph.at_end(density) - graph.at_start(density)
        )
        # Rises below O(h) are those of a smooth extremum, or of round-off on a plateau.
        lowest, highest = smallest(self.comm, density), largest(self.comm, density)
        slight = (highest - lowest) * self.operator.edges.relative_size / 2 + 1e-4 * highest
        floor = slight * self.mass + np.finfo(float).tiny
        lopsided = np.abs(graph.row_sums(rises)) / (graph.row_sums(np.abs(rises)) + floor)
        return np.clip(2 - 2 * lopsided, 0, 1)

    def _safe_step(self) -> float:
        return self.operator.shortest_time(self.operator.rates.leaving + self.loss, self.pinned)

    def _explicit_step(self) -> float:
        # Free space can leave a vertex up to twice as fast as agents do.
        return self.safe_step * (0.9 if self.max_density is None else 0.45)

    def _corrected(self, density: np.ndarray, monotone: np.ndarray, dt: float) -> np.ndarray:
        """The monotone step, moved toward a Galerkin step within its neighbours' range."""
        graph = self.graph
        correction, coupling = self._correction(dt)
        moved = correction.fluxes(density, out=self._moved)
        change = monotone - density + dt * graph.row_sums(moved) / self.mass
        change[self.pinned] = 0
        change = graph.halo.extend(change)
        _add_consistent_mass(graph.offsets, graph.columns, coupling, change, dt, moved)

        # A drift that compresses the density makes true new extrema, unless it yields to waves.
        grown = density if self.has_waves else density * (1 + dt * self._growth)
        bounds = limiter.neighbour_bounds(
            graph,
            np.minimum(monotone, np.clip(grown, 0, density)),
            np.maximum(monotone, np.maximum(grown, density)),
        )
        self._widen(bounds, density)
        self.restrict(bounds)
        # A sink that overdraws must show: the correction may not take that debt to a neighbour.
        if self.exchanges and anywhere(self.comm, monotone < 0):
            self.check(np.where(self.pinned, 0, monotone))
        return limiter.correct_cautiously(graph, self.mass, monotone, moved, bounds)

    def _widen(self, bounds: limiter.Bounds, density: np.ndarray) -> None:
        """Allow for extrema that the drift's compression does not explain."""

    def _correction(self, dt: float) -> tuple[Rates, np.ndarray]:
        """The accurate rates less the monotone ones, and the consistent mass to use with them."""
        if self._difference is None or self._difference[0] != self.version:
            self._difference = self.version, self.accurate_rates().minus(self.operator.rates)
        if self._stable is None or self._stable[0] != (self.version, dt):
            self._stable = (self.version, dt), self._stable_coupling(dt)
        return self._difference[1], self._stable[1]

    @cached_property
    def _moved(self) -> np.ndarray:
        """Kept, because the system would have to clear a new array of this size in each stage."""
        return np.empty(self.graph.size)

    def _stable_coupling(self, dt: float) -> np.ndarray:
        """As much of the consistent mass as leaves the diffusion of an explicit step stable.

        It makes the shortest waves decay up to 1.8 times as fast, and SSP-RK3 allows 1.25.
        """
        if dt * self._fastest_diffusion <= 2 / 3:
            return self.coupling
        share = np.clip((1.2 / np.maximum(dt * self.diffusion, 0.5) - 1) / 0.8, 0, 1)
        return self.coupling * self.graph.least_of_ends(share)

    def restrict(self, bounds: limiter.Bounds) -> None:
        """Keep `bounds` within the density's range, and lift them where it is pinned."""
        np.clip(bounds.lower, 0, None, out=bounds.lower)
        np.clip(bounds.upper, None, self.max_density or np.inf, out=bounds.upper)
        bounds.lower[self.pinned], bounds.upper[self.pinned] = -np.inf, np.inf


@numba.njit(cache=True, error_model="numpy")
def _transport(
    offsets: np.ndarray,
    columns: np.ndarray,
    incoming: np.ndarray,
    leaving: np.ndarray,
    mass: np.ndarray,
    density: np.ndarray,
    dt: float,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        arriving = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            arriving += incoming[k] * density[columns[k]]
        out[i] = density[i] + dt / mass[i] * (arriving - leaving[i] * density[i])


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
