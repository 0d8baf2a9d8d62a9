"""Newton's method for weight·(u - known) = u'(u), in Firedrake's nonlinear solver.

At order 1 it is policy iteration (Howard, 1960), which for a convex H converges from any start, if
not by lowering the residual. At order 2 that iteration's matrix preconditions a Jacobian-free
Newton–Krylov method (Knoll and Keyes, 2004).
"""

import weakref
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Cofunction, Function, NonlinearVariationalProblem, NonlinearVariationalSolver
from firedrake.petsc import PETSc

from ..discrete.linear import EdgeMatrix, EdgeSolver, SolverOptions, default_parameters, reason_name
from ..discrete.matrices import Shell
from ..discrete.parallel import anywhere, largest, total
from ..equations.value import ValueEquation
from ..errors import NotContracting, StepError

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",  # of the step that `_search` has chosen
    "snes_rtol": 1e-10,
    "snes_max_funcs": 2**30,
    "snes_max_linear_solve_fail": 2**30,
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-3,
    "ksp_atol": 0,
    "ksp_max_it": 30,
}
_ROUNDING = 2e-15
_PATIENCE = 12  # iterations in which a line search must halve the residual
Reason = PETSc.SNES.ConvergedReason


class ValueNewton:
    """`obstacle` may be set, to take the place of the equation's.

    An iteration that stalls on a kink of the limiters counts as solved if no defect exceeds
    `slack` times the change of u across a cell there, or a thousandth of its size.
    """

    def __init__(self, equation: ValueEquation, options: SolverOptions, slack: float = 0) -> None:
        self._equation, self._comm, self._slack = equation, equation.comm, slack
        options.refuse("the Jacobian acts by differences already", "snes_mf", "snes_mf_operator")
        if (kind := options.given().get("snes_type")) in ("ksponly", "ksptransposeonly"):
            raise ValueError(f"snes_type {kind} would leave the nonlinear equation for u unsolved")
        self.obstacle: np.ndarray | None = None
        edges = equation.operator.edges
        self._is_open = equation.operator.problem.open is not None  # which is not monotone
        self._matrix = EdgeMatrix(edges)
        self._matrix.set(edges.mass, np.zeros(edges.graph.size))
        self._unknown, self._defect = self._matrix.mat.createVecs()
        problem = NonlinearVariationalProblem(
            Cofunction(edges.V.dual()), Function(edges.V), J=self._matrix.form
        )
        # A change of strategy may spread by no more than a cell in each iteration.
        limit = {"snes_max_it": 100 + int(4 / edges.relative_size)}
        defaults = default_parameters(edges, pivoting=self._is_open) | _DEFAULTS | limit
        self.solver = NonlinearVariationalSolver(problem, **options.amending(defaults))
        # PETSc holds this object only through a proxy, or Python could never free it.
        self._proxy = proxy = weakref.proxy(self)
        self._jacobian = Shell(lambda x: proxy._action(x), edges.mass.shape).matrix(edges.comm)
        self.solver.snes.setConvergenceTest(lambda _, count, __: proxy._test(count))
        self.solver.snes.setLineSearchPreCheck(lambda _, step: proxy._search(step))

    def solve(self, known: np.ndarray, weight: float, order: int) -> None:
        """Solve from the field's values, and leave the result there."""
        equation, snes, proxy = self._equation, self.solver.snes, self._proxy
        equation.impose(equation.field.dat.data)
        self._given = equation.field.dat.data_ro.copy()
        self._known, self._weight = known, weight
        self._is_howard = order == 1 and equation.operator.is_exact
        self._history: list[float] = []
        self._is_stuck = False
        asked, equation.order = equation.order, order
        try:
            equation.refresh()  # bad input fails here, outside PETSc
            self._rescale()
            self._unknown.array[:] = self._given
            # Callbacks live on the function space, where any other solver replaces them.
            snes.setFunction(lambda _, x, defect: proxy._store(x, defect), self._defect)
            snes.setJacobian(lambda *_: proxy._linearize(), self._jacobian, self._matrix.mat)
            with self.solver.inserted_options(), np.errstate(all="ignore"):
                snes.solve(None, self._unknown)
            self._defect_at(self._unknown.array_r)
        except PETSc.Error as error:
            raise error.__cause__ or error from None  # what the user's own function raised
        finally:
            equation.order = asked
        if snes.getConvergedReason() < 0:
            raise NotContracting(f"Newton's method for u does not converge ({reason_name(snes)})")
        equation.impose(equation.field.dat.data)

    def linearized(self, right: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """Solve the last linearized equation. Where u is bound, the solution is `bound`."""
        rates, equation = self._rates(), self._equation
        diagonal = self._weight + np.maximum(equation.decay, 0) + equation.graph.row_sums(rates)
        self._linear.set(np.where(self.is_bound, 1, diagonal), -rates, self.is_bound)
        return self._linear.solve(np.where(self.is_bound, bound, right))

    @cached_property
    def _linear(self) -> EdgeSolver:
        return EdgeSolver(self._equation.operator.edges, SolverOptions(), pivoting=self._is_open)

    def _rates(self) -> np.ndarray:
        equation = self._equation
        return equation.operator.rates() / equation.graph.at_start(equation.mass)

    def _rescale(self) -> None:
        """Each defect is scaled to the change of u that would cure it."""
        equation = self._equation
        leaving = equation.graph.row_sums(np.abs(self._rates()))
        diagonal = self._weight + np.maximum(equation.decay, 0) + leaving
        self._diagonal = np.where(equation.dirichlet, 1, diagonal)

    def _defect_at(self, values: np.ndarray) -> np.ndarray:
        equation = self._equation
        values = np.where(equation.dirichlet, self._given, values)
        equation.field.dat.data_wo[:] = values
        try:
            equation.refresh()
        except StepError:  # a trial left the Hamiltonian's domain; the line search backs off
            return np.full_like(values, np.inf)
        defect = (self._weight * (values - self._known) - equation.free_rate) / self._diagonal
        self.is_bound = equation.dirichlet
        obstacle = equation.obstacle if self.obstacle is None else self.obstacle
        if obstacle is not None:
            self.is_bound = self.is_bound | (values - obstacle > defect)
            defect = np.maximum(defect, values - obstacle)
        return np.where(equation.dirichlet, 0, defect)

    def _store(self, values: PETSc.Vec, result: PETSc.Vec) -> None:
        self._base = values.array_r.copy()
        self._base_defect = self._defect_at(self._base)
        if not anywhere(self._comm, ~np.isfinite(self._base_defect)):
            self._rescale()
            self._base_defect = self._defect_at(self._base)
        result.array[:] = self._base_defect

    def _test(self, count: int) -> Any:
        """Each vertex is judged by the size of u around it, so steep data hide nothing."""
        graph, snes, sizes = self._equation.graph, self.solver.snes, np.abs(self._base)
        # A row that is nearly singular turns a small defect into a large error.
        firmness = np.maximum(1 - graph.row_sums(np.abs(self._rates())) / self._diagonal, 0)
        share = np.maximum(firmness, self._equation.operator.edges.relative_size**2)
        around = np.maximum(sizes, graph.row_maxima(graph.at_end(sizes)))
        self._sizes = around + 1e-6 * largest(self._comm, sizes) + np.finfo(float).tiny
        allowed = (snes.getTolerances()[0] * share + 10 * _ROUNDING) * self._sizes
        if not anywhere(self._comm, ~(np.abs(self._base_defect) <= allowed)):
            return Reason.CONVERGED_FNORM_RELATIVE
        self._history.append(norm := self._norm(self._base_defect))
        if count >= snes.getTolerances()[-1]:
            return Reason.DIVERGED_MAX_IT
        earlier = np.array(self._history[:-1])
        if self._is_howard:  # A non-convex H may lead it round in a circle.
            is_lost = np.count_nonzero(np.abs(earlier - norm) <= 1e-6 * norm) > 1
        else:
            is_lost = min(self._history) > earlier[:-_PATIENCE].min(initial=np.inf) / 2
        if not (is_lost or self._is_stuck):
            return Reason.ITERATING
        steps = graph.row_maxima(np.abs(graph.at_end(self._base) - graph.at_start(self._base)))
        is_far = ~(
            np.abs(self._base_defect) <= allowed + self._slack * (steps + 1e-3 * self._sizes)
        )
        return (
            Reason.DIVERGED_LINE_SEARCH
            if anywhere(self._comm, is_far)
            else Reason.CONVERGED_SNORM_RELATIVE
        )

    def _norm(self, defect: np.ndarray) -> float:
        size = largest(self._comm, np.abs(defect))
        return size and size * np.sqrt(total(self._comm, np.square(defect / size)))

    def _linearize(self) -> None:
        equation, rates = self._equation, self._rates()
        diagonal = self._weight + np.maximum(equation.decay, 0) + equation.graph.row_sums(rates)
        diagonal = np.where(self.is_bound, 1, diagonal / self._diagonal)
        self._matrix.set(diagonal, -rates / equation.graph.at_start(self._diagonal), self.is_bound)

    def _action(self, direction: np.ndarray) -> np.ndarray:
        if self._is_howard and not self._equation.follows_u:
            given, product = self._matrix.mat.createVecs()
            given.array[:] = direction
            self._matrix.mat.mult(given, product)
            return product.array_r.copy()
        steepest = largest(self._comm, np.abs(direction) / self._sizes)
        step = 1e-8 / steepest if steepest > 0 else 1.0
        change = (self._defect_at(self._base + step * direction) - self._base_defect) / step
        return np.where(self._equation.dirichlet, direction, change)

    def _search(self, step: PETSc.Vec) -> bool:
        """Shorten the step that PETSc will subtract, until it is acceptable."""
        allowed = np.inf if self._is_howard else max(self._history[-4:])
        for length in 0.5 ** np.arange(40 if self._is_howard else 8):
            if self._norm(self._defect_at(self._base - length * step.array_r)) < allowed:
                break
        else:
            self._is_stuck, length = True, 0.0
        step.array[:] = length * step.array_r if length else 0
        return True
