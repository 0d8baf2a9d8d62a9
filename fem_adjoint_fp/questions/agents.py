"""The Markov chain of a generator under its boundary conditions, of which questions are asked."""

from functools import cached_property

import numpy as np
from firedrake import Constant, Function

from ..boundary import Conditions
from ..coefficients import Data
from ..discrete.chain import Chain
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from ..equations.conditions import BoundaryConditions
from ..equations.density import DensityEquation
from ..generator import Generator
from ..models.arguments import checked_order, require_generator, require_value_function

_DEFAULTS = SolverOptions()


class Agents:
    """Data that depend on time are read at t = 0. Only a given `rho` may enter the generator."""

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

    @cached_property
    def chain(self) -> Chain:
        edges = self.operator.edges
        return Chain(edges, self._options, nearly_singular=True, pivoting=self.order == 2)

    @cached_property
    def is_noiseless(self) -> bool:
        return not anywhere(self.comm, self.operator.noise() > 0)

    def rates(self, density: np.ndarray | None = None) -> Rates:
        """Those that move `density`; without one, those for a density in balance with the drift."""
        correction = self.equation.correction
        correction.follow(density)
        if self.order == 1:
            return correction.rates
        # Without noise a checkerboard is stationary too. This trace of viscosity, O(h²), damps it.
        trace = 0.1 * self.operator.edges.relative_size**2
        return self.operator.accurate_rates((1 - trace) * correction.trust)

    def field(self, values: np.ndarray, name: str) -> Function:
        field = Function(self.V, name=name)
        field.dat.data_wo[:] = values
        return field
