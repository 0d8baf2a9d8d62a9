"""Meshing a floor plan."""

from collections.abc import Iterable

import numpy as np
import scipy
import shapely

from .arrays import SimplexMesh
from .doorways import WIDEST_DOOR, with_strips
from .exits import Exit, add_exit, rim
from .gmsh_process import GmshError, mesh_with_gmsh
from .guides import CLEARANCE, guide_edges, guide_lines
from .limits import MAX_VERTICES, check_sizes, check_vertex_count
from .necks import Narrows, widths_of
from .outline import Outline
from .plan import WALL, Plan
from .plan_script import plan_script
from .rooms import shifted
from .simplices import to_simplices
from .sizes import Sizes
from .walls import NOISE, Walls, edges_of, joined_lines, left_of, lines_of

_CURE = "try another mesh size"


def triangulate(
    plan: Plan,
    *,
    mesh_size: float | None = None,
    refinement: float = 1,
    follow: Iterable[shapely.Geometry] = (),
    max_vertices: float = MAX_VERTICES,
) -> SimplexMesh:
    """The mesh of `mesh_plan` as arrays, on one rank."""
    check_sizes(mesh_size, max_vertices, refinement)
    origin = np.floor(plan.floor.bounds[:2])
    narrows = Narrows(shifted(plan.floor, -origin), plan.narrowest)
    on_walls, inner = (
        [(name, shifted(line, -origin)) for name in kind for line in lines_of(kind[name])]
        for kind in (plan.wall_openings, plan.inner_openings)
    )
    if mesh_size is None:
        sizes = Sizes.graded(narrows, [line for _, line in on_walls + inner], refinement)
    else:
        sizes = Sizes(mesh_size / refinement)
    check_vertex_count(sizes.vertex_count(narrows.floor), max_vertices)

    crossings = shapely.union_all([line for _, line in inner])
    widest = max(WIDEST_DOOR, sum(plan.widths.values())) if plan.openings else 0
    floor, strips = with_strips(narrows, sizes, widest, crossings, [line for _, line in on_walls])
    skeleton = _Skeleton(floor, sizes)
    # A uniform mesh is cut afterwards, so that moving an exit changes only the cells at its ends.
    spans = [
        None if mesh_size and skeleton.keep_wall_of(line) else skeleton.add_opening(line)
        for _, line in on_walls
    ]
    for strip in strips:
        skeleton.add_strip(strip)
    for line in joined_lines(crossings):
        skeleton.add_crossing(line)
    mesh = skeleton.mesh([shifted(geometry, -origin) for geometry in follow])
    check_vertex_count(len(mesh.points), max_vertices)

    for (name, _), span in zip(on_walls, spans, strict=True):
        if span is not None:
            mesh.add_boundary(name, skeleton.facets_between(*span))
    for (name, line), span in zip(on_walls, spans, strict=True):
        if span is None:
            add_exit(mesh, _from_the_floor(name, line))
    for name, line in inner:
        mesh.add_boundary(name, skeleton.facets_along(line))
    _check_widths(mesh, plan)
    _name_walls(mesh)
    mesh.points += origin
    _name_regions(mesh, plan)
    return mesh


