"""Splitting cells at the middles of their edges.

A cell whose edges are all split becomes 2ᵈ similar ones (Bey, 1995). Others are bisected, longest
edge first (Plaza and Carey, 2000). Firedrake's own refinement would lose periodic seams and moved
coordinates, and would leave the ranks unevenly loaded.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .cells import Cells

# From the two ends of some edges to the points halfway along the true curve or surface.
Middles = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The corners of the parts, each as the two corners of the cell between which it lies.
_OUTER = "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33"
_PARTS = {
    1: "00 01, 01 11",
    2: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    3: f"{_OUTER}, 01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
}
# The corners of a tetrahedron in the orders that make each of its three diagonals 01–23.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


def split(cells: Cells, marks: np.ndarray | None = None, middles: Middles | None = None) -> Cells:
    """Halve all edges of the marked cells, or of all. `middles` places new vertices on a border."""
    edges = _Edges(cells)
    is_split = np.ones(len(edges.lengths), dtype=bool) if marks is None else edges.closure(marks)
    # A node is a corner (a, a) of a cell, or the middle (a, b) of one of its edges.
    a, b = np.indices(edges.of_nodes.shape[1:])
    numbers = (cells.count + np.cumsum(is_split) - 1)[edges.of_nodes]
    numbers = np.where(a == b, cells.vertices[:, a], numbers)
    is_whole = is_split[edges.of_cells].all(axis=1)
    if cells.dimension == 3 and not is_whole.all():
        is_whole[:] = False  # Their faces would not match those of bisected ones.
    parts = [
        _similar(cells, np.flatnonzero(is_whole)),
        _bisected(edges, is_split, np.flatnonzero(~is_whole)),
    ]
    parents, nodes = (np.concatenate(items) for items in zip(*parts, strict=True))
    rows, first, second = parents[:, None], nodes[..., 0], nodes[..., 1]
    corners = (cells.corners[rows, first] + cells.corners[rows, second]) / 2
    if middles is not None:
        shifts = edges.shifts(is_split, middles)[edges.of_nodes[rows, first, second]]
        corners += shifts * (first != second)[..., None]
    return Cells(
        numbers[rows, first, second],
        corners,
        _inherited(cells, parents, nodes),
        {k: inside[parents] for k, inside in cells.regions.items()},
        cells.names,
    )


class _Edges:
    """`of_cells` numbers the edges of each cell in the order of `pairs`, from the shortest up."""

    def __init__(self, cells: Cells) -> None:
        self._cells, count = cells, cells.dimension + 1
        self.pairs = np.array(list(combinations(range(count), 2)))
        ends = np.sort(cells.vertices[:, self.pairs], axis=2)
        keys = ends[..., 0] * cells.count + ends[..., 1]
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        places = cells.corners[
            firsts[:, None] // len(self.pairs), self.pairs[firsts % len(self.pairs)]
        ]
        lengths = np.linalg.norm(places[:, 1] - places[:, 0], axis=1)
        order = np.argsort(lengths, kind="stable")
        self.lengths, self._places = lengths[order], places[order]
        self.of_cells = np.argsort(order)[numbers].reshape(keys.shape)
        self.of_nodes = np.zeros((len(keys), count, count), dtype=np.int64)
        for first, second in (self.pairs.T, self.pairs.T[::-1]):
            self.of_nodes[:, first, second] = self.of_cells

    def closure(self, marks: np.ndarray) -> np.ndarray:
        """With the longest edge of each triangle that has any, which keeps the angles bounded."""
        is_split = np.zeros(len(self.lengths), dtype=bool)
        is_split[self.of_cells[marks]] = True
        for _ in is_split:
            before = is_split.sum()
            for a, b, c in combinations(range(self._cells.dimension + 1), 3):
                sides = self.of_nodes[:, [a, b, c], [b, c, a]]
                is_split[sides[is_split[sides].any(axis=1)].max(axis=1)] = True
            if is_split.sum() == before:
                break
        return is_split

    def shifts(self, is_split: np.ndarray, middles: Middles) -> np.ndarray:
        """From the middle of each edge to its new vertex."""
        cells = self._cells
        is_border = np.full(len(is_split), cells.dimension < cells.corners.shape[2])
        for side, marks in enumerate(np.any(list(cells.sides.values()), axis=0).T):
            is_border[self.of_cells[marks][:, (self.pairs != side).all(axis=1)]] = True
        for inside in cells.regions.values():
            is_border[np.intersect1d(self.of_cells[inside], self.of_cells[~inside])] = True
        shifts, places = np.zeros_like(self._places[:, 0]), self._places[is_border & is_split]
        shifts[is_border & is_split] = middles(places[:, 0], places[:, 1]) - places.mean(axis=1)
        return shifts


def _similar(cells: Cells, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each part, and its nodes."""
    parts = _PARTS[cells.dimension].split(", ")
    table = np.array([[[*map(int, node)] for node in part.split()] for part in parts])
    nodes = np.broadcast_to(table, (len(which), *table.shape))
    if cells.dimension == 3:  # The shortest diagonal keeps the shapes from degenerating.
        corners = cells.corners[which][:, _DIAGONALS]
        diagonals = corners[:, :, :2].sum(axis=2) - corners[:, :, 2:].sum(axis=2)
        nodes = _DIAGONALS[np.linalg.norm(diagonals, axis=2).argmin(axis=1)][:, table]
    return which.repeat(len(table)), nodes.reshape(-1, *table.shape[1:])


def _bisected(edges: _Edges, is_split: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same. All cells take their edges in one order, so they agree on their common faces."""
    count = edges.of_nodes.shape[1]
    parents, nodes = which, np.tile(np.arange(count)[:, None], (len(which), 1, 2))
    for _ in edges.pairs:
        is_corner = nodes[..., 0] == nodes[..., 1]
        is_left = is_corner[:, edges.pairs].all(axis=2) & is_split[edges.of_cells[parents]]
        rows = np.flatnonzero(is_left.any(axis=1))
        ends = edges.pairs[np.where(is_left, edges.of_cells[parents], -1)[rows].argmax(axis=1)]
        others = nodes[rows]
        nodes[rows, ends[:, 0]] = others[np.arange(len(rows)), ends[:, 1]] = ends
        parents, nodes = np.concatenate([parents, parents[rows]]), np.concatenate([nodes, others])
    return parents, nodes


def _inherited(
    cells: Cells, parents: np.ndarray, nodes: np.ndarray
) -> dict[int | None, np.ndarray]:
    """A facet lies in its parent's if none of its nodes touches the corner opposite to that."""
    touches = (nodes[..., None] == np.arange(cells.dimension + 1)).any(axis=2)
    lies_in = touches.sum(axis=1, keepdims=True) == touches
    return {k: (lies_in & marks[parents, None]).any(axis=2) for k, marks in cells.sides.items()}
