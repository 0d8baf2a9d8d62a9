"""Hughes' model of a crowd: ρ_t - div(ρ speed(ρ) Du / |Du|) = 0, with |Du| = 1 / speed(ρ)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Constant, Function
from ufl.core.expr import Expr

from ..boundary import named_facets
from ..discrete.parallel import total
from ..eikonal import EikonalSolver
from ..errors import StepTooLarge
from ..generator import Generator
from ..meshing.names import Where
from ..schemes.demand_supply import DemandSupply
from ..speed_law import SpeedLaw
from ..stepping.crowd import SSP_RK2, CrowdEquation
from ..stepping.explicit import EULER, runge_kutta
from ..stepping.linear import SolverOptions
from .arguments import checked_clock, checked_flag, checked_order, require_density, require_positive
from .density_model import DensityModel


class Hughes(DensityModel):
    """Steps the density `rho` of a crowd in place, and keeps it between 0 and `max_density`.

    `speed(rho)` returns UFL. It must vanish at `max_density`, and ρ·speed must have one peak.
    The default of `max_density` is the law's attribute of that name if it has one, and else 1.
    An exit passes the crowd's demand, which is at most its width times that peak.

    `order=1` is Godunov's flux with Euler steps. `order=2`, the default, limits slopes and takes
    two stages; it reaches a given error sooner.

    With `implicit=True` a step may have any size, and is made of explicit ones: people choose
    their way anew in each. No linear system arises, so the solver's options have no effect.

    Attributes:
        u: The time to the nearest exit through the present crowd; inf where there is no way out.
        generator: The discrete speed(ρ) |Du|, whose adjoint moves the crowd.
    """

    def __init__(
        self,
        rho: Function,
        exits: Where = "exit",
        speed: Callable[[Expr], Any] = lambda rho: 1 - rho,
        max_density: float | None = None,
        *,
        t: Constant | None = None,
        implicit: bool = False,
        order: int | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if max_density is None:
            max_density = getattr(speed, "max_density", 1)
        self.max_density = require_positive(max_density, "max_density")
        require_density(rho, self.max_density)
        V, t = rho.function_space(), checked_clock(t)
        doors = named_facets(V, exits)
        scheme = DemandSupply(SpeedLaw(speed, self.max_density))
        scheme.order = checked_order(order, scheme)
        # First, while there is room for the memory that its construction takes.
        eikonal = EikonalSolver(V, np.any([door.measure for door in doors.values()], axis=0))
        self.generator = Generator(V, scheme.hamiltonian, scheme=scheme)
        operator = self.generator.operator(Function(V), rho, t, max_density=self.max_density)
        self._crowd = CrowdEquation(operator, doors, eikonal)
        self.u = self._crowd.travel_time
        super().__init__(self._crowd, t, False, SolverOptions(solver_parameters, options_prefix))
        self.implicit, self.order = checked_flag(implicit, "implicit"), scheme.order
        self._stages = EULER if self.order == 1 else SSP_RK2

    @property
    def capacity(self) -> float:
        """The peak of ρ·speed: the most that passes a unit width in unit time."""
        self._crowd.law.refresh()
        return self._crowd.law.table.capacity

    @property
    def trapped(self) -> float:
        """The part of `mass` that can reach no exit."""
        sealed = self._crowd.sealed
        return total(self.comm, self._crowd.mass[sealed] * self.rho.dat.data_ro[sealed])

    def fields(self) -> dict[str, Function]:
        self._refresh()
        self._speed.dat.data_wo[:] = self._crowd.law.speed(self.rho.dat.data_ro)
        return super().fields() | {"value function": self.u}

    def _step(self, starts: list[np.ndarray], time: float, dt: float) -> list[np.ndarray]:
        require_density(self.rho, self.max_density)  # the caller may have changed it
        return super()._step(starts, time, dt)

    def _implicit_step(self, time: float, dt: float) -> list[np.ndarray]:
        crowd, ledger = self._crowd, np.zeros(len(self.outflow))
        remaining, longest = dt, np.inf
        while remaining > 0:
            crowd.refresh()
            count = np.ceil(remaining / min(crowd.preferred_step(False), longest) - 1e-9)
            part = remaining / max(count, 1)
            start, now = self.rho.dat.data_ro.copy(), time + dt - remaining
            try:
                ledger += runge_kutta([crowd], [start], self._stages, self.t, now, part)[0]
                remaining, longest = remaining - part, np.inf
            except StepTooLarge:  # The ways changed between the stages.
                self._restore([start], now)
                longest = part / 2
        return [ledger]

    def _drift(self) -> Expr:
        return self._speed * super()._drift()

    @cached_property
    def _speed(self) -> Function:
        return Function(self.V)
