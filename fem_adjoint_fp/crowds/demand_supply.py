"""A crowd's generator speed(ρ) |Du|: the jumps of H = |p|, slowed to what the crowd can carry.

The least edge viscosity leaves the linearization of |Du| one rate r_ij on each edge, downhill.
A person jumps from i to j at the rate

    r_ij min(demand(ρ_ij), supply(ρ_ji)) / ρ_i

The factor is a frozen coefficient. It equals the speed where ρ is constant, and makes the adjoint
the flux of Godunov (1959). The upstream speed would not do: in a dense crowd the waves run against
the walkers.

At order 1, ρ_ij is ρ_i. At order 2 it is the density midway along the edge as seen from i, limited
so that the generator stays monotone and the density in range at half the step.

These are the forms. Steps apply the same adjoint by the faster loops of `transport.py`.
"""

import numpy as np
import ufl
from firedrake import Function
from ufl.core.expr import Expr

from ..discrete.rates import Rates
from ..schemes.base import Discretization, Problem, Scheme
from .muscl import midpoints
from .speed_law import SpeedLaw


class DemandSupply(Scheme):
    """For its own `hamiltonian` alone. `pace` is the share of the law's speed in each cell."""

    def __init__(self, law: SpeedLaw, order: int = 2, pace: Function | None = None) -> None:
        self.law, self.order, self.pace = law, order, pace

    def hamiltonian(self, x: Expr, p: Expr) -> Expr:
        """|p|, with a round tip.

        Du is that small only in a cell where the crowd splits. Round-off must not decide there
        which way all of it goes.
        """
        p = p if self.pace is None else self.pace * p
        tip, squared = self.law.tip_constant, ufl.dot(p, p)
        return ufl.conditional(squared > tip**2, ufl.sqrt(squared), (squared / tip + tip) / 2)

    def direction(self, p: Expr) -> Expr:
        """-D_pH, which is the velocity at unit speed."""
        stretch = 1 if self.pace is None else self.pace**2
        squared = ufl.max_value(stretch * ufl.dot(p, p), self.law.tip_constant**2)
        return -stretch * p / ufl.sqrt(squared)

    def discretize(self, problem: Problem) -> "CrowdJumps":
        return CrowdJumps(problem, self.law, self.order)


class CrowdJumps(Discretization):
    def __init__(self, problem: Problem, law: SpeedLaw, order: int) -> None:
        if problem.rho is None:
            raise ValueError("a crowd's speed depends on its density; pass rho=...")
        super().__init__(problem, problem.galerkin_form(problem.hamiltonian(ufl.grad(problem.u))))
        self.law, self.order, self.rho = law, order, problem.rho
        self.watched = (problem.rho, *law.constants)

    def freeze(self) -> None:
        self.law.refresh()

    def monotone(self, rates: Rates) -> Rates:
        graph, law = rates.graph, self.law
        rho = law.within_range(self.rho.dat.data_ro)
        near = graph.at_start(rho) if self.order == 1 else midpoints(self.edges, rho)
        flux = np.minimum(law.demand(near), graph.reversed(law.supply(near)))
        outgoing = np.maximum(rates.outgoing - rates.incoming, 0) * flux / graph.at_start(rho)
        return Rates(graph, graph.reversed(outgoing), outgoing)
