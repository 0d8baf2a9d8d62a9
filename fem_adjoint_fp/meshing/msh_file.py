"""Reading Gmsh's .msh files."""

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from .arrays import Block, FileMesh
from .gmsh_process import GmshError, read_with_gmsh
from .text import decode, marked_encoding

_CURE = "save it again from Gmsh in format 4.1 or 2.2."
_SECTION_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*(?:\n|\Z)", re.MULTILINE)
_HEADER = re.compile(rb"\s*(\d+(?:\.\d+)?)\s+([01])\s+(\d+)")
_NAME = re.compile(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"', re.MULTILINE)
_MESH_SECTIONS = (
    "MeshFormat",
    "Entities",
    "PartitionedEntities",
    "Nodes",
    "ParametricNodes",
    "Elements",
    "Periodic",
)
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


def read_msh(content: bytes) -> FileMesh:
    sections = _split_sections(content)
    header = _HEADER.match(sections["MeshFormat"])
    if not header or not (2 <= float(header[1]) < 3 or 4 <= float(header[1]) <= 4.1):
        found = decode(sections["MeshFormat"][:20]).partition("\n")[0]
        raise ValueError(f"the format line {found!r} is not one of Gmsh 2.0 to 4.1; {_CURE}")
    version, is_binary, size_bytes = float(header[1]), header[2] == b"1", int(header[3])
    if "Elements" not in sections or not {"Nodes", "ParametricNodes"} & set(sections):
        raise ValueError(
            "the file has no nodes or no elements: it is truncated, or was saved before meshing; "
            + _CURE
        )
    try:
        if version == 4.1 and is_binary and size_bytes == 4:
            mesh = _read_with_meshio(sections)
        else:
            # Gmsh drops the periodic links of format 2 between curves that have no elements.
            links = sections.pop("Periodic", b"") if version < 3 else b""
            mesh = read_with_gmsh(_join(sections), version < 3, _format_2_pairs(links))
    except GmshError as error:
        raise ValueError(f"the file is damaged ({error}); {_CURE}") from None
    mesh.names = _names(sections.get("PhysicalNames", b""))
    return mesh


def _split_sections(content: bytes) -> dict[str, bytes]:
    """The body of each section, checked to be whole: Gmsh reads a truncated file in silence."""
    if not re.search(rb"\$MeshFormat\s+[\d.]+\s+1\s", content[:4096]):
        content = decode(content).encode()
    elif marked_encoding(content) == "utf-8-sig":
        content = content[3:]
    sections: dict[str, bytes] = {}
    position = 0
    if re.search(rb"^[ \t]*\$MeshFormat", content, re.MULTILINE):
        while start := _SECTION_START.search(content, position):
            name = start[1].decode()
            end = content.find(b"$End" + start[1], start.end())
            if end < 0:
                raise ValueError(f"the file is truncated inside ${name}; copy it or {_CURE}")
            if name in sections and name in _MESH_SECTIONS[1:]:
                raise ValueError(f"the file holds more than one ${name} section; {_CURE}")
            sections.setdefault(name, content[start.end() : end].rstrip(b" \t"))
            position = end + len(b"$End")
    if "MeshFormat" not in sections:
        if content.lstrip().startswith(b"$NOD"):
            raise ValueError(f"the file is in Gmsh's format 1; {_CURE}")
        raise ValueError(
            "this is not a Gmsh mesh, as it has no $MeshFormat section; "
            "export the mesh from Gmsh, or convert it with meshio."
        )
    return sections


def _join(sections: dict[str, bytes], names: tuple[str, ...] = _MESH_SECTIONS) -> bytes:
    """A file that starts with $MeshFormat, so that Gmsh can never take it for a script."""
    return b"".join(
        b"$%s\n%s$End%s\n" % (name.encode(), sections[name], name.encode())
        for name in names
        if name in sections
    )


def _names(section: bytes) -> dict[tuple[int, int], str]:
    return {
        (int(dim), abs(int(tag))): name for dim, tag, name in _NAME.findall(decode(section)) if name
    }


def _format_2_pairs(section: bytes) -> np.ndarray:
    """The lines of two numbers are the node pairs; all others have one, three or seventeen."""
    pairs = re.findall(rb"^[ \t]*(\d{1,18})[ \t]+(\d{1,18})[ \t\r]*$", section, re.MULTILINE)
    return np.array([(int(a), int(b)) for a, b in pairs], dtype=np.int64).reshape(-1, 2)


def _read_with_meshio(sections: dict[str, bytes]) -> FileMesh:
    """Read the binary files of 32-bit builds of Gmsh, which other builds refuse."""
    import meshio

    # meshio finds an entity's further groups by name only, and needs the names distinct.
    named = list(_names(sections.get("PhysicalNames", b"")))
    lines = [f'{dim} {tag} "{dim}:{tag}"\n' for dim, tag in named]
    sections = {**sections, "PhysicalNames": "".join([f"{len(lines)}\n", *lines]).encode()}
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        path = Path(folder, "input.msh")
        path.write_bytes(_join(sections, ("MeshFormat", "PhysicalNames", *_MESH_SECTIONS[1:])))
        try:
            mesh = meshio.gmsh.read(path)
        except Exception as error:  # meshio lets through whatever numpy raises.
            raise GmshError(" ".join(str(error).split()) or "meshio cannot read it") from None

    blocks, curved = [], False
    first_groups = mesh.cell_data.get("gmsh:physical")
    for k, cells in enumerate(mesh.cells):
        groups = {tag for dim, tag in named if len(mesh.cell_sets[f"{dim}:{tag}"][k])}
        groups.update(first_groups[k][:1].tolist() if first_groups else [])
        corners = _CORNERS[cells.type.rstrip("0123456789")]
        curved |= cells.data.shape[1] > corners
        blocks.append(Block(cells.dim, cells.data[:, :corners].astype(np.int64), tuple(groups)))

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
    return FileMesh(mesh.points, blocks, {}, np.concatenate(pairs), curved)
