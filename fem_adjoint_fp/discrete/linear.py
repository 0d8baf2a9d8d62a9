"""Matrices on the edges of a mesh, and Firedrake's solver for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import ConvergenceError, LinearSolver, TestFunction, TrialFunction
from firedrake.matrix import AssembledMatrix
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from .edges import Edges
from .krylov import MOST_ITERATIONS, RESTART
from .matrices import graph_matrix
from .parallel import anywhere, total

# In 3-D the fill of a factorization outgrows its worth at about this many vertices.
_LARGEST_DIRECT_3D = 30_000
_ITERATIVE = {"ksp_type": "bcgs", "ksp_rtol": 1e-13, "pc_type": "bjacobi", "sub_pc_type": "ilu"}
# On a nearly singular matrix, PETSc's GMRES loses its orthogonality, and stalls at each restart.
_PATIENT_GMRES = {
    "ksp_gmres_restart": RESTART,
    "ksp_orthogonalization_cgs_refinement_type": "refine_always",
}
_RESIDUAL = 1e-10  # of the right-hand side
ROUNDING = 32 * float(np.finfo(float).eps)  # of the terms of a row, which has up to about as many
_UNDERFLOW = float(np.finfo(float).tiny) / ROUNDING
# Options that leave an LU factorization exact.
_CHOICES = {"ksp_type", "pc_type", "pc_factor_mat_solver_type", "pc_factor_mat_ordering_type"}
_CURE = 'try solver_parameters={"pc_type": "lu"}, or in a run a smaller step'


@dataclass(frozen=True)
class SolverOptions:
    parameters: dict[str, Any] | None = None
    prefix: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a dict, not {self.parameters!r}")

    def given(self) -> dict[str, Any]:
        """Flattened. As in Firedrake, the command line wins over `parameters`."""
        given = flatten_parameters(dict(self.parameters or {}))
        return given if self.prefix is None else given | OptionsManager({}, self.prefix).parameters

    def refuse(self, reason: str, *names: str) -> None:
        """Raise if any of these options is given."""
        if found := sorted(self.given().keys() & set(names)):
            raise ValueError(f"the solver option {found[0]} cannot be used here: {reason}")

    def amending(self, defaults: dict[str, Any]) -> dict[str, Any]:
        """Keyword arguments for a Firedrake solver. A new `pc_type` discards the old options."""
        given = self.given()
        for key, value in given.items():
            is_geometric = key.endswith("pc_type") and value in ("mg", "patch")
            if is_geometric or key.endswith("pc_python_type") and "firedrake" in str(value):
                raise ValueError(
                    f"{key} {value} needs the problem's UFL form, but this matrix is assembled on "
                    "the mesh's edges; use an algebraic pc_type, such as lu, ilu, gamg or hypre"
                )
        if "gmres" not in given.get("ksp_type", "gmres"):  # Others have a side of their own.
            defaults = {key: value for key, value in defaults.items() if key != "ksp_pc_side"}
        if given.get("pc_type", defaults["pc_type"]) != defaults["pc_type"]:
            defaults = {k: v for k, v in defaults.items() if not k.startswith(("pc_", "sub_"))}
            if defaults["ksp_type"] == "preonly":
                defaults["ksp_type"] = "gmres"
            if given["pc_type"] == "icc":  # Its usual shift may search forever.
                defaults["pc_factor_shift_type"] = "nonzero"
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
    if nearly_singular and not pivoting:
        direct |= {"mat_mumps_cntl_1": 0, "mat_mumps_icntl_6": 0}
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
        self.set(edges.mass, np.zeros(edges.graph.size))

    def set(
        self, diagonal: np.ndarray, entries: np.ndarray, dirichlet: np.ndarray | None = None
    ) -> None:
        """The rows that `dirichlet` marks keep only their diagonal."""
        if dirichlet is not None:
            entries = np.where(self._graph.at_start(dirichlet), 0, entries)
        self._values = np.concatenate([diagonal, entries])
        self.mat.setValuesCOO(self._values)


class EdgeSolver(EdgeMatrix):
    """The matrix is factorized at the first solve after each `set`.

    PETSc calls a solve converged whatever `preonly` did, and otherwise judges by a preconditioned
    residual. So the true one is checked here, and a solution that fails is refined.
    """

    def __init__(
        self,
        edges: Edges,
        options: SolverOptions,
        nearly_singular: bool = False,
        pivoting: bool = False,
    ) -> None:
        super().__init__(edges)
        defaults = default_parameters(edges, nearly_singular, pivoting)
        given = options.given()
        if nearly_singular and given.get("pc_type", "lu") != "lu":
            defaults |= _PATIENT_GMRES if given.get("ksp_type", "gmres") == "gmres" else {}
        self.solver = LinearSolver(self.form, **options.amending(defaults))
        self._solution, self._right = self.mat.createVecs()
        self._product, self._comm = self._right.duplicate(), edges.comm
        # Firedrake's own solve() costs milliseconds, and leaves its KSP ready for direct use.
        self._ksp, self._pc = self.solver.ksp, self.solver.ksp.getPC()
        self._ksp.setOperators(self.mat)
        self._nearly_singular, self._is_set_up = nearly_singular, False
        self._is_plain = given.keys() <= _CHOICES
        # Many of PETSc's preconditioners have no transpose, or a wrong one.
        self._flips = any("pc_" in key and given[key] != defaults.get(key) for key in given)

    def set(
        self, diagonal: np.ndarray, entries: np.ndarray, dirichlet: np.ndarray | None = None
    ) -> None:
        super().set(diagonal, entries, dirichlet)
        self._is_proved = self._is_flipped = False
        self._sizes: PETSc.Mat | None = None

    def solve(self, right: np.ndarray, transposed: bool = False, tails: bool = False) -> np.ndarray:
        """With `tails`, and if nearly singular, even the smallest values must be accurate."""
        if self._flips:
            if transposed != self._is_flipped:
                diagonal, entries = np.split(self._values, [len(right)])
                self.set(diagonal, self._graph.reversed(entries))
            self._is_flipped, transposed = transposed, False
        solution = self._solved(right, transposed)
        is_direct = self._ksp.getType() == "preonly"
        is_exact = is_direct and self._is_plain and self._pc.getType() == "lu"
        if is_exact and self._is_proved:
            return solution
        by_rows = (tails or self._nearly_singular) and not is_exact
        sizes: list[float] = []
        while len(sizes) < MOST_ITERATIONS:
            if by_rows:
                self._settle_lone_rows(right, solution, transposed)
            defect = self._defect(right, solution, transposed, by_rows, is_direct)
            if defect is None:
                self._is_proved = not sizes and anywhere(self._comm, right != 0)
                return solution
            size = total(self._comm, np.abs(defect))
            if not size < max(sizes[-3:], default=np.inf):
                break
            # Scaled, since `ksp_atol` and underflow would end the solve of a small defect.
            solution += size * self._solved(defect / size, transposed)
            sizes.append(size)
        raise ConvergenceError(
            f"the linear solve is inexact: with ksp_type {self._ksp.getType()} and pc_type "
            f"{self._pc.getType()} its residual stays too large, also when it is refined; {_CURE}"
        )

    def _solved(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        ksp = self._ksp
        self._right.array[:] = right
        solve = ksp.solveTranspose if transposed else ksp.solve
        if self._is_set_up:
            solve(self._right, self._solution)
        else:
            self._solution.zeroEntries()  # The last one may have had another scale.
            with self.solver.inserted_options():  # which takes longer than a small solve
                solve(self._right, self._solution)
            self._is_set_up = self._is_plain and self._pc.getType() == "lu"
        reason = ksp.getConvergedReason()
        # A breakdown is often the rounding of a good solution, and the residual will tell.
        if reason < 0 and reason != ksp.ConvergedReason.DIVERGED_BREAKDOWN:
            self._is_set_up = False
            raise ConvergenceError(
                f"the linear solve failed with {reason_name(ksp)} after "
                f"{ksp.getIterationNumber()} iterations; {_CURE}"
            )
        return self._solution.array_r.copy()

    def _settle_lone_rows(self, right: np.ndarray, solution: np.ndarray, transposed: bool) -> None:
        """An iteration leaves noise in them, which beside an exact 0 is never small."""
        diagonal, entries = np.split(self._values, [len(right)])
        entries = self._graph.reversed(entries) if transposed else entries
        is_lone = self._graph.row_sums(np.abs(entries)) == 0
        solution[is_lone] = right[is_lone] / diagonal[is_lone]

    def _defect(
        self, right: np.ndarray, solution: np.ndarray, transposed: bool, by_rows: bool, direct: bool
    ) -> np.ndarray | None:
        """None if the backward error is small: in sum, or by rows (Oettli and Prager, 1964)."""
        defect = right - self._times(self.mat, solution, transposed)
        sizes = np.abs(defect)
        if not by_rows:
            missed, given = total(self._comm, sizes), total(self._comm, np.abs(right))
            allowed = (ROUNDING if direct else _RESIDUAL) * given
            if missed <= allowed:
                return None
        if self._sizes is None:
            self._sizes = self._absolute()
        terms = self._times(self._sizes, np.abs(solution), transposed) + np.abs(right)
        rounding = ROUNDING * terms + _UNDERFLOW
        if not by_rows:
            return None if missed <= allowed + total(self._comm, rounding) else defect
        if not anywhere(self._comm, ~(sizes <= rounding)):
            return None
        # The rounding of the large rows would hide the defect of the small ones.
        return np.where(sizes <= rounding / 4, 0, defect)

    def _absolute(self) -> PETSc.Mat:
        self._twin.setValuesCOO(np.abs(self._values))
        return self._twin

    @cached_property
    def _twin(self) -> PETSc.Mat:
        return graph_matrix(self._graph)

    def _times(self, matrix: PETSc.Mat, values: np.ndarray, transposed: bool) -> np.ndarray:
        self._right.array[:] = values
        (matrix.multTranspose if transposed else matrix.mult)(self._right, self._product)
        return self._product.array_r
