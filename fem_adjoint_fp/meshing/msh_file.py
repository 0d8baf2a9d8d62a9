"""Reading Gmsh's .msh files."""

import re

import numpy as np

from .arrays import FileMesh
from .gmsh_process import GmshError, read_with_gmsh
from .msh_32_bit import read_with_meshio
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
            entities = sections.pop("Entities", b"")
            mesh = read_with_meshio(_join(sections), entities)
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


def _join(sections: dict[str, bytes]) -> bytes:
    """A file that starts with $MeshFormat, so that Gmsh can never take it for a script."""
    return b"".join(
        b"$%s\n%s$End%s\n" % (name.encode(), sections[name], name.encode())
        for name in _MESH_SECTIONS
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
