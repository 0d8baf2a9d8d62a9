"""Implicit steps of a value function, by a Jacobian-free Newton–Krylov method.

See Knoll and Keyes (2004). The preconditioner is a step of policy iteration (Howard, 1960).
"""

import weakref

import numpy as np
from firedrake import (
    Cofunction,
    Constant,
    Function,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
)
from firedrake.petsc import PETSc

from ..discrete.linear import EdgeMatrix, SolverOptions, default_parameters, reason_name
from ..discrete.matrices import Shell
from ..discrete.parallel import largest, total
from ..equations.value import ValueEquation
from ..errors import NotContracting, StepError
from .controller import Integrator
from .implicit_density import SDIRK_DIAGONAL

_NEWTON = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": 2,
    "snes_linesearch_max_it": 8,
    "snes_rtol": 1e-10,
    "snes_atol": 1e-13,
    "snes_stol": 0,
    "snes_max_it": 30,
    "snes_max_linear_solve_fail": 30,
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 30,
}
_ROUGH_TOLERANCE = 0.03
_ROUGH_ITERATIONS = 6


class ImplicitValue(Integrator):
    """Backward Euler at order 1, and an L-stable SDIRK method at order 2.

    The derivative of the form preconditions. It leaves out how the stabilization follows u, which
    at a kink is all there is, so Newton's method itself differences the residual.
    """

    def __init__(self, equation: ValueEquation, clock: Constant, options: SolverOptions) -> None:
        self._equation, self.equations, self.clock = equation, [equation], clock
        edges = equation.operator.edges
        self._matrix = EdgeMatrix(edges)
        self._matrix.set(edges.mass, np.zeros(edges.graph.size))
        self._unknown, self._defect = self._matrix.mat.createVecs()
        problem = NonlinearVariationalProblem(
            Cofunction(edges.V.dual()), Function(edges.V), J=self._matrix.form
        )
        self.solver = NonlinearVariationalSolver(
            problem, **options.amending(default_parameters(edges) | _NEWTON)
        )
        # PETSc holds this object only through a proxy, or Python could never free it.
        self._proxy = proxy = weakref.proxy(self)
        self._jacobian = Shell(lambda x: proxy._differenced(x), edges.mass.shape).matrix(edges.comm)

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> float:
        values, (start,) = self._equation.field.dat, starts
        if self._equation.order == 2:
            self.clock.assign(time + SDIRK_DIAGONAL * dt)
            self.solve(start, SDIRK_DIAGONAL * dt)
            start = start + (1 / SDIRK_DIAGONAL - 1) * (values.data_ro - start)
        self.clock.assign(time + dt)
        self.solve(start, dt * (SDIRK_DIAGONAL if self._equation.order == 2 else 1))
        return 0.0

    def solve_roughly(self, known: np.ndarray, dt: float) -> None:
        """Like `solve`, for a step on the way to a steady state: stop early, and give up early."""
        snes = self.solver.snes
        tolerances = snes.getTolerances()
        snes.setTolerances(rtol=_ROUGH_TOLERANCE, max_it=min(tolerances[-1], _ROUGH_ITERATIONS))
        try:
            self.solve(known, dt)
        finally:
            snes.setTolerances(*tolerances)

    def solve(self, known: np.ndarray, dt: float) -> None:
        """Solve u = known + dt u'(u), starting from the field's values."""
        equation = self._equation
        equation.impose(equation.field.dat.data)
        equation.refresh()
        guess = equation.field.dat.data_ro.copy()
        self._known, self._dt = np.where(equation.dirichlet, guess, known), dt
        # Scaled to a relative change of u, so that the tolerances mean the same in any units.
        diagonal = 1 + dt * equation.operator.rates.leaving / equation.mass
        first_change = np.abs(self._known - guess + dt * equation.rate(guess)) / diagonal
        self._size = largest(equation.comm, np.abs(guess) + first_change) or 1.0
        self._scale = 1 / (diagonal * self._size * np.sqrt(self._matrix.mat.getSize()[0]))
        self._unknown.array[:] = guess
        self._newton()
        equation.field.dat.data_wo[:] = np.where(equation.dirichlet, guess, self._unknown.array_r)

    def _differenced(self, direction: np.ndarray) -> np.ndarray:
        """The Jacobian's action."""
        length = np.sqrt(total(self._equation.comm, direction**2) / self._unknown.getSize())
        step = 1e-8 * self._size / (length or 1)
        return (self._defect_at(self._base + step * direction) - self._base_defect) / step

    def _newton(self) -> None:
        snes, proxy = self.solver.snes, self._proxy
        # Callbacks live on the function space, where any other solver replaces them.
        snes.setFunction(lambda _, x, defect: proxy._store_defect(x, defect), self._defect)
        snes.setJacobian(lambda _, x, *__: proxy._linearize(x), self._jacobian, self._matrix.mat)
        with self.solver.inserted_options():
            snes.solve(None, self._unknown)
        if snes.getConvergedReason() < 0:
            raise NotContracting(f"Newton's method for u does not converge ({reason_name(snes)})")

    def _defect_at(self, values: np.ndarray) -> np.ndarray:
        equation = self._equation
        equation.field.dat.data_wo[:] = values
        try:
            equation.refresh()
            return self._scale * (values - self._known - self._dt * equation.rate(values))
        except StepError:  # a trial left the Hamiltonian's domain; the line search backs off
            return np.full_like(values, np.inf)

    def _store_defect(self, values: PETSc.Vec, defect: PETSc.Vec) -> None:
        defect.array[:] = self._defect_at(values.array_r)

    def _linearize(self, values: PETSc.Vec) -> None:
        equation = self._equation
        self._base = values.array_r.copy()
        self._base_defect = self._defect_at(self._base)
        graph = equation.operator.edges.graph
        rates = equation.operator.residual_rates(equation.order)
        weight = np.where(equation.dirichlet, 0, self._scale * self._dt / equation.mass)
        entries = -graph.at_start(weight) * rates
        self._matrix.set(self._scale + weight * graph.row_sums(rates), entries)
