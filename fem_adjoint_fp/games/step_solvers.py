"""A kept linear solver for each time step."""

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.edges import Edges
from ..discrete.krylov import MOST_ITERATIONS, Krylov
from ..discrete.linear import EdgeMatrix
from .game import FORCING

# Complete factors are kept while a cut through the mesh has up to this many vertices. Beyond,
# their memory would outgrow the number of vertices.
_WIDEST = 70
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
# With PETSc's default preconditioner, an incomplete factorization on each rank. The error of a
# sweep must be small beside that of the Newton step which it serves.
_ITERATIVE = {"ksp_type": "bcgs", "ksp_rtol": FORCING / 10, "ksp_max_it": MOST_ITERATIONS}


class StepSolvers:
    """The rows that `dirichlet` marks give 0. These solves precondition, so none of them raises."""

    def __init__(self, edges: Edges, steps: int, dirichlet: np.ndarray) -> None:
        self._dirichlet, self._assembled = dirichlet, EdgeMatrix(edges)
        self._guess, self._product = self._assembled.mat.createVecs()
        width = edges.graph.numbering.total ** (1 - 1 / edges.dimension)
        self._is_direct = width <= _WIDEST and edges.comm.size == 1
        parameters = _DIRECT if self._is_direct else _ITERATIVE
        self._solvers = [Krylov(self._assembled.mat.duplicate(), parameters) for _ in range(steps)]

    def set(self, step: int, diagonal: np.ndarray, entries: np.ndarray) -> None:
        self._assembled.set(diagonal, entries, self._dirichlet)
        matrix = self._solvers[step].matrix
        self._assembled.mat.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def solve(self, step: int, right: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """An iteration errs by a share of the change from `guess`, so errors do not pile up."""
        solver, right = self._solvers[step], np.where(self._dirichlet, 0, right)
        if self._is_direct:
            return np.where(self._dirichlet, 0, solver.solve(right))
        self._guess.array = guess
        solver.matrix.mult(self._guess, self._product)
        return np.where(self._dirichlet, 0, guess + solver.solve(right - self._product.array_r))

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.close()
