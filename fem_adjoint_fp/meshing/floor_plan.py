"""Meshing a floor plan."""

from collections.abc import Iterable

import numpy as np
import shapely
from scipy.spatial import KDTree

from .arrays import SimplexMesh
from .doorways import with_strips
from .exits import Exit, add_exit, rim
from .gmsh_process import GmshError, mesh_with_gmsh
from .guides import CLEARANCE, guide_edges, guide_lines
from .limits import MAX_VERTICES, check_sizes, check_vertex_count
from .necks import Narrows
from .outline import Outline
from .plan import WALL, Plan
from .rooms import shifted
from .simplices import to_simplices
from .sizes import Sizes
from .walls import NOISE, Walls, edges_of, joined_lines, left_of, lines_of

_WIDEST_DOOR = 3.0  # Metres. A wider neck holds up a crowd only if the exits are wider still.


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
    widest = max(_WIDEST_DOOR, sum(plan.widths.values())) if plan.openings else 0
    floor, strips = with_strips(narrows, sizes, widest, crossings)
    # A uniform mesh is cut afterwards, so that moving an exit changes only the cells at its ends.
    is_cut = [mesh_size is not None and len(line.coords) == 2 for _, line in on_walls]
    skeleton = _Skeleton(floor, sizes)
    spans = [
        None if cut else skeleton.add_opening(line)
        for (_, line), cut in zip(on_walls, is_cut, strict=True)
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
        self.crossings = np.empty((0, 2, 2))

    def add_opening(self, line: shapely.LineString) -> tuple[np.ndarray, np.ndarray]:
        """Returns the vertices at its ends."""
        start, end = shapely.get_coordinates(line)[[0, -1]]
        slack = 2e-3 * min(line.length, 1)
        return self.outline.pin(start, slack), self.outline.pin(end, slack)

    def add_strip(self, strip: np.ndarray) -> None:
        width = np.linalg.norm(strip[0, 1] - strip[0, 0])
        slack = np.linalg.norm(strip[1] - strip[0], axis=1).min() / 3
        count = int(np.ceil(width / self.sizes.at(strip[0].mean(axis=0)) / 1.01))
        for start, end in strip:
            ends = self.outline.pin(start, slack), self.outline.pin(end, slack)
            self.lines.append(np.linspace(*ends, count + 1))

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
                self.outline.pin(end, CLEARANCE * self.sizes.at(end))
        self.loops = self.outline.loops(self.lines)
        closed = [np.vstack([loop, loop[:1]]) for loop in self.loops]
        rings = [shapely.LinearRing(loop) for loop in closed]
        rooms = shapely.polygons(rings, indices=self.walls.room_of_ring)
        fixed = np.concatenate([edges_of(line) for line in closed + self.lines])
        inner = [edge for line in self.lines for edge in edges_of(line)]
        inner += guide_edges(guides, fixed, shapely.MultiPolygon(list(rooms)), self.sizes)
        script = _script(self.loops, self.walls.room_of_ring, rooms, inner, self.sizes)
        try:
            mesh = to_simplices(mesh_with_gmsh(script))
        except GmshError as error:
            cure = "try another mesh size"
            raise ValueError(f"Gmsh cannot mesh the plan ({error}); {cure}.") from None
        self._vertices = KDTree(mesh.points)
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


def _script(
    loops: list[np.ndarray],
    room_of_loop: np.ndarray,
    rooms: np.ndarray,
    inner: list[np.ndarray],
    sizes: Sizes,
) -> str:
    lines = [
        "Geometry.AutoCoherence = 0;",
        # A short edge gets one thin triangle, not a patch of small ones with a short time step.
        "Mesh.MeshSizeExtendFromBoundary = 0;",
        "Mesh.MeshSizeFromPoints = 0;",
    ]
    points: dict[tuple[float, ...], int] = {}
    edges: dict[frozenset[int], int] = {}

    def add_edge(ends: np.ndarray) -> int | None:
        """The tag of the edge, if it is new."""
        for x, y in ends.tolist():
            if (x, y) not in points:
                points[x, y] = len(points) + 1
                lines.append(f"Point({len(points)}) = {{{x!r}, {y!r}, 0}};")
        first, last = (points[tuple(end)] for end in ends.tolist())
        if first == last or frozenset((first, last)) in edges:
            return None
        edges[frozenset((first, last))] = len(edges) + 1
        lines.append(f"Line({len(edges)}) = {{{first}, {last}}};")
        return len(edges)

    for number, loop in enumerate(loops, start=1):
        tags = [add_edge(ends) for ends in edges_of(np.vstack([loop, loop[:1]]))]
        lines.append(f"Curve Loop({number}) = {{{tags[0]}:{tags[-1]}}};")
    for room in range(len(rooms)):
        members = np.flatnonzero(room_of_loop == room) + 1
        lines.append(f"Plane Surface({room + 1}) = {{{members[0]}:{members[-1]}}};")
    middles = shapely.points(np.reshape(inner, (-1, 2, 2)).mean(axis=1))
    for edge, room in shapely.STRtree(rooms).query(middles, predicate="within").T:
        if tag := add_edge(inner[edge]):
            lines.append(f"Curve{{{tag}}} In Surface{{{room + 1}}};")
    lines.append(f"Transfinite Curve{{1:{len(edges)}}} = 2;")
    return "\n".join([*lines, *sizes.gmsh_fields(len(points) + 1), ""])


def _from_the_floor(name: str, line: shapely.LineString) -> Exit:
    """An opening moved a little onto the floor, which leaves no doubt of a thin wall's side."""
    ends = shapely.get_coordinates(line)
    return Exit(name, ends + NOISE * left_of(ends[1] - ends[0]) / line.length)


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
