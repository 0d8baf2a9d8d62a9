"""The density of a crowd that heads for the exit which is nearest in time."""

from functools import cached_property

import numpy as np
from firedrake import Function
from ufl.core.expr import Expr

from ..discrete.facets import Facets
from ..discrete.watch import Watch
from ..eikonal import EikonalSolver
from ..equations.density import DensityEquation
from ..equations.fluxes import Flux
from ..schemes.operator import Operator
from .demand_supply import CrowdJumps


class Door(Flux):
    """Passes width × demand at each vertex, and so at most its width × the capacity."""

    def __init__(self, label: str, facets: Facets, jumps: CrowdJumps) -> None:
        super().__init__(label, np.flatnonzero(facets.measure))
        self.widths = facets.measure[self.vertices]
        self._jumps = jumps

    def refresh(self) -> bool:
        density = self._jumps.rho.dat.data_ro[self.vertices]
        self.loss = self.widths * self._jumps.law.leaving_speed(density)
        return True


class CrowdEquation(DensityEquation):
    """Solves |Du| = 1 / speed(ρ) for `travel_time` whenever ρ has changed.

    The operator's own u is 0 where `travel_time` is inf, so that nobody moves there.
    """

    def __init__(
        self, operator: Operator, exits: dict[str, Facets], eikonal: EikonalSolver
    ) -> None:
        jumps = operator.discretization
        assert isinstance(jumps, CrowdJumps)
        doors = [Door(label, facets, jumps) for label, facets in exits.items()]
        super().__init__(operator, 1, doors)  # The rates hold any second order.
        self.jumps, self.law = jumps, jumps.law
        self._widths = self.fluxes.summed(door.widths for door in doors)
        self._entrance_widths = np.zeros(len(self.mass))
        self._eikonal = eikonal
        self.sealed = np.flatnonzero(np.isinf(self._eikonal.solve(np.ones(len(self.mass)))))
        self.travel_time = Function(operator.edges.V, name="value function")
        self._watch = Watch(self.comm, *jumps.watched)

    def refresh(self) -> None:
        self._watch.on_change(self._find_the_way)

    def preferred_step(self, implicit: bool) -> float:
        return 0.9 * self.safe_step

    def velocity(self) -> Function:
        self._speed.dat.data_wo[:] = self.law.speed(self.field.dat.data_ro)
        return super().velocity()

    def _drift(self) -> Expr:
        return self._speed * super()._drift()

    @cached_property
    def _speed(self) -> Function:
        return Function(self.operator.edges.V)

    def _find_the_way(self) -> None:
        self.law.refresh()
        u = self._eikonal.solve(self._slowness())
        self.travel_time.dat.data_wo[:] = u
        u[self.sealed] = 0
        self.operator.u.dat.data_wo[:] = u
        super().refresh()

    def _slowness(self) -> np.ndarray:
        return self.law.slowness(self.field.dat.data_ro)

    def _safe_step(self) -> float:
        # At any density either the demand or the supply is constant, so the bounds do not add up.
        # A midpoint may be twice as dense as its vertex, or have twice its free space.
        jumps, excess = self.jumps, self.jumps.order
        forward = self.law.forward_wave * (excess * jumps.departures + self._widths)
        backward = self.law.backward_wave * (excess * jumps.arrivals + self._entrance_widths)
        return self.operator.shortest_time(np.maximum(forward, backward))
