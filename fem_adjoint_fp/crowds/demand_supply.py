"""A crowd's generator speed(ρ) |Du|: the jumps of H = |p|, slowed to what the crowd can carry.

The least edge viscosity leaves the linearization of |Du| one rate r_ij on each edge, downhill.
A person jumps from i to j at the rate

    r_ij min(demand(ρ_ij), supply(ρ_ji)) / ρ_i

The factor is a frozen coefficient. It equals the speed where ρ is constant, and makes the adjoint
the flux of Godunov (1959). The upstream speed would not do: in a dense crowd the waves run against
the walkers.

At order 1, ρ_ij is ρ_i. At order 2 it is the density midway along the edge as seen from i, limited
so that the generator stays monotone and the density in range at half the step.
"""

import numpy as np
import ufl
from firedrake import Function
from ufl.core.expr import Expr

from ..discrete.compiled import kernel
from ..discrete.rates import Rates
from ..schemes.base import Discretization, Problem, Scheme
from .muscl import Midpoints
from .speed_law import SpeedLaw, Table, demand_or_supply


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
        tip, squared = self.law.least_slowness / 2, ufl.dot(p, p)
        return ufl.conditional(squared > tip**2, ufl.sqrt(squared), (squared / tip + tip) / 2)

    def discretize(self, problem: Problem) -> "CrowdJumps":
        return CrowdJumps(problem, self.law, self.order)


class CrowdJumps(Discretization):
    """After `monotone`, `departures` and `arrivals` hold Σ_j r_ij and Σ_j r_ji.

    Each call of `monotone` or `slowed` overwrites the arrays of the rates returned before.
    """

    def __init__(self, problem: Problem, law: SpeedLaw, order: int) -> None:
        if problem.rho is None:
            raise ValueError("a crowd's speed depends on its density; pass rho=...")
        super().__init__(problem, problem.galerkin_form(problem.hamiltonian(ufl.grad(problem.u))))
        self.law, self.order, self.rho = law, order, problem.rho
        self.watched = (problem.rho, *law.constants)
        self._midpoints = Midpoints(self.edges) if order == 2 else None
        self.departures, self.arrivals = np.empty((2, len(self.edges.mass)))
        self._incoming, self._outgoing = np.empty((2, self.edges.graph.size))

    def freeze(self) -> None:
        self.law.refresh()

    def monotone(self, rates: Rates) -> Rates:
        self._galerkin = rates
        return self.slowed(self.rho.dat.data_ro)

    def slowed(self, density: np.ndarray) -> Rates:
        """The rates at another `density`, for the u of the last call of `monotone`."""
        rates = self._galerkin
        graph, table = rates.graph, self.law.table
        limits, opposite = self._outgoing, self._incoming  # each read before a rate replaces it
        rho = self.law.within_range(graph.halo.extend(density))
        galerkin, slowed = (rates.incoming, rates.outgoing), (self._incoming, self._outgoing)
        if self._midpoints is None:
            _limits_at_vertices(graph.offsets, galerkin, table, rho, limits)
        else:
            self._midpoints.write(rho, limits)
            _limits_at_midpoints(galerkin, table, limits)
        both_limits = limits, graph.reversed(limits, out=opposite)
        sums = self.arrivals, self.departures
        _slow_down(graph.offsets, graph.columns, galerkin, both_limits, 1 / rho, slowed, sums)
        return Rates(graph, *slowed)


# Below, a pair of rates is (incoming, outgoing). The limit of edge (i, j) is the demand on the side
# of i if the edge leads downhill, and else the supply there.
Pair = tuple[np.ndarray, np.ndarray]


@kernel
def _limits_at_vertices(
    offsets: np.ndarray, galerkin: Pair, table: Table, rho: np.ndarray, limits: np.ndarray
) -> None:
    for i in range(len(offsets) - 1):
        demand, supply = (
            demand_or_supply(table, rho[i], True),
            demand_or_supply(table, rho[i], False),
        )
        for k in range(offsets[i], offsets[i + 1]):
            limits[k] = demand if galerkin[1][k] > galerkin[0][k] else supply


@kernel
def _limits_at_midpoints(galerkin: Pair, table: Table, values: np.ndarray) -> None:
    """Replace the densities in `values` by the limits."""
    for k in range(len(values)):
        values[k] = demand_or_supply(table, values[k], galerkin[1][k] > galerkin[0][k])


@kernel
def _slow_down(
    offsets: np.ndarray,
    columns: np.ndarray,
    galerkin: Pair,
    limits: Pair,
    per_person: np.ndarray,
    slowed: Pair,
    sums: Pair,
) -> None:
    for i in range(len(offsets) - 1):
        arriving = departing = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            net, flux = galerkin[1][k] - galerkin[0][k], min(limits[0][k], limits[1][k])
            outward = max(net, 0.0)
            inward = outward - net
            slowed[0][k] = inward * (flux * per_person[columns[k]])
            slowed[1][k] = outward * (flux * per_person[i])
            arriving += inward
            departing += outward
        sums[0][i], sums[1][i] = arriving, departing
