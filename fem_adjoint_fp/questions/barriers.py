"""Saying so when an answer hangs on a barrier that the mesh does not resolve."""

import numpy as np

from ..discrete.parallel import largest, total
from ..discrete.resolution import NOTICEABLE, warn_of_accuracy
from .agents import Agents


def warn_of_barriers(agents: Agents, stay: np.ndarray, wait: np.ndarray) -> None:
    """A rise z of the logarithm needs z²/12 more diffusion. What the rates miss of that adds up.

    Args:
        stay: The density of the agents in the wells.
        wait: The mean time to an exit, or else to the fullest well.
    """
    graph, comm = agents.graph, agents.comm
    longest = largest(comm, wait)
    # The pass is where the wait has fallen by half.
    is_pass = (graph.at_start(wait) > longest / 2) & (graph.at_end(wait) <= longest / 2)
    lowest = largest(comm, graph.at_start(stay) * is_pass)
    # Without a barrier, noise alone would cross the domain in about that time.
    if not (longest * agents.operator.noise_pace() > np.e and lowest > 0):
        return
    depth = np.log(largest(comm, stay) / lowest)
    level = np.log(np.maximum(stay, lowest))
    # Where Itô's noise varies, it is ερ that is smooth.
    spread = level + np.log(agents.operator.noise() / agents.mass + np.finfo(float).tiny)
    rises = np.minimum(*(np.abs(graph.at_end(z) - graph.at_start(z)) for z in (level, spread)))
    rises *= graph.least_of_ends(1.0 * ~agents.equation.dirichlet * (stay > lowest))
    high, noise = agents.equation.chain.high, agents.operator.discretization.stiffness.conductance()
    with np.errstate(all="ignore"):
        needed = np.nan_to_num(noise * rises / 2 / np.tanh(rises / 2))
    missed = graph.row_sums(((high.incoming + high.outgoing) / 2 - needed) * rises**2)
    if depth * abs(total(comm, missed)) > NOTICEABLE * total(comm, needed * rises**2):
        warn_of_accuracy(
            "the answer depends on rare passages over a barrier, which this mesh does not resolve "
            "for a drift that turns or a noise that is singular; it may be off by a factor, so "
            "compare it with that on a finer mesh"
        )
