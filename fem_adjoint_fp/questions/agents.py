"""The Markov chain of a generator under its boundary conditions, of which questions are asked."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Constant, ConvergenceError, Function

from ..boundary import Conditions
from ..coefficients import Data
from ..discrete.annotation import unannotated
from ..discrete.chain import Chain, TooManyTraps
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, total
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from ..equations.conditions import BoundaryConditions
from ..equations.density import DensityEquation
from ..generator import Generator
from ..gradients.correction import CorrectionTranspose
from ..models.arguments import checked_order, require_generator, require_value_function

_DEFAULTS = SolverOptions()
_NET_SHARE = 0.1


class Agents:
    """Data that depend on time are read at t = 0. Only a given `rho` may enter the generator."""

    is_balanced = False  # whether the last `rates` keep the balance of a gradient on all edges

    @unannotated()
    def __init__(
        self,
        question: str,
        generator: Generator,
        u: Function | None,
        bcs: Conditions,
        order: int | None,
        options: SolverOptions = _DEFAULTS,
        source: Data | None = None,
        rho: Function | None = None,
    ) -> None:
        require_generator(generator)
        if u is not None:
            require_value_function(u)
        self.V, self._options, t = generator.V, options, Constant(0.0)
        self.order = checked_order(order, generator.scheme)
        density = Function(self.V, name="density").assign(1) if rho is None else rho
        conditions = BoundaryConditions(self.V, bcs)
        self.operator = conditions.operator(generator, u, density, t)
        if rho is None and self.operator.follows(density):
            raise ValueError(
                f"{question} needs a generator that does not depend on rho; run FokkerPlanck with "
                "implicit=True until the density settles, or use solve_ergodic_mfg for a game"
            )
        self.equation = DensityEquation.under(conditions, self.operator, self.order, t, source)
        self.equation.refresh()
        self.graph, self.mass, self.comm = (
            self.equation.graph,
            self.equation.mass,
            self.equation.comm,
        )

    def refresh(self) -> None:
        """Follow a change of the data."""
        self.equation.refresh()
        self.equation.correction.follow(None)
        for name in ("is_noiseless", "_balanced"):
            self.__dict__.pop(name, None)

    @cached_property
    def chain(self) -> Chain:
        edges = self.operator.edges
        return Chain(edges, self._options, nearly_singular=True, pivoting=self.order == 2)

    @cached_property
    def is_noiseless(self) -> bool:
        return not anywhere(self.comm, self.operator.noise() > 0)

    def rates(self, density: np.ndarray | None = None) -> Rates:
        """Those that move `density`; without one, those for a density in balance with the drift."""
        self.is_balanced = self._is_in_balance(density)
        if self.is_balanced:
            return self._balanced
        correction = self.equation.correction
        correction.follow(density)
        if self.order == 1:
            return correction.rates
        return self.operator.accurate_rates(self._most_trust * correction.trust)

    def pull_rates(
        self, cotangent: np.ndarray, to: Sensitivity, density: np.ndarray | None = None
    ) -> np.ndarray | float:
        """Pull back a cotangent of the incoming `rates` for `density`, and return that of it."""
        if self.is_balanced:
            with self.operator.transposed(to) as transpose:
                transpose.fitted(cotangent, True)
            return 0.0
        correction = CorrectionTranspose(self.equation, to)
        of_density = correction.rates(cotangent, density, self._most_trust)
        correction.finish()
        return of_density

    @property
    def rates_follow_density(self) -> bool:
        return not (self.is_balanced or self.equation.correction.is_idle)

    @property
    def _most_trust(self) -> float:
        """Without noise a checkerboard is stationary too. A viscosity of O(h²) damps it."""
        return 1 - 0.1 * self.operator.edges.relative_size**2

    @cached_property
    def _balanced(self) -> Any:
        return self.operator.discretization.balanced() if self.order == 2 else None

    def _is_in_balance(self, density: np.ndarray | None) -> bool:
        """Whether `density`, or else the time that agents spend, has hardly any net flux."""
        if (rates := self._balanced) is None:
            return False
        if density is None:
            try:
                self.chain.set(rates, *self.equation.exits(rates))
                closed = float(self.chain.closed > 0)
                density = self.chain.forward((1 - closed) * self.mass, closed)
            except (TooManyTraps, ConvergenceError):  # With singular noise they mean nothing.
                return False
        drift = np.abs(rates.outgoing - rates.incoming) * self.graph.at_start(np.abs(density))
        return total(self.comm, np.abs(rates.fluxes(density))) < _NET_SHARE * total(
            self.comm, drift
        )

    def field(self, values: np.ndarray, name: str) -> Function:
        field = Function(self.V, name=name)
        field.dat.data_wo[:] = values
        return field