class _Skeleton:
    """The edges that a mesh must have: along the walls, and across the floor."""

    def __init__(self, floor: shapely.Geometry, sizes: Sizes) -> None:
        self.floor, self.sizes, self.walls = floor, sizes, Walls(floor)
        self.outline = Outline(self.walls, sizes)
        self.lines: list[np.ndarray] = []
        self.strips: list[shapely.Polygon] = []
        self.crossings = np.empty((0, 2, 2))

    def keep_wall_of(self, line: shapely.LineString) -> bool:
        """Keep the straight wall that the line lies on, if there is one of a cell's length."""
        walls = self.walls
        ends = shapely.points(shapely.get_coordinates(line))
        holds = shapely.dwithin(walls.lines[:, None], ends, NOISE / 10).all(axis=1)
        holders = walls.edges[holds & (walls.lengths >= self.sizes.largest)]
        for corner in holders.reshape(-1, 2):
            self.outline.pin(corner, 0)
        return len(holders) > 0

    def add_opening(self, line: shapely.LineString) -> tuple[np.ndarray, np.ndarray]:
        """Returns the vertices at its ends."""
        corners = shapely.get_coordinates(line.simplify(min(line.length, 1) / 100))
        pinned = [self.outline.pin(corner, 2e-3 * min(line.length, 1)) for corner in corners]
        return pinned[0], pinned[-1]

    def add_strip(self, strip: np.ndarray) -> None:
        width = np.linalg.norm(strip[0, 1] - strip[0, 0])
        slack = np.linalg.norm(strip[1] - strip[0], axis=1).min(initial=0.1) / 3
        count = int(np.ceil(width / self.sizes.at(strip[0].mean(axis=0)) / 1.01))
        feet = np.array([[self.outline.pin(end, slack) for end in face] for face in strip])
        earlier = shapely.linestrings(
            np.reshape([line[[0, -1]] for line in self.lines], (-1, 2, 2))
        )
        # Moved onto pins nearby, a face may no longer be clear.
        if all(map(self.walls.is_clear, feet)) and not any(
            shapely.crosses(earlier, shapely.LineString(face)).any() for face in feet
        ):
            self.lines += [np.linspace(start, end, count + 1) for start, end in feet]
            self.strips.append(shapely.MultiPoint(feet.reshape(4, 2)).convex_hull)

    def add_crossing(self, line: shapely.LineString) -> None:
        size = self.sizes.at(np.array(line.coords[0]))
        path = shapely.get_coordinates(line.simplify(min(size / 20, line.length / 200)))
        for end in (0, -1):
            if self._is_on_wall(path[end]):
                path[end] = self.outline.pin(path[end], 2e-3 * min(line.length, 1))
        self.lines.append(self.sizes.divide(path))
        self.crossings = np.vstack([self.crossings, edges_of(self.lines[-1])])

    def _is_on_wall(self, point: np.ndarray) -> bool:
        return bool(self.walls.clearance(shapely.points([point]))[0] < 10 * NOISE)

    def mesh(self, follow: list[shapely.Geometry]) -> SimplexMesh:
        guides = guide_lines(follow, self.floor)
        for guide in guides:
            for end in filter(self._is_on_wall, shapely.get_coordinates(guide)[[0, -1]]):
                self.outline.suggest(end, CLEARANCE * self.sizes.at(end))
        self.loops = self.outline.loops(self.lines, shapely.union_all(self.strips).buffer(NOISE))
        closed = [np.vstack([loop, loop[:1]]) for loop in self.loops]
        rings = [shapely.LinearRing(loop) for loop in closed]
        floor = shapely.multipolygons(shapely.polygons(rings, indices=self.walls.room_of_ring))
        fixed = np.concatenate([edges_of(line) for line in closed + self.lines])
        edges = np.concatenate([fixed, guide_edges(guides, fixed, floor, self.sizes)])
        script = plan_script(edges, floor, self.sizes, self.strips)
        try:
            mesh = to_simplices(mesh_with_gmsh(script))
        except GmshError as error:
            raise ValueError(f"Gmsh cannot mesh the plan ({error}); {_CURE}.") from None
        if not np.isclose(
            shapely.area(shapely.polygons(mesh.points[mesh.cells])).sum(), floor.area
        ):
            raise ValueError(f"Gmsh's triangles do not cover the plan; {_CURE}.")
        self._vertices = scipy.spatial.KDTree(mesh.points)
        return mesh

    def facets_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Those of the mesh along the wall from one pinned vertex to another."""
        loop = self.loops[self.walls.locate(start)[0]]
        loop = np.roll(loop, -np.linalg.norm(loop - start, axis=1).argmin(), axis=0)
        count = np.linalg.norm(loop - end, axis=1).argmin() or len(loop)
        return self._vertices.query(edges_of(np.vstack([loop, loop[:1]]))[:count])[1]

    def facets_along(self, line: shapely.LineString) -> np.ndarray:
        middles = self.crossings.mean(axis=1)
        is_on = shapely.distance(line, shapely.points(middles)) < self.sizes(middles) / 10
        return self._vertices.query(self.crossings[is_on])[1]


def _from_the_floor(name: str, line: shapely.LineString) -> Exit:
    """An opening moved a little onto the floor, which leaves no doubt of a thin wall's side."""
    ends = shapely.get_coordinates(line)[[0, -1]]
    return Exit(name, ends + NOISE * left_of(ends[1] - ends[0]) / line.length)


def _check_widths(mesh: SimplexMesh, plan: Plan) -> None:
    """An exit that came out too wide would give too short a time."""
    for name, width in plan.widths.items():
        rows = [rows for group, rows in mesh.facet_groups.items() if mesh.names[1, group] == name]
        meshed = widths_of(mesh.points[np.concatenate(rows)]).sum()
        if not 0.95 * width < meshed < 1.01 * width:
            raise ValueError(
                f"the mesh makes the opening {name!r} {meshed:.3g} m wide, not {width:.3g} m; "
                f"{_CURE}."
            )


def _name_walls(mesh: SimplexMesh) -> None:
    doors = {tuple(sorted(row)) for rows in mesh.facet_groups.values() for row in rows.tolist()}
    walls = [row for row in rim(mesh).tolist() if tuple(sorted(row)) not in doors]
    if walls:
        mesh.add_boundary(WALL, np.array(walls))


def _name_regions(mesh: SimplexMesh, plan: Plan) -> None:
    """A place gives its name to the cells whose centres it holds."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    for group, (name, place) in enumerate(plan.places.items(), start=1):
        mesh.cell_groups[group] = np.flatnonzero(shapely.contains_xy(place, *centres.T))
        mesh.names[2, group] = name
