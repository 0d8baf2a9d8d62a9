"""PETSc's Krylov methods for linear maps that are functions of arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete.matrices import LinearMap, Shell

RESTART = 80
_MAX_ITERATIONS = 5 * RESTART


@contextmanager
def destroying(*objects: PETSc.Object) -> Iterator[None]:
    """Free these at the end. Left to Python, parallel objects would wait for a collection."""
    try:
        yield
    finally:
        for item in objects:
            item.destroy()


def gmres(comm: MPI.Comm, action: LinearMap, right: np.ndarray, tolerance: float) -> np.ndarray:
    """The best solution found; the iteration around it copes with one that misses `tolerance`."""
    matrix = Shell(action, right.shape).matrix(comm)
    solution, given = matrix.createVecs()
    given.array[:] = right.ravel()
    ksp = PETSc.KSP().create(comm)
    with destroying(ksp, matrix, solution, given):
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=1e-12, atol=tolerance, max_it=_MAX_ITERATIONS)
        ksp.solve(given, solution)
        return solution.array_r.reshape(right.shape).copy()
