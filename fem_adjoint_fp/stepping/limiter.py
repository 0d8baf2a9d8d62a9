"""Flux correction: as much of a conservative correction as keeps each vertex within bounds."""

from dataclasses import dataclass

import numba
import numpy as np

from ..discrete.compiled import kernel
from ..discrete.graph import Graph, compensated_sum
from ..discrete.parallel import anywhere, largest

# Keeps rounding from carrying a vertex past a bound that it should just reach.
_MARGIN = 1 - 2e-15
_HOPEFUL_PASSES = 60
# Cutting only the excess leaves no slack for the neighbours' cuts, and takes ten times the passes.
_OVERCUT = 1.5


@dataclass
class Bounds:
    lower: np.ndarray
    upper: np.ndarray

    def restrict(self, max_density: float | None, pinned: np.ndarray) -> None:
        """Keep within the range of a density, and lift the bounds where it is pinned."""
        np.maximum(self.lower, 0, out=self.lower)
        if max_density is not None:
            np.minimum(self.upper, max_density, out=self.upper)
        self.lower[pinned], self.upper[pinned] = -np.inf, np.inf


def correct_cautiously(
    graph: Graph, mass: np.ndarray, values: np.ndarray, moved: np.ndarray, bounds: Bounds
) -> None:
    """Let each edge (i, j) move up to `moved` from j to i in `values`, by Zalesak's limiter.

    No vertex counts on what it receives to pay for what it gives. That is cheap, and loses little
    when the step is short. `moved` is left holding what was refused.
    """
    shares = np.empty((graph.halo.size, 2))
    for _ in range(2):
        _cautious_shares(graph.offsets, moved, mass, values, bounds.lower, bounds.upper, shares)
        graph.halo.update(shares)
        _move(graph.offsets, graph.columns, shares, moved, mass, values)


def correct_fully(
    graph: Graph,
    mass: np.ndarray,
    base: np.ndarray,
    moved: np.ndarray,
    supplied: np.ndarray,
    bounds: Bounds,
) -> tuple[np.ndarray, np.ndarray]:
    """Like `correct_cautiously`, for long steps, in which mass passes through many vertices.

    Everything is accepted at first, and then cut back where a bound is broken. `supplied` is mass
    from outside; the share of it that was accepted is returned too.
    """
    accepted, shares = np.ones(len(base)), np.empty((graph.halo.size, 2))
    # A vertex without credit is safe whatever its neighbours do, so taking it away ends the loop.
    negligible = 1e-16 * largest(graph.comm, base) * mass
    credit = graph.row_sums(np.abs(moved)) > negligible
    lowest, highest = np.minimum(bounds.lower, base), np.maximum(bounds.upper, base)
    rooms, stocks = mass * (highest - base), mass * (base - lowest)
    net = graph.net(moved) + supplied
    # After the first pass, only the few vertices at which a flux was cut need another look.
    active, passes = np.ones(len(base), dtype=bool), 0
    while True:
        outside = accepted * supplied
        _hopeful_shares(graph.offsets, active, moved, outside, credit, rooms, stocks, shares)
        graph.halo.update(shares)
        _mark_cuts(graph.offsets, graph.columns, shares, active)
        active[graph.border] = True
        _cut(graph.offsets, graph.columns, active, shares, supplied, moved, accepted, net)
        result = base + net / mass
        broken = ((result < lowest) | (result > highest)) & credit
        if not anywhere(graph.comm, broken):
            return result, accepted
        passes += 1
        if passes > _HOPEFUL_PASSES:
            credit[broken], active[broken] = False, True


