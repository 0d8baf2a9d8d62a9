"""A kept linear solver for each time step."""

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.edges import Edges
from ..stepping.linear import EdgeMatrix

# Complete factors are kept up to this many vertices, by dimension. Beyond, their memory would
# outgrow the number of vertices.
_LARGEST_FACTORIZED = {1: np.inf, 2: 5000, 3: 1000}
_TOLERANCE = 1e-6


class StepSolvers:
    """The rows that `held` marks give 0. These solves precondition, so none of them raises."""

    def __init__(self, edges: Edges, steps: int, held: np.ndarray) -> None:
        self._held = held
        self._assembled = EdgeMatrix(edges)
        self._assembled.set(edges.mass, np.zeros(edges.graph.size))
        self._solution, self._right = self._assembled.mat.createVecs()
        is_small = edges.graph.numbering.total <= _LARGEST_FACTORIZED[edges.dimension]
        self._solvers = [
            _solver(self._assembled.mat.duplicate(), is_small and edges.comm.size == 1)
            for _ in range(steps)
        ]

    def set(self, step: int, diagonal: np.ndarray, entries: np.ndarray) -> None:
        self._assembled.set(diagonal, entries, self._held)
        matrix = self._solvers[step].getOperators()[0]
        self._assembled.mat.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def solve(self, step: int, right: np.ndarray) -> np.ndarray:
        self._right.array = np.where(self._held, 0, right)
        self._solvers[step].solve(self._right, self._solution)
        return np.where(self._held, 0, self._solution.array_r)

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()


def _solver(matrix: PETSc.Mat, is_direct: bool) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    matrix.destroy()  # the solver holds it now
    if is_direct:
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
    else:
        ksp.setType("bcgs")  # with PETSc's default, an incomplete factorization on each rank
        ksp.setTolerances(rtol=_TOLERANCE, max_it=500)
    return ksp
