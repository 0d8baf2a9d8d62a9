"""The forward-forward mean-field game of Gomes, Nurbekyan and Sedjro (2016)."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.core.expr import Expr

from ..boundary import Conditions, read_conditions
from ..coefficients import Data, Term
from ..discrete import cells
from ..discrete.annotation import unannotated
from ..discrete.linear import SolverOptions
from ..equations.conditions import BoundaryConditions
from ..equations.costs import Cost
from ..equations.density import DensityEquation
from ..equations.flux_correction import CoupledCorrection
from ..equations.value import ValueEquation
from ..errors import NotContracting, StepTooLarge
from ..generator import Generator
from ..schemes.operator import Operator
from ..stepping.error_control import TOLERANCE
from ..stepping.explicit import SSP_RK3, ControlledRungeKutta
from ..stepping.implicit_density import ImplicitDensity
from ..stepping.implicit_value import ImplicitValue
from ..stepping.integrator import Integrator, Measure
from .arguments import (
    checked_clock,
    checked_flag,
    checked_order,
    require_density,
    require_generator,
    require_value_function,
)
from .model import Model

# In cells crossed by a wave. Central differences are stable under SSP-RK3 up to √3.
_STABLE_CROSSING = 1.7
_PREFERRED_CROSSING = 0.5
_COMPRESSION = 1e-3  # of ρ, for the difference in ρ: small, yet far above a coupling's rounding
_SPREAD = 0.1  # of the slopes that a wave meets, for the difference in p: wide, to span a cusp of H


def _logarithm(rho: Expr) -> Expr:
    return ufl.ln(rho)


class ForwardForwardMFG(Model):
    """u_t + A(u) = coupling and ρ_t + A'(u)* ρ = source, both forward in time.

    Args:
        generator: The law of motion A.
        u, rho: The value function and the density, which are stepped in place.
        coupling, source: As the source of `FokkerPlanck`. The default coupling is ln ρ.
        bcs, value_bcs: The conditions of ρ and of u. A `StateConstraint` may stand in either.
        t: A Constant that the model keeps at its time, for your own UFL.
        implicit: Whether steps are implicit, and so may have any size.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the PETSc options of `solver`.
        tolerance: The relative error in time that chosen steps aim for over a run.

    Raises:
        ValueError: A field is out of range, or a condition does not suit its field.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: dot(p, p) / 2)
        >>> game = fp.ForwardForwardMFG(generator, Function(V), rho)
        >>> game.run(0.1)
        >>> print(round(game.mass, 12))
        1.0
    """

    _KIND = "ForwardForwardMFG"

    @unannotated()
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
        tolerance: float = TOLERANCE,
    ) -> None:
        require_generator(generator)
        require_value_function(u)
        require_density(rho)
        V, t, order = generator.V, checked_clock(t), checked_order(order, generator.scheme)
        conditions = BoundaryConditions.of_game(V, bcs, value_bcs)
        operator = conditions.operator(generator, u, rho, t, is_game=True)
        self.generator, self.u, self.rho = generator, u, rho
        cost = Cost(coupling, "coupling", operator.edges, t, rho, u=u)
        value = ValueEquation(conditions, operator.for_values(order), order, cost)
        density = DensityEquation.under(conditions, operator, order, t, source)
        density.correction_type, value.operator.has_waves = CoupledCorrection, True
        options = SolverOptions(solver_parameters, options_prefix)
        integrator = (
            _Strang(ImplicitValue(value, t, options), ImplicitDensity(density, t, options))
            if checked_flag(implicit, "implicit")
            else ControlledRungeKutta([value, density], t, SSP_RK3)  # Euler's amplifies every wave.
        )
        super().__init__(
            _WaveLimited(integrator, _Waves(operator, coupling, cost.term, t)),
            order,
            tolerance=tolerance,
            arguments=(generator, coupling, bcs, source, value_bcs),
        )
        self._controller.given.add(read_conditions(bcs) + read_conditions(value_bcs))


class _Strang(Integrator):
    """The splitting of Strang (1968), in which the coupling is explicit."""

    def __init__(self, value: ImplicitValue, density: ImplicitDensity) -> None:
        self._value, self._density, self.solver = value, density, density.solver
        self.equations, self.clock = [*value.equations, *density.equations], value.clock

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> np.ndarray:
        return self._split(self._value.step, self._density.step, starts, time, dt)

    def second_order_step(self, starts: list[np.ndarray], time: float, dt: float) -> np.ndarray:
        steps = self._value.second_order_step, self._density.second_order_step
        return self._split(*steps, starts, time, dt)

    def _split(
        self, value: Callable, density: Callable, starts: list[np.ndarray], time: float, dt: float
    ) -> np.ndarray:
        value(starts[:1], time, dt / 2)
        entered = density(starts[1:], time, dt)
        value(self._value.values(), time + dt / 2, dt / 2)
        return entered


class _WaveLimited(Integrator):
    """An integrator whose steps must also resolve the waves."""

    estimates_error = True

    def __init__(self, inner: Integrator, waves: "_Waves") -> None:
        self._inner, self._waves, self.solver = inner, waves, inner.solver
        self.equations, self.clock, self.is_implicit = (
            inner.equations,
            inner.clock,
            inner.is_implicit,
        )

    def preferred_step(self) -> float:
        return min(super().preferred_step(), _PREFERRED_CROSSING * self._waves.crossing_time())

    def longest_step(self, horizon: float) -> float:
        waves = _PREFERRED_CROSSING * self._waves.crossing_time()
        return min(self._inner.longest_step(horizon), waves)

    def estimated_step(
        self, starts: list[np.ndarray], time: float, dt: float, measure: Measure
    ) -> tuple[Any, float]:
        return self._inner.estimated_step(starts, time, dt, measure)

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> np.ndarray:
        crossing = self._waves.crossing_time()
        if self.is_implicit and dt > crossing:
            raise NotContracting("the waves between u and the density are too fast for the step")
        if dt > (limit := _STABLE_CROSSING * crossing):
            raise StepTooLarge(dt, min(limit, *(item.safe_step for item in self.equations)))
        return self._inner.step(starts, time, dt)


class _Waves:
    """u and ρ carry waves like sound, of speed² = ρ |∂(g - H)/∂ρ| |D²_pH|.

    Both derivatives are differences, since g may be Python code and D²_pH infinite at p = 0.
    """

    def __init__(self, operator: Operator, coupling: Data, term: Term, t: Constant) -> None:
        problem, V = operator.problem, operator.edges.V
        self._operator, self._term = operator, term
        self._rho: Function = problem.rho
        self._compressed = Function(V)
        self._compressed_term = Term(coupling, "coupling", V, t, self._compressed, u=problem.u)
        hamiltonian, p = problem.hamiltonian, ufl.grad(problem.u)
        pressure = term.expression - hamiltonian(p)
        compressed = self._compressed_term.expression - ufl.replace(
            hamiltonian(p), {self._rho: self._compressed}
        )
        stiffness = abs(compressed - pressure) / _COMPRESSION
        width = _SPREAD * ufl.sqrt(ufl.dot(p, p) + stiffness) + 1e-12
        axes = ufl.Identity(p.ufl_shape[0])
        curvature = sum(
            abs((hamiltonian.gradient(p + width * axes[k, :]) - hamiltonian.gradient(p))[k]) / width
            for k in range(p.ufl_shape[0])
        )
        steepness = reduce(ufl.max_value, (ufl.dot(g, g) for g in cells.hat_gradients(V.mesh())))
        self._frequency = operator.edges.integral(ufl.sqrt(stiffness * curvature * steepness))

    def crossing_time(self) -> float:
        """The least time in which a wave crosses a cell."""
        self._compressed.dat.data_wo[:] = (1 + _COMPRESSION) * self._rho.dat.data_ro
        self._term.refresh()
        self._compressed_term.refresh()
        return self._operator.shortest_time(np.nan_to_num(self._frequency(), posinf=0))
