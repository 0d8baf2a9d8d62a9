"""Handing a mesh of arrays on rank 0 to Firedrake, which distributes it."""

import numpy as np
from firedrake import Mesh, MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete.internals import plex_of_cells
from ..discrete.space import require_real_doubles
from .arrays import SimplexMesh
from .gmsh_process import Script
from .names import CELL_LABEL, FACET_LABEL, PhysicalNames, set_physical_names

_SCRIPT = "fem_adjoint_fp_script"


def to_firedrake(source: SimplexMesh | None, comm: MPI.Comm) -> MeshGeometry:
    """Collective; `source` is None on every rank but 0."""
    require_real_doubles()
    dimension, is_periodic, names = comm.bcast(
        source and (source.dimension, source.is_periodic, _names(source))
    )
    cells = coordinates = None
    if source:
        cells = source.vertex_of_point[source.cells]
        coordinates = source.points[np.unique(source.vertex_of_point, return_index=True)[1]]
    plex = plex_of_cells(dimension, cells, coordinates, comm)
    plex.createLabel(CELL_LABEL)
    plex.createLabel(FACET_LABEL)
    if source:
        _label_groups(plex, source)
    if is_periodic:
        _set_cell_coordinates(plex, source)
    mesh = Mesh(plex, comm=comm)
    set_physical_names(mesh, names)
    mesh.topology_dm.setAttr(_SCRIPT, source and source.script)
    return mesh


def script_of(mesh: MeshGeometry) -> Script | None:
    """On rank 0, the Gmsh script from which the mesh was generated."""
    return mesh.topology_dm.getAttr(_SCRIPT)


def _names(source: SimplexMesh) -> PhysicalNames:
    names: PhysicalNames = {"boundaries": {}, "regions": {}}
    for (dimension, group), name in sorted(source.names.items()):
        if dimension == source.dimension - 1 and group in source.facet_groups:
            names["boundaries"].setdefault(name, []).append(group)
        elif dimension == source.dimension and group in source.cell_groups:
            names["regions"].setdefault(name, []).append(group)
    return names


def _label_groups(plex: PETSc.DMPlex, source: SimplexMesh) -> None:
    def label(name: str, group: int, points: np.ndarray | list[int]) -> None:
        members = np.unique(points).astype(PETSc.IntType)
        plex.getLabel(name).setStratumIS(group, PETSc.IS().createGeneral(members, MPI.COMM_SELF))

    for group, cells in source.cell_groups.items():
        label(CELL_LABEL, group, cells)
    first_vertex, _ = plex.getDepthStratum(0)
    for group, facets in source.facet_groups.items():
        rows = (first_vertex + source.vertex_of_point[facets]).tolist()
        joins = [plex.getFullJoin(row)[0] if len(row) > 1 else row[0] for row in rows]
        label(FACET_LABEL, group, joins)


def _set_cell_coordinates(plex: PETSc.DMPlex, source: SimplexMesh | None) -> None:
    """Give each cell its own corners, which is how PETSc and Firedrake span a periodic seam."""
    axes = plex.getCoordinateDim()
    corners = source.points[source.cells] if source else np.empty((0, 0, axes))
    section = PETSc.Section().create(plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, axes)
    section.setChart(0, len(corners))
    for cell in range(len(corners)):
        section.setDof(cell, corners.shape[1] * axes)
        section.setFieldDof(cell, 0, corners.shape[1] * axes)
    section.setUp()
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(axes, section)
    values = PETSc.Vec().createSeq(corners.size, bsize=axes, comm=MPI.COMM_SELF)
    values.setName("coordinates")
    values.array[:] = corners.ravel()
    plex.setCellCoordinatesLocal(values)
