"""The nonlinear solver: a Jacobian-free Newton–Krylov method (Knoll and Keyes, 2004) in a SNES.

The stabilization follows the state in ways that no form differentiates. So the Jacobian acts by
differences, and the linearization with the stabilization frozen preconditions it.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete.linear import reason_name
from ..discrete.matrices import Shell
from ..discrete.parallel import largest, total
from ..errors import NotContracting, StepError
from ..output.progress import status_line

NEWTON_OPTIONS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",  # of the step that `_search` has chosen
    "snes_max_funcs": "unlimited",
    "snes_max_linear_solve_fail": "unlimited",  # An inexact step is judged by its residual.
}
_PATIENCE = 6  # iterations in which the residual must halve; kinks hold it up for a few
# A full step is policy iteration, which often raises the residual on its way to the solution.
# So a step may reach this multiple of the greatest of the last few residuals.
_SETBACK, _REMEMBERED = 3, 4
_LENGTHS = 0.5 ** np.arange(np.finfo(float).nmant)  # down to rounding

Reason = PETSc.SNES.ConvergedReason
_STALLED = Reason.DIVERGED_LINE_SEARCH


class Unsettled(NotContracting):
    """An iteration ended short of a solution. `residuals` is its history, `last` its iterate."""

    def __init__(self, message: str, residuals: Sequence[float] = (), last: Any = None) -> None:
        super().__init__(f"{message}; {recent(residuals)}" if residuals else message)
        self.residuals, self.last = list(residuals), last


def recent(residuals: Sequence[float]) -> str:
    """The end of a history, for a message."""
    return "the last residuals were " + ", ".join(f"{r:.2g}" for r in residuals[-_REMEMBERED:])


class Residual(ABC):
    """An equation for an array x, of which each rank holds a part.

    Attributes:
        quiet: The seconds after which a terminal shows the iteration, under its `name`.
        solver: Has the `snes`, set up from `NEWTON_OPTIONS`, and its `inserted_options()`.
        scales: The size of each unknown.
        difference: The step of a difference quotient, in `scales`: the root of their rounding.
        matrix: If there is one, the solver's options say how it preconditions.
        is_exact: Whether `matrix` is the Jacobian itself.
        is_monotone: Whether full steps converge however the residual moves, as Howard's do.
    """

    name: str
    quiet = 0.0
    comm: MPI.Comm
    solver: Any
    scales: np.ndarray
    difference = 1e-8
    matrix: PETSc.Mat | None = None
    is_exact = is_monotone = False

    @abstractmethod
    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The defect, whose norm is the residual. Outside its domain it raises `StepError`."""

    @abstractmethod
    def is_solved(self, residuals: list[float]) -> bool:
        """Whether the last iterate meets the tolerance. Collective."""

    @abstractmethod
    def linearize(self, x: np.ndarray) -> None:
        """Fill `matrix`, or prepare `precondition`."""

    def will_do(self, x: np.ndarray) -> bool:
        """Whether the best iterate of an iteration that has stalled is near enough. Collective."""
        return False

    def precondition(self, defect: np.ndarray) -> np.ndarray:
        """Without a `matrix`: the change of x that has about this effect on the defect."""
        return defect

    def visit(self, x: np.ndarray) -> np.ndarray:
        """The defect of a new iterate, to which the equation may first be rescaled."""
        return self(x)

    def trimmed(self, x: np.ndarray, step: np.ndarray, residual: float) -> np.ndarray:
        """As much of `step` as may be subtracted from x."""
        return step


def newton(residual: Residual, start: np.ndarray) -> np.ndarray:
    """The solution that is found from `start`.

    Raises:
        Unsettled: The iteration stalled, or reached `snes_max_it`.
    """
    snes = residual.solver.snes
    with ExitStack() as stack, residual.solver.inserted_options(), np.errstate(all="ignore"):
        residual(start)  # bad input fails here, outside PETSc
        show = stack.enter_context(status_line(residual.comm, residual.quiet))
        iteration = _Iteration(residual, start, show)
        unknown = iteration.attach(snes, stack)
        try:
            snes.solve(None, unknown)
        except PETSc.Error as error:
            raise error.__cause__ or error from None  # what the user's own function raised
        x = unknown.array_r.reshape(start.shape).copy()
        if snes.getConvergedReason() == _STALLED and residual.will_do(iteration.best):
            return iteration.best
    if snes.getConvergedReason() < 0:
        message = f"Newton's method for {residual.name} does not converge ({reason_name(snes)})"
        raise Unsettled(message, iteration.residuals, x)
    return x


