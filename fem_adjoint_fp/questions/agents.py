"""The Markov chain of a generator under its boundary conditions, of which questions are asked."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake import Constant, Function

from ..boundary import Conditions
from ..coefficients import Data
from ..discrete.annotation import unannotated
from ..discrete.elimination import Elimination
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from ..equations.conditions import BoundaryConditions
from ..equations.density import DensityEquation
from ..generator import Generator
from ..gradients.correction import CorrectionTranspose
from ..models.arguments import checked_order, require_generator, require_value_function

_DEFAULTS = SolverOptions()
_PATIENCE = 16  # rounds of limiting, after which a front that moves a cell in each is overtaken


class Agents:
    """Data that depend on time are read at t = 0. Only a given `rho` may enter the generator."""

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
        self.graph, self.mass, self.comm = self.equation.graph, self.equation.mass, self.V.comm
        self.refresh()

    def refresh(self) -> None:
        """Follow a change of the data."""
        self.equation.refresh()
        self.equation.chain.steady()
        vars(self).pop("is_noiseless", None)

    @cached_property
    def elimination(self) -> Elimination:
        edges = self.operator.edges
        return Elimination(edges, self._options, nearly_singular=True, pivoting=self.order == 2)

    @cached_property
    def is_noiseless(self) -> bool:
        return not anywhere(self.comm, self.operator.noise() > 0)

    def guiding_rates(self) -> Rates:
        """A true Markov chain that keeps every Gibbs density. Its answers guide the switch."""
        rates = self.equation.chain.follow(None)
        return rates.monotone() if anywhere(self.comm, rates.incoming < 0) else rates

    def stay(self, rates: Rates) -> np.ndarray:
        """Where agents spend their time: at rest, or else from a uniform start until they leave."""
        self.elimination.set(rates, *self.equation.exits(rates))
        closed = float(self.elimination.closed > 0)
        return self.elimination.forward((1 - closed) * self.mass, closed)

    def rates(self) -> Rates:
        """Those of the chain for the density of their `stay`."""
        chain = self.equation.chain
        return chain.follow(self.stay(self.guiding_rates()) if chain.is_torn else None)

    def limited(
        self,
        solve: Callable[[Rates], np.ndarray],
        rates: Rates,
        is_broken: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, Rates]:
        """Solve, and again with monotone rates around each broken bound. Returns those rates too.

        That is the a posteriori limiting of Clain, Diot and Loubère (2011). It ends, since the
        monotone part grows in each round.
        """
        graph, is_marked, rounds, used = self.graph, np.zeros_like(self.mass), 0, rates
        solution = solve(rates)
        while self.order == 2:
            broken = is_broken(solution)
            if not anywhere(self.comm, broken & (is_marked == 0)):
                break
            is_marked, rounds = np.maximum(is_marked, broken), rounds + 1
            for _ in range(rounds // _PATIENCE):
                is_marked = graph.largest_around(is_marked)
            used = self.equation.chain.monotone_at(is_marked)
            solution = solve(used)
        return solution, used

    def pull_rates(
        self, cotangent: np.ndarray, to: Sensitivity, density: np.ndarray | None = None
    ) -> np.ndarray | float:
        """Pull back a cotangent of the last incoming rates, and return that of their guide."""
        correction = CorrectionTranspose(self.equation, to)
        of_density = correction.rates(cotangent, density)
        correction.finish()
        return of_density

    def field(self, values: np.ndarray, name: str) -> Function:
        field = Function(self.V, name=name)
        field.dat.data_wo[:] = values
        return field
