"""Copying P1 fields between two copies of a mesh, however each is numbered and distributed."""

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..discrete.cells import cell_corners
from ..discrete.parallel import Numbering, Route, anywhere
from ..discrete.space import cell_vertices


class Matching:
    """Pairs the vertices of `source` and `target`, if their cells are the same. Collective."""

    def __init__(self, source: Space, target: Space) -> None:
        comm = target.mesh().comm
        # Equal keys meet on one rank, so no rank sees the whole mesh.
        keys = [_vertex_keys(V) for V in (source, target)]
        self._from, self._to = (Route(comm, (part % comm.size).astype(int)) for part in keys)
        offered, wanted = self._from.send(keys[0]), self._to.send(keys[1])
        self._offered, self._wanted = np.argsort(offered), np.argsort(wanted)
        differs = not np.array_equal(offered[self._offered], wanted[self._wanted])
        self.is_complete = not anywhere(comm, differs)

    def values(self, field: Function) -> np.ndarray:
        """The values of a field in `source`, at the owned vertices of `target`."""
        offered = self._from.send(field.dat.data_ro)
        wanted = np.empty_like(offered)
        wanted[self._wanted] = offered[self._offered]
        return self._to.reply(wanted)


def _vertex_keys(V: Space) -> np.ndarray:
    """A hash of each owned vertex with its cells, which tells apart the sides of a thin wall.

    Sums of integers do not depend on the order of corners, cells or ranks.
    """
    mesh = V.mesh()
    places = (cell_corners(mesh) + 0.0).view(np.uint64)  # the sum turns -0.0 into 0.0
    corners = np.zeros(places.shape[:2], dtype=np.uint64)
    for axis in range(places.shape[2]):
        corners = _scrambled(corners + places[:, :, axis])
    in_cell = _scrambled(corners + _scrambled(corners.sum(axis=1, keepdims=True)))

    numbering, vertices = Numbering(mesh.comm, V.dof_dset.size), cell_vertices(V).ravel()
    route = Route(mesh.comm, numbering.owner(vertices))
    keys = np.zeros(numbering.owned, dtype=np.uint64)
    np.add.at(keys, route.send(vertices) - numbering.start, route.send(in_cell.ravel()))
    return keys


def _scrambled(bits: np.ndarray) -> np.ndarray:
    """A one-to-one map in which each bit of the input affects all bits of the output."""
    for _ in range(3):
        bits = ((bits ^ (bits >> np.uint64(32))) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(32))
