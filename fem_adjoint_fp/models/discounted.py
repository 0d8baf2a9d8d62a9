"""The stationary Hamilton–Jacobi equation λu + A(u) = g."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..boundary import Condition, Conditions, Open, StateConstraint
from ..coefficients import Data, Term
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, largest, smallest, total
from ..discrete.resolution import AccuracyWarning
from ..equations.value import ValueEquation
from ..errors import Stranded
from ..generator import Generator
from ..stepping.steady_value import SteadyValue
from .arguments import require_generator
from .hamilton_jacobi import value_equation

_MANY_CROSSINGS = 100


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
    V, options = generator.V, SolverOptions(solver_parameters, options_prefix)
    u = Function(V, name="value function")
    bcs = [bcs] if isinstance(bcs, Condition | str | type) else list(bcs or ())

    def equation(bcs: Conditions, order: int | None) -> ValueEquation:
        # An earlier solution is a fair guess, even if parts of it are infinite.
        values = u.dat.data
        np.minimum(values, largest(u.comm, values[values < np.inf]), out=values)
        return value_equation(
            generator, u, bcs, source, rho, Constant(0.0), order, discount, obstacle
        )

    if isinstance(guess, Function) and guess.function_space() == V:
        u.dat.data_wo[:] = guess.dat.data_ro
    elif guess is not None:
        u.interpolate(Term(guess, "guess", V, None, rho).expression)
    has_guess = guess is not None
    if any(isinstance(bc, Open) for bc in bcs):
        enclosing = [*bcs, *(StateConstraint(bc.where) for bc in bcs if isinstance(bc, Open))]
        enclosed = equation(enclosing, 1)
        is_zero = isinstance(discount, Constant) and float(discount) == 0 and not enclosed.follows_u
        if is_zero or not enclosed.may_decay:
            bcs = enclosing  # What lies beyond is unknown, and would weigh without limit.
        elif not has_guess:
            # Open edges allow lower solutions too. Paths that keep inside lead to the right one.
            with suppress(Stranded):
                SteadyValue(enclosed, options).solve(has_guess)
            has_guess = True
    final = equation(bcs, order)
    SteadyValue(final, options).solve(has_guess)
    _warn_of_barriers(final)
    return u


def _warn_of_barriers(equation: ValueEquation) -> None:
    """Costs that add up over many crossings by noise mean that agents wait behind a barrier."""
    operator, comm, u = equation.operator, equation.comm, equation.field.dat.data_ro
    noise = operator.noise_rates()
    if equation.order == 1 or noise is None or not operator.problem.hamiltonian.is_linear:
        return
    pace = total(comm, equation.mass @ equation.graph.row_sums(noise)) / total(comm, equation.mass)
    is_free = np.isfinite(u) & ~equation.dirichlet
    spread = largest(comm, u[is_free]) - smallest(comm, u[is_free])
    if anywhere(comm, equation.dirichlet):
        given = largest(comm, np.abs(u[equation.dirichlet]))
        spread = largest(comm, np.abs(u[is_free])) - given
    cost = largest(comm, np.abs(equation.running_cost))
    if spread * pace * operator.edges.relative_size**2 > _MANY_CROSSINGS * cost > 0:
        warnings.warn(
            "agents wait behind a barrier, where this scheme may be off by a factor; use "
            "fp.exit_time, or order=1, whose rates are fitted to barriers",
            AccuracyWarning,
            stacklevel=3,
        )
