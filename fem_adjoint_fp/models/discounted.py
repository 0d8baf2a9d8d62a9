"""The stationary, discounted Hamilton–Jacobi equation λu + A(u) = g."""

from typing import Any

import numpy as np
from firedrake import Constant, ConvergenceError, Function

from ..boundary import Conditions
from ..errors import NotContracting
from ..expressions import Data
from ..generator import Generator
from ..stepping.implicit_value import ImplicitValue
from ..stepping.linear import SolverOptions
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
    """The value function of an endless horizon, with the `discount` λ and the `source` g."""
    require_generator(generator)
    discount = require_positive(discount, "discount")
    u, t = Function(generator.V, name="value function"), Constant(0.0)
    equation = value_equation(generator, u, bcs, source, rho, t, order)
    newton = ImplicitValue(equation, t, SolverOptions(solver_parameters, options_prefix))
    equation.impose(u.dat.data)
    # The monotone solution is the easier one to find, and a good start for the other.
    for stage in range(1, equation.order + 1):
        equation.order = stage
        _settle(newton, u, discount)
    return u


def _settle(newton: ImplicitValue, u: Function, discount: float) -> None:
    """Where Newton's method fails, implicit steps of u_t + λu + A(u) = g bring a better start."""
    inverse_step, retreat, failure = 0.0, 30, None
    for _ in range(_MAX_SOLVES):
        start = u.dat.data_ro.copy()
        dt = 1 / (discount + inverse_step)
        try:
            newton.solve_roughly(start * inverse_step * dt, dt)
            if inverse_step == 0:
                return newton.solve(np.zeros_like(start), dt)
        except NotContracting as error:
            u.dat.data_wo[:] = start
            inverse_step, failure = retreat * max(inverse_step, discount), error
            if inverse_step > discount / np.finfo(float).eps:
                break
            continue
        retreat, iterations = 2, newton.solver.snes.getIterationNumber()
        inverse_step /= 8 if iterations <= 2 else 1.5 if iterations <= 4 else 1
        if inverse_step < discount / 4:
            inverse_step = 0
    raise ConvergenceError(
        f"the discounted equation was not solved: {failure}; try order=1, some viscosity, or a "
        "larger discount"
    )
