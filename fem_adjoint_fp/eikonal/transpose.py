"""The transposed derivative of the Hopf–Lax updates: mass moves along the shortest paths."""

import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc

from ..discrete.loops import Loops
from ..discrete.matrices import sparse_matrix
from ..discrete.patch import Patch
from .stencils import Stencils


def pull_slowness(
    V: Space, u: np.ndarray, slowness: np.ndarray, cotangent: np.ndarray
) -> np.ndarray:
    """From the cotangent of the travel times `u` to that of the slowness."""
    patch = Patch(V)
    halo, stencils = patch.halo, Stencils(patch)
    comm, owned = halo.numbering.comm, halo.numbering.owned
    own, (of_u, of_slowness) = np.zeros(owned), np.zeros((2, *stencils.facets.shape))
    known = stencils.record, halo.extend(slowness), halo.extend(u)
    Loops("eikonal/transpose.c", comm).slopes(*known, own, of_u, of_slowness)
    numbers = halo.numbers()
    starts = np.repeat(numbers[:owned], np.diff(stencils.row_starts) * of_u.shape[1])
    is_read = (of_u != 0).ravel() | (of_slowness != 0).ravel()
    rows = np.append(numbers[:owned], numbers[stencils.facets.ravel()][is_read])
    columns = np.append(numbers[:owned], starts[is_read])
    system, costs = (sparse_matrix(comm, owned, rows, columns) for _ in range(2))
    system.setValuesCOO(np.append(np.ones(owned), -of_u.ravel()[is_read]))
    costs.setValuesCOO(np.append(own, of_slowness.ravel()[is_read]))
    passing, result = system.createVecs()
    result.array[:] = np.where(np.isfinite(u), cotangent, 0)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(system)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("petsc" if comm.size == 1 else "mumps")
    ksp.solve(result, passing)
    costs.mult(passing, result)
    return result.array_r.copy()
