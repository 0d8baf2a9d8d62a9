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
from .arguments import require_positive
from .hamilton_jacobi import value_equation

_MAX_SOLVES = 200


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
    discount = require_positive(discount, "discount")
    u, t = Function(generator.V, name="value function"), Constant(0.0)
    equation = value_equation(generator, u, bcs, source, rho, t, order)
    newton = ImplicitValue(equation, t, SolverOptions(solver_parameters, options_prefix))
    equation.impose(u.dat.data)

    # Where Newton's method fails, implicit steps of u_t + λu + A(u) = g bring it a better start.
    inverse_step, failure = 0.0, None
    for _ in range(_MAX_SOLVES):
        start = u.dat.data_ro.copy()
        dt = 1 / (discount + inverse_step)
        try:
            newton.solve(start * inverse_step * dt, dt)
        except NotContracting as error:
            u.dat.data_wo[:] = start
            inverse_step, failure = max(8 * inverse_step, discount), error
            if inverse_step > discount / np.finfo(float).eps:
                break
            continue
        if inverse_step == 0:
            return u
        inverse_step = inverse_step / 2 if inverse_step > discount / 4 else 0
    raise ConvergenceError(
        f"the discounted equation was not solved: {failure}; try order=1, some viscosity, or a "
        "larger discount"
    )
