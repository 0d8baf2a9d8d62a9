"""The semi-discrete Fokker–Planck equation, and its forward Euler step."""

from collections.abc import Sequence
from functools import cached_property

import numba
import numpy as np
from firedrake import Constant, Function

from ..discrete.parallel import anywhere, largest, smallest
from ..discrete.rates import Rates
from ..errors import NegativeDensity, StepError
from ..operators import Operator
from .correction import Correction
from .exchanges import Exchange, gathered
from .pins import Pin

ROUND_OFF = 1e-14


class DensityEquation:
    """m ρ' = -A'(u)* ρ + exchanges, with pinned values.

    A ledger is an array of the mass that entered on this rank, with an entry for each of `labels`.
    """

    def __init__(
        self,
        operator: Operator,
        exchanges: Sequence[Exchange],
        pins: Sequence[Pin],
        order: int,
        correction_type: type[Correction] = Correction,
    ) -> None:
        self.operator, self.exchanges, self.pins, self.order = operator, exchanges, pins, order
        self.field: Function = operator.problem.rho
        self.max_density = operator.problem.max_density
        self.graph, self.mass = operator.edges.graph, operator.edges.mass
        self.comm = self.graph.comm
        self._openings: list[Exchange | Pin] = [*exchanges, *pins]
        self.labels = list(dict.fromkeys(opening.label for opening in self._openings))
        self.is_closed = not self._openings
        self.version = 0  # counts the changes of the matrix
        self._rates: Rates | None = None
        self._correction_type = correction_type

    def refresh(self) -> None:
        """Follow the time, the density and all other data."""
        self.operator.refresh()
        changes = [opening.refresh() for opening in self._openings]
        if any(changes) or self._rates is not self.operator.rates:
            self._rates = self.operator.rates
            self.version += 1
            self.__dict__.pop("correction", None)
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
        matrix = graph.offsets, graph.columns, rates.incoming, rates.leaving
        _transport(*matrix, self.mass, density, graph.halo.ghost_values(density), dt, out)
        inflows = [exchange.inflow(density) for exchange in self.exchanges]
        for exchange, inflow in zip(self.exchanges, inflows, strict=True):
            out[exchange.vertices] += dt * inflow / self.mass[exchange.vertices]
        if self.order == 2:
            # A sink that overdraws must show: the correction may not take its debt to a neighbour.
            if self.exchanges and anywhere(self.comm, out < 0):
                self.check(np.where(self.pinned, 0, out))
            self.correction.apply(density, out, dt)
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
            self.operator.require_monotone()
            raise NegativeDensity(lowest)
        if self.max_density is not None and highest > self.max_density * (1 + 10 * tolerance):
            raise StepError(
                f"the density would reach {highest:.6g}, above max_density = {self.max_density:g}: "
                "an inflow or a source adds more than fits, or the step is too large"
            )

    def gathered(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The sum at each vertex of one array for each exchange."""
        return gathered(self.exchanges, parts, len(self.mass))

    def ledger(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        ledger = np.zeros(len(self.labels))
        for exchange, part in zip(self.exchanges, parts, strict=True):
            ledger[self.labels.index(exchange.label)] += part.sum()
        return ledger

    @cached_property
    def correction(self) -> Correction:
        """The way to second order from the present matrix."""
        return self._correction_type(self.operator, self.loss, self.pinned)

    def _safe_step(self) -> float:
        return self.operator.shortest_time(self.operator.rates.leaving + self.loss, self.pinned)

    def _explicit_step(self) -> float:
        # Free space can leave a vertex up to twice as fast as agents do.
        return self.safe_step * (0.9 if self.max_density is None else 0.45)


@numba.njit(cache=True, error_model="numpy")
def _transport(
    offsets: np.ndarray,
    columns: np.ndarray,
    incoming: np.ndarray,
    leaving: np.ndarray,
    mass: np.ndarray,
    density: np.ndarray,
    ghosts: np.ndarray,
    dt: float,
    out: np.ndarray,
) -> None:
    """The ghosts stand apart, since joining them would copy the whole density."""
    owned = np.uint32(len(out))
    for i in range(len(out)):
        arriving = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            j = columns[k]
            arriving += incoming[k] * (density[j] if j < owned else ghosts[j - owned])
        out[i] = density[i] + dt / mass[i] * (arriving - leaving[i] * density[i])
