"""The transpose of the value function's equation: a Fokker–Planck equation along its paths."""

from functools import cached_property

import numpy as np
from ufl.core.expr import Expr

from ..discrete.krylov import gmres
from ..discrete.linear import EdgeSolver, SolverOptions
from ..discrete.parallel import largest
from ..discrete.sensitivity import Sensitivity
from ..equations.value import ValueEquation
from ..output.progress import status_line
from ..stepping.newton import Unsettled
from ..stepping.value_residual import policy_matrix
from .boundary import BoundaryValues

_TOUCHING = 1e-8  # the share of u within which Newton's method leaves it of an obstacle
# GMRES aims for the first. Where it stalls, the second is still far below the scheme's own error.
_TOLERANCE, _ENOUGH = 1e-8, 1e-4


class ValueTranspose:
    """Each method speaks of the field's present values."""

    def __init__(self, equation: ValueEquation) -> None:
        self.equation = equation
        self.boundary = BoundaryValues(equation.field.function_space(), equation.conditions)

    def data(self) -> list[Expr]:
        costs = (cost.term.expression for cost in self.equation.costs)
        return [*self.equation.operator.data, *costs, *self.boundary.expressions()]

    def formulas(self) -> list[Expr]:
        """As `data`, with a symbol for p."""
        return [self.equation.operator.problem.hamiltonian.as_written()[0], *self.data()[1:]]

    def pull_bound(self, cotangent: np.ndarray, stops: np.ndarray, to: Sensitivity) -> np.ndarray:
        """Pull back the values that are given or where paths stop, and return the rest."""
        dirichlet = self.equation.dirichlet
        self.boundary.pull(cotangent, to)
        self.equation.pull_obstacle(np.where(stops & ~dirichlet, cotangent, 0), to)
        return np.where(stops | dirichlet, 0, cotangent)

    def pull_solve(self, cotangent: np.ndarray, weight: float, to: Sensitivity) -> np.ndarray:
        """For weight·(u - known) = u'(u). Returns the cotangent of `known`."""
        equation, u = self.equation, self.equation.field.dat.data_ro
        equation.refresh()
        stops = np.zeros_like(equation.dirichlet)
        if equation.obstacle is not None:
            is_pushed = equation.free_rate * (equation.obstacle - u <= _TOUCHING * np.abs(u)) > 0
            stops = is_pushed & (u < np.inf)
        paths = self._paths(cotangent, weight, stops | equation.dirichlet, to.of_state_alone())
        self.pull_bound(cotangent + equation.pull_rate(paths, to), stops, to)
        return weight * paths

    def _paths(
        self, cotangent: np.ndarray, weight: float, is_bound: np.ndarray, trial: Sensitivity
    ) -> np.ndarray:
        """By GMRES, with the first-order scheme's matrix as its preconditioner."""
        equation, comm = self.equation, self.equation.comm
        diagonal, rates = policy_matrix(equation, weight)
        diagonal += 1e-12 * largest(comm, diagonal)  # for vertices at which nobody moves
        self._first_order.set(np.where(is_bound, 1, diagonal), -rates, is_bound)

        def preconditioned(right: np.ndarray) -> np.ndarray:
            return np.where(is_bound, 0, self._first_order.solve(right, transposed=True))

        def action(right: np.ndarray) -> np.ndarray:
            show("the gradient, by GMRES on the transposed equation of u")
            paths = preconditioned(right)
            return np.where(is_bound, 0, weight * paths - equation.pull_rate(paths, trial))

        with status_line(comm, quiet=1) as show:
            solution, residuals = gmres(comm, action, np.where(is_bound, 0, cotangent), _TOLERANCE)
        if not (residuals and residuals[-1] <= _ENOUGH * residuals[0]):
            raise Unsettled(
                "the transposed equation of u was not solved, so there is no gradient; add some "
                "viscosity, or take shorter steps",
                residuals,
            )
        return preconditioned(solution)

    @cached_property
    def _first_order(self) -> EdgeSolver:
        return EdgeSolver(self.equation.operator.edges, SolverOptions(), pivoting=True)
