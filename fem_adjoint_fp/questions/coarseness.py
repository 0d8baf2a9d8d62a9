"""How much the scheme's own drift and noise matter where the agents are.

Along an edge of conductance k, let the rates differ by 2a and the density's logarithm rise by z.
Drift and noise alone would carry the flux (2a - kz) times the density midway. The chain's flux
differs from that, and the backward solution says what each such difference does to the answer.
"""

import numpy as np

from ..discrete.parallel import total
from ..discrete.rates import Rates
from ..discrete.resolution import NOTICEABLE, warn_of_accuracy
from .agents import Agents


def warn_if_coarse(agents: Agents, rates: Rates, density: np.ndarray | None = None) -> None:
    """Of a `density`, or else of the mean wait. The last solve must have been with these `rates`."""
    comm, graph = agents.comm, agents.graph
    parts = relative_errors(agents, rates, density)
    if not abs(error := total(comm, parts)) > NOTICEABLE:
        return
    points = agents.operator.edges.coordinates()
    worst = [(parts[k] / error, points[k].tolist()) for k in np.argsort(parts / error)[-1:]]
    place = ", ".join(f"{x:.3g}" for x in max(sum(graph.comm.allgather(worst), []))[1])
    warn_of_accuracy(
        f"the mesh does not resolve the answer, most of all near ({place}): the scheme's own drift "
        f"and noise may change it by {abs(error):.0%}, and over a barrier by more; fp.refine finds "
        "a mesh that does"
    )


def relative_errors(agents: Agents, rates: Rates, density: np.ndarray | None) -> np.ndarray:
    """The part of each vertex in the error of a mean, to first order in the scheme's own fluxes.

    That is the mean time in which agents reach an exit, or else the fullest place. Under a density,
    it weighs the wells that are hard to leave.
    """
    graph, comm, mass, solver = agents.graph, agents.comm, agents.mass, agents.elimination
    worth = solver.backward(mass)
    if density is None:
        density = solver.forward(mass)
        size = total(comm, mass * density)
    else:
        size = total(comm, mass * density * worth)
        mean = size / total(comm, mass * density) if solver.closed else 0
        worth = solver.backward(mass * (worth - mean))
    here, there = graph.at_start(density), graph.at_end(density)
    noise = agents.operator.discretization.stiffness.conductance()
    with np.errstate(all="ignore"):
        speed = rates.outgoing - rates.incoming - noise * np.log(there / here)
        own = -rates.fluxes(density) - np.sqrt(here) * np.sqrt(there) * speed
        parts = own * (graph.at_end(worth) - graph.at_start(worth)) / (2 * size)
    return graph.row_sums(np.where(np.isfinite(parts), parts, 0))  # No logarithm leads to an exit.
