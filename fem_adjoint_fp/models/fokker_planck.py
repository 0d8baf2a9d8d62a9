"""The Fokker–Planck equation ρ_t + A'(u)* ρ = source."""

from typing import Any

import ufl
from firedrake import Constant, Function

from ..boundary import DENSITY_CONDITIONS, Condition, Conditions, checked_conditions, held_vertices
from ..discrete.parallel import largest
from ..discrete.space import vertex_integral
from ..expressions import Data
from ..generator import Generator
from ..schemes import Problem
from ..stepping.density import DensityEquation
from ..stepping.exchanges import density_exchanges
from ..stepping.linear import SolverOptions
from .arguments import (
    checked_clock,
    checked_order,
    require_density,
    require_generator,
    require_positive,
)
from .density_model import DensityModel


class FokkerPlanck(DensityModel):
    """Steps the density `rho` in place, with the drift -D_pH(x, Du).

    `u` is read at each step, and may be left out where H is linear in p. With `max_density`, at
    which the drift must vanish, the density also stays below that value.
    """

    def __init__(
        self,
        generator: Generator,
        rho: Function,
        u: Function | None = None,
        bcs: Conditions = (),
        source: Data | None = None,
        max_density: float | None = None,
        *,
        t: Constant | None = None,
        implicit: bool = False,
        order: int | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        require_generator(generator)
        if isinstance(u, list | tuple | Condition):
            raise TypeError(
                "the third argument is the value function u; give conditions as bcs=..."
            )
        if max_density is not None:
            max_density = require_positive(max_density, "max_density")
        require_density(rho, max_density)
        t, order = checked_clock(t), checked_order(order, generator.scheme)
        conditions = checked_conditions(bcs, generator.V, DENSITY_CONDITIONS, "the density")
        held = held_vertices(generator.V, conditions)
        operator = generator.operator(u, rho, t, max_density=max_density, held=held)
        if max_density is not None:
            _require_standstill(operator.problem, max_density)
        self.generator, self.u = generator, u
        exchanges, pins = density_exchanges(operator.problem, t, conditions, source)
        equation = DensityEquation(operator, exchanges, pins, order)
        super().__init__(equation, t, implicit, SolverOptions(solver_parameters, options_prefix))

    def fields(self) -> dict[str, Function]:
        return super().fields() | ({} if self.u is None else {"value function": self.u})


def _require_standstill(problem: Problem, max_density: float) -> None:
    drift = problem.hamiltonian.gradient(ufl.grad(problem.u))

    def fastest(fraction: float) -> float:
        there = ufl.replace(drift, {problem.rho: Constant(fraction * max_density)})
        squares = vertex_integral(ufl.dot(there, there), problem.edges.V)()
        return largest(problem.edges.comm, squares / problem.edges.mass) ** 0.5

    if not fastest(1) <= 1e-12 * fastest(0.5):
        raise ValueError(
            f"the drift must vanish at max_density = {max_density:g}, but has the speed "
            f"{fastest(1):.3g} there; give the Hamiltonian a factor such as 1 - rho / max_density"
        )
