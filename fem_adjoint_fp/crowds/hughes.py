"""The model of a crowd of Hughes (2002)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Constant, Function
from pyadjoint import no_annotations, stop_annotating
from ufl.core.expr import Expr

from ..boundary import Exits, exit_places, named_facets, split_regions
from ..discrete.parallel import total
from ..equations.density import MassBudget
from ..generator import Generator
from ..models.arguments import (
    checked_clock,
    checked_flag,
    checked_order,
    require_density,
    require_positive,
)
from ..models.model import Model
from ..stepping.error_control import TOLERANCE
from .demand_supply import DemandSupply
from .equation import CrowdEquation, CrowdSteps
from .openings import Openings
from .speed_law import SpeedLaw


class Hughes(Model):
    """ρ_t - div(ρ speed(ρ) Du / |Du|) = 0, with |Du| = 1 / speed(ρ) and u = 0 at the exits.

    Args:
        rho: The density, which is stepped in place and stays between 0 and `max_density`.
        exits: Boundary names, ids or `Absorbing`s. Each passes at most its width times `capacity`.
        speed: A function of ρ that returns UFL. ρ·speed must have one peak.
        max_density: Where the speed vanishes; by default the law's attribute of that name, or 1.
        t: A Constant that the model keeps at its time, for your own UFL.
        implicit: Whether a step may have any size. It is then made of explicit ones.
        order: 1 is Godunov's flux. 2, the default, limits slopes and reaches an error sooner.
        solver_parameters, options_prefix: Without effect, since no linear system arises.
        tolerance: The stable step stands for the default, and shrinks for a smaller one.

    Attributes:
        u: The time to the nearest exit through the present crowd; inf where there is no way out.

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
        exits: Exits = "exit",
        speed: Callable[[Expr], Any] = lambda rho: 1 - rho,
        max_density: float | None = None,
        *,
        t: Constant | None = None,
        implicit: bool = False,
        order: int | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        if max_density is None:
            max_density = getattr(speed, "max_density", 1)
        self.max_density = require_positive(max_density, "max_density")
        require_density(rho, self.max_density)
        V, t = rho.function_space(), checked_clock(t)
        exits, regions = split_regions(exit_places(exits, "a crowd"))
        if regions:
            raise ValueError(
                "an exit of Hughes needs a width, which a Region lacks; name a curve of the mesh"
            )
        doors = named_facets(V, exits)
        scheme = DemandSupply(SpeedLaw(speed, self.max_density, V))
        scheme.order = checked_order(order, scheme)
        openings, budget = Openings(V, [*doors.values()], None), MassBudget(V.mesh().comm, doors)
        self._crowd = CrowdEquation(rho, scheme, openings, budget, t)
        self.u, self.rho = self._crowd.travel_time, rho
        integrator = CrowdSteps(self._crowd, t)
        subcycling = checked_flag(implicit, "implicit")
        super().__init__(
            integrator, scheme.order, subcycling, tolerance=tolerance, arguments=[speed(rho)]
        )
        self._tape.more_fields.append(self.u)

    @property
    def generator(self) -> Generator:
        """The discrete speed(ρ) |Du|, whose adjoint moves the crowd."""
        with stop_annotating():
            return self._crowd.generator

    @property
    def capacity(self) -> float:
        """The peak of ρ·speed: the most that passes a unit width in unit time."""
        self._crowd.law.refresh()
        return self._crowd.law.table.capacity

    @property
    def trapped(self) -> float:
        """The part of `mass` that can reach no exit."""
        sealed = np.isinf(self.u.dat.data_ro)
        return total(self.comm, self._crowd.mass[sealed] * self.rho.dat.data_ro[sealed])
