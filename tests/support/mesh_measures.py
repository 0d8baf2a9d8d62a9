"""The sizes of a loaded mesh and of its groups, from its coordinates and PETSc's labels."""

from math import factorial

import numpy as np

import fem_adjoint_fp as fp


def measure(mesh):
    """The length, area or volume of the whole mesh."""
    coordinates = mesh.coordinates
    points = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return mesh.comm.allreduce(_simplex_measures(points[coordinates.cell_node_map().values]).sum())


def boundary_corners(mesh, where):
    """The corners of each facet of a boundary group, in serial."""
    return _corners(mesh, "Face Sets", 1, fp.boundary_ids(mesh, where))


def boundary_measure(mesh, where):
    return _simplex_measures(boundary_corners(mesh, where)).sum()


def region_measure(mesh, where):
    return _simplex_measures(_corners(mesh, "Cell Sets", 0, fp.region_ids(mesh, where))).sum()


def _corners(mesh, label, height, groups):
    plex = mesh.topology_dm
    first, last = plex.getDepthStratum(0)
    points = plex.getCoordinatesLocal().array.reshape(last - first, -1)
    ids = [value for values in groups.values() for value in values]
    members = {member for value in ids for member in plex.getStratumIS(label, value).indices}
    members &= set(range(*plex.getHeightStratum(height)))
    closures = (plex.getTransitiveClosure(member)[0] for member in members)
    return points[[closure[(closure >= first) & (closure < last)] - first for closure in closures]]


def _simplex_measures(corners):
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))) / factorial(edges.shape[1])
