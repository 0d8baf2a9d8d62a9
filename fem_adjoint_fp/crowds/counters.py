"""Counting the people who cross a straight line, from the fluxes along the edges that cross it.

A vertex on the line counts half to each side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from firedrake.functionspaceimpl import WithGeometry as Space
from scipy import sparse

from ..discrete.cells import cell_corners
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..discrete.space import cell_vertices
from .layout import Counter
from .placement import cells_of
from .transport import Transport

_ON_THE_LINE = 1e-6  # metres
_NUDGE = 1e-4  # This far toward its cell, an edge's direction tells the faces of a slit apart.


class _Edge(NamedTuple):
    """An edge of a cell. Points are complex, and the counter lies on the real axis from 0."""

    start: int
    end: int
    tail: complex
    head: complex
    centre: complex
    is_wall: bool

    @property
    def direction(self) -> complex:
        return self.head - self.tail + _NUDGE * (self.centre - self.head)


class Counters:
    """`is_opening` marks the vertices at which people enter or leave."""

    def __init__(
        self, V: Space, transport: Transport, counters: list[Counter], is_opening: np.ndarray
    ) -> None:
        rows = [sparse.csr_matrix(_weights(V, transport, line, is_opening)) for line in counters]
        self._transport = transport
        self._matrix = sparse.vstack(rows).tocsr() if rows else None

    def flows(self, from_outside: np.ndarray) -> np.ndarray:
        """On this rank, from the transport's last fluxes and the flow into each vertex."""
        assert self._matrix is not None
        return self._matrix @ np.concatenate([self._transport.fluxes, from_outside])


def _weights(
    V: Space, transport: Transport, counter: Counter, is_opening: np.ndarray
) -> np.ndarray:
    numbering, (edges, length) = transport.halo.numbering, _edges_near(V, counter)
    numbers = transport.halo.numbers()
    owned, (firsts, seconds) = numbers[: numbering.owned], numbers[transport.geometry.ends.T]
    # Each edge in both directions. It counts on the rank that owns its start.
    starts, ends = np.concatenate([firsts, seconds]), np.concatenate([seconds, firsts])
    crossing, on_line = _crossing(edges, length)
    along_edges, at_vertices = np.zeros(len(starts)), np.zeros(numbering.owned)
    keys = starts * numbering.total + ends
    for k in np.flatnonzero(np.isin(keys, [i * numbering.total + j for i, j in crossing])):
        along_edges[k] = crossing[starts[k], ends[k]]
    sides = set(crossing.values())
    if 1 not in sides and len(sides) < 2:  # The floor ends at the line.
        beyond = np.isin(starts, on_line) & ~np.isin(ends, on_line) & (along_edges == 0)
        if any(not edge.is_wall and {edge.start, edge.end} <= set(on_line) for edge in edges):
            along_edges[beyond] = -sum(sides)  # A stair goes on from it.
        else:
            along_edges[:], at_vertices[:] = 0, is_opening & np.isin(owned, on_line)
    forth, back = np.split(along_edges * numbering.is_owned(starts), 2)
    weights = np.concatenate([back - forth, at_vertices])
    if not anywhere(numbering.comm, weights != 0):
        raise ValueError(
            f"the counter {counter['name']!r} crosses no floor and lies on no exit; draw it "
            "across the way, in the plan's coordinates."
        )
    return weights


def _edges_near(V: Space, counter: Counter) -> tuple[list[_Edge], float]:
    """Both directions of the edges of all cells that touch the counter, and its length."""
    first, last = np.reshape(counter["segment"], (2, 2)) @ [1, 1j]
    length = abs(last - first)
    corners = (cell_corners(V.mesh())[:, :, :2] @ [1, 1j] - first) * length / (last - first)
    cells = shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))
    is_near = shapely.dwithin(cells, shapely.LineString([(0, 0), (length, 0)]), _ON_THE_LINE)
    near = is_near & cells_of(V, counter["region"])
    rows = zip(cell_vertices(V)[near], corners[near], Facets.exterior(V).shares[near], strict=True)
    edges = [
        _Edge(numbers[i], numbers[j], points[i], points[j], points.mean(), walls[3 - i - j] > 0)
        for numbers, points, walls in rows
        for i in range(3)
        for j in range(3)
        if i != j
    ]
    return [edge for part in V.mesh().comm.allgather(edges) for edge in part], length


def _crossing(edges: list[_Edge], length: float) -> tuple[dict[tuple[int, int], float], list[int]]:
    """The weight of each edge toward the left side, and the vertices on the line."""

    def is_on_line(point: complex) -> bool:
        return abs(point - np.clip(point.real, 0, length)) <= _ON_THE_LINE

    on_line = sorted({edge.start for edge in edges if is_on_line(edge.tail)})
    weights: dict[tuple[int, int], float] = {}
    for edge in edges:
        if edge.tail.imag < 0 < edge.head.imag and not {edge.start, edge.end} & set(on_line):
            step = edge.head - edge.tail
            place = edge.tail.real - edge.tail.imag * step.real / step.imag
            # A counter that ends just short of a wall is meant to reach it.
            is_level = min(-edge.tail.imag, edge.head.imag) <= _ON_THE_LINE
            if not is_level and (edge.is_wall or -_ON_THE_LINE <= place <= length + _ON_THE_LINE):
                weights[edge.start, edge.end] = 1
    for vertex in on_line:
        fan = [edge for edge in edges if edge.start == vertex and edge.end not in on_line]
        weights |= {(edge.start, edge.end): side / 2 for edge, side in _sides(fan, length)}
    return weights, on_line


def _sides(fan: list[_Edge], length: float) -> Iterator[tuple[_Edge, int]]:
    """1 for each edge from a vertex on the line that leads to the left, and -1 to the right."""
    for side in (1, -1) if fan else ():
        place = fan[0].tail.real
        if _ON_THE_LINE < place < length - _ON_THE_LINE:
            yield from ((edge, side) for edge in fan if side * edge.direction.imag > 0)
            continue
        # At an end, a side reaches round to the wall, or else to a right angle.
        inward = 1 if place < length / 2 else -1
        vectors = np.array([[edge.direction, edge.centre - edge.tail] for edge in fan])
        vectors = inward * vectors.real + side * 1j * vectors.imag
        angles = np.angle(vectors[:, 0]) % (2 * np.pi)
        walls = np.flatnonzero([edge.is_wall for edge in fan])
        reach = np.pi / 2
        if len(walls):
            wall = walls[angles[walls].argmin()]
            has_floor_before = (vectors[wall, 1] / vectors[wall, 0]).imag < 0
            reach = angles[wall] if has_floor_before else -1
        yield from ((edge, side) for edge, angle in zip(fan, angles, strict=True) if angle <= reach)
