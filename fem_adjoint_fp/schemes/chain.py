"""The generator's Markov chain, which is the only source of rates for every solver."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..discrete.parallel import anywhere, largest, smallest
from ..discrete.rates import Rates, Split
from .operator import Operator
from .sliding import steepness

_UNGUIDED = np.empty(0)


class Chain:
    """The rates for the operator's present data, with this `loss` and these Dirichlet vertices.

    A caller with its own limiter may say how smooth the density is at each vertex, from 0 to 1.

    Attributes:
        low: Monotone.
        high: Of the given `order`, for the last guide. At order 2 some may be negative.
        trust: How far each edge may give back the viscosity of `low`, whatever the guide.
        carried: How far it does, for the last guide.
        growth: The rate at which a constant density would grow: -div b.
    """

    _is_steady = False

    def __init__(
        self,
        operator: Operator,
        order: int,
        loss: np.ndarray | float,
        dirichlet: np.ndarray,
        smoothness: np.ndarray | None = None,
    ) -> None:
        self._operator, self._scheme, self.order = operator, operator.discretization, order
        self._graph, self.low = operator.edges.graph, operator.rates
        self.has_waves = operator.problem.hamiltonian.depends_on_density
        self.growth = (self.low.gathering() - loss) / operator.edges.mass
        self.carried: np.ndarray = _UNGUIDED
        self.shares: np.ndarray | None = None
        if order == 2:
            self.trust = self._trust(loss, dirichlet, smoothness)

    @property
    def is_torn(self) -> bool:
        """Whether `high` depends on the guide."""
        return self.order == 2 and self._scheme.is_torn

    def follow(self, density: np.ndarray | None, values: np.ndarray | None = None) -> Rates:
        """`high` for this guide. None stands for a density in balance with the drift.

        For a backward equation, the fitted rates also stay where noise governs its `values`.
        """
        is_guided = self.is_torn or self.shares is not None
        if self.order == 1 or self.carried is not _UNGUIDED and not is_guided:
            return self.high
        share = self._scheme.carried(density)
        carried = self.trust if share is None else self.trust * share
        if values is not None:
            governed = self._scheme.governed(values)
            carried = np.minimum(carried, self._graph.least_of_ends(1 - governed))
        shares = self._scheme.restoring(density, values is not None)
        is_same = np.array_equal(carried, self.carried) and np.all(shares == self.shares)
        # The same object keeps its factorization.
        if self.carried is _UNGUIDED or anywhere(self._graph.comm, not is_same):
            self.carried, self.shares = carried, shares
            vars(self).pop("high", None)
        return self.high

    @cached_property
    def high(self) -> Rates:
        if self.order == 1:
            return self.low
        if self.carried is _UNGUIDED:
            return self.follow(None)
        return self._scheme.restored(self._operator.accurate_rates(self.carried), self.shares)

    @cached_property
    def split(self) -> Callable[[np.ndarray], Split]:
        """From a density to its `high` rates, as monotone ones and what a limiter may cut."""
        return self._operator.antidiffusion(self.trust)

    def monotone_at(self, marks: np.ndarray) -> Rates:
        """`high`, but fitted and monotone around the vertices whose mark is 1."""
        around = -self._graph.least_of_ends(-marks)
        rates = self._operator.accurate_rates(self.carried * (1 - around))
        rates = self._scheme.restored(rates, self.shares)
        return rates.toward(rates.monotone(), around)

    def steady(self) -> None:
        """Keep a viscosity of O(h²), since without noise a checkerboard is stationary too."""
        if self.order == 2 and not self._is_steady:
            unfitted = self._scheme.carried(None)
            kept = (self._operator.edges.relative_size / 3) ** 2
            self.trust *= 1 - kept * (1 if unfitted is None else unfitted)
            self.carried, self._is_steady = _UNGUIDED, True
        self.follow(None)

    def is_monotone(self) -> bool:
        """Whether `high` is `low`, but for rounding."""
        high, low = self.high.incoming, self.low.incoming
        return not anywhere(self._graph.comm, np.abs(high - low) > 1e-14 * np.abs(high))

    def leaving(self) -> np.ndarray:
        """About the most that the monotone part of `split` takes from a vertex, for any guide."""
        form = self._operator.form_rates
        if self._scheme.restoring(None) is None:
            return np.maximum(self.low.leaving, form.upwind_leaving() if self.is_torn else 0)
        sides = self.low, form.plus(form.viscosity())
        return np.maximum(*(self._scheme.restored(side, None).leaving for side in sides))

    def _trust(
        self, loss: np.ndarray | float, dirichlet: np.ndarray, smoothness: np.ndarray | None
    ) -> np.ndarray:
        problem = self._operator.problem
        trust = 1 - steepness(problem.edges, self._operator.form_rates.piling(loss))
        trust[dirichlet] = 0
        if smoothness is None and self.has_waves and problem.rho is not None:
            smoothness = self._smoothness(problem.rho.dat.data_ro)
        if smoothness is not None:
            trust = np.minimum(trust, smoothness)
        return self._graph.least_of_ends(trust)

    def _smoothness(self, density: np.ndarray) -> np.ndarray:
        """0 beside a jump in ρ, where central fluxes would break the entropy condition."""
        graph, edges = self._graph, self._operator.edges
        rises = edges.consistent_mass * (graph.at_end(density) - graph.at_start(density))
        lowest, highest = smallest(graph.comm, density), largest(graph.comm, density)
        # Rises below O(h) are those of a smooth extremum, or of ripples on a plateau.
        slight = (highest - lowest) * edges.relative_size / 2 + 1e-4 * highest
        floor = slight * edges.mass + np.finfo(float).tiny
        lopsided = np.abs(graph.row_sums(rises)) / (graph.row_sums(np.abs(rises)) + floor)
        return np.clip(2 - 2 * lopsided, 0, 1)
