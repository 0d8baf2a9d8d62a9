"""The stationary, discounted Hamilton–Jacobi equation λu + A(u) = g."""

from typing import Any

import numpy as np
from firedrake import Constant, ConvergenceError, Function

from ..boundary import Conditions
from ..coefficients import Data
from ..discrete.linear import SolverOptions
from ..errors import NotContracting
from ..generator import Generator
from ..stepping.controller import Integrator, StepController
from ..stepping.implicit_value import ImplicitValue
from .arguments import require_generator, require_positive
from .hamilton_jacobi import value_equation

_MAX_SOLVES = 2000


def solve_discounted(
    generator: Generator,
    discount: float,
    source: Data | None = None,
    bcs: Conditions = (),
    *,
    rho: Function | None = None,
    order: int | None = None,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Function:
    """Solve discount·u + A(u) = source: the value of an endless horizon.

    Args:
        generator: A.
        discount: A positive rate.
        source, bcs, rho: As for `HamiltonJacobi`.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the solver's PETSc options.

    Returns:
        The value function.

    Raises:
        ConvergenceError: No solution was found.

    Examples:
        >>> u = fp.solve_discounted(fp.Generator(V, lambda x, p: dot(p, p) / 2), 4, source=1)
        >>> print(round(assemble(u * dx), 3))
        0.25
    """
    require_generator(generator)
    discount = require_positive(discount, "discount")
    u, t = Function(generator.V, name="value function"), Constant(0.0)
    equation = value_equation(generator, u, bcs, source, rho, t, order)
    newton = ImplicitValue(equation, t, SolverOptions(solver_parameters, options_prefix))
    equation.impose(u.dat.data)
    # The monotone solution is the easier one to find, and a good start for the other.
    for stage in range(1, equation.order + 1):
        equation.order = stage
        march = _PseudoTime(newton, discount)
        try:
            if not StepController(march).settle(march.endless, march.next_step, _MAX_SOLVES):
                raise NotContracting(f"{_MAX_SOLVES} steps toward it did not settle")
        except NotContracting as failure:
            raise ConvergenceError(
                f"the discounted equation was not solved: {failure}; try order=1, some viscosity, "
                "or a larger discount"
            ) from None
    return u


class _PseudoTime(Integrator):
    """Rough implicit steps of u_t + λu + A(u) = g. An `endless` one solves the equation itself."""

    def __init__(self, newton: ImplicitValue, discount: float) -> None:
        self._newton, self._discount, self.endless = newton, discount, 4 / discount
        self.equations, self.clock = newton.equations, Constant(0.0)

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> float:
        inverse_step = 1 / dt if dt < self.endless else 0
        weight = 1 / (self._discount + inverse_step)
        self._newton.solve_roughly(starts[0] * inverse_step * weight, weight)
        if inverse_step == 0:
            self._newton.solve(np.zeros_like(starts[0]), weight)
        return 0.0

    def next_step(self, dt: float) -> float | None:
        iterations = self._newton.solver.snes.getIterationNumber()
        growth = 8 if iterations <= 2 else 1.5 if iterations <= 4 else 1
        return min(growth * dt, self.endless) if dt < self.endless else None
