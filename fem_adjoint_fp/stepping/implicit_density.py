"""Implicit steps of a density, positive and conservative at any step size."""

import numpy as np
from firedrake import Constant

from ..discrete.parallel import anywhere, largest, total
from ..discrete.rates import Rates
from ..errors import NotContracting, StepError
from . import limiter
from .density import DensityEquation
from .linear import EdgeSolver, SolverOptions
from .reach import reachable_bounds

# The diagonal of the L-stable, second-order, two-stage SDIRK method.
SDIRK_DIAGONAL = 1 - 1 / np.sqrt(2)
_PICARD_TOLERANCE = 1e-10
_MAX_PICARD_ITERATIONS = 60
# In explicit steps. Past this the mass is lost to rounding on the matrix's diagonal.
_LONGEST_STEP = 1e13


class ImplicitDensity:
    """Backward Euler; at order 2 corrected toward a Galerkin SDIRK step, within its reach."""

    def __init__(self, equation: DensityEquation, clock: Constant, options: SolverOptions) -> None:
        self._equation, self._clock = equation, clock
        self._monotone = _System(equation, options)
        self._accurate = _System(equation, options) if equation.order == 2 else None
        self.solver = self._monotone.solver.solver

    def step(self, time: float, dt: float) -> np.ndarray:
        """Advance the density from `time`, and return the ledger."""
        equation = self._equation
        field, mass = equation.field, equation.mass
        start = field.dat.data_ro.copy()
        end = time + dt
        self._clock.assign(end)
        pinned_end = start.copy()
        equation.impose(pinned_end)
        if equation.order == 2:
            self._clock.assign(time + dt / 2)  # the midpoint's operator is second-order accurate
        dt = self._resolvable(dt)

        density = self._backward_euler(start, pinned_end, dt)
        moved = dt * equation.operator.rates.fluxes(density)
        entered = [dt * exchange.inflow(density) for exchange in equation.exchanges]
        if equation.pins:
            # What would have gathered at the pinned vertices, for the ledger of imposing them.
            free = start + (equation.graph.net(moved) + equation.gathered(entered)) / mass
            density = np.where(equation.pinned, free, density)
        highest = equation.max_density
        if highest is not None and anywhere(equation.comm, density > highest):
            density = self._within_range(start, moved, entered)
        if self._accurate is not None:
            density = self._corrected(start, density, pinned_end, moved, entered, dt)

        self._clock.assign(end)
        ledger = equation.ledger(entered) + equation.impose(density)
        equation.check(density, self._monotone.tolerance)
        field.dat.data_wo[:] = density
        return ledger

    def _resolvable(self, dt: float) -> float:
        """A closed system has come to rest after the longest step, and stays so."""
        equation = self._equation
        equation.refresh()
        longest = _LONGEST_STEP * equation.safe_step
        if dt > longest and not equation.is_closed:
            raise StepError(
                f"the step dt = {dt:.6g} is so long that rounding would lose the mass budget; "
                f"use dt <= {longest:.3g}"
            )
        return min(dt, longest)

    def _backward_euler(self, start: np.ndarray, pinned_end: np.ndarray, dt: float) -> np.ndarray:
        """Each Picard iterate solves with an M-matrix, so it keeps the sign and the mass."""
        equation, field = self._equation, self._equation.field
        changes = []
        while True:
            equation.refresh()
            self._monotone.prepare(equation.operator.rates, None, dt)
            gain = equation.gathered([exchange.gain for exchange in equation.exchanges])
            density = self._monotone.solve(start, dt * gain, pinned_end)
            equation.check(np.minimum(density, equation.max_density or np.inf), 1e-9)
            if not equation.is_nonlinear:
                return density
            changes.append(largest(equation.comm, np.abs(density - field.dat.data_ro)))
            if changes[-1] <= _PICARD_TOLERANCE * largest(equation.comm, density):
                return density
            stalled = len(changes) > 3 and changes[-1] > 0.5 * changes[-4]
            if stalled or len(changes) == _MAX_PICARD_ITERATIONS:
                raise NotContracting("the fixed-point iteration for the density does not converge")
            field.dat.data_wo[:] = density

    def _within_range(
        self, start: np.ndarray, moved: np.ndarray, entered: list[np.ndarray]
    ) -> np.ndarray:
        """The iteration meets max_density only to its tolerance; hold back the fluxes past it."""
        equation = self._equation
        supplied = equation.gathered(entered)
        net = equation.graph.net(moved) + supplied
        equation.check(np.where(equation.pinned, 0, start + net / equation.mass), 1e-7)
        bounds = limiter.Bounds(np.zeros_like(start), np.full_like(start, np.inf))
        bounds.restrict(equation.max_density, equation.pinned)
        density, accepted = limiter.correct_fully(
            equation.graph, equation.mass, start, moved, supplied, bounds
        )
        for exchange, amount in zip(equation.exchanges, entered, strict=True):
            amount *= accepted[exchange.vertices]
        return density

    def _corrected(
        self,
        start: np.ndarray,
        monotone: np.ndarray,
        pinned_end: np.ndarray,
        moved: np.ndarray,
        entered: list[np.ndarray],
        dt: float,
    ) -> np.ndarray:
        """Returns the corrected density, and amends `entered` to match."""
        equation, graph, system = self._equation, self._equation.graph, self._accurate
        assert system is not None
        reached = np.where(equation.pinned, pinned_end, monotone)
        if equation.is_nonlinear:
            equation.field.dat.data_wo[:] = (start + reached) / 2
            equation.refresh()
        rates, coupling = equation.correction.rates, equation.correction.coupling
        diagonal = SDIRK_DIAGONAL
        system.prepare(rates, coupling, diagonal * dt)
        gain = diagonal * dt * equation.gathered([item.gain for item in equation.exchanges])
        first = system.solve(start, gain, start + diagonal * (pinned_end - start))
        second = system.solve(start + (1 / diagonal - 1) * (first - start), gain, pinned_end)
        bounds = reachable_bounds(equation, start, reached, dt)
        outside = (second < bounds.lower) | (second > bounds.upper)
        if equation.is_closed and not anywhere(equation.comm, outside):
            return second  # which the fluxes below would give, with dt times their rounding

        mean, change = (1 - diagonal) * first + diagonal * second, second - start
        correction = dt * rates.fluxes(mean) - moved
        if coupling is not None:
            correction += coupling * (graph.at_start(change) - graph.at_end(change))
        extras = [
            dt * exchange.inflow(mean) - amount
            for exchange, amount in zip(equation.exchanges, entered, strict=True)
        ]
        density, accepted = limiter.correct_fully(
            graph, equation.mass, monotone, correction, equation.gathered(extras), bounds
        )
        for exchange, amount, extra in zip(equation.exchanges, entered, extras, strict=True):
            amount += accepted[exchange.vertices] * extra
        return density


