"""The equation weight·(u - known) = u'(u), for Newton's method in Firedrake's nonlinear solver.

At order 1 that method is policy iteration (Howard, 1960), which for a convex H converges from any
start, if not by lowering the residual. At order 2 that iteration's matrix preconditions it.
"""

import numpy as np
from firedrake import Cofunction, Function, NonlinearVariationalProblem, NonlinearVariationalSolver

from ..discrete.krylov import MOST_ITERATIONS
from ..discrete.linear import ROUNDING, EdgeMatrix, SolverOptions, default_parameters
from ..discrete.parallel import anywhere, largest
from ..equations.value import ValueEquation
from .newton import NEWTON_OPTIONS, Residual, newton

_DEFAULTS = NEWTON_OPTIONS | {
    "snes_rtol": 1e-10,
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-3,  # A step costs a factorization, so it is worth solving well.
    "ksp_atol": 0,
    "ksp_max_it": 30,  # one cycle of GMRES: a restart gains little on differences across kinks
}


def policy_matrix(equation: ValueEquation, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal, and the rates on the edges, of the monotone scheme under the present policy."""
    rates = equation.operator.rates() / equation.graph.at_start(equation.mass)
    return weight + np.maximum(equation.decay, 0) + equation.graph.row_sums(rates), rates


class ValueResidual(Residual):
    """`obstacle` may be set, to take the place of the equation's.

    An iteration that stalls on a kink of the limiters counts as solved if no defect exceeds
    `slack` times the change of u across a cell there, plus `slack`² times its size.
    """

    name = "u"

    def __init__(self, equation: ValueEquation, options: SolverOptions, slack: float = 0) -> None:
        self._equation, self.comm, self._slack = equation, equation.comm, slack
        options.refuse("the Jacobian acts by differences already", "snes_mf", "snes_mf_operator")
        if (kind := options.given().get("snes_type")) in ("ksponly", "ksptransposeonly"):
            raise ValueError(f"snes_type {kind} would leave the nonlinear equation for u unsolved")
        self.obstacle: np.ndarray | None = None
        edges = equation.operator.edges
        self._policy = EdgeMatrix(edges)
        self.matrix = self._policy.mat
        problem = NonlinearVariationalProblem(
            Cofunction(edges.V.dual()), Function(edges.V), J=self._policy.form
        )
        # A change of strategy may spread by no more than a cell in each iteration.
        limit = {"snes_max_it": MOST_ITERATIONS + int(4 / edges.relative_size)}
        is_open = equation.operator.problem.open is not None  # which is not monotone
        defaults = default_parameters(edges, pivoting=is_open) | _DEFAULTS | limit
        self.solver = NonlinearVariationalSolver(problem, **options.amending(defaults))

    def solve(self, known: np.ndarray, weight: float, order: int) -> None:
        """Solve from the field's values, and leave the result there."""
        equation = self._equation
        equation.impose(equation.field.dat.data)
        self._given = equation.field.dat.data_ro.copy()
        self._known, self._weight, self._diagonal = known, weight, np.ones_like(known)
        self.is_monotone = order == 1 and equation.operator.is_exact
        self.is_exact = self.is_monotone and not equation.follows_u
        asked, equation.order = equation.order, order
        try:
            self(newton(self, self._given))
        finally:
            equation.order = asked
        equation.impose(equation.field.dat.data)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        equation = self._equation
        self._show(x)
        defect = (self._weight * (x - self._known) - equation.free_rate) / self._diagonal
        self.is_bound = equation.dirichlet
        obstacle = equation.obstacle if self.obstacle is None else self.obstacle
        if obstacle is not None:
            self.is_bound = self.is_bound | (x - obstacle > defect)
            defect = np.maximum(defect, x - obstacle)
        return np.where(equation.dirichlet, x - self._given, defect)

    def visit(self, x: np.ndarray) -> np.ndarray:
        """Each defect is scaled to the change of u that would cure it."""
        equation, graph, sizes = self._equation, self._equation.graph, np.abs(x)
        self._show(x)
        self._linear = policy_matrix(equation, self._weight)
        self._leaving = graph.row_sums(np.abs(self._linear[1]))
        diagonal = self._weight + np.maximum(equation.decay, 0) + self._leaving
        self._diagonal = np.where(equation.dirichlet, 1, diagonal)
        around = graph.largest_around(sizes)
        self.scales = around + 1e-6 * largest(self.comm, sizes) + np.finfo(float).tiny
        self._defect = self(x)
        return self._defect

    def is_solved(self, residuals: list[float]) -> bool:
        return self._is_within(0)

    def will_do(self, x: np.ndarray) -> bool:
        self.visit(x)
        graph = self._equation.graph
        steps = graph.row_maxima(np.abs(graph.at_end(x) - graph.at_start(x)))
        return self._is_within(self._slack * (steps + self._slack * self.scales))

    def linearize(self, x: np.ndarray) -> None:
        diagonal, rates = self._linear
        entries = -rates / self._equation.graph.at_start(self._diagonal)
        diagonal = np.where(self.is_bound, 1, diagonal / self._diagonal)
        self._policy.set(diagonal, entries, self.is_bound)

    def _is_within(self, slack: np.ndarray | float) -> bool:
        """Each vertex is judged by the size of u around it, so steep data hide nothing."""
        # A row that is nearly singular turns a small defect into a large error.
        firmness = 1 - self._leaving / self._diagonal
        share = np.maximum(firmness, self._equation.operator.edges.relative_size**2)
        allowed = (self.solver.snes.rtol * share + 3 * ROUNDING) * self.scales + slack
        return not anywhere(self.comm, ~(np.abs(self._defect) <= allowed))

    def _show(self, x: np.ndarray) -> None:
        equation = self._equation
        equation.field.dat.data_wo[:] = np.where(equation.dirichlet, self._given, x)
        equation.refresh()
