"""Noticing that a mesh was moved, or its weight changed, after its masses had been measured."""

import zlib

from firedrake import MeshGeometry

from .fixed_data import FixedData
from .internals import write_count
from .parallel import anywhere


class FixedMesh:
    def __init__(self, mesh: MeshGeometry, weight: object = 1) -> None:
        self._weight = FixedData(mesh.comm, "the weight", weight)
        self._comm, self._points = mesh.comm, mesh.coordinates
        self._digest = zlib.crc32(self._points.dat.data_ro)
        self._version = write_count(self._points)

    def check(self, quickly: bool = False) -> None:
        """`quickly` trusts Firedrake's count of writes, which misses those through a kept view."""
        self._weight.check()
        version = write_count(self._points)
        is_untouched = quickly and version == self._version
        has_moved = not is_untouched and zlib.crc32(self._points.dat.data_ro) != self._digest
        if anywhere(self._comm, has_moved):
            raise ValueError(
                "the mesh's coordinates have changed since the Generator or the model was built; "
                "move the mesh first, or build both anew"
            )
        self._version = version
