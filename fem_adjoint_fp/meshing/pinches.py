"""Parting triangles that meet only at a vertex, through which a density would otherwise seep."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .arrays import SimplexMesh
from .exits import rim


def part_pinches(mesh: SimplexMesh) -> None:
    """Give each fan of triangles around a vertex its own copy of that vertex."""
    if mesh.dimension != 2 or mesh.is_periodic:
        return
    for vertex in np.flatnonzero(np.bincount(rim(mesh).ravel()) > 2):
        cells = np.flatnonzero((mesh.cells == vertex).any(axis=1))
        corners = mesh.cells[cells]
        others, ends = np.unique(corners[corners != vertex], return_inverse=True)
        ends = ends.reshape(-1, 2)
        links = coo_array((np.ones(len(ends)), ends.T), shape=(len(others), len(others)))
        count, fans = connected_components(links, directed=False)
        for fan in range(1, count):
            neighbours = others[fans == fan]
            for rows in (mesh.cells, *mesh.facet_groups.values()):
                is_in_fan = np.isin(rows, neighbours).any(axis=1, keepdims=True)
                rows[is_in_fan & (rows == vertex)] = len(mesh.points)
            mesh.points = np.vstack([mesh.points, mesh.points[vertex]])
    mesh.vertex_of_point = np.arange(len(mesh.points))
