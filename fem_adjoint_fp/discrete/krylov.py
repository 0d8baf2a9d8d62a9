"""PETSc's linear solvers for what is no matrix on the edges, and so has no Firedrake solver."""

from contextlib import closing
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager

from .matrices import LinearMap, Shell

RESTART = 80  # GMRES keeps this many vectors. With PETSc's 30 it stalls on little noise.
_MOST_CYCLES = 8  # What has not converged by then has stalled.
MOST_ITERATIONS = 100  # An iteration that gains a third each time reaches rounding in fewer.


class Krylov:
    """A KSP that takes and returns arrays. Close it, or in parallel it waits for a collection."""

    def __init__(self, matrix: PETSc.Mat, parameters: dict[str, Any]) -> None:
        self.matrix, self.ksp = matrix, PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self._solution, self._right = matrix.createVecs()
        self._options, self._is_set_up = OptionsManager(parameters, None), False
        self._options.set_from_options(self.ksp)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The last iterate. Unless this only preconditions, ask `ksp` whether it has converged."""
        if not self._is_set_up:
            with self._options.inserted_options():  # A factorization reads its own only now.
                self.ksp.setUp()
            self._is_set_up = True
        self._right.array[:] = right.ravel()
        self.ksp.solve(self._right, self._solution)
        return self._solution.array_r.reshape(right.shape).copy()

    def close(self) -> None:
        for item in (self.ksp, self.matrix, self._solution, self._right):
            item.destroy()


def gmres(
    comm: MPI.Comm, action: LinearMap, right: np.ndarray, rtol: float = 1e-12, atol: float = 0
) -> tuple[np.ndarray, list[float]]:
    """The best solution of action(x) = right that was found, and the residuals on the way to it."""
    parameters = {"ksp_type": "gmres", "ksp_gmres_restart": RESTART, "pc_type": "none"}
    with closing(Krylov(Shell(action, right.shape).matrix(comm), parameters)) as solver:
        solver.ksp.setTolerances(rtol, atol, max_it=_MOST_CYCLES * RESTART)
        solver.ksp.setConvergenceHistory()
        return solver.solve(right), solver.ksp.getConvergenceHistory().tolist()
