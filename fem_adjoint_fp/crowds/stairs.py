"""One mesh of several storeys, each at its height, and of the stairs between them.

A flight is a strip of its true width and length. Its ends share their vertices with the doorways,
as the two sides of a periodic seam do, so it need not reach them in space. Two flights that end at
one doorway meet on a square landing behind it.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..meshing.arrays import SimplexMesh, faces, number_rows
from ..meshing.limits import check_vertex_count

_CELLS_ACROSS = 3
_STEEPEST = 0.7  # The height that a flight is drawn to gain on each metre.


@dataclass(frozen=True)
class Storey:
    name: str
    mesh: SimplexMesh
    height: float


@dataclass(frozen=True)
class Flight:
    """`ends` are two doorways, each a storey's name and a boundary's. `speed` is a share."""

    name: str
    ends: list[tuple[str, str]]
    width: float
    length: float
    speed: float


@dataclass(frozen=True)
class _Port:
    """A row of vertices, from left to right for someone who walks in the direction `ahead`."""

    vertices: np.ndarray
    shares: np.ndarray  # of the width
    width: float
    centre: np.ndarray
    ahead: np.ndarray

    def turned(self) -> "_Port":
        shares = 1 - self.shares[::-1]
        return _Port(self.vertices[::-1], shares, self.width, self.centre, -self.ahead)


def on_storey(name: str, storey: str) -> str:
    """What a boundary is called in the joined mesh."""
    return f"{name} ({storey})"


def landing_of(flight: str) -> str:
    return f"{flight} (landing)"


def join_storeys(
    storeys: list[Storey], flights: list[Flight], mesh_size: float | None, max_vertices: float
) -> SimplexMesh:
    """Each storey and each flight is a region of its name, and a landing is one more."""
    parts = _Parts(mesh_size or np.inf, max_vertices)
    doorways: dict[tuple[str, str], _Port] = {}
    for storey in storeys:
        first = parts.add_storey(storey)
        names = {name for flight in flights for at, name in flight.ends if at == storey.name}
        doorways |= {(storey.name, name): _doorway(storey, name, first) for name in names}
    # Each flight is drawn from its upper end.
    flights = [
        replace(flight, ends=sorted(flight.ends, key=lambda end: -doorways[end].centre[2]))
        for flight in flights
    ]
    ports: dict[tuple[str, tuple[str, str]], _Port] = {}
    for end in dict.fromkeys(end for flight in flights for end in flight.ends):
        here = sorted((f for f in flights if end in f.ends), key=lambda f: f.ends.index(end))
        if len(here) > 2:
            listed = ", ".join(repr(flight.name) for flight in here)
            raise ValueError(f"the stairs {listed} end at one doorway, which takes two at most.")
        sides = [doorways[end]] if len(here) == 1 else parts.add_landing(doorways[end], here)
        ports |= {(flight.name, end): side for flight, side in zip(here, sides, strict=True)}
    for flight in flights:
        parts.add_flight(flight, *(ports[flight.name, end] for end in flight.ends))
    return parts.mesh()


class _Parts:
    """A mesh that grows. Each point is a corner of one part, and may share its vertex."""

    def __init__(self, mesh_size: float, max_vertices: float) -> None:
        self._mesh_size, self._max_vertices = mesh_size, max_vertices
        self._point_count = self._vertex_count = 0
        self._points: list[np.ndarray] = []
        self._vertices: list[np.ndarray] = []
        self._cells: dict[str, list[np.ndarray]] = defaultdict(list)
        self._facets: dict[str, list[np.ndarray]] = defaultdict(list)

    def add_storey(self, storey: Storey) -> int:
        """Return the number of its first vertex."""
        mesh = storey.mesh
        vertices = self._new_vertices(len(mesh.points))
        points = self._add_points(np.insert(mesh.points, 2, storey.height, axis=1), vertices)
        self._cells[storey.name].append(points[mesh.cells])
        for group, facets in mesh.facet_groups.items():
            self._facets[on_storey(mesh.names[1, group], storey.name)].append(points[facets])
        return int(vertices[0])

    def add_flight(self, flight: Flight, top: _Port, bottom: _Port) -> None:
        across = self._across(flight.width)
        count = max(round(flight.length * (len(across) - 1) / flight.width), 4)
        check_vertex_count(self._vertex_count + count * len(across), self._max_vertices)
        widths = np.full(count + 1, flight.width)
        # A doorway is walked at the full speed, and one that is narrow must still hold people up.
        widths[:2] = min(flight.width, top.width / flight.speed)
        widths[-2:] = min(flight.width, bottom.width / flight.speed)
        slope = min((top.centre[2] - bottom.centre[2]) / flight.length, _STEEPEST)
        path = flight.length * (np.sqrt(1 - slope**2) * top.ahead - [0, 0, slope])
        inner = [self._row(top, across) for _ in range(count - 1)]
        self._add_strip(flight.name, [top, *inner, bottom.turned()], widths, path)

    def add_landing(self, doorway: _Port, flights: list[Flight]) -> list[_Port]:
        """Return its two sides. It is named after the first of the `flights`."""
        name, side = landing_of(flights[0].name), max(flight.width for flight in flights)
        across = self._across(side)
        rows = [self._row(doorway, across) for _ in across]
        cell = side / (len(across) - 1)
        throat = min(side, doorway.width)
        strip = [doorway, self._row(doorway, across), *rows]
        widths = np.array([throat, throat, *(side for _ in rows)])
        self._add_strip(name, strip, widths, (side + 2 * cell) * doorway.ahead)
        centre, right = doorway.centre + (side / 2 + 2 * cell) * doorway.ahead, _right(doorway)
        grid = np.array([row.vertices for row in rows])
        return [
            _Port(grid[:, 0], across, side, centre - side / 2 * right, -right),
            _Port(grid[::-1, -1], across, side, centre + side / 2 * right, right),
        ]

    def mesh(self) -> SimplexMesh:
        blocks = [np.concatenate(cells) for cells in self._cells.values()]
        ranges = pairwise(np.cumsum([0, *map(len, blocks)]))
        mesh = SimplexMesh(
            points=np.concatenate(self._points),
            cells=np.concatenate(blocks),
            vertex_of_point=np.concatenate(self._vertices),
            facet_groups={},
            cell_groups={group: np.arange(*ends) for group, ends in enumerate(ranges, start=1)},
            names={(2, group): name for group, name in enumerate(self._cells, start=1)},
        )
        for name, facets in self._facets.items():
            mesh.add_boundary(name, np.concatenate(facets))
        return mesh

    def _across(self, width: float) -> np.ndarray:
        return np.linspace(0, 1, max(_CELLS_ACROSS, round(width / self._mesh_size)) + 1)

    def _row(self, like: _Port, shares: np.ndarray) -> _Port:
        return replace(like, vertices=self._new_vertices(len(shares)), shares=shares)

    def _add_strip(
        self, region: str, rows: list[_Port], widths: np.ndarray, path: np.ndarray
    ) -> None:
        """The `rows` stand evenly along `path`, from the first one's centre."""
        placed = []
        for row, width, share in zip(rows, widths, np.linspace(0, 1, len(rows)), strict=True):
            sideways = np.outer(width * (row.shares - 0.5), _right(rows[0]))
            points = self._add_points(rows[0].centre + share * path + sideways, row.vertices)
            placed.append((points, row.shares))
        self._cells[region] += [_zipped(*back, *front) for back, front in pairwise(placed)]

    def _new_vertices(self, count: int) -> np.ndarray:
        self._vertex_count += count
        return np.arange(self._vertex_count - count, self._vertex_count)

    def _add_points(self, points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        self._points.append(points)
        self._vertices.append(vertices)
        self._point_count += len(points)
        return np.arange(self._point_count - len(points), self._point_count)


def _right(port: _Port) -> np.ndarray:
    return np.cross(port.ahead, [0, 0, 1])


def _zipped(
    back: np.ndarray, back_shares: np.ndarray, front: np.ndarray, front_shares: np.ndarray
) -> np.ndarray:
    """The triangles between two rows of points: one on each edge, from left to right."""
    middles = [(shares[1:] + shares[:-1]) / 2 for shares in (back_shares, front_shares)]
    cells, i, j = [], 0, 0
    for edge in np.argsort(np.concatenate(middles), kind="stable"):
        is_back = edge < len(back) - 1
        cells.append([back[i], back[i + 1] if is_back else front[j + 1], front[j]])
        i, j = i + is_back, j + (not is_back)
    return np.array(cells)


def _doorway(storey: Storey, name: str, first_vertex: int) -> _Port:
    """Seen from the floor."""
    mesh = storey.mesh
    groups = [group for group in mesh.facet_groups if mesh.names[1, group] == name]
    facets = np.concatenate([mesh.facet_groups[group] for group in groups])
    sides = faces(mesh.cells, 2)
    numbers = number_rows(np.concatenate([facets, sides]))
    holders = np.flatnonzero(np.isin(numbers[len(facets) :], numbers[: len(facets)]))
    # Each side with the floor to its left, which leads from right to left for those who leave.
    tails, heads = mesh.points[sides[holders]].transpose(1, 0, 2) @ [1, 1j]
    centres = mesh.points[mesh.cells[holders // 3]].mean(axis=1) @ [1, 1j]
    is_backward = ((centres - tails) / (heads - tails)).imag < 0
    to_the_right = dict(np.where(is_backward[:, None], sides[holders], sides[holders, ::-1]))
    chain = list(set(to_the_right) - set(to_the_right.values()))
    if len(holders) != len(facets) or len(chain) != 1:
        raise ValueError(
            f"the doorway {name!r} of storey {storey.name!r} is not one piece of wall; let the "
            "stair end on a segment along a wall, or along a hole for the stairwell."
        )
    while chain[-1] in to_the_right:
        chain.append(to_the_right[chain[-1]])
    points = np.insert(mesh.points[chain], 2, storey.height, axis=1)
    along = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
    ahead = np.cross([0, 0, 1], points[-1] - points[0])
    centre, vertices = (points[0] + points[-1]) / 2, first_vertex + np.array(chain)
    return _Port(vertices, along / along[-1], along[-1], centre, ahead / np.linalg.norm(ahead))
