"""Exits given as segments: finding the wall along each, and cutting the mesh at its ends."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import SimplexMesh, describe_point, faces, number_rows

Segments = Mapping[str, ArrayLike] | Iterable[ArrayLike]
Piece = tuple[int, float, float]

_REACH = 0.5  # How far from a wall an exit may be drawn, in metres.
_SET_BACK = 0.05  # A piece of wall this much further away than the main one is another wall.
_SNAP = 2e-3  # An end this near to a vertex, relative to the exit's width, needs no new one.


@dataclass(frozen=True)
class Exit:
    name: str
    ends: np.ndarray

    @classmethod
    def checked(cls, name: str, segment: ArrayLike) -> "Exit":
        try:
            ends = np.array(segment, dtype=float).reshape(2, 2)
        except (TypeError, ValueError):
            raise ValueError(f"the exit {segment!r} is not a segment (x1, y1, x2, y2).") from None
        if not isinstance(name, str) or not name:
            raise ValueError(f"an exit's name must be text, not {name!r}.")
        if name == "on_boundary":
            raise ValueError("'on_boundary' means the whole boundary; give the exit another name.")
        if not (np.abs(ends) < 1e12).all() or np.linalg.norm(ends[1] - ends[0]) < 1e-6:
            raise ValueError(f"the exit {name!r} needs two different, finite ends.")
        return cls(name, ends)

    @property
    def width(self) -> float:
        return float(np.linalg.norm(self.ends[1] - self.ends[0]))

    def stretches(self, walls: np.ndarray) -> list[Piece]:
        """The parts of the edges `walls` that face the exit: (edge, from, to), as fractions.

        Raises an error if they face less than half of it.
        """
        return self._parallel_to(walls)._faced(walls)[0]

    def _parallel_to(self, walls: np.ndarray) -> "Exit":
        """Turned about its middle, and shortened to its shadow on the wall."""
        pieces = self._faced(walls)[1]
        span = np.zeros(2)
        half = (self.ends[1] - self.ends[0]) / 2
        for edge, low, high in pieces:
            step = (high - low) * (walls[edge, 1] - walls[edge, 0])
            span += step * np.sign(step @ half)
        shadow = (half @ span) / (span @ span) * span
        is_parallel = np.linalg.norm(shadow - half) < 1e-9
        middle = self.ends.mean(axis=0)
        return self if is_parallel else Exit(self.name, middle + np.array([-shadow, shadow]))

    def _faced(self, walls: np.ndarray) -> tuple[list[Piece], list[Piece]]:
        """All the pieces of wall, and those of the longest unbroken run."""
        tangent = (self.ends[1] - self.ends[0]) / self.width
        along = (walls - self.ends[0]) @ tangent
        across = (walls - self.ends[0]) @ np.array([-tangent[1], tangent[0]])
        runs = _facing_runs(along, across, self.width)
        if sum(run.length for run in runs) < 0.5 * self.width * (1 - _SNAP):
            low, high = walls.min(axis=(0, 1)), walls.max(axis=(0, 1))
            raise ValueError(
                f"the exit from {describe_point(self.ends[0])} to {describe_point(self.ends[1])} "
                f"is not on a wall; draw it along the boundary, within {_REACH} m (the plan "
                f"spans {describe_point(low.round(3))} to {describe_point(high.round(3))})."
            )

        def fractions(run: _Run) -> list[Piece]:
            found = []
            for edge, *span in run.pieces:
                low, high = sorted((np.array(span) - along[edge, 0]) / np.diff(along[edge]))
                found.append((edge, low, high))
            return found

        main = max(runs, key=lambda run: run.length)
        return [piece for run in runs for piece in fractions(run)], fractions(main)


@dataclass
class _Run:
    """An unbroken length of wall: its edges, each with the part of the exit that it faces."""

    pieces: list[Piece]
    length: float = 0
    area: float = 0  # Between the wall and the exit.

    @property
    def distance(self) -> float:
        return self.area / self.length


def checked_exits(exits: Segments | None) -> list[Exit]:
    """Segments by name, or a list of segments that are all named "exit"."""
    if isinstance(exits, Mapping):
        return [Exit.checked(name, segment) for name, segment in exits.items()]
    if exits is not None and (isinstance(exits, str) or not isinstance(exits, Iterable)):
        raise ValueError(f"exits is {exits!r}; give {{name: (x1, y1, x2, y2)}}.")
    return [Exit.checked("exit", segment) for segment in (() if exits is None else exits)]


def rim(mesh: SimplexMesh) -> np.ndarray:
    """The edges of a triangle mesh that have a cell on one side only."""
    edges = faces(mesh.cells, 2)
    numbers = number_rows(mesh.vertex_of_point[edges])
    return edges[np.bincount(numbers)[numbers] == 1]


def add_exit(mesh: SimplexMesh, door: Exit) -> None:
    """Make the wall along `door` a boundary group."""
    if mesh.points.shape[1] != 2 or mesh.dimension != 2:
        raise ValueError(
            "an exit can be a segment only on a flat 2-D mesh; name a physical group instead."
        )
    edges = rim(mesh)
    if not len(edges):
        raise ValueError("the mesh has no boundary to put an exit on.")
    facets = []
    for edge, low, high in door.stretches(mesh.points[edges]):
        first, last = edges[edge]
        start, end = mesh.points[first], mesh.points[last]
        snap = _SNAP * door.width / np.linalg.norm(end - start)
        if high - low <= snap < 0.5:
            continue
        if low > snap:
            first = _split_edge(mesh, first, last, start + low * (end - start))
        if high < 1 - snap:
            last = _split_edge(mesh, first, last, start + high * (end - start))
        facets.append((first, last))
    mesh.add_boundary(door.name, np.array(facets))


def _facing_runs(along: np.ndarray, across: np.ndarray, width: float) -> list[_Run]:
    """Walk along the exit, and at each place take the nearest wall that is roughly parallel."""
    low, high = along.min(axis=1), along.max(axis=1)
    rise = across[:, 1] - across[:, 0]
    is_near = (across.min(axis=1) <= _REACH) & (across.max(axis=1) >= -_REACH)
    edges = np.flatnonzero(
        is_near & (low < width) & (high > 0) & (np.abs(rise) < 1.5 * (high - low))
    )
    slopes = rise[edges] / (along[edges, 1] - along[edges, 0])
    stops = np.unique(along[edges].clip(0, width))
    runs: list[_Run] = []
    for start, end in zip(stops[:-1], stops[1:], strict=True):
        middle = (start + end) / 2
        offsets = across[edges, 0] + slopes * (middle - along[edges, 0])
        # The bias settles on one side of a wall when the exit is drawn along its middle.
        distances = np.abs(offsets - 1e-7)
        distances[(low[edges] > middle) | (high[edges] < middle)] = np.inf
        if distances.min() > _REACH + 1e-6:
            continue
        edge = int(edges[distances.argmin()])
        previous = runs[-1].pieces[-1][0] if runs else None
        if previous is None or not _share_an_end(along, across, previous, edge):
            runs.append(_Run([]))
        run = runs[-1]
        run.pieces.append((edge, run.pieces.pop()[1] if edge == previous else start, end))
        run.length += end - start
        run.area += (end - start) * distances.min()
    main = max(runs, key=lambda run: run.length, default=None)
    return [run for run in runs if main and run.distance <= main.distance + _SET_BACK]


def _share_an_end(along: np.ndarray, across: np.ndarray, first: int, second: int) -> bool:
    ends = along[[first, second]] + 1j * across[[first, second]]
    return bool(np.abs(ends[0][:, None] - ends[1]).min() < 1e-9)


def _split_edge(mesh: SimplexMesh, first: int, last: int, point: np.ndarray) -> int:
    """Put a vertex on a boundary edge, which halves its cell. The halves keep their groups."""
    new = len(mesh.points)
    mesh.points = np.vstack([mesh.points, point])
    mesh.vertex_of_point = np.append(mesh.vertex_of_point, mesh.vertex_of_point.max() + 1)

    def split(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        holders = np.flatnonzero((rows == first).any(axis=1) & (rows == last).any(axis=1))
        whole = rows[holders]
        rows = np.vstack([rows, np.where(whole == first, new, whole)])
        rows[holders] = np.where(whole == last, new, whole)
        return rows, holders

    mesh.cells, (cell,) = split(mesh.cells)
    for group, cells in mesh.cell_groups.items():
        if cell in cells:
            mesh.cell_groups[group] = np.append(cells, len(mesh.cells) - 1)
    mesh.facet_groups = {group: split(rows)[0] for group, rows in mesh.facet_groups.items()}
    return new
