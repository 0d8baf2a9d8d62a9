"""The Fokker–Planck equation in space: the forward equation of the generator's Markov chain.

That is the Markov chain approximation of Kushner and Dupuis (1992), with the chain taken from the
adjoint of a linearized Hamilton–Jacobi scheme as by Festa, Gomes and Velho (2017).
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, VectorFunctionSpace
from mpi4py import MPI

from ..coefficients import Data
from ..discrete.elimination import Loop
from ..discrete.parallel import anywhere, largest, smallest, total
from ..discrete.rates import Rates
from ..discrete.space import Integral
from ..errors import NegativeDensity, StepError
from ..schemes.chain import Chain
from ..schemes.operator import Operator
from .conditions import BoundaryConditions
from .dirichlet import Dirichlet, marked
from .exchanges import Exchanges
from .flux_correction import FluxCorrection
from .fluxes import Flux, Fluxes, FreeOutflow, Reentry, leaks, prescribed_fluxes
from .limited_stage import LimitedStage
from .signals import Signal, signals_of

ROUND_OFF = 1e-14
_RESOLVED_GROWTH = 0.08  # e-folds in a step, which keeps the error of a rate of growth near 0.1%
_UNDERFLOW = float(np.finfo(float).tiny) / ROUND_OFF


def is_negative(lowest: float, highest: float, tolerance: float = ROUND_OFF) -> bool:
    """Beyond rounding. Near underflow that is absolute, and no longer relative."""
    return lowest < -tolerance * max(highest, 0) - _UNDERFLOW


class MassBudget:
    """The `outflow` through each boundary, and the mass `produced` by sources and restarts.

    An array of the mass that entered on this rank has an entry for each of `labels`.
    """

    def __init__(self, comm: MPI.Comm, labels: Iterable[str | Reentry | None]) -> None:
        self._comm, self.labels = comm, list(dict.fromkeys(labels))
        self.outflow = {label: 0.0 for label in self.labels if isinstance(label, str)}
        self.produced = 0.0

    def by_label(
        self, items: Sequence[Flux | Dirichlet], parts: Iterable[np.ndarray]
    ) -> np.ndarray:
        entered = np.zeros(len(self.labels))
        for item, part in zip(items, parts, strict=True):
            entered[self.labels.index(item.label)] += part.sum()
        return entered

    def book(self, entered: np.ndarray) -> None:
        if self._comm.size > 1 and self.labels:
            entered = self._comm.allreduce(entered)
        for label, mass in zip(self.labels, entered.tolist(), strict=True):
            if isinstance(label, str):
                self.outflow[label] -= mass
            else:
                self.produced += mass


class DensityEquation:
    """m ρ' = -A'(u)* ρ + `fluxes`, under Dirichlet `conditions` at the vertices `dirichlet`."""

    correction_type = FluxCorrection
    refused: float | None = None  # the mass that the limiter kept from these vertices in a step

    def __init__(
        self,
        operator: Operator,
        order: int,
        fluxes: Iterable[Flux] = (),
        conditions: Sequence[Dirichlet] = (),
    ) -> None:
        self.operator, self.order, self.conditions = operator, order, conditions
        operator.discretization.check_order(order)
        rho: Function = operator.problem.rho
        self.field, self.values = rho, rho.dat.data_ro  # a view, which is slow to fetch
        self.max_density = operator.problem.max_density
        self.graph, self.mass = operator.edges.graph, operator.edges.mass
        self.comm, self._loops = self.graph.comm, self.graph.loops("equations/stage.c")
        self._norm = self._loops.bound("weighted_norm", len(self.mass), self.mass)
        self.fluxes = Fluxes(fluxes, len(self.mass))
        self.reentries = [flux for flux in self.fluxes if isinstance(flux, Reentry)]
        self._ways: list[Flux | Dirichlet] = [*self.fluxes, *conditions]
        self.budget = MassBudget(self.comm, (way.label for way in self._ways))
        self.is_closed = not self._ways
        self.version = 0  # counts the changes of the matrix
        self._rates: Rates | None = None
        self._exchanges: Exchanges | None = None

    @classmethod
    def under(
        cls,
        bcs: BoundaryConditions,
        operator: Operator,
        order: int,
        t: Constant,
        source: Data | None,
    ) -> "DensityEquation":
        problem = operator.problem
        fluxes: list[Flux] = [FreeOutflow(*boundary, problem) for boundary in bcs.absorbing.items()]
        returning: set[str] = set()
        for bc, labels, regions in bcs.exit_parts:
            if bc.rate is not None:
                fluxes += leaks(operator.edges, problem.rho, t, bc, regions)
            if bc.restart is not None:
                fluxes.append(
                    Reentry(labels - returning, bc.restart, operator.edges, bcs.dirichlet)
                )
            returning |= labels
        given = prescribed_fluxes(operator.edges, problem.rho, t, bcs.inflows, source)
        return cls(operator, order, [*fluxes, *given], bcs.density_dirichlet(problem.viscosity))

    @property
    def weight(self) -> Any:
        return self.operator.edges.weight

    def refresh(self) -> None:
        """Follow the time, the density and all other data."""
        self.operator.refresh()
        changes = [way.refresh() for way in self._ways]
        if any(changes) or self._rates is not self.operator.rates:
            self._rates = self.operator.rates
            self.version += 1
            for name in ("chain", "correction", "_stable_step"):
                vars(self).pop(name, None)
            self.loss = self.fluxes.loss()
            self.dirichlet = marked(self.conditions, len(self.mass))
            self.safe_step = self._longest_step(self._rates.leaving)
            if self.reentries:
                for flux, loop in zip(self.reentries, self.exits(self._rates)[2], strict=True):
                    flux.rates = loop.rates

    def exits(self, rates: Rates) -> tuple[np.ndarray, np.ndarray, list[Loop]]:
        """For an `Elimination`: the rate of leaving for good, the fixed vertices, and the loops."""
        ways = {label: k for k, flux in enumerate(self.reentries, 1) for label in flux.exits}
        losses = np.zeros((1 + len(self.reentries), len(self.mass)))
        for flux in self.fluxes:
            losses[ways.get(flux.label, 0), flux.vertices] += flux.loss
        if self.conditions:
            taken = np.full(len(self.mass), -1)
            for bc in reversed(self.conditions):  # The first to impose its value books the mass.
                taken[bc.vertices] = ways.get(bc.label, 0)
            losses += [rates.onto(taken == way) for way in range(len(losses))]
            losses[:, self.dirichlet] = 0
        loops = [
            Loop(loss, flux.shares) for loss, flux in zip(losses[1:], self.reentries, strict=True)
        ]
        return losses[0], self.dirichlet, loops

    def begin_step(self) -> None:
        if self.order == 2:
            self.correction.is_following, self.refused = False, None

    def euler(self, density: np.ndarray, dt: float, out: np.ndarray) -> np.ndarray:
        """Write a forward Euler step from `density` to `out`, and return the mass that entered."""
        inflows = [flux.inflow(density) for flux in self.fluxes]
        added = self.fluxes.summed(inflows) if inflows else None
        if self.order == 1 or self.correction.is_idle:
            rates, ghosts = self.operator.rates, self.graph.halo.ghost_values(density)
            matrix = self.mass, rates.incoming, rates.leaving
            self._loops.transport(*matrix, density, ghosts, added, dt, out)
        else:
            negative, refused = self.correction.euler(self._stage, density, added, dt, out)
            # A sink that overdraws must show: the correction may not take its debt to a neighbour.
            if self.fluxes and anywhere(self.comm, negative):
                self.check(np.where(self.dirichlet, 0, self._stage.stepped))
            if self.refused is None:
                self.refused = refused
        return dt * self.budget.by_label(self.fluxes, inflows)

    def impose(self, density: np.ndarray) -> np.ndarray:
        """Set the Dirichlet values, and return the mass that this adds."""
        added = [bc.impose(density) * self.mass[bc.vertices] for bc in self.conditions]
        return self.budget.by_label(self.conditions, added)

    def close_loops(self, density: np.ndarray | None, entered: np.ndarray) -> np.ndarray:
        """Put back what left by a limited flux or stood on an exit, beyond what the rates say."""
        labels = self.budget.labels
        for flux in self.reentries:
            loop = [labels.index(label) for label in (flux, *flux.exits) if label in labels]
            missing = -total(self.comm, entered[loop]) * flux.shares
            entered[loop[0]] += missing.sum()
            if density is not None:
                density += missing / self.mass
        return entered

    def check(self, density: np.ndarray, tolerance: float = ROUND_OFF) -> None:
        """Raise if `density` is out of range. Flush its underflow to 0, as some compilers do."""
        lowest = smallest(self.comm, density)
        if lowest >= 0 and self.max_density is None:
            return
        highest = largest(self.comm, density)
        if not np.isfinite(lowest + highest):
            raise StepError("the density became NaN or infinite")
        if is_negative(lowest, highest, tolerance):
            self.operator.require_monotone()
            raise NegativeDensity(lowest)
        if lowest < 0:
            density[np.abs(density) < _UNDERFLOW] = 0
        # The bound comes from the free space, a difference, which loses a digit.
        if self.max_density is not None and highest > self.max_density * (1 + 10 * tolerance):
            raise StepError(
                f"the density would reach {highest:.6g}, above max_density = {self.max_density:g}: "
                "an inflow or a source adds more than fits, or the step is too large"
            )

    def rate(self, density: np.ndarray, rates: Rates | None = None) -> np.ndarray:
        """ρ' of the monotone scheme, or by other `rates`; 0 at Dirichlet vertices."""
        inflow = self.fluxes.summed(flux.inflow(density) for flux in self.fluxes)
        rate = ((rates or self.operator.rates).net_inflow(density) + inflow) / self.mass
        return np.where(self.dirichlet, 0, rate)

    def outflow_rates(self) -> dict[str, float]:
        density, rates = self.values, self.operator.rates
        if self.conditions:
            rates = self.chain.follow(density)
        entering = self.exchanges().entering(rates, density)
        if self.comm.size > 1:
            entering = self.comm.allreduce(entering)
        pairs = zip(self.budget.labels, entering.tolist(), strict=True)
        return {label: -rate for label, rate in pairs if isinstance(label, str)}

    def exchanges(self) -> Exchanges:
        if self._exchanges is None or not self._exchanges.is_current:
            self._exchanges = Exchanges(self.fluxes, self.conditions, self.budget.labels)
        return self._exchanges

    def stable_step(self) -> float:
        step = self.safe_step if self.order == 1 else self._stable_step
        # Free space can leave a vertex up to twice as fast as agents do.
        return step * (0.9 if self.max_density is None else 0.45)

    @property
    def most_parts(self) -> float:
        """Fitting may not refuse a step that suits the drift and the noise without it."""
        if self.operator.discretization.carried(None) is None:
            return 1
        unfitted = self._longest_step(self.operator.form_rates.upwind_leaving())
        return max(unfitted / self.safe_step, 1)

    def preferred_step(self, implicit: bool) -> float:
        """A step that keeps the guarantees, and resolves the drift, growth and decay."""
        operator = self.operator
        if implicit:
            step = operator.shortest_time(operator.resolving_rates(), self.dirichlet)
        else:
            step = self.stable_step()
        # Such a part of an e-fold misses a rate by 1% at order 1, and by 0.1% at order 2.
        return min(step, 0.02 * self.order**2 * operator.shortest_time(np.abs(self._growth())))

    def growth_step(self, horizon: float) -> float:
        """A small seed must grow at the right rate, though its error is still too small to see."""
        if not self.fluxes.depend_on_density or not anywhere(
            self.comm, (growth := self._growth()) > 0
        ):
            return np.inf
        density = self.field.dat.data_ro
        is_seed = density > 1e-30 * largest(self.comm, density)
        actual = self.mass * np.abs(self.rate(density)) / np.where(is_seed, density, np.inf)
        return _RESOLVED_GROWTH * self.operator.shortest_time(np.minimum(growth, actual))

    def _growth(self) -> np.ndarray:
        return self.fluxes.summed(flux.growth for flux in self.fluxes)

    def size(self, density: np.ndarray) -> float:
        return total(self.comm, self._norm(density, None))

    def roughness(self, size: float) -> float:
        return 0.0 if self.refused is None else total(self.comm, self.refused) / size

    def relative(self, difference: np.ndarray, size: float) -> float:
        return total(self.comm, self._norm(difference, self.dirichlet)) / size

    @property
    def is_nonlinear(self) -> bool:
        return self.fluxes.depend_on_density or self.operator.follows(self.field)

    def signals(self, clock: Constant) -> list[Signal]:
        edges, problem = self.operator.edges, self.operator.problem
        return [
            *signals_of([self._drift(), problem.viscosity], edges, clock),
            *(signal for flux in self.fluxes for signal in flux.signals(clock, self.mass)),
            *(signal for bc in self.conditions for signal in bc.signals(edges, clock)),
        ]

    @cached_property
    def chain(self) -> Chain:
        """For the present data."""
        return Chain(self.operator, self.order, self.loss, self.dirichlet)

    @cached_property
    def correction(self) -> FluxCorrection:
        return self.correction_type(self.operator, self.chain, self.loss, self.dirichlet)

    def velocity(self) -> Function:
        """The drift, averaged around each vertex."""
        velocity, integral = self._velocity
        shape = (len(self.mass), self.operator.edges.mesh.geometric_dimension)
        velocity.dat.data_wo.reshape(shape)[:] = integral().reshape(shape) / self.mass[:, None]
        return velocity

    @cached_property
    def _stage(self) -> LimitedStage:
        return LimitedStage(self.graph, self.mass, self.max_density)

    @cached_property
    def _velocity(self) -> tuple[Function, Integral]:
        W = VectorFunctionSpace(self.operator.edges.mesh, "CG", 1)
        return Function(W, name="velocity"), self.operator.edges.integral(self._drift(), W)

    @cached_property
    def _stable_step(self) -> float:
        return self._longest_step(self.chain.leaving())

    def _drift(self) -> ufl.core.expr.Expr:
        return -self.operator.problem.hamiltonian.gradient(ufl.grad(self.operator.u))

    def _longest_step(self, leaving: np.ndarray) -> float:
        return self.operator.shortest_time(leaving + self.loss, self.dirichlet)
