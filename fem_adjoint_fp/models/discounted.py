"""The stationary Hamilton–Jacobi equation λu + A(u) = g."""

from contextlib import suppress
from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..boundary import Conditions, Open, StateConstraint, read_conditions
from ..coefficients import Data, Term
from ..discrete.annotation import unannotated
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, largest
from ..discrete.sensitivity import Sensitivity
from ..equations.value import ValueEquation
from ..errors import Stranded
from ..generator import Generator
from ..gradients.answers import Question, answer
from ..gradients.value import ValueTranspose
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
        generator: The law of motion A.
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
    bcs = read_conditions(bcs)
    V, options = generator.V, SolverOptions(solver_parameters, options_prefix)

    def equation(bcs: Conditions, order: int | None) -> ValueEquation:
        return value_equation(
            generator, u, bcs, source, rho, Constant(0.0), order, discount, obstacle
        )

    with unannotated():
        u, enclosed = Function(V, name="value function"), None
        if isinstance(guess, Function) and guess.function_space() == V:
            u.dat.data_wo[:] = guess.dat.data_ro
        elif guess is not None:
            u.interpolate(Term(guess, "guess", V, None, rho).expression)
        _cap(u)
        if any(isinstance(bc, Open) for bc in bcs):
            enclosing = [*bcs, *(StateConstraint(bc.where) for bc in bcs if isinstance(bc, Open))]
            enclosed = equation(enclosing, 1)
            is_zero = isinstance(discount, Constant) and float(discount) == 0
            if is_zero and not enclosed.follows_u or not enclosed.may_decay:
                # What lies beyond is unknown, and would weigh without limit.
                bcs, enclosed = enclosing, None
        question = _Value(equation(bcs, order), enclosed, options, guess is not None)
    answer("solve_discounted", question, generator, discount, source, bcs, rho, obstacle)
    return u


class _Value(Question):
    """Open edges allow lower solutions too. Paths that stay `enclosed` lead to the right one."""

    def __init__(
        self,
        equation: ValueEquation,
        enclosed: ValueEquation | None,
        options: SolverOptions,
        has_guess: bool,
    ) -> None:
        self.equation, self.field, self._order = equation, equation.field, equation.order
        self._guess = self.field.dat.data_ro.copy()
        self._steady, self.transpose = SteadyValue(equation, options), ValueTranspose(equation)
        self._inside = None if has_guess or enclosed is None else SteadyValue(enclosed, options)
        self._has_guess = has_guess or enclosed is not None

    def solve(self) -> np.ndarray:
        self.field.dat.data_wo[:], self.equation.order = self._guess, self._order
        if self._inside is not None:
            with suppress(Stranded):
                self._inside.solve(False)
            _cap(self.field)
        self._steady.solve(self._has_guess)
        return self.field.dat.data_ro.copy()

    def pull(self, cotangent: np.ndarray, solution: np.ndarray, to: Sensitivity) -> None:
        if anywhere(self.equation.comm, np.isinf(solution)):
            raise NotImplementedError(
                "a gradient through a value that is infinite in places is not implemented; give a "
                "discount, or an obstacle at which paths may give up"
            )
        self.transpose.pull_solve(cotangent, 0, to)


def _cap(u: Function) -> None:
    """An earlier solution is a fair guess, even if parts of it are infinite."""
    values = u.dat.data
    np.minimum(values, largest(u.comm, values[values < np.inf]), out=values)
