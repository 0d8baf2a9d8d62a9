"""The model of a crowd of Hughes (2002)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Constant, Function
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..boundary import Where, named_facets, split_regions
from ..discrete.parallel import total
from ..eikonal import EikonalSolver
from ..generator import Generator
from ..models.arguments import (
    checked_clock,
    checked_flag,
    checked_order,
    require_density,
    require_positive,
)
from ..models.model import Model
from ..stepping.explicit import EULER, SSP_RK2, RungeKutta
from .demand_supply import DemandSupply
from .equation import CrowdEquation
from .speed_law import SpeedLaw


class Hughes(Model):
    """ρ_t - div(ρ speed(ρ) Du / |Du|) = 0, with |Du| = 1 / speed(ρ) and u = 0 at the exits.

    Args:
        rho: The density, which is stepped in place and stays between 0 and `max_density`.
        exits: Boundary names or ids. An exit passes at most its width times `capacity`.
        speed: A function of ρ that returns UFL. ρ·speed must have one peak.
        max_density: Where the speed vanishes; by default the law's attribute of that name, or 1.
        t: A Constant that the model keeps at its time, for your own UFL.
        implicit: Whether a step may have any size. It is then made of explicit ones.
        order: 1 is Godunov's flux. 2, the default, limits slopes and reaches an error sooner.
        solver_parameters, options_prefix: Without effect, since no linear system arises.
        tolerance: The stable step stands for the default, and shrinks for a smaller one.

    Attributes:
        u: The time to the nearest exit through the present crowd; inf where there is no way out.
        generator: The discrete speed(ρ) |Du|, whose adjoint moves the crowd.

    Raises:
        ValueError: `rho` is out of range, an exit is unknown, or the law is not of that kind.

    Examples:
        >>> crowd = fp.Hughes(rho, exits=2)
        >>> crowd.run(0.4)
        >>> print(round(crowd.outflow["2"], 3))  # a quarter in unit time
        0.1
    """

    _KIND = "Hughes"

    @no_annotations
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
        tolerance: float = 1e-3,
    ) -> None:
        if max_density is None:
            max_density = getattr(speed, "max_density", 1)
        self.max_density = require_positive(max_density, "max_density")
        require_density(rho, self.max_density)
        V, t = rho.function_space(), checked_clock(t)
        exits, regions = split_regions(exits)
        if regions:
            raise ValueError(
                "an exit of Hughes needs a width, which a Region lacks; name a curve of the mesh"
            )
        doors = named_facets(V, exits)
        scheme = DemandSupply(SpeedLaw(speed, self.max_density))
        scheme.order = checked_order(order, scheme)
        # First, while there is room for the memory that its construction takes.
        eikonal = EikonalSolver(V, np.any([door.measure for door in doors.values()], axis=0))
        self.generator = Generator(V, scheme.hamiltonian, scheme=scheme)
        operator = self.generator.operator(Function(V), rho, t, max_density=self.max_density)
        self._crowd = CrowdEquation(operator, doors, eikonal)
        self.u, self.rho = self._crowd.travel_time, rho
        # Upwind fluxes need no third stage, and each stage costs a solve of the eikonal equation.
        integrator = _InRange([self._crowd], t, EULER if scheme.order == 1 else SSP_RK2)
        subcycling = checked_flag(implicit, "implicit")
        super().__init__(
            integrator, scheme.order, subcycling, tolerance=tolerance, arguments=[speed(rho)]
        )
        self._tape.more_fields.append(self.u)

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


class _InRange(RungeKutta):
    """The caller may have changed the density, and the speed law would hide one out of range."""

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> np.ndarray:
        (crowd,) = self.equations
        assert isinstance(crowd, CrowdEquation)
        require_density(crowd.field, crowd.max_density)
        return super().step(starts, time, dt)
