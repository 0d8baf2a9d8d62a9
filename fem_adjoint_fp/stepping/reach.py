"""The range that a density can reach in a long step, from `start` to about `reached`."""

import numpy as np

from ..discrete.parallel import largest, smallest
from . import limiter
from .density import DensityEquation

# A step that reaches farther than this many cells damps short waves by itself.
_MOST_RINGS = 8
_REACH_MARGIN = 1.07  # so that a step of exactly one cell is no borderline case


def reachable_bounds(
    equation: DensityEquation, start: np.ndarray, reached: np.ndarray, dt: float
) -> limiter.Bounds:
    """The range of the values within the reach of the step, which may be many cells."""
    drifted = dt * equation.operator.drift_rates() / equation.mass
    reach = _REACH_MARGIN * (drifted + 2 * np.sqrt(dt * equation.correction.diffusion))
    gain = dt * equation.gathered([item.gain for item in equation.exchanges]) / equation.mass
    growth = np.minimum(dt * equation.correction.growth, 100)
    grown = start if equation.correction.has_waves else start * np.exp(growth)
    values = [start, reached, grown + gain]
    near = limiter.Bounds(np.min(values, axis=0), np.max(values, axis=0))
    bounds = _global_bounds(equation, start, reached, gain, growth)
    rings = np.where((reach < _MOST_RINGS) & ~equation.pinned, np.floor(reach), -1)
    for ring in range(int(max(largest(equation.comm, rings), -1)) + 1):
        near = limiter.neighbour_bounds(equation.graph, near.lower, near.upper)
        here = np.flatnonzero(rings == ring)
        bounds.lower[here] = np.maximum(bounds.lower[here], near.lower[here])
        bounds.upper[here] = np.minimum(bounds.upper[here], near.upper[here])
    return bounds


def _global_bounds(
    equation: DensityEquation,
    start: np.ndarray,
    reached: np.ndarray,
    gain: np.ndarray,
    growth: np.ndarray,
) -> limiter.Bounds:
    """The range that the exact flow of the monotone scheme cannot leave."""
    comm = equation.comm
    lower, upper = smallest(comm, start), largest(comm, start)
    lower += min(smallest(comm, gain), 0)
    upper += max(largest(comm, gain), 0)
    growth = growth[~equation.pinned]
    lower *= np.exp(min(smallest(comm, growth), 0))
    upper *= np.exp(max(largest(comm, growth), 0))
    bounds = limiter.Bounds(
        np.full_like(start, min(lower, smallest(comm, reached))),
        np.full_like(start, max(upper, largest(comm, reached))),
    )
    bounds.restrict(equation.max_density, equation.pinned)
    return bounds
