"""The range that a density can reach in a long step, from `start` to about `reached`."""

import numpy as np

from ..discrete.parallel import anywhere, largest, smallest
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
    reach = _REACH_MARGIN * (drifted + 2 * np.sqrt(dt * equation.diffusion))
    gain = dt * equation.gathered([exchange.gain for exchange in equation.exchanges])
    growth = 0 if equation.has_waves else np.minimum(dt * equation.compression(), 100)
    values = [start, reached, start * np.exp(growth) + gain / equation.mass]
    near = limiter.Bounds(np.min(values, axis=0), np.max(values, axis=0))
    bounds = _global_bounds(equation, start, reached, dt)
    for ring in range(_MOST_RINGS):
        if not anywhere(equation.comm, (ring <= reach) & (reach < _MOST_RINGS)):
            break
        near = limiter.neighbour_bounds(equation.graph, near.lower, near.upper)
        here = (ring <= reach) & (reach < ring + 1) & ~equation.pinned
        np.maximum(bounds.lower, near.lower, out=bounds.lower, where=here)
        np.minimum(bounds.upper, near.upper, out=bounds.upper, where=here)
    return bounds


def _global_bounds(
    equation: DensityEquation, start: np.ndarray, reached: np.ndarray, dt: float
) -> limiter.Bounds:
    """The range that the exact flow of the monotone scheme cannot leave."""
    comm = equation.comm
    lower, upper = smallest(comm, start), largest(comm, start)
    gain = equation.gathered([exchange.gain for exchange in equation.exchanges])
    lower += dt * min(smallest(comm, gain / equation.mass), 0)
    upper += dt * max(largest(comm, gain / equation.mass), 0)
    growth = dt * equation.compression()[~equation.pinned]
    lower *= np.exp(min(smallest(comm, growth), 0))
    upper *= np.exp(np.clip(largest(comm, growth), 0, 100))
    bounds = limiter.Bounds(
        np.full_like(start, min(lower, smallest(comm, reached))),
        np.full_like(start, max(upper, largest(comm, reached))),
    )
    equation.restrict(bounds)
    return bounds
