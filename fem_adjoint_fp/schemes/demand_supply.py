"""A crowd's generator speed(ρ) |Du|: the jumps of H = |p|, slowed to what the crowd can carry.

With the rates r_ij of |Du| and the least edge viscosity, a person jumps from i to j at the rate

    r_ij min(demand_i, supply_j) / ρ_i

The factor is a frozen coefficient. It equals the speed where ρ is constant, and makes the adjoint
Godunov's flux. The upstream speed would not do: in a dense crowd the waves run against the walkers.
"""

import numba
import numpy as np
import ufl

from ..discrete.graph import Rates
from ..speed_law import SpeedLaw, Traffic
from .base import Discretization, Problem, Scheme


def unit_speed(x: ufl.core.expr.Expr, p: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The Hamiltonian that `DemandSupply` slows down."""
    return ufl.sqrt(ufl.dot(p, p))


class DemandSupply(Scheme):
    def __init__(self, law: SpeedLaw) -> None:
        self.law = law

    def discretize(self, problem: Problem) -> "CrowdJumps":
        if problem.rho is None:
            raise ValueError("a crowd's speed depends on its density; pass rho=...")
        return CrowdJumps(problem, self.law)


class CrowdJumps(Discretization):
    """After `monotone`, `departures` and `arrivals` hold Σ_j r_ij and Σ_j r_ji."""

    def __init__(self, problem: Problem, law: SpeedLaw) -> None:
        super().__init__(problem, problem.galerkin_form(problem.hamiltonian(ufl.grad(problem.u))))
        self.law = law
        self.watched = (problem.rho, *law.constants)

    def freeze(self) -> None:
        self.law.refresh()
        self.traffic = self.law.traffic(self.edges.graph.halo.extend(self.problem.rho.dat.data_ro))

    def monotone(self, rates: Rates) -> Rates:
        graph = rates.graph
        incoming, outgoing, self.arrivals, self.departures = _slowed(
            graph.offsets, graph.columns, rates.incoming, rates.outgoing, self.traffic
        )
        return Rates(graph, incoming, outgoing)


@numba.njit(cache=True)
def _slowed(
    offsets: np.ndarray,
    columns: np.ndarray,
    incoming: np.ndarray,
    outgoing: np.ndarray,
    traffic: Traffic,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    demand, supply, per_person = traffic.demand, traffic.supply, traffic.per_person
    slowed_in, slowed_out = np.empty_like(incoming), np.empty_like(outgoing)
    arrivals, departures = np.empty(len(offsets) - 1), np.empty(len(offsets) - 1)
    for i in range(len(arrivals)):
        arriving = departing = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            j = columns[k]
            viscosity = -min(incoming[k], outgoing[k], 0.0)
            inward, outward = incoming[k] + viscosity, outgoing[k] + viscosity
            slowed_in[k] = inward * (min(demand[j], supply[i]) * per_person[j])
            slowed_out[k] = outward * (min(demand[i], supply[j]) * per_person[i])
            arriving += inward
            departing += outward
        arrivals[i], departures[i] = arriving, departing
    return slowed_in, slowed_out, arrivals, departures