def neighbour_bounds(graph: Graph, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """The least of `lower` and the greatest of `upper` over each vertex and its neighbours."""
    extend = graph.halo.extend
    return Bounds(*_extremes(graph.offsets, graph.columns, extend(lower), extend(upper)))


# Row i of `shares` holds the shares of its gains and of its losses that vertex i can take.


@numba.njit(cache=True)
def _cautious_shares(
    offsets: np.ndarray,
    moved: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    shares: np.ndarray,
) -> None:
    for i in range(len(values)):
        gains, losses = _gains_and_losses(offsets, moved, i, 0.0)
        shares[i, 0] = _share(gains, max(mass[i] * (upper[i] - values[i]), 0.0), 0.0)
        shares[i, 1] = _share(losses, max(mass[i] * (values[i] - lower[i]), 0.0), 0.0)


@numba.njit(cache=True)
def _hopeful_shares(
    offsets: np.ndarray,
    active: np.ndarray,
    moved: np.ndarray,
    supplied: np.ndarray,
    credit: np.ndarray,
    rooms: np.ndarray,
    stocks: np.ndarray,
    shares: np.ndarray,
) -> None:
    for i in range(len(active)):
        if active[i]:
            gains, losses = _gains_and_losses(offsets, moved, i, supplied[i])
            shares[i, 0] = _share(gains, rooms[i], credit[i] * losses)
            shares[i, 1] = _share(losses, stocks[i], credit[i] * gains)


@kernel
def _gains_and_losses(
    offsets: np.ndarray, moved: np.ndarray, i: int, supplied: float
) -> tuple[float, float]:
    gains, losses = max(supplied, 0.0), max(-supplied, 0.0)
    for k in range(offsets[i], offsets[i + 1]):
        gains += max(moved[k], 0.0)
        losses += max(-moved[k], 0.0)
    return gains, losses


@numba.njit(cache=True, inline="always")
def _share(amount: float, room: float, offset: float) -> float:
    excess = amount - _MARGIN * (room + offset)
    return max(amount - _OVERCUT * excess, _MARGIN * room) / amount if excess > 0 else 1.0


@numba.njit(cache=True, inline="always")
def _allowed(amount: float, shares: np.ndarray, i: int, j: int) -> float:
    gain = max(amount, 0.0) * min(shares[i, 0], shares[j, 1])
    return gain + min(amount, 0.0) * min(shares[i, 1], shares[j, 0])


@numba.njit(cache=True)
def _move(
    offsets: np.ndarray,
    columns: np.ndarray,
    shares: np.ndarray,
    moved: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
) -> None:
    for i in range(len(values)):
        net = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            amount = _allowed(moved[k], shares, i, columns[k])
            net += amount
            moved[k] -= amount
        values[i] += net / mass[i]


@kernel
def _mark_cuts(
    offsets: np.ndarray, columns: np.ndarray, shares: np.ndarray, marked: np.ndarray
) -> None:
    """Mark the owned vertices with a share below 1, and their owned neighbours."""
    for i in range(len(marked)):
        marked[i] = False
    for i in range(len(marked)):
        if min(shares[i, 0], shares[i, 1]) < 1:
            marked[i] = True
            for k in range(offsets[i], offsets[i + 1]):
                if columns[k] < len(marked):
                    marked[columns[k]] = True


@numba.njit(cache=True)
def _cut(
    offsets: np.ndarray,
    columns: np.ndarray,
    active: np.ndarray,
    shares: np.ndarray,
    supplied: np.ndarray,
    moved: np.ndarray,
    accepted: np.ndarray,
    net: np.ndarray,
) -> None:
    """Scale down `moved` and `accepted`, and renew the `net` gain."""
    for i in range(len(active)):
        if active[i]:
            for k in range(offsets[i], offsets[i + 1]):
                moved[k] = _allowed(moved[k], shares, i, columns[k])
            accepted[i] *= shares[i, 0] if supplied[i] > 0 else shares[i, 1]
            net[i] = compensated_sum(moved, offsets[i], offsets[i + 1]) + accepted[i] * supplied[i]


@numba.njit(cache=True)
def _extremes(
    offsets: np.ndarray, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    least, greatest = np.empty(len(offsets) - 1), np.empty(len(offsets) - 1)
    for i in range(len(least)):
        low, high = lower[i], upper[i]
        for k in range(offsets[i], offsets[i + 1]):
            low, high = min(low, lower[columns[k]]), max(high, upper[columns[k]])
        least[i], greatest[i] = low, high
    return least, greatest
