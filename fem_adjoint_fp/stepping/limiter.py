"""Flux correction: as much of a conservative correction as keeps each vertex within bounds."""

from dataclasses import dataclass

import numba
import numpy as np

from ..discrete.graph import Graph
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


def correct_cautiously(
    graph: Graph, mass: np.ndarray, base: np.ndarray, moved: np.ndarray, bounds: Bounds
) -> np.ndarray:
    """`base` after each edge (i, j) has moved up to `moved` from j to i, by Zalesak's limiter.

    No vertex counts on what it receives to pay for what it gives. That is cheap, and loses little
    when the step is short. `moved` is left holding what was refused.
    """
    result = base.copy()
    none, shares = np.zeros(len(base)), np.empty((len(base), 2))
    for _ in range(2):
        _shares(graph.offsets, moved, none, none, mass, result, bounds.lower, bounds.upper, shares)
        _move(graph.offsets, graph.columns, graph.halo.extend(shares), moved, mass, result)
    return result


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
    accepted, shares = np.ones(len(base)), np.empty((len(base), 2))
    # A vertex without credit is safe whatever its neighbours do, so taking it away ends the loop.
    negligible = 1e-16 * largest(graph.comm, base) * mass
    credit = (graph.row_sums(np.abs(moved)) > negligible).astype(float)
    lowest, highest = np.minimum(bounds.lower, base), np.maximum(bounds.upper, base)
    passes = 0
    while True:
        outside = accepted * supplied
        _shares(graph.offsets, moved, outside, credit, mass, base, lowest, highest, shares)
        accepted *= np.where(supplied > 0, shares[:, 0], shares[:, 1])
        _cut(graph.offsets, graph.columns, graph.halo.extend(shares), moved)
        result = base + (graph.net(moved) + accepted * supplied) / mass
        broken = ((result < lowest) | (result > highest)) & (credit > 0)
        if not anywhere(graph.comm, broken):
            return result, accepted
        passes += 1
        if passes > _HOPEFUL_PASSES:
            credit[broken] = 0


def neighbour_bounds(graph: Graph, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """The least of `lower` and the greatest of `upper` over each vertex and its neighbours."""
    extend = graph.halo.extend
    return Bounds(*_extremes(graph.offsets, graph.columns, extend(lower), extend(upper)))


@numba.njit(cache=True)
def _shares(
    offsets: np.ndarray,
    moved: np.ndarray,
    supplied: np.ndarray,
    credit: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Write the shares of its gains and of its losses that each vertex can take."""
    for i in range(len(values)):
        gains, losses = max(supplied[i], 0.0), max(-supplied[i], 0.0)
        for k in range(offsets[i], offsets[i + 1]):
            gains += max(moved[k], 0.0)
            losses += max(-moved[k], 0.0)
        room, stock = mass[i] * (upper[i] - values[i]), mass[i] * (values[i] - lower[i])
        shares[i, 0] = _share(gains, max(room, 0.0), credit[i] * losses)
        shares[i, 1] = _share(losses, max(stock, 0.0), credit[i] * gains)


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


@numba.njit(cache=True)
def _cut(offsets: np.ndarray, columns: np.ndarray, shares: np.ndarray, moved: np.ndarray) -> None:
    for i in range(len(offsets) - 1):
        for k in range(offsets[i], offsets[i + 1]):
            moved[k] = _allowed(moved[k], shares, i, columns[k])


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
