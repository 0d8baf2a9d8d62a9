"""A distributed graph on the vertices."""

import numba
import numpy as np

from .compiled import kernel
from .parallel import Halo, Numbering, Route, anywhere


class Graph:
    """The directed edges (i, j) that start at an owned vertex i, in compressed rows.

    It is built from pairs of global vertex numbers, which may repeat and may be given on any
    rank. The reverse of each pair must be given too.
    """

    def __init__(self, numbering: Numbering, starts: np.ndarray, ends: np.ndarray) -> None:
        self.numbering = numbering
        self.comm = numbering.comm
        keys = starts * numbering.total + ends
        self._foreign_pairs = np.flatnonzero(~numbering.is_owned(starts))
        self._pair_route = Route(self.comm, numbering.owner(starts[self._foreign_pairs]))
        delivered = self._pair_route.send(keys[self._foreign_pairs])
        edge_keys = np.concatenate([np.delete(keys, self._foreign_pairs), delivered])
        edge_keys.sort()  # np.unique hashes, which takes ten times as long
        edge_keys = edge_keys[np.diff(edge_keys, prepend=-1) != 0]
        self.size = len(edge_keys)

        rows, columns = np.divmod(edge_keys, numbering.total)
        self.halo = Halo(numbering, columns)
        self.rows = (rows - numbering.start).astype(np.int32)
        # Unsigned indices spare the compiled loops a test for negative ones.
        self.columns = self.halo.local(columns).astype(np.uint32)
        self.offsets = np.zeros(numbering.owned + 1, dtype=np.uint32)
        self.offsets[1:] = np.cumsum(np.bincount(self.rows, minlength=numbering.owned))

        def numbers(firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
            found = np.empty(len(firsts), dtype=np.uint32)
            _find_edges(self.offsets, columns, numbering.start, firsts, seconds, found)
            return found

        # Foreign pairs go to one spare slot after the last edge.
        self._pair_edges = numbers(starts, ends)
        self._delivered_edges = np.searchsorted(edge_keys, delivered)

        reverse_keys = columns * numbering.total + rows
        self._crossing = np.flatnonzero(~numbering.is_owned(columns))
        self.border = np.unique(self.rows[self._crossing])  # the owned vertices beside a ghost
        self._reverse_route = Route(self.comm, numbering.owner(columns[self._crossing]))
        requests = self._reverse_route.send(reverse_keys[self._crossing])
        self._requested = np.searchsorted(edge_keys, requests)
        self._reverse = numbers(columns, rows)
        self._reverse[self._crossing] = 0

    def collect(self, pair_values: np.ndarray) -> np.ndarray:
        """Sum values on the first pairs into their edges."""
        edge_values = np.zeros(self.size + 1)
        _add_at(edge_values, self._pair_edges, pair_values)
        if self.comm.size > 1:
            _add_at(edge_values, self._delivered_edges, self._deliver(pair_values))
        return edge_values[:-1]

    def collect_largest(self, pair_values: np.ndarray) -> np.ndarray:
        """The largest of the non-negative values on the first pairs, for each edge."""
        edge_values = np.zeros(self.size + 1)
        _raise_at(edge_values, self._pair_edges, pair_values)
        if self.comm.size > 1:
            _raise_at(edge_values, self._delivered_edges, self._deliver(pair_values))
        return edge_values[:-1]

    def spread(self, edge_values: np.ndarray) -> np.ndarray:
        """The value of its edge, for each pair."""
        pair_values = np.append(edge_values, 0.0)[self._pair_edges]
        answers = self._pair_route.reply(edge_values[self._delivered_edges])
        pair_values[self._foreign_pairs] = answers
        return pair_values

    def reversed(self, edge_values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The value of (j, i), for each edge (i, j)."""
        result = _take(edge_values, self._reverse, np.empty(self.size) if out is None else out)
        if self.comm.size > 1:
            result[self._crossing] = self._reverse_route.reply(edge_values[self._requested])
        return result

    def at_start(self, vertex_values: np.ndarray) -> np.ndarray:
        return vertex_values[self.rows]

    def at_end(self, vertex_values: np.ndarray) -> np.ndarray:
        return self.halo.extend(vertex_values)[self.columns]

    def least_of_ends(self, vertex_values: np.ndarray) -> np.ndarray:
        local = self.halo.extend(vertex_values)
        return _least_of_ends(self.offsets, self.columns, local, np.empty(self.size))

    def row_sums(self, edge_values: np.ndarray) -> np.ndarray:
        return _row_sums(self.offsets, edge_values)

    def with_neighbours(self, vertex_values: np.ndarray) -> np.ndarray:
        """Each vertex's value plus those of its neighbours."""
        return vertex_values + self.row_sums(self.at_end(vertex_values))

    def net(self, fluxes: np.ndarray) -> np.ndarray:
        """Row sums that lose no mass to rounding, though far more passes through than stays."""
        return _compensated_row_sums(self.offsets, fluxes)

    def row_maxima(self, edge_values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(edge_values, self.offsets[:-1].astype(np.intp))

    def weighted_drop(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Σ_j weights_ij (values_i - values_j)."""
        return _weighted_drop(self.offsets, self.columns, weights, self.halo.extend(values))

    def reaching(self, marks: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Marks the vertices from which open edges lead to a marked one."""
        is_open, marks = 1.0 * is_open, marks.copy()
        leads_here = self.reversed(is_open)
        while True:
            _flood(self.offsets, self.columns, leads_here, marks)
            beside = self.row_sums(is_open * self.at_end(1.0 * marks)) > 0
            if not anywhere(self.comm, beside & ~marks):
                return marks
            marks |= beside

    def _deliver(self, pair_values: np.ndarray) -> np.ndarray:
        given = self._foreign_pairs < len(pair_values)
        outgoing = np.zeros(len(given))
        outgoing[given] = pair_values[self._foreign_pairs[given]]
        return self._pair_route.send(outgoing)


# Arrays of edges are made by NumPy and not in these loops: only its allocations get huge pages.


@kernel
def _find_edges(
    offsets: np.ndarray,
    columns: np.ndarray,
    first_row: int,
    starts: np.ndarray,
    ends: np.ndarray,
    found: np.ndarray,
) -> None:
    """The number of each pair's edge, or the count of all edges if its start is foreign."""
    for pair in range(len(starts)):
        row, place = starts[pair] - first_row, np.int64(offsets[-1])
        if 0 <= row < len(offsets) - 1:
            place = np.int64(offsets[row])
            for k in range(offsets[row], offsets[row + 1]):
                place += columns[k] < ends[pair]
        found[pair] = place


@numba.njit(cache=True)
def _add_at(target: np.ndarray, positions: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(values)):
        target[positions[k]] += values[k]


@numba.njit(cache=True)
def _flood(
    offsets: np.ndarray, columns: np.ndarray, is_open: np.ndarray, marks: np.ndarray
) -> None:
    stack = list(np.flatnonzero(marks))
    while stack:
        i = stack.pop()
        for k in range(offsets[i], offsets[i + 1]):
            j = np.int64(columns[k])
            if is_open[k] and j < len(marks) and not marks[j]:
                marks[j] = True
                stack.append(j)


@numba.njit(cache=True)
def _raise_at(target: np.ndarray, positions: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(values)):
        target[positions[k]] = np.maximum(target[positions[k]], values[k])


@numba.njit(cache=True)
def _take(values: np.ndarray, positions: np.ndarray, taken: np.ndarray) -> np.ndarray:
    for k in range(len(positions)):
        taken[k] = values[positions[k]]
    return taken


@numba.njit(cache=True)
def _least_of_ends(
    offsets: np.ndarray, columns: np.ndarray, values: np.ndarray, least: np.ndarray
) -> np.ndarray:
    for i in range(len(offsets) - 1):
        for k in range(offsets[i], offsets[i + 1]):
            least[k] = min(values[i], values[columns[k]])
    return least


@numba.njit(cache=True)
def _row_sums(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.empty(len(offsets) - 1)
    for i in range(len(sums)):
        row = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            row += values[k]
        sums[i] = row
    return sums


@kernel
def compensated_sum(values: np.ndarray, start: int, stop: int) -> float:
    """The sum of `values[start:stop]`, with what each addition rounds away added at the end."""
    row = lost = 0.0
    for k in range(start, stop):
        before, row = row, row + values[k]
        taken = row - before
        lost += (before - (row - taken)) + (values[k] - taken)
    return row + lost


@numba.njit(cache=True)
def _compensated_row_sums(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.empty(len(offsets) - 1)
    for i in range(len(sums)):
        sums[i] = compensated_sum(values, offsets[i], offsets[i + 1])
    return sums


@numba.njit(cache=True)
def _weighted_drop(
    offsets: np.ndarray, columns: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> np.ndarray:
    drops = np.empty(len(offsets) - 1)
    for i in range(len(drops)):
        row = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            row += weights[k] * (values[i] - values[columns[k]])
        drops[i] = row
    return drops
