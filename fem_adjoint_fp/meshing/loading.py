"""The functions that turn a user's file into a Firedrake mesh."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

from firedrake import COMM_WORLD, MeshGeometry
from mpi4py import MPI

from ..discrete.parallel import on_each_rank
from .arrays import SimplexMesh
from .exits import Segments, add_exit, checked_exits
from .floor_plan import mesh_plan
from .geo_file import mesh_geo
from .limits import MAX_VERTICES, check_sizes
from .msh_file import read_msh
from .plan_file import starts_like_a_plan
from .plex import to_firedrake
from .simplices import to_simplices
from .text import read_bytes

_PLAN_SUFFIXES = (".wkt", ".geojson", ".json")


def load_mesh(
    path: str | os.PathLike[str],
    *,
    exits: Segments | None = None,
    mesh_size: float | None = None,
    max_vertices: float = MAX_VERTICES,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Read a Gmsh mesh, or mesh a .geo script or a floor plan. Collective.

    Args:
        path: A .msh, .geo, .wkt, .geojson or .json file.
        exits: Boundaries to add to a flat 2-D mesh, as in `load_floor_plan`.
        mesh_size: The length of an edge, where a mesh is generated.
        max_vertices: The largest mesh that will be generated.
        comm: The ranks that share the mesh.

    Returns:
        A Firedrake mesh that knows its `physical_names`.

    Raises:
        ValueError, FileNotFoundError: The file cannot be used; the message names the cause.

    Examples:
        >>> fp.load_mesh("room.wkt", mesh_size=1).topological_dimension
        2
    """
    file = Path(path)

    def read() -> SimplexMesh:
        check_sizes(mesh_size, max_vertices)
        doors, content = checked_exits(exits), read_bytes(file)
        if file.suffix.lower() in _PLAN_SUFFIXES or starts_like_a_plan(content):
            return mesh_plan(content, doors, mesh_size, max_vertices)
        if file.suffix.lower() in (".geo", ".geo_unrolled"):
            mesh = to_simplices(mesh_geo(content, file, mesh_size, max_vertices))
        else:
            mesh = to_simplices(read_msh(content))
            if mesh_size is not None:
                warnings.warn("The mesh size was ignored: the file is a mesh.", stacklevel=1)
        for name in {door.name for door in doors} & set(mesh.names.values()):
            raise ValueError(f"a group is already named {name!r}; give the exit another name.")
        for door in doors:
            add_exit(mesh, door)
        return mesh

    return _build(read, str(file), comm)


def load_floor_plan(
    path: str | os.PathLike[str],
    exits: Segments | None = None,
    *,
    mesh_size: float | None = None,
    max_vertices: float = MAX_VERTICES,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Mesh the walkable area in a WKT or GeoJSON file, in metres. Collective.

    Args:
        path, mesh_size, max_vertices, comm: As for `load_mesh`.
        exits: Named segments (x1, y1, x2, y2), each of which snaps to the nearby wall. Segments
            in a list are all named "exit".

    Returns:
        A Firedrake mesh whose other boundaries are named "wall".

    Raises:
        ValueError, FileNotFoundError: The file or an exit cannot be used.

    Examples:
        >>> mesh = fp.load_floor_plan("room.wkt", {"door": (4, 1, 4, 2)}, mesh_size=1)
        >>> list(fp.physical_names(mesh)["boundaries"])
        ['door', 'wall']
    """

    def read() -> SimplexMesh:
        check_sizes(mesh_size, max_vertices)
        return mesh_plan(read_bytes(Path(path)), checked_exits(exits), mesh_size, max_vertices)

    return _build(read, str(path), comm)


def mesh_from_geo(
    script: str,
    *,
    mesh_size: float | None = None,
    max_vertices: float = MAX_VERTICES,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Mesh the text of a .geo script, as `load_mesh` meshes a file. Collective."""

    def read() -> SimplexMesh:
        check_sizes(mesh_size, max_vertices)
        return to_simplices(mesh_geo(script.encode(), None, mesh_size, max_vertices))

    return _build(read, "The .geo text", comm)


def _build(read: Callable[[], SimplexMesh], source: str, comm: MPI.Comm) -> MeshGeometry:
    """Read on rank 0; if that fails, raise on every rank, so that none is left waiting."""

    def read_on_first_rank() -> SimplexMesh | None:
        try:
            return read() if comm.rank == 0 else None
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None

    return to_firedrake(on_each_rank(comm, read_on_first_rank), comm)
