"""A distributed graph on the vertices."""

from functools import cached_property
from typing import Any

import numpy as np

from .loops import Loops
from .parallel import Halo, Numbering, Route, anywhere


class Graph:
    """The directed edges (i, j) that start at an owned vertex i, in compressed rows.

    It is built from pairs of global vertex numbers, which may repeat and may be given on any
    rank. The reverse of each pair must be given too.

    Attributes:
        pair_slots: Each pair's edge. One that starts on another rank has a slot after the edges.
        slots: The number of edges and of such pairs.
        border: The owned vertices beside a ghost, or with a pair on another rank.
    """

    def __init__(self, numbering: Numbering, starts: np.ndarray, ends: np.ndarray) -> None:
        self.numbering, self.comm = numbering, numbering.comm
        loops, span = Loops("discrete/graph.c", self.comm), (numbering.owned, numbering.start)
        foreign = np.flatnonzero(~numbering.is_owned(starts))
        self._pair_route = Route(self.comm, numbering.owner(starts[foreign]))
        delivered = self._pair_route.send(np.column_stack([starts[foreign], ends[foreign]])).T
        given = np.hstack([[starts, ends], delivered]) if delivered.size else (starts, ends)
        self.offsets = np.zeros(numbering.owned + 1, dtype=np.uint32)
        columns = np.empty(len(given[0]), dtype=np.int32)
        self.size = loops.compress(*span, len(columns), *given, self.offsets, columns)
        columns, self.slots = columns[: self.size].copy(), self.size + len(foreign)

        def find(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
            edges = np.empty(len(starts), dtype=np.uint32)
            loops.find(*span, self.offsets, columns, len(edges), starts, ends, edges)
            return edges

        self.pair_slots, self._delivered_edges = find(starts, ends), find(*delivered)
        self.pair_slots[foreign] = np.arange(self.size, self.slots)
        self.halo = Halo(numbering, columns)
        self.columns = self.halo.local(columns).view(np.uint32)

        rows = self._rows() + numbering.start
        self._crossing = crossing = np.flatnonzero(~numbering.is_owned(columns))
        self.border = np.union1d(rows[crossing], rows[self._delivered_edges]) - numbering.start
        self._reverse_route = Route(self.comm, numbering.owner(columns[crossing]))
        requests = self._reverse_route.send(np.column_stack([columns[crossing], rows[crossing]]))
        self._reverse, self._requested = find(columns, rows), find(*requests.T)
        self._loops: dict[tuple[Any, ...], Loops] = {}
        self.passes = self.loops("discrete/graph.c")

    def loops(self, path: str, **defines: Any) -> Loops:
        """Those of a C file, with this graph as their `GRAPH`. Collective."""
        if (key := (path, *defines.items())) not in self._loops:
            graph = self.numbering.owned, self.offsets, self.columns
            self._loops[key] = Loops(path, self.comm, graph, **defines)
        return self._loops[key]

    @cached_property
    def rows(self) -> np.ndarray:
        """The vertex at which each edge starts."""
        return self._rows()

    def collect(self, values: np.ndarray, repeats: int = 1) -> np.ndarray:
        """Sum values on the first pairs into their edges. Each stands on `repeats` pairs."""
        sums = np.zeros(self.slots)
        self.passes.add_at(len(values), repeats, self.pair_slots, values, sums)
        return self.deliver(sums)

    def deliver(self, sums: np.ndarray) -> np.ndarray:
        """Add the slots after the edges to the edges of other ranks, and return those of this."""
        if self.comm.size > 1:
            arrived = self._pair_route.send(sums[self.size :])
            self.passes.add_at(len(arrived), 1, self._delivered_edges, arrived, sums)
        return sums[: self.size]

    def collect_largest(self, values: np.ndarray, repeats: int = 1) -> np.ndarray:
        """As `collect`, for the largest of values that are not negative."""
        largest = np.zeros(self.slots)
        self.passes.raise_at(len(values), repeats, self.pair_slots, values, largest)
        if self.comm.size > 1:
            arrived = self._pair_route.send(largest[self.size :])
            self.passes.raise_at(len(arrived), 1, self._delivered_edges, arrived, largest)
        return largest[: self.size]

    def fetch(self, edge_values: np.ndarray) -> np.ndarray:
        """The values for the slots after the edges."""
        return self._pair_route.reply(edge_values[self._delivered_edges])

    def spread(self, edge_values: np.ndarray) -> np.ndarray:
        """The value of its edge, for each pair."""
        if self.comm.size > 1:
            edge_values = np.concatenate([edge_values, self.fetch(edge_values)])
        pair_values = np.empty(len(self.pair_slots))
        self.passes.take(len(pair_values), self.pair_slots, edge_values, pair_values)
        return pair_values

    def reversed(
        self, edge_values: np.ndarray, out: np.ndarray | None = None, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The value of (j, i), for each edge (i, j); or only for those of some `rows`."""
        result = np.empty(self.size) if out is None else out
        if rows is None:
            self.passes.take(self.size, self._reverse, edge_values, result)
        else:
            self.passes.take_in_rows(rows, len(rows), self._reverse, edge_values, result)
        if self.comm.size > 1:
            result[self._crossing] = self._reverse_route.reply(edge_values[self._requested])
        return result

    def at_start(self, vertex_values: np.ndarray) -> np.ndarray:
        return vertex_values[self.rows]

    def at_end(self, vertex_values: np.ndarray) -> np.ndarray:
        return self.halo.extend(vertex_values)[self.columns]

    def least_of_ends(self, vertex_values: np.ndarray) -> np.ndarray:
        least = np.empty(self.size)
        self.passes.least_of_ends(self.halo.extend(vertex_values), least)
        return least

    def by_rows(self, loop: str, *arrays: np.ndarray) -> np.ndarray:
        """What a pass of graph.c gives at each vertex."""
        values = np.empty(self.numbering.owned)
        getattr(self.passes, loop)(*arrays, values)
        return values

    def row_sums(self, edge_values: np.ndarray) -> np.ndarray:
        if edge_values.ndim > 1:
            return np.stack([*map(self.row_sums, edge_values.swapaxes(0, 1))], axis=1)
        return self.by_rows("row_sums", edge_values)

    def moments(self, vectors: np.ndarray) -> np.ndarray:
        """Σ_j v_ij v_ijᵀ at each vertex."""
        return self.row_sums(vectors[:, :, None] * vectors[:, None])

    def largest_around(self, vertex_values: np.ndarray) -> np.ndarray:
        """The greatest of each vertex's value and those of its neighbours."""
        return np.maximum(vertex_values, self.row_maxima(self.at_end(vertex_values)))

    def net(self, fluxes: np.ndarray) -> np.ndarray:
        """Row sums that lose no mass to rounding, though far more passes through than stays."""
        return self.by_rows("exact_row_sums", fluxes)

    def row_maxima(self, edge_values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(edge_values, self.offsets[:-1].astype(np.intp))

    def weighted_drop(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Σ_j weights_ij (values_i - values_j)."""
        return self.by_rows("weighted_drop", weights, self.halo.extend(values))

    def reaching(self, marks: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Marks the vertices from which open edges lead to a marked one."""
        is_open, marks = 1.0 * is_open, marks.copy()
        leads_here = self.reversed(is_open)
        while True:
            self.passes.flood(leads_here, marks, np.empty(len(marks), dtype=np.uint32))
            beside = self.row_sums(is_open * self.at_end(1.0 * marks)) > 0
            if not anywhere(self.comm, beside & ~marks):
                return marks
            marks |= beside

    def widen(self, marks: np.ndarray, listed: np.ndarray) -> int:
        """List the marked vertices, the border and their neighbours, and return their count.

        `listed` needs one spare place.
        """
        if len(self.border):
            marks[self.border] = True
        return self.passes.widen(marks, listed)

    def _rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.numbering.owned, dtype=np.int32), np.diff(self.offsets))
