"""The vertices and edges of a cell, in UFL and as arrays.

Edge (i, m) of a cell leads from its vertex i to the m-th vertex after it. Edges come from
the Jacobian, so they also hold across a periodic seam and on a surface. Row c of a DG0
Function's data is cell c.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry, TensorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from .internals import corner_weights
from .loops import Loops


def sizes(mesh: MeshGeometry) -> dict[str, Any]:
    """The defines of a loop that is compiled for the dimensions of the cells and of their space."""
    return {"DIM": mesh.topological_dimension, "SPACE": mesh.geometric_dimension}


def broken_space(mesh: MeshGeometry, shape: tuple[int, ...], degree: int = 0) -> Space:
    """Polynomials in each cell, with values of any `shape`."""
    if shape:
        return TensorFunctionSpace(mesh, "DG", degree, shape=shape)
    return FunctionSpace(mesh, "DG", degree)


def edge_ends(dimension: int) -> np.ndarray:
    """The vertex at which edge (i, m) ends."""
    return (np.arange(dimension + 1)[:, None] + np.arange(1, dimension + 1)) % (dimension + 1)


def hat_functions(mesh: MeshGeometry) -> list[Expr]:
    X = ufl.classes.CellCoordinate(mesh)
    coordinates = [X[k] for k in range(mesh.topological_dimension)]
    return [1 - sum(coordinates), *coordinates]


def hat_gradients(mesh: MeshGeometry) -> list[Expr]:
    inverse = ufl.JacobianInverse(mesh)
    rows = [inverse[k, :] for k in range(mesh.topological_dimension)]
    return [-sum(rows[1:], rows[0]), *rows]


def at_vertex(mesh: MeshGeometry, values: Sequence[Expr]) -> Expr:
    """Under vertex quadrature, `values[i]` at vertex i."""
    terms = [hat * value for hat, value in zip(hat_functions(mesh), values, strict=True)]
    return sum(terms[1:], terms[0])


def edge_vector(mesh: MeshGeometry, m: int) -> Expr:
    """Under vertex quadrature, edge m of the current vertex."""
    jacobian = ufl.Jacobian(mesh)
    dimension = mesh.topological_dimension
    corners = [0 * jacobian[:, 0], *(jacobian[:, k] for k in range(dimension))]
    ends = edge_ends(dimension)[:, m]
    return at_vertex(mesh, [corners[j] - corners[i] for i, j in enumerate(ends)])


def edge_entry(weights: Function, m: int) -> Expr:
    """Under vertex quadrature, the weight of edge m of the current vertex."""
    mesh = weights.function_space().mesh()
    return at_vertex(mesh, [weights[i, m] for i in range(weights.ufl_shape[0])])


def vertex_volume(mesh: MeshGeometry) -> Expr:
    """The weight of a point of the vertex quadrature."""
    return ufl.CellVolume(mesh) / (mesh.topological_dimension + 1)


def node_values(field: Function) -> np.ndarray:
    """A row for each node that this rank sees, in the shape of the field's values. Collective."""
    return field.dat.data_ro_with_halos.reshape(-1, *field.ufl_shape)


def cell_corners(mesh: MeshGeometry, which: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The coordinates of each corner of each owned cell; no cell spans a periodic seam."""
    nodes = node_values(mesh.coordinates).take(
        mesh.coordinates.cell_node_map().values[which], axis=0
    )
    weights = corner_weights(mesh)
    return nodes if weights is None else weights @ nodes


def corner_table(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The same without repeats: a row of numbers for each cell, and the points that they number."""
    nodes = mesh.coordinates.cell_node_map().values
    if corner_weights(mesh) is None:
        return nodes, node_values(mesh.coordinates)
    return np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape), cell_corners(mesh)


def measure_cells(mesh: MeshGeometry, stiffness: np.ndarray | None = None) -> np.ndarray:
    """The volumes of the owned cells. `stiffness` receives ∫ Dφ_i·Dφ_j for each of their edges."""
    nodes, points = corner_table(mesh)
    volumes, shape = np.empty(len(nodes)), (mesh.topological_dimension, mesh.geometric_dimension)
    loops = Loops("discrete/graph.c", mesh.comm)
    loops.measure_cells(len(nodes), *shape, nodes, points, volumes, stiffness)
    return volumes


def cell_edge_vectors(mesh: MeshGeometry) -> np.ndarray:
    """Edge (i, m) of each owned cell, as an array indexed by cell, i, m and coordinate."""
    corners, ends = cell_corners(mesh), edge_ends(mesh.topological_dimension)
    starts = np.indices(ends.shape)[0]
    return corners.take(ends, axis=1) - corners.take(starts, axis=1)
