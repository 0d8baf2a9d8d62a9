"""Matrices on the edges of a mesh, and Firedrake's solver for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import ConvergenceError, LinearSolver, TestFunction, TrialFunction
from firedrake.matrix import AssembledMatrix
from firedrake.petsc import PETSc

from .edges import Edges
from .matrices import graph_matrix

# In 3-D the fill of a factorization outgrows its worth at about this many vertices.
_LARGEST_DIRECT_3D = 30_000
_ITERATIVE = {
    "ksp_type": "bcgs",
    "ksp_rtol": 1e-13,
    "ksp_max_it": 5000,
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
}


@dataclass(frozen=True)
class SolverOptions:
    parameters: dict[str, Any] | None = None
    prefix: str | None = None

    def amending(self, defaults: dict[str, Any]) -> dict[str, Any]:
        """Keyword arguments for a Firedrake solver. A `pc_type` discards the linear defaults."""
        given = dict(self.parameters or {})
        if "pc_type" in given:
            defaults = {key: value for key, value in defaults.items() if "pc_" not in key}
            if defaults.get("ksp_type") == "preonly" and given["pc_type"] not in ("lu", "cholesky"):
                defaults |= {"ksp_type": "gmres"}
        return {"solver_parameters": defaults | given, "options_prefix": self.prefix}


def default_parameters(
    edges: Edges, nearly_singular: bool = False, pivoting: bool = False
) -> dict[str, Any]:
    is_large = edges.dimension == 3 and edges.graph.numbering.total > _LARGEST_DIRECT_3D
    if is_large and not nearly_singular:
        return dict(_ITERATIVE)
    direct = {"ksp_type": "preonly", "ksp_rtol": _ITERATIVE["ksp_rtol"], "pc_type": "lu"}
    if edges.comm.size == 1 and edges.dimension < 3 and not pivoting:
        # It does not pivot, so an M-matrix keeps every sign; and its solves are the fastest.
        return direct | {"pc_factor_mat_solver_type": "petsc", "pc_factor_zeropivot": 0}
    return direct | {"pc_factor_mat_solver_type": "mumps"}


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    names = {code: name for name, code in vars(solver.ConvergedReason).items() if name.isupper()}
    return names[solver.getConvergedReason()]


class EdgeMatrix:
    """A matrix with a diagonal and one entry for each edge."""

    def __init__(self, edges: Edges) -> None:
        self._graph = edges.graph
        self.mat = graph_matrix(edges.graph)
        self.form = AssembledMatrix((TestFunction(edges.V), TrialFunction(edges.V)), self.mat)

    def set(
        self, diagonal: np.ndarray, entries: np.ndarray, dirichlet: np.ndarray | None = None
    ) -> None:
        """The rows that `dirichlet` marks keep only their diagonal."""
        if dirichlet is not None:
            entries = np.where(self._graph.at_start(dirichlet), 0, entries)
        self.mat.setValuesCOO(np.concatenate([diagonal, entries]))


class EdgeSolver(EdgeMatrix):
    """The matrix is factorized at the first solve after each `set`."""

    def __init__(
        self,
        edges: Edges,
        options: SolverOptions,
        nearly_singular: bool = False,
        pivoting: bool = False,
    ) -> None:
        super().__init__(edges)
        self.set(edges.mass, np.zeros(edges.graph.size))
        defaults = default_parameters(edges, nearly_singular, pivoting)
        self.solver = LinearSolver(self.form, **options.amending(defaults))
        self._solution, self._right = self.mat.createVecs()
        # Firedrake's own solve() costs milliseconds, and leaves its KSP ready for direct use.
        self.solver.ksp.setOperators(self.mat)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        ksp = self.solver.ksp
        self._right.array[:] = right
        with self.solver.inserted_options():
            (ksp.solveTranspose if transposed else ksp.solve)(self._right, self._solution)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(
                f"the linear solve failed with {reason_name(ksp)} after "
                f"{ksp.getIterationNumber()} iterations; take a smaller step, or try "
                'solver_parameters={"pc_type": "lu"}'
            )
        return self._solution.array_r.copy()
