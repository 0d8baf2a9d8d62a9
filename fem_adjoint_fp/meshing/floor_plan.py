"""Meshing a floor plan."""

import warnings
from collections import defaultdict
from itertools import pairwise

import numpy as np
import shapely

from .arrays import SimplexMesh
from .exits import Exit, add_exit, rim
from .gmsh_process import GmshError, mesh_with_gmsh
from .limits import check_vertex_count
from .outline import boundary_loops
from .plan_file import Shape, read_plan
from .simplices import to_simplices
from .walkable import close_gaps, join_polygons

_WALL = "wall"


def mesh_plan(
    content: bytes, exits: list[Exit], mesh_size: float | None, max_vertices: float
) -> SimplexMesh:
    if any(door.name == _WALL for door in exits):
        raise ValueError(f"{_WALL!r} names the rest of the boundary; give the exit another name.")
    shapes = read_plan(content)
    polygons = [shape.geometry for shape in shapes if isinstance(shape.geometry, shapely.Polygon)]
    origin = np.floor(shapely.total_bounds(polygons)[:2])
    floor = join_polygons(polygons, origin)
    if not floor.area:
        raise ValueError("the plan encloses no area; give the walkable area as a polygon.")
    size = mesh_size or _default_mesh_size(floor.area)
    # Each vertex inside has two equilateral triangles to itself.
    check_vertex_count((floor.area / size / 0.75**0.5 + floor.length / 2) / size, max_vertices)
    rooms = close_gaps(floor, min(size / 4, 0.15), size, origin)
    if not rooms:
        raise ValueError("the plan is nowhere wide enough to walk in; give it in metres.")
    loops = boundary_loops(rooms, size, tolerance=min(size / 10, 0.05))
    walls = [np.stack([loop, np.roll(loop, -1, axis=0)], axis=1) for room in loops for loop in room]
    for door in exits:  # Refuse a misplaced exit without the wait for a mesh.
        door.stretches(np.concatenate(walls) + origin)

    try:
        mesh = to_simplices(mesh_with_gmsh(_script(loops, size)))
    except GmshError as error:
        raise ValueError(f"Gmsh cannot mesh the plan ({error}); try another mesh size.") from None
    check_vertex_count(len(mesh.points), max_vertices)
    mesh.points += origin
    _add_drawn_exits(mesh, shapes, {door.name for door in exits})
    for door in exits:
        add_exit(mesh, door)
    _name_walls(mesh)
    _name_regions(mesh, shapes)
    _report_hidden_polygons(shapes)
    return mesh


def _default_mesh_size(area: float) -> float:
    """0.25 m on 100 m². The cube root lets a larger plan have both larger and more cells."""
    return 0.25 * (area / 100) ** (1 / 3)


def _script(rooms: list[list[np.ndarray]], mesh_size: float) -> str:
    lines = [
        "Geometry.AutoCoherence = 0;",
        f"Mesh.MeshSizeMax = {float(mesh_size)!r};",
        # A short edge gets one thin triangle, not a patch of small ones with a short time step.
        "Mesh.MeshSizeExtendFromBoundary = 0;",
        "Mesh.MeshSizeFromPoints = 0;",
    ]
    count = 0
    for room in rooms:
        firsts = []
        for loop in room:
            tags = list(range(count + 1, count + len(loop) + 1))
            for tag, (x, y) in zip(tags, loop.tolist(), strict=True):
                lines.append(f"Point({tag}) = {{{x!r}, {y!r}, 0}};")
            lines += [f"Line({a}) = {{{a}, {b}}};" for a, b in pairwise([*tags, tags[0]])]
            lines.append(f"Curve Loop({tags[0]}) = {{{tags[0]}:{tags[-1]}}};")
            firsts.append(str(tags[0]))
            count = tags[-1]
        lines.append(f"Plane Surface({firsts[0]}) = {{{', '.join(firsts)}}};")
    return "\n".join([*lines, f"Transfinite Curve{{1:{count}}} = 2;", ""])


def _add_drawn_exits(mesh: SimplexMesh, shapes: list[Shape], taken: set[str]) -> None:
    """A named line along a wall is a boundary of that name."""
    ignored = 0
    for shape in shapes:
        if isinstance(shape.geometry, shapely.LineString) and shape.name not in taken:
            segments = pairwise(shapely.get_coordinates(shape.geometry.simplify(0)))
            added = [shape.name and _try_exit(mesh, shape.name, ends) for ends in segments]
            ignored += not any(added)
    if ignored:
        warnings.warn(
            f"Lines in the plan were ignored ({ignored} in all). Draw a wall as a hole in a "
            "polygon, and an exit as a named line along a wall.",
            stacklevel=1,
        )


def _try_exit(mesh: SimplexMesh, name: str, ends: tuple[np.ndarray, np.ndarray]) -> bool:
    try:
        add_exit(mesh, Exit.checked(name, ends))
    except ValueError:
        return False
    return True


def _name_walls(mesh: SimplexMesh) -> None:
    doors = {tuple(sorted(row)) for rows in mesh.facet_groups.values() for row in rows.tolist()}
    walls = [row for row in rim(mesh).tolist() if tuple(sorted(row)) not in doors]
    if walls:
        mesh.add_boundary(_WALL, np.array(walls))


def _name_regions(mesh: SimplexMesh, shapes: list[Shape]) -> None:
    """A named polygon gives its name to the cells whose centres it holds."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    members: dict[str, list[np.ndarray]] = defaultdict(list)
    for shape in shapes:
        if shape.name and isinstance(shape.geometry, shapely.Polygon):
            members[shape.name] += [np.flatnonzero(shapely.contains_xy(shape.geometry, *centres.T))]
    for group, (name, cells) in enumerate(members.items(), start=1):
        mesh.cell_groups[group] = np.unique(np.concatenate(cells))
        mesh.names[2, group] = name


def _report_hidden_polygons(shapes: list[Shape]) -> None:
    """Some programs save obstacles as further polygons, which would pass for floor."""
    areas = shapely.make_valid([s.geometry for s in shapes if s.geometry.area])
    outer, inner = shapely.STRtree(areas).query(areas, predicate="contains")
    hidden = np.unique(inner[shapely.area(areas[inner]) < shapely.area(areas[outer])])
    if len(hidden):
        warnings.warn(
            f"Polygons that lie inside others ({len(hidden)} in all) count as floor. "
            "An obstacle must be a hole in its polygon.",
            stacklevel=1,
        )
