"""A kept linear solver for each time step."""

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.edges import Edges
from ..discrete.linear import EdgeMatrix

# Complete factors are kept up to this many vertices, by dimension. Beyond, their memory would
# outgrow the number of vertices.
_LARGEST_FACTORIZED = {1: np.inf, 2: 5000, 3: 1000}
_TOLERANCE = 3e-3


class StepSolvers:
    """The rows that `dirichlet` marks give 0. These solves precondition, so none of them raises."""

    def __init__(self, edges: Edges, steps: int, dirichlet: np.ndarray) -> None:
        self._dirichlet = dirichlet
        self._assembled = EdgeMatrix(edges)
        self._assembled.set(edges.mass, np.zeros(edges.graph.size))
        self._solution, self._right = self._assembled.mat.createVecs()
        is_small = edges.graph.numbering.total <= _LARGEST_FACTORIZED[edges.dimension]
        self._is_direct = is_small and edges.comm.size == 1
        self._matrices = [self._assembled.mat.duplicate() for _ in range(steps)]
        self._solvers = [_solver(matrix, self._is_direct) for matrix in self._matrices]

    def set(self, step: int, diagonal: np.ndarray, entries: np.ndarray) -> None:
        self._assembled.set(diagonal, entries, self._dirichlet)
        self._assembled.mat.copy(self._matrices[step], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def solve(self, step: int, right: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """An iteration errs by a share of the change from `guess`, so errors do not pile up."""
        self._right.array = np.where(self._dirichlet, 0, right)
        if self._is_direct:
            self._solvers[step].solve(self._right, self._solution)
            return np.where(self._dirichlet, 0, self._solution.array_r)
        self._solution.array = -guess
        self._matrices[step].multAdd(self._solution, self._right, self._right)
        self._solvers[step].solve(self._right, self._solution)
        return np.where(self._dirichlet, 0, guess + self._solution.array_r)

    def destroy(self) -> None:
        for item in (*self._solvers, *self._matrices):
            item.destroy()


def _solver(matrix: PETSc.Mat, is_direct: bool) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    if is_direct:
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
    else:
        ksp.setType("bcgs")  # with PETSc's default, an incomplete factorization on each rank
        ksp.setTolerances(rtol=_TOLERANCE, max_it=500)
    return ksp
