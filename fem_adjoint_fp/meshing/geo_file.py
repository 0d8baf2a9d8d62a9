"""Meshing Gmsh's .geo scripts."""

import re
from pathlib import Path

from .arrays import FileMesh
from .gmsh_process import GmshError, Script, mesh_with_gmsh
from .limits import check_vertex_count
from .text import decode

_STRING = r'"[^"]*"'
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|/\*.*?\*/", re.DOTALL)
_STRING_OR_OUTPUT = re.compile(
    rf'({_STRING})|(?<![\w.])(?:(?:Save|Print)(?=\s*"|\s+\w)(?:{_STRING}|[^;"])*|Exit\s*);'
)
_FINAL_MESHING = re.compile(r"(?<![\w.])(?:Mesh\s+\d\s*;\s*)+\Z")
_FILE_NAME = re.compile(r'\b(Include\s*|Merge\s*|ShapeFromFile\s*\(\s*)"([^"]*)"')


def mesh_geo(
    content: bytes, path: Path | None, mesh_size: float | None, max_vertices: float
) -> FileMesh:
    """Mesh the script `content`, which comes from the file `path` if there is one."""
    text = decode(content)
    code = _STRING_OR_COMMENT.sub(_keep_strings_and_line_ends, text)
    # Scripts often end in `Mesh 2; Save "room.msh"; Exit;`. That would overwrite the user's
    # file, and mesh before the size and the limit are applied.
    geometry = _FINAL_MESHING.sub("", _STRING_OR_OUTPUT.sub(_keep_strings_and_line_ends, code))
    script: str | Path
    if path and geometry == code and text.encode() == content and text.endswith("\n"):
        script = path
    else:
        folder = (path.parent if path else Path()).absolute()
        script = _FILE_NAME.sub(lambda match: f'{match[1]}"{folder / match[2]}"', geometry) + "\n"
    try:
        mesh = mesh_with_gmsh(script, mesh_size, max_vertices)
    except GmshError as error:
        raise ValueError(f"Gmsh cannot mesh the script ({error}); correct it in Gmsh.") from None
    if not mesh.curved:  # Otherwise most points are not vertices.
        check_vertex_count(len(mesh.points), max_vertices)
    mesh.script = Script(script.absolute() if isinstance(script, Path) else script)
    return mesh


def _keep_strings_and_line_ends(match: re.Match[str]) -> str:
    # The line numbers in Gmsh's messages stay those of the user's file.
    return match[1] or " " + "\n" * match[0].count("\n")