class _Iteration:
    """What the SNES calls back."""

    def __init__(self, residual: Residual, start: np.ndarray, show: Callable[[str], None]) -> None:
        self._residual, self._x, self._comm = residual, start, residual.comm
        self._show, self.best = show, start
        self.residuals: list[float] = []

    def attach(self, snes: PETSc.SNES, stack: ExitStack) -> PETSc.Vec:
        """Returns the vector of the unknowns, which lasts as long as `stack`."""
        residual, shape = self._residual, self._x.shape
        this = weakref.proxy(self)  # or Python could never free a residual that holds its SNES
        differences = Shell(lambda step: this._differenced(step), shape).matrix(self._comm)
        unknown, defect = differences.createVecs()
        for item in (differences, unknown, defect):
            stack.callback(item.destroy)
        unknown.array[:] = self._x.ravel()
        jacobian = residual.matrix if residual.is_exact else differences
        # Callbacks live on Firedrake's function space, where any other solver replaces them.
        snes.setFunction(lambda _, x, result: this._visit(x, result), defect)
        snes.setJacobian(lambda *_: this._residual.linearize(this._x), jacobian, residual.matrix)
        snes.setConvergenceTest(lambda *_: this._test())
        snes.setLineSearchPreCheck(lambda _, step: this._search(step))
        if residual.matrix is None:
            snes.ksp.pc.setType("python")
            snes.ksp.pc.setPythonContext(Shell(lambda r: this._residual.precondition(r), shape))
        return unknown

    def _visit(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._x = x.array_r.reshape(self._x.shape).copy()
        self._defect = self._or_infinite(self._residual.visit, self._x)
        result.array[:] = self._defect.ravel()

    def _differenced(self, direction: np.ndarray) -> np.ndarray:
        residual = self._residual
        step = residual.difference / (largest(self._comm, np.abs(direction) / residual.scales) or 1)
        return (self._or_infinite(residual, self._x + step * direction) - self._defect) / step

    def _test(self) -> int:
        """An iteration has stalled if it goes round in a circle, or is slow to gain."""
        earlier, now = np.array(self.residuals), self._norm(self._defect)
        self.residuals.append(now)
        self._show(f"{self._residual.name}, iteration {len(earlier)}: residual {now:.1e}")
        if now <= min(self.residuals):
            self.best = self._x
        is_circling = np.count_nonzero(np.isclose(earlier, now, rtol=1e-6, atol=0)) > 1
        is_slow = min(self.residuals) > min(self.residuals[:-_PATIENCE], default=np.inf) / 2
        is_stalled = bool(is_circling or is_slow and not self._residual.is_monotone)
        if self._residual.is_solved(self.residuals):
            return Reason.CONVERGED_FNORM_RELATIVE
        return _STALLED if is_stalled else Reason.ITERATING

    def _search(self, step: PETSc.Vec) -> bool:
        """Halve the step that PETSc will subtract, until it is acceptable."""
        residual, x, now = self._residual, self._x, self.residuals[-1]
        full = step.array_r.reshape(x.shape).copy()

        def shortened(length: float) -> np.ndarray:
            return residual.trimmed(x, length * full, now)

        @cache
        def reached(length: float) -> float:
            return self._norm(self._or_infinite(residual, x - shortened(length)))

        allowed = np.inf if residual.is_monotone else _SETBACK * max(self.residuals[-_REMEMBERED:])
        length = next((s for s in _LENGTHS if reached(s) < allowed), 0)
        # Where D_pH is like a root of p, the full step overshoots and half of it is right.
        is_slow = not residual.is_monotone and reached(1.0) > now / 2
        if is_slow and reached(0.5) < min(2 / 3 * now, reached(1.0)):
            length = 0.5
        step.array[:] = shortened(length).ravel() if length else 0
        return True

    def _norm(self, defect: np.ndarray) -> float:
        size = largest(self._comm, np.abs(defect))  # Its square might overflow.
        return size and size * total(self._comm, np.square(defect / size)) ** 0.5

    @staticmethod
    def _or_infinite(defect: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """A trial may leave the domain of the user's formulas, and is then refused."""
        try:
            return defect(x)
        except StepError:
            return np.full_like(x, np.inf)
