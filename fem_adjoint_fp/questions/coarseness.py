"""How much the scheme's own drift and noise matter where the agents are.

Along an edge of conductance k, let the rates differ by 2a and the density's logarithm rise by z.
Drift and noise alone would carry the flux (2a - kz) times the density midway. The chain's flux
differs from that, and the backward solution says what each such difference does to the answer.
"""

import numpy as np

from ..discrete.parallel import total
from ..discrete.rates import Rates
from ..discrete.resolution import NOTICEABLE, warn_of_accuracy
from ..discrete.sampling import varies
from ..schemes.sliding import steepness
from .agents import Agents


def warn_if_coarse(agents: Agents, rates: Rates, density: np.ndarray | None = None) -> None:
    """Of a `density`, or else of the mean wait. The last solve must have had these `rates`."""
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
    operator = agents.operator
    conductance = operator.discretization.stiffness.conductance()
    with np.errstate(all="ignore"):
        own = _own_fluxes(rates, conductance, density, np.ones_like(mass))
        if varies(operator.problem.viscosity):  # Under Itô's noise it is ερ that is smooth.
            other = _own_fluxes(rates, conductance, density, operator.noise() / mass)
            own = np.where(np.abs(other) < np.abs(own), other, own)
        parts = own * (graph.at_end(worth) - graph.at_start(worth)) / (2 * size)
    # No exponential fits a pile that is narrower than a cell, or the way to an exit.
    is_smooth = 1 - steepness(operator.edges, operator.form_rates.piling(agents.equation.loss))
    return graph.row_sums(np.where(np.isfinite(parts), parts, 0) * graph.least_of_ends(is_smooth))


def _own_fluxes(
    rates: Rates, conductance: np.ndarray, density: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Out along each edge, beyond the flux of a density that is exponential once it is scaled."""
    start, end = rates.graph.at_start, rates.graph.at_end
    here, there = start(scale * density), end(scale * density)
    outgoing, incoming = rates.outgoing / start(scale), rates.incoming / end(scale)
    noise = 2 * conductance / (start(scale) + end(scale))
    speed = outgoing - incoming - noise * np.log(there / here)
    return outgoing * here - incoming * there - np.sqrt(here) * np.sqrt(there) * speed
