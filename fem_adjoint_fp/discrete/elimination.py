"""Linear solves with a Markov chain's matrix that lose no digits over a barrier.

Elimination subtracts, and so loses a factor of the number of jumps that an agent makes before it
leaves. Here a vertex is pinned at the floor of each deep well, so that every agent soon meets a
pin. Among the pins, the method of Grassmann, Taksar and Heyman (1985) needs no subtraction.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from firedrake import LinearSolver
from scipy import sparse

from .edges import Edges
from .linear import EdgeSolver, SolverOptions
from .parallel import anywhere
from .rates import Rates

_MOST_JUMPS = 1e9  # before a pin or an exit: it leaves six digits
_SEARCH_JUMPS = 1e13  # after which the search for wells kills an agent, so that it has a solution
_MOST_PINS = 2000  # Their chain is dense, and every rank eliminates it.


class Loop(NamedTuple):
    """Agents leave the vertices at these `rates`, and come back in these `shares`."""

    rates: np.ndarray
    shares: np.ndarray


class TooManyTraps(ValueError):
    """The chain has more wells than can be pinned."""


class Elimination:
    """A = diag(leaving + killing) - rates, on the vertices that are not fixed.

    Attributes:
        wells: The number of pinned vertices.
        closed: The number of separate parts that nobody leaves. A is singular unless it is 0.
    """

    wells = closed = 0
    _pivots = False

    def __init__(
        self,
        edges: Edges,
        options: SolverOptions,
        nearly_singular: bool = False,
        pivoting: bool = False,
    ) -> None:
        self._graph, self._comm, self._mass = edges.graph, edges.comm, edges.mass
        self._solvers = cache(partial(EdgeSolver, edges, options, nearly_singular))
        self._may_pivot = pivoting

    @property
    def solver(self) -> LinearSolver:
        return self._linear.solver

    @property
    def _linear(self) -> EdgeSolver:
        return self._solvers(self._pivots)

    def set(
        self, rates: Rates, killing: np.ndarray, fixed: np.ndarray, loops: Sequence[Loop] = ()
    ) -> None:
        """`killing` and the `loops` must include the jumps onto `fixed` vertices."""
        graph = self._graph
        # Exchanging rows would cost the small values of a true Markov chain their digits.
        self._pivots = self._may_pivot and anywhere(self._comm, rates.incoming < 0)
        if anywhere(self._comm, fixed):
            is_cut = graph.least_of_ends(1.0 * ~fixed) == 0
            rates = Rates(
                graph, *(np.where(is_cut, 0, r) for r in (rates.incoming, rates.outgoing))
            )
        ending = killing + sum(loop.rates for loop in loops)
        self._rates, self._diagonal, self._outside = rates, rates.leaving + ending, fixed
        self._fixed, self._count, self.wells, self.closed = fixed, 0, 0, 0
        if anywhere(self._comm, ~fixed & (self._diagonal >= _MOST_JUMPS * ending)):
            self._outside = self._pinned(fixed)
        self._factorize(self._diagonal)
        if loops or self._outside is not fixed and anywhere(self._comm, self.floors()):
            self._reduce(killing, loops)

    def forward(self, right: np.ndarray, closed: float = 0) -> np.ndarray:
        """Solve Aᵀ ρ = `right`. ρ is `closed` at the floor of each closed part, and 0 if fixed."""
        return self._solve(right, closed, False)

    def backward(self, right: np.ndarray, closed: float = 0) -> np.ndarray:
        """The same for A."""
        return self._solve(right, closed, True)

    def floors(self) -> np.ndarray:
        """Marks the pinned vertices."""
        return self._outside & ~self._fixed

    def _solve(self, right: np.ndarray, closed: float, backward: bool) -> np.ndarray:
        inner = self._inner(right, backward)
        if not self._count:
            return inner
        gather, scatter = (self._from, self._into) if backward else (self._into, self._from)
        reduced = self._comm.allreduce(gather @ inner + self._at @ right)
        at_pins = self._pins.solve(reduced, closed, backward)
        return self._inner(right + scatter.T @ at_pins, backward) + self._at.T @ at_pins

    def _inner(self, right: np.ndarray, backward: bool = False) -> np.ndarray:
        right = np.where(self._outside, 0, right)
        solution = self._linear.solve(right, transposed=backward, tails=self.wells > 0)
        solution[self._outside] = 0
        return solution

    def _factorize(self, diagonal: np.ndarray) -> None:
        entries = -self._rates.incoming
        if self._outside is not self._fixed:
            entries *= self._graph.least_of_ends(1.0 * ~self._outside)
        self._linear.set(
            np.where(self._outside, np.abs(diagonal) + (diagonal == 0), diagonal), entries
        )

    def _pinned(self, fixed: np.ndarray) -> np.ndarray:
        """The fixed vertices, and the wells' most visited ones: twice as many in each round."""
        graph, comm, diagonal = self._graph, self._comm, np.abs(self._diagonal)
        self._outside, count = fixed | (diagonal == 0), 1
        while comm.allreduce(int(self.floors().sum())) <= _MOST_PINS:
            self._factorize(self._diagonal + diagonal / _SEARCH_JUMPS)
            is_trapped = np.abs(self._inner(diagonal, backward=True)) > _MOST_JUMPS
            if not anywhere(comm, is_trapped):
                return self._outside
            stay = np.where(is_trapped, np.abs(self._inner(self._mass)), 0)
            is_peak = is_trapped & (stay >= graph.row_maxima(graph.at_end(stay)))
            peaks = np.sort(np.concatenate(comm.allgather(np.sort(stay[is_peak])[-count:])))
            self._outside = self._outside | is_peak & (stay >= peaks[-count:][0])
            count *= 2
        raise TooManyTraps(
            f"agents are trapped in over {_MOST_PINS} separate places; raise the viscosity"
        )

    def _reduce(self, killing: np.ndarray, loops: Sequence[Loop]) -> None:
        """The chain among the pins. Each loop is one more pin, which holds no mass."""
        graph, comm, rates = self._graph, self._comm, self._rates
        mine = np.flatnonzero(self.floors())
        counts = comm.allgather(len(mine))
        self.wells, size = sum(counts), len(killing)
        self._count = self.wells + len(loops)
        numbers = np.full(size, -1.0)
        numbers[mine] = sum(counts[: comm.rank]) + np.arange(len(mine))
        ends = graph.at_end(numbers).astype(int)
        edges = np.flatnonzero(ends >= 0)

        def rows(
            values: np.ndarray, pins: np.ndarray, at: np.ndarray, more: list
        ) -> sparse.csr_array:
            wells = sparse.csr_array((values, (pins, at)), shape=(self.wells, size))
            dense = np.reshape(more, (len(more), size))
            return sparse.vstack([wells, sparse.csr_array(dense)]).tocsr()

        around = ends[edges], graph.rows[edges]
        self._into = rows(rates.outgoing[edges], *around, [loop.rates for loop in loops])
        self._from = rows(rates.incoming[edges], *around, [loop.shares for loop in loops])
        self._at = rows(
            np.ones(len(mine)), numbers[mine].astype(int), mine, [0 * killing] * len(loops)
        )
        jumps, killed = (self._from @ self._at.T).toarray(), np.zeros(self._count)
        jumps[:, self.wells :] += (self._at @ self._into[self.wells :].T).toarray()
        for pin in range(self._count):
            excursion = self._inner(self._from[[pin]].toarray()[0])
            jumps[pin] += self._into @ excursion
            killed[pin] = excursion @ killing
        self._pins = _Elimination(
            comm.allreduce(jumps), comm.allreduce(killed + self._at @ killing)
        )
        self.closed = self._count - len(self._pins.order)


class _Elimination:
    """Of a dense chain. Each pivot is a sum of rates, and the states that never leave come last."""

    def __init__(self, jumps: np.ndarray, killing: np.ndarray) -> None:
        self.order: list[tuple[int, float, np.ndarray, np.ndarray]] = []
        while True:
            np.fill_diagonal(jumps, 0)
            leaving = jumps.sum(axis=1) + killing
            if (pivot := leaving[state := int(np.abs(leaving).argmax())]) == 0:
                return
            out, back = jumps[state].copy(), jumps[:, state].copy()
            self.order.append((state, pivot, out, back))
            jumps += np.outer(back, out / pivot)
            killing += back * (killing[state] / pivot)
            jumps[state] = jumps[:, state] = killing[state] = 0

    def solve(self, right: np.ndarray, closed: float, backward: bool) -> np.ndarray:
        solution = np.full(len(right), float(closed))
        for state, pivot, out, back in self.order:
            right += (back if backward else out) / pivot * right[state]
        for state, pivot, out, back in reversed(self.order):
            solution[state] = (right[state] + (out if backward else back) @ solution) / pivot
        return solution
