"""The functions that turn a user's file into a Firedrake mesh."""

import os
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import TypeVar

import shapely
from firedrake import COMM_WORLD, MeshGeometry
from mpi4py import MPI

from ..discrete.parallel import on_each_rank, on_first_rank
from .arrays import SimplexMesh
from .dxf_layers import Layers, starts_like_a_drawing
from .exits import Exit, Segments, add_exit, checked_exits
from .floor_plan import triangulate
from .geo_file import mesh_geo
from .limits import MAX_VERTICES, check_sizes
from .msh_file import read_msh
from .plan import Plan
from .plan_file import starts_like_a_plan
from .plex import to_firedrake
from .simplices import to_simplices
from .storeys import NARROWEST, PlanFile
from .text import read_bytes
from .units import given_scale

_PLAN_SUFFIXES = (".wkt", ".geojson", ".json", ".dxf", ".dwg")
T = TypeVar("T")


def load_mesh(
    path: str | os.PathLike[str],
    *,
    exits: Segments | None = None,
    mesh_size: float | None = None,
    max_vertices: float = MAX_VERTICES,
    comm: MPI.Comm = COMM_WORLD,
    units: str | None = None,
    layers: Layers | None = None,
    level: str | float | None = None,
) -> MeshGeometry:
    """Read a Gmsh mesh, or mesh a .geo script or a floor plan. Collective.

    Args:
        path: A .msh, .geo, .wkt, .geojson, .json or .dxf file.
        exits: Boundaries to add to a flat 2-D mesh, as in `load_floor_plan`.
        mesh_size: The length of an edge, where a mesh is generated.
        max_vertices: The largest mesh that will be generated.
        comm: The ranks that share the mesh.
        units: What the file and `exits` are in, as for `load_floor_plan`. The mesh is in metres.
        layers, level: For a floor plan, as for `load_floor_plan`.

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
        content = read_bytes(file)
        if _holds_a_plan(file, content):
            return _meshed(PlanFile(content, units, layers), level, exits, mesh_size, max_vertices)
        if layers or level is not None:
            raise ValueError("a Gmsh file has neither layers nor levels; leave them out.")
        doors = checked_exits(exits)
        metres = given_scale("m" if units is None else units).matrix[0, 0]
        if file.suffix.lower() in (".geo", ".geo_unrolled"):
            mesh = to_simplices(
                mesh_geo(content, file, mesh_size and mesh_size / metres, max_vertices)
            )
        else:
            mesh = to_simplices(read_msh(content))
            if mesh_size is not None:
                warnings.warn("The mesh size was ignored: the file is a mesh.", stacklevel=1)
        for name in {door.name for door in doors} & set(mesh.names.values()):
            raise ValueError(f"a group is already named {name!r}; give the exit another name.")
        mesh.points *= metres
        if mesh.script is not None:
            mesh.script.metres = metres
        for door in doors:
            add_exit(mesh, Exit(door.name, metres * door.ends))
        return mesh

    return _build(read, str(file), comm)


def load_floor_plan(
    path: str | os.PathLike[str],
    exits: Segments | None = None,
    *,
    mesh_size: float | None = None,
    max_vertices: float = MAX_VERTICES,
    comm: MPI.Comm = COMM_WORLD,
    units: str | None = None,
    layers: Layers | None = None,
    level: str | float | None = None,
) -> MeshGeometry:
    """Mesh the walkable area in a WKT, GeoJSON or DXF file, in metres. Collective.

    Args:
        path, max_vertices, comm: As for `load_mesh`.
        exits: Named segments (x1, y1, x2, y2) in the plan's units, each of which snaps to the
            nearby wall. Segments in a list are all named "exit".
        mesh_size: The length of every edge, in metres. By default the mesh is graded to the plan.
        units: "m", "cm", "mm", "ft" or "in", in place of what the file declares.
        layers: The names of a drawing's layers, under the keys "floor", "walls", "doors", "exits"
            and "starts". Those left out are recognised by their usual names.
        level: The storey, if the plan has several.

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
        file = PlanFile(read_bytes(Path(path)), units, layers)
        return _meshed(file, level, exits, mesh_size, max_vertices)

    return _build(read, str(path), comm)


def is_plan(path: str | os.PathLike[str]) -> bool:
    """Whether `load_mesh` would take the file for a floor plan."""
    try:
        with open(path, "rb") as file:
            return _holds_a_plan(Path(path), file.read(4096))
    except OSError:
        return _holds_a_plan(Path(path), b"")


def read_plan(
    path: str | os.PathLike[str],
    *,
    units: str | None = None,
    layers: Layers | None = None,
    level: str | float | None = None,
    markers: Collection[str] = (),
    comm: MPI.Comm = COMM_WORLD,
) -> Plan:
    """One storey as `load_floor_plan` understands it, on every rank. Collective.

    The lines named in `markers` are not walls.
    """

    def read() -> Plan:
        return PlanFile(read_bytes(Path(path)), units, layers).storey(level, markers)

    return on_first_rank(comm, lambda: _naming(str(path), read))


def read_storeys(
    path: str | os.PathLike[str],
    *,
    units: str | None = None,
    layers: Layers | None = None,
    markers: Collection[str] = (),
    comm: MPI.Comm = COMM_WORLD,
) -> dict[str, Plan]:
    """As `read_plan`, for every level, the lowest first. Collective."""

    def read() -> dict[str, Plan]:
        file = PlanFile(read_bytes(Path(path)), units, layers)
        return {level: file.storey(level, markers) for level in file.levels}

    return on_first_rank(comm, lambda: _naming(str(path), read))


def mesh_plan(
    plan: Plan,
    *,
    mesh_size: float | None = None,
    refinement: float = 1,
    follow: Iterable[shapely.Geometry] = (),
    max_vertices: float = MAX_VERTICES,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Mesh a plan as `load_floor_plan` does. Collective.

    Every size is divided by `refinement`. Edges run along the lines and polygons of `follow`,
    except where that would make small cells.
    """

    def read() -> SimplexMesh:
        return triangulate(
            plan,
            mesh_size=mesh_size,
            refinement=refinement,
            follow=follow,
            max_vertices=max_vertices,
        )

    return _build(read, "The plan", comm)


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


def _holds_a_plan(file: Path, content: bytes) -> bool:
    is_named_so = file.suffix.lower() in _PLAN_SUFFIXES
    return is_named_so or starts_like_a_plan(content) or starts_like_a_drawing(content)


def _meshed(
    file: PlanFile, level: object, exits: Segments | None, size: float | None, max_vertices: float
) -> SimplexMesh:
    # Whoever asks for small cells may mean the small gaps too.
    narrowest = NARROWEST if size is None else min(size / 4, NARROWEST)
    plan = file.storey(level, narrowest=narrowest).with_openings(exits)
    mesh = triangulate(plan, mesh_size=size, max_vertices=max_vertices)
    for note in plan.notes:
        warnings.warn(note, stacklevel=1)
    return mesh


def _naming(source: str, read: Callable[[], T]) -> T:
    try:
        return read()
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _build(read: Callable[[], SimplexMesh], source: str, comm: MPI.Comm) -> MeshGeometry:
    """Read on rank 0; if that fails, raise on every rank, so that none is left waiting."""
    mesh = on_each_rank(comm, lambda: _naming(source, read) if comm.rank == 0 else None)
    return to_firedrake(mesh, comm)
