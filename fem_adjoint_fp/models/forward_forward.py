"""The forward-forward mean-field game u_t + A(u) = g(ρ), ρ_t + A'(u)* ρ = 0."""

from functools import reduce
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.core.expr import Expr

from ..boundary import (
    DENSITY_CONDITIONS,
    VALUE_CONDITIONS,
    Conditions,
    StateConstraint,
    checked_conditions,
    constrained_facets,
    held_vertices,
)
from ..discrete import cells
from ..discrete.space import vertex_integral
from ..errors import NotContracting, StepTooLarge
from ..expressions import Data, Term
from ..generator import Generator
from ..operators import Operator
from ..stepping.correction import CoupledCorrection
from ..stepping.density import DensityEquation
from ..stepping.exchanges import density_exchanges
from ..stepping.explicit import SSP_RK3
from ..stepping.implicit_value import ImplicitValue
from ..stepping.linear import SolverOptions
from ..stepping.value import ValueEquation
from .arguments import (
    checked_clock,
    checked_order,
    require_density,
    require_generator,
    require_value_function,
)
from .density_model import DensityModel

# In cells crossed by a wave. Central differences are stable under SSP-RK3 up to √3.
_STABLE_CROSSING = 1.7
_PREFERRED_CROSSING = 0.5
_COMPRESSION = 1e-3


def _logarithm(rho: Expr) -> Expr:
    return ufl.ln(rho)


class ForwardForwardMFG(DensityModel):
    """Steps the value function `u` and the density `rho` together, in place. `coupling` is g.

    `bcs` and `source` are the density's, and `value_bcs` holds a `DirichletBC` for u. A
    `StateConstraint` may stand in either.
    """

    def __init__(
        self,
        generator: Generator,
        u: Function,
        rho: Function,
        coupling: Data = _logarithm,
        bcs: Conditions = (),
        source: Data | None = None,
        *,
        value_bcs: Conditions = (),
        t: Constant | None = None,
        implicit: bool = False,
        order: int | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        require_generator(generator)
        require_value_function(u)
        require_density(rho)
        V, t, order = generator.V, checked_clock(t), checked_order(order, generator.scheme)
        for_rho = checked_conditions(bcs, V, (*DENSITY_CONDITIONS, StateConstraint), "the density")
        for_u = checked_conditions(value_bcs, V, VALUE_CONDITIONS, "the value function")
        both = for_rho + for_u
        operator = generator.operator(
            u, rho, t, constrained=constrained_facets(V, both), held=held_vertices(V, both)
        )
        self.generator, self.u = generator, u
        term = Term(coupling, "coupling", V, t, rho)
        value = ValueEquation(operator, term, for_u, order)
        exchanges, pins = density_exchanges(operator.problem, t, for_rho, source)
        options = SolverOptions(solver_parameters, options_prefix)
        density = DensityEquation(operator, exchanges, pins, order, CoupledCorrection)
        super().__init__(density, t, implicit, options, coupled=[value])
        self._waves = _Waves(operator, coupling, term, t)
        self._stages = SSP_RK3  # at order 1 too: Euler's method amplifies every wave
        if implicit:
            self._implicit_value = ImplicitValue(value, t, options)

    def fields(self) -> dict[str, Function]:
        return super().fields() | {"value function": self.u}

    def _preferred_step(self) -> float:
        return min(super()._preferred_step(), _PREFERRED_CROSSING * self._waves.crossing_time())

    def _step(self, starts: list[np.ndarray], time: float, dt: float) -> list[np.ndarray]:
        if not self.implicit and dt > (limit := _STABLE_CROSSING * self._waves.crossing_time()):
            raise StepTooLarge(dt, min(limit, *(item.safe_step for item in self._equations)))
        return super()._step(starts, time, dt)

    def _implicit_step(self, time: float, dt: float) -> list[np.ndarray]:
        """Strang splitting, in which the coupling is explicit."""
        if dt > self._waves.crossing_time():
            raise NotContracting("the waves between u and the density are too fast for the step")
        self._implicit_value.step(time, dt / 2)
        ledger = self._implicit_density.step(time, dt)
        self._implicit_value.step(time + dt / 2, dt / 2)
        return [np.zeros(0), ledger]


class _Waves:
    """u and ρ exchange waves like sound, of speed² = ρ |∂(g - H)/∂ρ| |D²_pH|.

    Both derivatives are differences, since g may be Python code and D²_pH infinite at p = 0.
    """

    def __init__(self, operator: Operator, coupling: Data, term: Term, t: Constant) -> None:
        problem, V = operator.problem, operator.edges.V
        self._operator, self._term = operator, term
        self._rho: Function = problem.rho
        self._compressed = Function(V)
        self._compressed_term = Term(coupling, "coupling", V, t, self._compressed)
        hamiltonian, p = problem.hamiltonian, ufl.grad(problem.u)
        pressure = term.expression - hamiltonian(p)
        compressed = self._compressed_term.expression - ufl.replace(
            hamiltonian(p), {self._rho: self._compressed}
        )
        stiffness = abs(compressed - pressure) / _COMPRESSION
        width = 0.1 * ufl.sqrt(ufl.dot(p, p) + stiffness) + 1e-12
        axes = ufl.Identity(p.ufl_shape[0])
        curvature = sum(
            abs((hamiltonian.gradient(p + width * axes[k, :]) - hamiltonian.gradient(p))[k]) / width
            for k in range(p.ufl_shape[0])
        )
        steepness = reduce(ufl.max_value, (ufl.dot(g, g) for g in cells.hat_gradients(V.mesh())))
        self._frequency = vertex_integral(ufl.sqrt(stiffness * curvature * steepness), V)

    def crossing_time(self) -> float:
        """The least time in which a wave crosses a cell."""
        self._compressed.dat.data_wo[:] = (1 + _COMPRESSION) * self._rho.dat.data_ro
        self._term.refresh()
        self._compressed_term.refresh()
        return self._operator.shortest_time(np.nan_to_num(self._frequency(), posinf=0))
