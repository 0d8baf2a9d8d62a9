"""The transposed derivative of the Hopf–Lax updates: mass moves along the shortest paths."""

import numba
import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc

from ..discrete.matrices import sparse_matrix
from ..discrete.patch import Patch
from .hopf_lax import across
from .stencils import Stencils, build_stencils

_STEP = 1e-5  # of the central differences, as a share of the cost of crossing a cell
_TIE = 1e-9


def pull_slowness(
    V: Space, u: np.ndarray, slowness: np.ndarray, cotangent: np.ndarray
) -> np.ndarray:
    """From the cotangent of the travel times `u` to that of the slowness."""
    patch = Patch(V)
    halo, stencils = patch.halo, build_stencils(patch)
    comm, owned = halo.numbering.comm, halo.numbering.owned
    own, of_u, of_slowness = _slopes(stencils, halo.extend(slowness), halo.extend(u))
    numbers = np.concatenate([np.arange(owned) + halo.numbering.start, halo.ghosts])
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


@numba.njit(cache=True, error_model="numpy")
def _slopes(
    stencils: Stencils, slowness: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each update's derivatives in its own slowness, and in u and the slowness on its facets.

    Facets that offer the same value share it equally.
    """
    facets, owned = stencils.facets, len(stencils.row_starts) - 1
    own, of_u, of_slowness = np.zeros(owned), np.zeros(facets.shape), np.zeros(facets.shape)
    count = facets.shape[1]
    data = np.empty((2, count))  # u above the vertex's, and the mean slowness along each edge
    for vertex in range(owned):
        if not 0 < u[vertex] < np.inf:
            continue
        first, last = stencils.row_starts[vertex], stencils.row_starts[vertex + 1]
        scale, offers = slowness[vertex] * stencils.shortest_edge[vertex], np.empty(last - first)
        for row in range(first, last):
            _read(facets[row], slowness, u, vertex, data)
            offers[row - first] = across(data[0], data[1], stencils.metrics[row])
        is_best = offers <= offers.min() + _TIE * scale
        for row in np.flatnonzero(is_best) + np.int64(first):
            _read(facets[row], slowness, u, vertex, data)
            step, lengths = _STEP * scale, stencils.metrics[row, :count]
            for k in range(count):
                value = data[0, k]
                data[0, k] = value + step
                of_u[row, k] = across(data[0], data[1], stencils.metrics[row])
                data[0, k] = value - step
                of_u[row, k] -= across(data[0], data[1], stencils.metrics[row])
                data[0, k] = value
            weights = of_u[row] / of_u[row].sum()
            # The offer is homogeneous, so what the edges do not explain is the least slowness's.
            sigma, rest = data[1].min(), offers[row - first]
            for k in range(count):
                rest -= weights[k] * (data[0, k] + lengths[k] * data[1, k]) if weights[k] else 0.0
            is_least = data[1] <= (1 + _TIE) * sigma
            of_edges = weights * lengths + is_least * (rest / sigma / is_least.sum())
            of_u[row], of_slowness[row] = weights / is_best.sum(), of_edges / (2 * is_best.sum())
            own[vertex] += of_slowness[row].sum()
    return own, of_u, of_slowness


@numba.njit(cache=True)
def _read(
    facet: np.ndarray, slowness: np.ndarray, u: np.ndarray, vertex: int, data: np.ndarray
) -> None:
    for k, other in enumerate(facet):
        data[0, k], data[1, k] = u[other] - u[vertex], (slowness[vertex] + slowness[other]) / 2
