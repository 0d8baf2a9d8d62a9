"""The stationary Hamilton–Jacobi equation λu + A(u) = g."""

from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..boundary import Conditions
from ..coefficients import Data, Term
from ..discrete.linear import SolverOptions
from ..discrete.parallel import largest
from ..generator import Generator
from ..stepping.steady_value import SteadyValue
from .arguments import require_generator
from .hamilton_jacobi import value_equation


def solve_discounted(
    generator: Generator,
    discount: Data,
    source: Data | None = None,
    bcs: Conditions = (),
    *,
    rho: Function | None = None,
    order: int | None = None,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
    obstacle: Data | None = None,
    guess: Data | None = None,
) -> Function:
    """Solve discount·u + A(u) = source where u < obstacle: the value of an endless horizon.

    Args:
        generator: A.
        discount, source, bcs, rho, obstacle: As for `HamiltonJacobi`. With the discount 0 and
            the source 1, u is the least time to an exit.
        guess: A start for the iteration, given like the source. None is needed as a rule.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the solver's PETSc options.

    Returns:
        The value function. Without a discount it is inf where no path ends.

    Raises:
        ValueError: Without a discount, no path ends or some gain without end.
        ConvergenceError: No solution was found.

    Examples:
        >>> u = fp.solve_discounted(fp.Generator(V, lambda x, p: dot(p, p) / 2), 4, source=1)
        >>> print(round(assemble(u * dx), 3))
        0.25
    """
    require_generator(generator)
    u = Function(generator.V, name="value function")
    if guess is not None:
        u.interpolate(Term(guess, "guess", generator.V, None, rho).expression)
        if isinstance(guess, Function) and guess.function_space() == generator.V:
            # An earlier solution is a fair guess, even if parts of it are infinite.
            values = guess.dat.data_ro
            u.dat.data_wo[:] = np.minimum(values, largest(u.comm, values[values < np.inf]))
    equation = value_equation(
        generator, u, bcs, source, rho, Constant(0.0), order, discount, obstacle
    )
    SteadyValue(equation, SolverOptions(solver_parameters, options_prefix)).solve(guess is not None)
    return u
