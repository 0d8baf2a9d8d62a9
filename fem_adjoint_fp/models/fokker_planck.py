"""The Fokker–Planck equation ρ_t + A'(u)* ρ = source."""

from typing import Any

import ufl
from firedrake import Constant, Function

from ..boundary import Condition, Conditions, read_conditions
from ..coefficients import Data
from ..discrete.annotation import unannotated
from ..discrete.linear import SolverOptions
from ..discrete.parallel import largest
from ..equations.conditions import BoundaryConditions
from ..equations.density import DensityEquation
from ..generator import Generator
from ..schemes import Problem
from ..stepping.error_control import TOLERANCE
from ..stepping.explicit import BY_ORDER, ControlledRungeKutta
from ..stepping.implicit_density import ImplicitDensity
from .arguments import (
    checked_clock,
    checked_flag,
    checked_order,
    require_density,
    require_generator,
    require_positive,
)
from .model import Model


class FokkerPlanck(Model):
    """ρ_t + A'(u)* ρ = source, that is ρ_t - div(ρ D_pH(x, Du)) - div(ε Dρ) = source.

    Args:
        generator: The law of motion A.
        rho: The density, which is stepped in place.
        u: The value function, read at each step. It may be left out where H is linear in p.
        bcs: `Absorbing`, `Inflow` and `DirichletBC`. Other boundaries are walls.
        source: A number, UFL, a function of any of `x`, `t` and `rho`, or `Nonlocal`.
        max_density: A bound that ρ keeps. The drift must vanish there.
        t: A Constant that the model keeps at its time, for your own UFL.
        implicit: Whether steps are implicit, and so may have any size.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the PETSc options of `solver`.
        tolerance: The relative error in time that chosen steps aim for over a run.

    Raises:
        ValueError: `rho` is out of range, or a condition does not suit a density.

    Examples:
        >>> model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho, bcs=fp.Absorbing(2))
        >>> model.run(0.1)
        >>> print(round(model.outflow["2"], 3))
        0.1
    """

    _KIND = "FokkerPlanck"
    _HAS_GRADIENT = True

    @unannotated()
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
        tolerance: float = TOLERANCE,
    ) -> None:
        require_generator(generator)
        if isinstance(u, list | tuple | Condition):
            raise TypeError(
                "the third argument is the value function u; give conditions as bcs=..."
            )
        if (given_bound := max_density) is not None:
            max_density = require_positive(max_density, "max_density")
        require_density(rho, max_density)
        t, order = checked_clock(t), checked_order(order, generator.scheme)
        conditions = BoundaryConditions(generator.V, bcs)
        operator = conditions.operator(generator, u, rho, t, max_density)
        if max_density is not None:
            _require_standstill(operator.problem, max_density)
        self.generator, self.u, self.rho = generator, u, rho
        density = DensityEquation.under(conditions, operator, order, t, source)
        super().__init__(
            ImplicitDensity(density, t, SolverOptions(solver_parameters, options_prefix))
            if checked_flag(implicit, "implicit")
            else ControlledRungeKutta([density], t, BY_ORDER[order]),
            order,
            tolerance=tolerance,
            arguments=(generator, u, bcs, source),
        )
        self._controller.given.add(read_conditions(bcs))
        self._controller.given.fix("max_density", given_bound)


def _require_standstill(problem: Problem, max_density: float) -> None:
    drift = problem.hamiltonian.gradient(ufl.grad(problem.u))

    def fastest(fraction: float) -> float:
        there = ufl.replace(drift, {problem.rho: Constant(fraction * max_density)})
        squares = problem.edges.integral(ufl.dot(there, there))()
        return largest(problem.edges.comm, squares / problem.edges.mass) ** 0.5

    if not fastest(1) <= 1e-12 * fastest(0.5):
        raise ValueError(
            f"the drift must vanish at max_density = {max_density:g}, but has the speed "
            f"{fastest(1):.3g} there; give the Hamiltonian a factor such as 1 - rho / max_density"
        )
