"""Flux-corrected transport for implicit steps, which may span many cells.

The limiter iterates, as in Kuzmin, Möller and Turek (2004).
"""

import numpy as np

from ..discrete.graph import Graph
from ..discrete.parallel import anywhere, largest, smallest
from .density import DensityEquation
from .flux_correction import Bounds, neighbour_bounds

_HOPEFUL_PASSES = 60  # Then a vertex stops counting on its neighbours, so that the passes end.
_MOST_GROWTH = 100  # e-folds: a bound that wide never acts, and a wider one could overflow
# A step whose domain of dependence is wider than this many cells damps short waves by itself.
_MOST_RINGS = 8
_RADIUS_MARGIN = 1.07  # so that a step of exactly one cell is no borderline case


def dependence_bounds(
    equation: DensityEquation, start: np.ndarray, end: np.ndarray, dt: float
) -> Bounds:
    """The range of the values in the domain of dependence of a step, which may be many cells."""
    drifted = dt * equation.operator.drift_rates() / equation.mass
    radius = _RADIUS_MARGIN * (drifted + 2 * np.sqrt(dt * equation.correction.diffusion))
    gain = dt * equation.fluxes.gain() / equation.mass
    for flux in equation.reentries:
        gain[flux.vertices] += (
            dt * flux.inflow(np.maximum(start, end)) / equation.mass[flux.vertices]
        )
    growth = np.minimum(dt * equation.chain.growth, _MOST_GROWTH)
    grown = start if equation.chain.has_waves else start * np.exp(growth)
    values = [start, end, grown + gain]
    near = Bounds(np.min(values, axis=0), np.max(values, axis=0))
    bounds = _global_bounds(equation, start, end, gain, growth)
    rings = np.where((radius < _MOST_RINGS) & ~equation.dirichlet, np.floor(radius), -1)
    for ring in range(int(max(largest(equation.comm, rings), -1)) + 1):
        near = neighbour_bounds(equation.graph, near.lower, near.upper)
        here = np.flatnonzero(rings == ring)
        bounds.lower[here] = np.maximum(bounds.lower[here], near.lower[here])
        bounds.upper[here] = np.minimum(bounds.upper[here], near.upper[here])
    return bounds


def keeps_range(equation: DensityEquation, start: np.ndarray, end: np.ndarray, dt: float) -> bool:
    """Whether `end` is within the range that the exact flow of the monotone scheme keeps."""
    gain = dt * equation.fluxes.gain() / equation.mass
    growth = np.minimum(dt * equation.chain.growth, _MOST_GROWTH)
    bounds = _global_bounds(equation, start, start, gain, growth)
    return not anywhere(equation.comm, ~((bounds.lower <= end) & (end <= bounds.upper)))


def _global_bounds(
    equation: DensityEquation,
    start: np.ndarray,
    end: np.ndarray,
    gain: np.ndarray,
    growth: np.ndarray,
) -> Bounds:
    """The range that the exact flow of the monotone scheme cannot leave."""
    comm = equation.comm
    lower, upper = smallest(comm, start), largest(comm, start)
    lower += min(smallest(comm, gain), 0)
    upper += max(largest(comm, gain), 0)
    growth = growth[~equation.dirichlet]
    lower *= np.exp(min(smallest(comm, growth), 0))
    upper *= np.exp(max(largest(comm, growth), 0))
    bounds = Bounds(
        np.full_like(start, min(lower, smallest(comm, end))),
        np.full_like(start, max(upper, largest(comm, end))),
    )
    bounds.restrict(equation.max_density, equation.dirichlet)
    return bounds


def iterative_limiter(
    graph: Graph,
    mass: np.ndarray,
    base: np.ndarray,
    moved: np.ndarray,
    added: np.ndarray,
    bounds: Bounds,
) -> tuple[np.ndarray, np.ndarray]:
    """Let each edge (i, j) move up to `moved` from j to i, though through many vertices.

    Everything is accepted at first, and then cut back where a bound is broken. `added` is mass
    from outside; the share of it that was accepted is returned too.
    """
    accepted, shares = np.ones(len(base)), np.empty((graph.halo.size, 2))
    # A vertex without credit is safe whatever its neighbours do, so taking it away ends the loop.
    negligible = 1e-16 * largest(graph.comm, base) * mass
    credit = graph.row_sums(np.abs(moved)) > negligible
    lowest, highest = np.minimum(bounds.lower, base), np.maximum(bounds.upper, base)
    rooms, stocks = mass * (highest - base), mass * (base - lowest)
    net = graph.net(moved) + added
    # After the first pass, only the few vertices at which a flux was cut need another look.
    active, passes = np.ones(len(base), dtype=bool), 0
    bound = graph.loops("equations/implicit_limiter.c").bound
    share = bound("hopeful_shares", active, moved, added, accepted, credit, rooms, stocks, shares)
    mark = bound("mark_cuts", shares, active)
    cut = bound("cut", active, shares, added, moved, accepted, net)
    while True:
        share()
        graph.halo.update(shares)
        mark()
        active[graph.border] = True
        cut()
        result = base + net / mass
        broken = ((result < lowest) | (result > highest)) & credit
        if not anywhere(graph.comm, broken):
            return result, accepted
        passes += 1
        if passes > _HOPEFUL_PASSES:
            credit[broken], active[broken] = False, True
