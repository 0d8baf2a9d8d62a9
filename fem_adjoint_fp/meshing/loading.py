"""The functions that turn a user's file into a Firedrake mesh."""

import os
from collections.abc import Callable
from pathlib import Path

from firedrake import COMM_WORLD, MeshGeometry
from mpi4py import MPI

from .arrays import SimplexMesh
from .geo_file import mesh_geo
from .limits import MAX_VERTICES, check_sizes
from .msh_file import read_msh
from .plex import to_firedrake
from .simplices import to_simplices
from .text import read_bytes


def load_mesh(
    path: str | os.PathLike[str],
    *,
    mesh_size: float | None = None,
    max_vertices: float = MAX_VERTICES,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Read a Gmsh mesh, or mesh a .geo script. Collective."""
    file = Path(path)

    def read() -> SimplexMesh:
        check_sizes(mesh_size, max_vertices)
        content = read_bytes(file)
        if file.suffix.lower() == ".geo":
            return to_simplices(mesh_geo(content, file, mesh_size, max_vertices))
        return to_simplices(read_msh(content))

    return _build(read, str(file), comm)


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
    mesh = None
    failure: BaseException | None = None
    if comm.rank == 0:
        try:
            mesh = read()
        except ValueError as error:
            failure = ValueError(f"{source}: {error}")
        except BaseException as error:
            failure = error
    shared_failure = comm.bcast(failure)
    if shared_failure is not None:
        raise failure or shared_failure
    return to_firedrake(mesh, comm)
