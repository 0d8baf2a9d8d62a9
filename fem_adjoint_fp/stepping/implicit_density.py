"""Implicit steps of a density, positive and conservative at any step size.

Backward Euler, flux-corrected at order 2 toward the two-stage SDIRK method of Alexander (1977).
"""

import numpy as np
from firedrake import Constant

from ..discrete.linear import EdgeSolver, SolverOptions
from ..discrete.parallel import anywhere, largest, total
from ..discrete.rates import Rates
from ..equations.density import DensityEquation
from ..equations.flux_correction import Bounds
from ..equations.implicit_limiter import dependence_bounds, iterative_limiter
from ..errors import NotContracting, StepError
from .controller import Integrator

# The diagonal of the L-stable, second-order, two-stage SDIRK method.
SDIRK_DIAGONAL = 1 - 1 / np.sqrt(2)
_PICARD_TOLERANCE = 1e-10
_MAX_PICARD_ITERATIONS = 60
# In explicit steps. Past this the mass is lost to rounding on the matrix's diagonal.
_LONGEST_STEP = 1e13


class ImplicitDensity(Integrator):
    def __init__(self, equation: DensityEquation, clock: Constant, options: SolverOptions) -> None:
        self._equation, self.equations, self.clock = equation, [equation], clock
        self._monotone = _System(equation, options)
        self._accurate = _System(equation, options) if equation.order == 2 else None
        self.solver = self._monotone.solver.solver

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> np.ndarray:
        equation, (start,), end = self._equation, starts, time + dt
        field, mass = equation.field, equation.mass
        self.clock.assign(end)
        given = start.copy()
        equation.impose(given)
        if equation.order == 2:
            self.clock.assign(time + dt / 2)  # the midpoint's operator is second-order accurate
        dt = self._resolvable(dt)

        density = self._backward_euler(start, given, dt)
        moved = dt * equation.operator.rates.fluxes(density)
        entered = [dt * flux.inflow(density) for flux in equation.fluxes]
        if equation.conditions:
            # What would have gathered at the Dirichlet vertices, for the mass budget.
            free = start + (equation.graph.net(moved) + equation.fluxes.summed(entered)) / mass
            density = np.where(equation.dirichlet, free, density)
        highest = equation.max_density
        if highest is not None and anywhere(equation.comm, density > highest):
            density = self._within_range(start, moved, entered)
        if self._accurate is not None:
            density = self._corrected(start, density, given, moved, entered, dt)

        self.clock.assign(end)
        balance = equation.budget.by_label(equation.fluxes, entered) + equation.impose(density)
        equation.check(density, self._monotone.tolerance)
        field.dat.data_wo[:] = density
        return balance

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

    def _backward_euler(self, start: np.ndarray, given: np.ndarray, dt: float) -> np.ndarray:
        """Each Picard iterate solves with an M-matrix, so it keeps the sign and the mass."""
        equation, field = self._equation, self._equation.field
        changes = []
        while True:
            equation.refresh()
            self._monotone.prepare(equation.operator.rates, None, dt)
            gain = equation.fluxes.gain()
            density = self._monotone.solve(start, dt * gain, given)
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
        added = equation.fluxes.summed(entered)
        net = equation.graph.net(moved) + added
        equation.check(np.where(equation.dirichlet, 0, start + net / equation.mass), 1e-7)
        bounds = Bounds(np.zeros_like(start), np.full_like(start, np.inf))
        bounds.restrict(equation.max_density, equation.dirichlet)
        density, accepted = iterative_limiter(
            equation.graph, equation.mass, start, moved, added, bounds
        )
        for flux, amount in zip(equation.fluxes, entered, strict=True):
            amount *= accepted[flux.vertices]
        return density

    def _corrected(
        self,
        start: np.ndarray,
        monotone: np.ndarray,
        given: np.ndarray,
        moved: np.ndarray,
        entered: list[np.ndarray],
        dt: float,
    ) -> np.ndarray:
        """Returns the corrected density, and amends `entered` to match."""
        equation, graph, system = self._equation, self._equation.graph, self._accurate
        assert system is not None
        end = np.where(equation.dirichlet, given, monotone)
        if equation.is_nonlinear:
            equation.field.dat.data_wo[:] = (start + end) / 2
            equation.refresh()
        rates, coupling = equation.correction.rates, equation.correction.coupling
        diagonal = SDIRK_DIAGONAL
        system.prepare(rates, coupling, diagonal * dt)
        gain = diagonal * dt * equation.fluxes.gain()
        first = system.solve(start, gain, start + diagonal * (given - start))
        second = system.solve(start + (1 / diagonal - 1) * (first - start), gain, given)
        bounds = dependence_bounds(equation, start, end, dt)
        outside = (second < bounds.lower) | (second > bounds.upper)
        if equation.is_closed and not anywhere(equation.comm, outside):
            return second  # which the fluxes below would give, with dt times their rounding

        mean, change = (1 - diagonal) * first + diagonal * second, second - start
        correction = dt * rates.fluxes(mean) - moved
        if coupling is not None:
            correction += coupling * (graph.at_start(change) - graph.at_end(change))
        extras = [
            dt * flux.inflow(mean) - amount
            for flux, amount in zip(equation.fluxes, entered, strict=True)
        ]
        density, accepted = iterative_limiter(
            graph, equation.mass, monotone, correction, equation.fluxes.summed(extras), bounds
        )
        for flux, amount, extra in zip(equation.fluxes, entered, extras, strict=True):
            amount += accepted[flux.vertices] * extra
        return density


class _System:
    """Solves M (ρ - start) + dt (L* + loss) ρ = added, with a matrix kept while it can be."""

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
        self.solver.set(diagonal, entries, equation.dirichlet if equation.conditions else None)

    def solve(self, start: np.ndarray, added: np.ndarray, given: np.ndarray) -> np.ndarray:
        equation = self._equation
        right = self._times_mass(start) + added
        density = self.solver.solve(np.where(equation.dirichlet, self._diagonal * given, right))
        density = np.where(equation.dirichlet, given, density)
        # A long step rounds the mass off the diagonal. A defect made of fluxes brings it back.
        rounding, previous = 4e-16 * total(equation.comm, np.abs(right)), np.inf
        while True:
            inflow = self._rates.net_inflow(density) - equation.loss * density
            defect = self._times_mass(start - density) + added + self._dt * inflow
            defect[equation.dirichlet] = 0
            lost = abs(total(equation.comm, defect))
            if not rounding < lost < previous / 2:
                return density
            density += np.where(equation.dirichlet, 0, self.solver.solve(defect))
            previous = lost

    def _times_mass(self, values: np.ndarray) -> np.ndarray:
        lumped = self._equation.mass * values
        if self._coupling is None:
            return lumped
        return lumped - self._equation.graph.weighted_drop(self._coupling, values)
