"""Saying so when an answer hangs on what the mesh does not resolve."""

import numpy as np

from ..discrete.parallel import largest, smallest, total
from ..discrete.resolution import piles_up, warn_of_accuracy
from .agents import Agents

NOTICEABLE = 0.05
_VANISHING = 1e-6  # the noise at a vertex, over that at a neighbour


def warn_if_barrier_is_unfitted(agents: Agents, stay: np.ndarray, depth: float = 23) -> None:
    """Central rates misjudge a rise z of the logarithm by z³/12, and these errors add up.

    Args:
        stay: The density of the agents in the wells.
        depth: The logarithm of the density's ratio between a floor and a pass.
    """
    graph, comm = agents.graph, agents.comm
    lowest = largest(comm, stay) * np.exp(-depth)
    is_fitted = agents.is_balanced and not agents.operator.problem.viscosity.ufl_shape
    if is_fitted or not depth > 1 or not lowest > 0:
        return
    level = np.log(np.maximum(stay, lowest))
    rises = np.abs(graph.at_end(level) - graph.at_start(level))
    rises[graph.least_of_ends(1.0 * ~agents.equation.dirichlet) == 0] = 0
    unfitted = agents.operator.discretization.carried(None)
    errors = rises**3 / 12 * (1 if unfitted is None else unfitted)
    climb = min(depth, largest(comm, level) - smallest(comm, level))
    if climb * total(comm, errors) > NOTICEABLE * total(comm, rises):
        warn_of_accuracy(
            "the answer depends on rare passages over a barrier, which this mesh does not resolve "
            "for a drift that turns or a noise that is singular; it may be off by a factor, so "
            "compare it with that on a finer mesh"
        )


def warn_of_coarse_mesh() -> None:
    warn_of_accuracy(
        "the mesh does not resolve the answer: it had to be blurred to keep its bounds, and over a "
        "barrier it may be off by a factor; refine the mesh, and see whether the result changes. "
        "If some direction has no noise, also compare with order=1"
    )


def warn_if_piled_up(agents: Agents, density: np.ndarray) -> None:
    """Where the noise vanishes a density may be infinite, and then it converges very slowly."""
    graph, comm, masses = agents.graph, agents.comm, agents.mass * density
    noise = agents.operator.noise() / agents.mass
    vanishes = noise < _VANISHING * graph.row_maxima(graph.at_end(noise))
    # Only neighbours with noise count: a pile may lie all along a wall.
    piled = total(comm, masses[piles_up(graph, vanishes, density)])
    if piled > NOTICEABLE * (mass := total(comm, masses)):
        warn_of_accuracy(
            f"{piled / mass:.0%} of the mass piles up at vertices where the noise vanishes. The "
            "density may be infinite there, and its moments some per cent off; grade the mesh "
            "steeply toward that place, since uniform refinement hardly helps"
        )
