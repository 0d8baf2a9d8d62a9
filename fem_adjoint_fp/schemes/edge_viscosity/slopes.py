"""The mean gradient of u at each vertex, and what edge viscosity learns from it."""

from functools import cached_property

import numba
import numpy as np
import ufl
from firedrake import Function, VectorFunctionSpace

from ...discrete.facets import Facets
from ...discrete.parallel import largest, smallest
from ...discrete.space import vertex_integral
from ...discrete.watch import Watch
from ..base import Problem
from .state_constraint import TangentSlope

# A jump in slope counts as a kink from this fraction of the range of Du, times the square root of
# the relative mesh size. So every kink is seen on a fine enough mesh, and no smooth function is.
_KINK_THRESHOLD = 1.0


class Slopes:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._edges = problem.edges
        W = VectorFunctionSpace(self._edges.mesh, "CG", 1)
        self.gradient = Function(W)
        self._integral = vertex_integral(ufl.grad(problem.u), W)
        self._constraint = None if problem.constrained is None else TangentSlope(problem)
        drift = problem.hamiltonian.gradient(ufl.grad(problem.u))
        self._watch = Watch(self._edges.comm, problem.u, drift)

    def refresh(self) -> "Slopes":
        self._watch.on_change(self._average)
        return self

    def interior_offset(self, viscosity: np.ndarray) -> np.ndarray:
        """What cancels the viscosity's action on a linear u, except across a wall.

        Without it a viscosity that varies with Du is not consistent point by point, and where
        D_pH and p differ in sign it even acts as a backward diffusion.
        """
        graph, (wall, normal) = self._edges.graph, self._wall
        along_walls = self._mean.copy()
        along_walls[wall] -= normal * np.sum(self._mean[wall] * normal, axis=1, keepdims=True)
        u = graph.halo.extend(self._problem.u.dat.data_ro)
        return _bounded_offset(
            graph.offsets, graph.columns, self._edges.vectors, viscosity, along_walls, u
        )

    def wall_offset(self, viscosity: np.ndarray) -> np.ndarray:
        """What makes the viscosity impose the wall's slope, where that is not zero."""
        if self._constraint is None:
            return np.zeros(len(self._mean))
        graph, (wall, normal) = self._edges.graph, self._wall
        slope = np.zeros_like(self._mean)
        slope[wall] = normal * self._wall_slope[:, None]
        rise = np.sum(graph.at_start(slope) * self._edges.vectors, axis=1)
        return graph.row_sums(viscosity * rise)

    def roughness(self) -> np.ndarray:
        edges, graph, (wall, normal) = self._edges, self._edges.graph, self._wall
        u = graph.halo.extend(self._problem.u.dat.data_ro)
        jumps = _slope_jumps(graph.offsets, graph.columns, edges.vectors, self._mean, u)
        mismatch = np.sum(self._mean[wall] * normal, axis=1) - self._wall_slope
        jumps[wall] = np.maximum(jumps[wall], np.abs(mismatch))

        comm = edges.comm
        spread = max(largest(comm, part) - smallest(comm, part) for part in self._mean.T)
        threshold = _KINK_THRESHOLD * spread / 2 * np.sqrt(edges.relative_size)
        # The fourth power makes the roughness O(h²) where u is smooth.
        scale = np.maximum(np.maximum(jumps, threshold), np.finfo(float).tiny)
        kink, smooth = np.square(np.square(jumps / scale)), np.square(np.square(threshold / scale))
        return kink / np.maximum(kink + smooth, 1)

    def _average(self) -> None:
        mass = self._edges.mass
        shape = (len(mass), self._edges.mesh.geometric_dimension)
        self._mean = self._integral().reshape(shape) / mass[:, None]
        self.gradient.dat.data_wo.reshape(shape)[:] = self._mean
        self.__dict__.pop("_wall_slope", None)

    @cached_property
    def _wall(self) -> tuple[np.ndarray, np.ndarray]:
        """The boundary vertices and their unit normals."""
        normals = Facets.exterior(self._edges.V).vertex_normals()
        wall = np.flatnonzero(normals.any(axis=1))
        return wall, normals[wall]

    @cached_property
    def _wall_slope(self) -> np.ndarray:
        wall, normal = self._wall
        if self._constraint is None:
            return np.zeros(len(wall))
        return self._constraint.solve(wall, normal, self._mean[wall])


@numba.njit(cache=True)
def _bounded_offset(
    offsets: np.ndarray,
    columns: np.ndarray,
    vectors: np.ndarray,
    viscosity: np.ndarray,
    gradient: np.ndarray,
    u: np.ndarray,
) -> np.ndarray:
    """Σ_j d_ij g_i·(x_j - x_i), bounded so that it never deepens an extremum of u."""
    result = np.empty(len(gradient))
    for i in range(len(gradient)):
        rise, weight, lowest, highest = 0.0, 0.0, u[i], u[i]
        for k in range(offsets[i], offsets[i + 1]):
            for axis in range(vectors.shape[1]):
                rise += viscosity[k] * gradient[i, axis] * vectors[k, axis]
            weight += viscosity[k]
            lowest, highest = min(lowest, u[columns[k]]), max(highest, u[columns[k]])
        result[i] = min(max(rise, weight * (u[i] - highest)), weight * (u[i] - lowest))
    return result


@numba.njit(cache=True)
def _slope_jumps(
    offsets: np.ndarray,
    columns: np.ndarray,
    vectors: np.ndarray,
    gradient: np.ndarray,
    u: np.ndarray,
) -> np.ndarray:
    """How far the slope along any edge of a vertex is from that of the mean gradient."""
    jumps = np.empty(len(gradient))
    for i in range(len(gradient)):
        worst = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            excess, length_squared = u[columns[k]] - u[i], 0.0
            for axis in range(vectors.shape[1]):
                excess -= gradient[i, axis] * vectors[k, axis]
                length_squared += vectors[k, axis] ** 2
            if length_squared > 0:
                worst = max(worst, excess**2 / length_squared)
        jumps[i] = np.sqrt(worst)
    return jumps
