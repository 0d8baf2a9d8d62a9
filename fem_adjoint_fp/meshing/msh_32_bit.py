"""The binary files of 32-bit builds of Gmsh, in format 4.1, which other builds refuse."""

import io
import struct
import tempfile
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Block, FileMesh
from .gmsh_process import GmshError

_CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}


def read_with_meshio(content: bytes, entities: bytes) -> FileMesh:
    """`content` is the file without its $Entities, of which meshio would keep one group each."""
    import meshio  # Slow to import, and seldom needed.

    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        path = Path(folder, "input.msh")
        path.write_bytes(content)
        try:
            mesh = meshio.gmsh.read(path)
            groups = _entity_groups(entities) if entities else {}
        except Exception as error:  # meshio lets through whatever numpy raises.
            raise GmshError(" ".join(str(error).split()) or "meshio cannot read it") from None

    blocks, curved = [], False
    for cells, tags in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
        if len(cells):
            count = _CORNERS[cells.type.rstrip("0123456789")]
            curved |= cells.data.shape[1] > count
            corners = cells.data[:, :count].astype(np.int64)
            if corners.min() < 0:
                raise GmshError("an element has an unknown node")
            blocks.append(Block(cells.dim, corners, groups.get((cells.dim, tags[0]), ())))
    return FileMesh(mesh.points, blocks, {}, _periodic_pairs(mesh), curved)


def _entity_groups(section: bytes) -> dict[tuple[int, int], tuple[int, ...]]:
    stream = io.BytesIO(section)

    def integers(count: int) -> tuple[int, ...]:
        return struct.unpack(f"={count}i", stream.read(4 * count))

    groups = {}
    for dimension, count in enumerate(integers(4)):
        for _ in range(count):
            (tag,) = integers(1)
            stream.read(8 * (6 if dimension else 3))  # Its bounding box, or a point's place.
            groups[dimension, tag] = tuple(map(abs, integers(*integers(1))))
            if dimension:
                integers(*integers(1))  # The entities that bound it.
    return groups


def _periodic_pairs(mesh: Any) -> np.ndarray:
    pairs = [np.empty((0, 2), dtype=np.int64)]
    for _, _, affine, link in mesh.gmsh_periodic or []:
        # meshio takes a node's tag for its position, which holds unless tags were skipped.
        images, sources = mesh.points[np.minimum(link, len(mesh.points) - 1).T]
        if affine is not None and len(affine):
            matrix = np.reshape(affine, (4, 4))
            mapped = sources @ matrix[:3, :3].T + matrix[:3, 3]
            if np.abs(images - mapped).max(initial=0) > 1e-6 * np.ptp(mesh.points):
                raise GmshError("its periodic nodes do not match")
        pairs.append(link.astype(np.int64))
    return np.concatenate(pairs)
