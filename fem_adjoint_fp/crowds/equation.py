"""The density of a crowd that heads for the exit which is nearest in time."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, VectorFunctionSpace

from ..discrete.parallel import anywhere, largest
from ..discrete.patch import Patch
from ..discrete.space import Integral, vertex_integral
from ..discrete.watch import Watch
from ..eikonal import EikonalSolver
from ..equations.density import ROUND_OFF, DensityEquation, MassBudget
from ..errors import StepTooLarge
from ..generator import Generator
from ..models.arguments import require_density
from ..schemes.operator import Operator
from ..stepping.explicit import EULER, ROUNDED, SSP_RK2, RungeKutta
from .demand_supply import DemandSupply
from .openings import Openings
from .transport import Transport


class CrowdEquation(DensityEquation):
    """`refresh` solves |Du| = 1 / speed(ρ) for `travel_time`, and `euler` takes an Euler step.

    An exit passes width × demand at each vertex, and so at most its width × the capacity.
    No step needs the `generator` or its `operator`, so they are built only when asked for.
    """

    weight = 1

    def __init__(
        self, rho: Function, scheme: DemandSupply, doors: Openings, budget: MassBudget, t: Constant
    ) -> None:
        self._V, self._scheme, self._clock = rho.function_space(), scheme, t
        self.field, self.values, self.comm = rho, rho.dat.data_ro, self._V.mesh().comm
        self.law, self.order, self.max_density = scheme.law, scheme.order, scheme.law.max_density
        self.doors, self.budget = doors, budget
        self._open_widths, self._widths = doors.widths, doors.at_vertices(doors.widths)
        self._entrance_widths = np.zeros(len(self._widths))
        patch = Patch(self._V)
        self._eikonal = EikonalSolver(self._V, self._widths > 0, patch)
        pace = None if scheme.pace is None else patch.in_cells(scheme.pace)
        self.transport = Transport(patch, scheme.order, pace)
        self.mass = self.transport.geometry.masses
        self.travel_time = Function(self._V, name="value function")
        self._watch = Watch(self.comm, rho, *self.law.constants)

    @cached_property
    def generator(self) -> Generator:
        return Generator(self._V, self._scheme.hamiltonian, scheme=self._scheme)

    @cached_property
    def operator(self) -> Operator:  # type: ignore[override]
        u, limit = self.finite_travel_time(), self.max_density
        return self.generator.operator(u, self.field, self._clock, max_density=limit)

    def finite_travel_time(self) -> Function:
        """With 0 where there is no way out, so that nobody moves there."""
        self._finite.dat.data_wo[:] = np.nan_to_num(self.travel_time.dat.data_ro, posinf=0)
        return self._finite

    def refresh(self) -> None:
        self._watch.on_change(self._follow)

    def steer(self) -> None:
        """Between stages, for a density that nobody else sees."""
        self._watch.forget()
        self._find_the_way()

    def preferred_step(self, implicit: bool) -> float:
        return 0.9 * self.safe_step

    def is_in_range(self, density: np.ndarray) -> bool:
        count_outside = self.transport.geometry.loops.count_outside
        return not anywhere(self.comm, count_outside(len(density), density, self.max_density) > 0)

    def check(self, density: np.ndarray, tolerance: float = ROUND_OFF) -> None:
        if not self.is_in_range(density):
            super().check(density, tolerance)

    def euler(self, density: np.ndarray, dt: float, out: np.ndarray) -> np.ndarray:
        _, leaving = self._flows(density)
        self.transport.euler(density, dt, out)
        return -dt * self.doors.sums(leaving)

    def impose(self, density: np.ndarray) -> Any:
        return 0.0

    def close_loops(self, density: np.ndarray | None, entered: np.ndarray) -> np.ndarray:
        return entered

    def rate(self, density: np.ndarray, rates: object = None) -> np.ndarray:
        return self._flows(density)[0] / self.mass

    def outflow_rates(self) -> dict[str, float]:
        flows = self.doors.totals(self._flows(self.values)[1])
        return dict(zip(self.budget.outflow, flows.tolist(), strict=True))

    def velocity(self) -> Function:
        velocity, direction = self._velocity
        self.finite_travel_time()
        shape = (len(self.mass), self._V.mesh().geometric_dimension)
        factors = self.law.speed(self.values) / self.mass
        velocity.dat.data_wo.reshape(shape)[:] = factors[:, None] * direction().reshape(shape)
        return velocity

    @cached_property
    def _velocity(self) -> tuple[Function, Integral]:
        W = VectorFunctionSpace(self._V.mesh(), "CG", 1)
        direction = self._scheme.direction(ufl.grad(self._finite))
        return Function(W, name="velocity"), vertex_integral(direction, W)

    @cached_property
    def _finite(self) -> Function:
        return Function(self._V)

    def _flows(
        self, density: np.ndarray, waiting: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The net flow into each vertex, and what of it leaves by each entry of `doors`."""
        table, vertices = self.law.table, self.doors.vertices
        inflow = self.transport.inflow(table, density, waiting)
        leaving = self._passed(self.transport.outflow(table, vertices, self._open_widths))
        np.subtract.at(inflow, vertices, leaving)
        return inflow, leaving

    def _passed(self, demanded: np.ndarray) -> np.ndarray:
        return demanded

    def _follow(self) -> None:
        self.law.refresh()
        self.travel_time.dat.data_wo[:] = self._find_the_way()

    def _find_the_way(self) -> np.ndarray:
        law, u = self.law, self._eikonal.solve(self._slowness())
        self.transport.steer(u, law.tip)
        waves = law.forward_wave, law.backward_wave
        fastest = largest(
            self.comm, self.transport.frequency(*waves, self._widths, self._entrance_widths)
        )
        self.safe_step = 1 / fastest if fastest > 0 else np.inf
        return u

    def _slowness(self) -> np.ndarray:
        return self.law.slowness(self.values)


class CrowdSteps(RungeKutta):
    """Upwind fluxes need no third stage, and each stage costs a solve of the eikonal equation."""

    def __init__(self, crowd: CrowdEquation, clock: Constant) -> None:
        super().__init__([crowd], clock, EULER if crowd.order == 1 else SSP_RK2)
        self._crowd = crowd

    def _prepare(self, stage: int, dt: float) -> None:
        crowd = self._crowd
        if stage:
            crowd.steer()
        else:
            # The caller may have changed the density, and the law would hide one out of range.
            if not crowd.is_in_range(crowd.values):
                require_density(crowd.field, crowd.max_density)
            crowd.refresh()
        self._require_safe(dt)

    def _require_safe(self, dt: float) -> None:
        if dt > ROUNDED * self._crowd.safe_step:
            raise StepTooLarge(dt, self._crowd.safe_step)