class _System:
    """Solves M (ρ - start) + dt (L* + loss) ρ = supplied, with a matrix kept while it can be."""

    def __init__(self, equation: DensityEquation, options: SolverOptions) -> None:
        self._equation = equation
        self.solver = EdgeSolver(equation.operator.edges, options)
        self._factorized = (-1, 0.0)
        ksp = self.solver.solver.ksp
        self.tolerance = 1e-13 if ksp.getType() == "preonly" else max(1e3 * ksp.rtol, 1e-13)

    def prepare(self, rates: Rates, coupling: np.ndarray | None, dt: float) -> None:
        """`coupling` is the off-diagonal part of M, which is lumped without it."""
        equation = self._equation
        self._rates, self._coupling, self._dt = rates, coupling, dt
        version, factorized_dt = self._factorized
        # Steps that differ by rounding share a factorization; refinement absorbs the difference.
        if version == equation.version and abs(dt - factorized_dt) < 1e-9 * dt:
            return
        self._factorized = equation.version, dt
        diagonal = equation.mass + dt * (rates.leaving + equation.loss)
        entries = -dt * rates.incoming
        if coupling is not None:
            diagonal -= equation.graph.row_sums(coupling)
            entries += coupling
        self._diagonal = diagonal
        self.solver.set(diagonal, entries, equation.pinned if equation.pins else None)

    def solve(self, start: np.ndarray, supplied: np.ndarray, pinned: np.ndarray) -> np.ndarray:
        equation = self._equation
        right = self._times_mass(start) + supplied
        density = self.solver.solve(np.where(equation.pinned, self._diagonal * pinned, right))
        density = np.where(equation.pinned, pinned, density)
        # A long step rounds the mass off the diagonal. A defect made of fluxes brings it back.
        rounding, previous = 4e-16 * total(equation.comm, np.abs(right)), np.inf
        while True:
            inflow = self._rates.net_inflow(density) - equation.loss * density
            defect = self._times_mass(start - density) + supplied + self._dt * inflow
            defect[equation.pinned] = 0
            lost = abs(total(equation.comm, defect))
            if not rounding < lost < previous / 2:
                return density
            density += np.where(equation.pinned, 0, self.solver.solve(defect))
            previous = lost

    def _times_mass(self, values: np.ndarray) -> np.ndarray:
        lumped = self._equation.mass * values
        if self._coupling is None:
            return lumped
        return lumped - self._equation.graph.weighted_drop(self._coupling, values)
