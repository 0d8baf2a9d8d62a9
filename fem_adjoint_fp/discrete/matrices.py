"""PETSc matrices: with entries on the edges of a graph, or with a function as their action."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .graph import Graph

LinearMap = Callable[[np.ndarray], np.ndarray]


def pattern(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The global rows and columns of the diagonal, followed by those of the edges."""
    owned = np.arange(graph.numbering.owned) + graph.numbering.start
    return np.append(owned, graph.at_start(owned)), np.append(owned, graph.at_end(owned))


def sparse_matrix(comm: MPI.Comm, owned: int, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    """A square matrix whose `setValuesCOO` takes a value for each of these positions."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(owned, None)] * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix


def graph_matrix(graph: Graph) -> PETSc.Mat:
    return sparse_matrix(graph.comm, graph.numbering.owned, *pattern(graph))


class Shell:
    """A linear map, as the Python context of a PETSc matrix or preconditioner."""

    def __init__(self, action: LinearMap, shape: tuple[int, ...]) -> None:
        self._action, self._shape = action, shape

    def mult(self, _: Any, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._action(given.array_r.reshape(self._shape)).ravel()

    apply = mult

    def matrix(self, comm: MPI.Comm) -> PETSc.Mat:
        sizes = (int(np.prod(self._shape)), None)
        return PETSc.Mat().createPython((sizes, sizes), self, comm).setUp()
