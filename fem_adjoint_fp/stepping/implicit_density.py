"""Implicit steps of a density, positive and conservative at any step size.

Backward Euler, flux-corrected at order 2 toward the two-stage SDIRK method of Alexander (1977).
"""

from functools import cached_property

import numpy as np
from firedrake import Constant, LinearSolver

from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, largest, smallest
from ..equations.density import DensityEquation
from ..equations.flux_correction import Bounds
from ..equations.implicit_limiter import dependence_bounds, iterative_limiter, keeps_range
from ..errors import NotContracting
from .compiled_step import CompiledStep
from .density_system import LONG_STEP, DensitySystem
from .integrator import Integrator, Measure

# The diagonal of the L-stable, second-order, two-stage SDIRK method.
SDIRK_DIAGONAL = 1 - 1 / np.sqrt(2)
# Its error is 0.04 z³ y, which is 0.47 γ² z³ y. A little more covers the larger z.
_ERROR_CONSTANT = 0.6
_PICARD_TOLERANCE = 1e-10
_MAX_PICARD_ITERATIONS = 60  # An iteration that gains a third each time is done by then.
_FADING_SOLVES = 6  # Together they damp as a step or two would.


class ImplicitDensity(Integrator):
    estimates_error = True
    _blur: np.ndarray | float
    _compiled: CompiledStep | None

    def __init__(self, equation: DensityEquation, clock: Constant, options: SolverOptions) -> None:
        self._equation, self.equations, self.clock = equation, [equation], clock
        self._options, self._compiled = options, None
        # Whoever gives options to PETSc gets its solver, and hears of a bad one now.
        if not options.parameters and options.prefix is None and CompiledStep.suits(equation):
            self._compiled = CompiledStep(equation, SDIRK_DIAGONAL)
        else:
            self._monotone = DensitySystem(equation, options)

    @property
    def solver(self) -> LinearSolver:  # type: ignore[override]
        return self._monotone.elimination.solver

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> np.ndarray:
        return self._step(starts[0], time, dt, self._equation.order == 2)

    def second_order_step(self, starts: list[np.ndarray], time: float, dt: float) -> np.ndarray:
        return self._step(starts[0], time, dt, True)

    def estimated_step(
        self, starts: list[np.ndarray], time: float, dt: float, measure: Measure
    ) -> tuple[np.ndarray, float]:
        """What the limiter changes is left out: it is an error in space, which no step cures."""
        (start,) = starts
        if self.is_autonomous:
            entered, error = self._plain_step(start, dt) or self._limited_step(start, time, dt)
            return entered, measure([error])
        self._step(start, time, dt, True)
        whole, damped = self._unlimited, self.accurate.damped
        values = self._equation.field.dat
        values.data_wo[:] = start
        entered = self._step(start, time, dt / 2, True)
        middle = values.data_ro.copy()
        cut = middle - self._unlimited
        entered = entered + self._step(middle, time + dt / 2, dt / 2, True)
        first = damped(cut)
        carried = damped(cut + (1 / SDIRK_DIAGONAL - 1) * (first - cut))
        # What noise erases within a step or two, such as a lag behind the data, does not add up.
        error = lasting = (self._unlimited - carried - whole) / 3 + self._blur
        for _ in range(_FADING_SOLVES):
            lasting = damped(lasting)
        return entered, max(measure([lasting]), measure([error], adds_up=False))

    @cached_property
    def may_leap(self) -> bool:  # type: ignore[override]
        """A linear equation whose data stay has nothing in store that a long step would miss."""
        is_direct = self._compiled is not None or self.solver.ksp.getType() == "preonly"
        return self.is_autonomous and is_direct

    def forget_signals(self) -> None:
        for name in ("may_leap", "is_autonomous"):
            vars(self).pop(name, None)

    def first_step(self) -> float:
        """No longer than the density takes to change by its own size, as a point mass soon does."""
        equation = self._equation
        if not self.is_autonomous:
            return np.inf
        size, change = equation.size(equation.values), equation.size(equation.rate(equation.values))
        return max(size / change, equation.safe_step / 2) if size and change else np.inf

    @cached_property
    def is_autonomous(self) -> bool:
        return not self._equation.is_nonlinear and not self._equation.signals(self.clock)

    @cached_property
    def _monotone(self) -> DensitySystem:
        return DensitySystem(self._equation, self._options)

    @cached_property
    def accurate(self) -> DensitySystem:
        return DensitySystem(self._equation, self._options)

    def _plain_step(self, start: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Where the rates are monotone, a step that meets the tolerance seldom needs a limiter.

        Returns the mass that entered and the error, or None if it does need one.
        """
        equation = self._equation
        is_short = dt < LONG_STEP * equation.safe_step
        if not (is_short and equation.correction.is_idle) or equation.reentries:
            return None
        if (result := (self._compiled or self._unlimited_step)(start, dt)) is None:
            return None
        density, entered, error_term = result
        equation.field.dat.data_wo[:], equation.refused = density, None
        return entered, np.multiply(_ERROR_CONSTANT, error_term, out=error_term)

    def _limited_step(
        self, start: np.ndarray, time: float, dt: float
    ) -> tuple[np.ndarray, np.ndarray]:
        entered = self._step(start, time, dt, True)
        return entered, _ERROR_CONSTANT * self._error_term() + self._blur

    def _error_term(self) -> np.ndarray:
        """With W = 1 / (1 + γz), W (1 - W)² z y is about γ² z³ y, and vanishes for a large z."""
        start, first, second = self._start, self._first, self._unlimited
        # The stages have applied 1 - W twice already.
        twice = (second - start - (first - start) / SDIRK_DIAGONAL) / (1 - SDIRK_DIAGONAL)
        return self.accurate.damped(twice - self.accurate.damped(twice))

    def _unlimited_step(
        self, start: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """What `CompiledStep` returns, on any mesh and with any solver."""
        equation, given = self._equation, start.copy()
        begun = equation.impose(given)
        density, mean = self._sdirk(given, given, given, dt)
        if not keeps_range(equation, given, density, dt):
            return None
        entered = [dt * flux.inflow(mean) for flux in equation.fluxes]
        density = self._gathered(given, density, dt * equation.operator.rates.fluxes(mean), entered)
        balance = equation.budget.by_label(equation.fluxes, entered) + equation.impose(density)
        return density, begun + balance, self._error_term()

    def _step(self, start: np.ndarray, time: float, dt: float, is_corrected: bool) -> np.ndarray:
        equation, end = self._equation, time + dt
        given, begun = start.copy(), np.zeros(len(equation.budget.labels))
        if equation.conditions and (is_corrected or equation.reentries):
            self.clock.assign(time)
            start = start.copy()
            begun = equation.close_loops(start, equation.impose(start))
        self.clock.assign(end)
        equation.impose(given)
        if is_corrected:
            self.clock.assign(time + dt / 2)  # the midpoint's operator is second-order accurate
        monotone = self._backward_euler(start, given, dt)
        is_long = dt > LONG_STEP * equation.safe_step and equation.max_density is None
        for is_limited in [False] if is_long else [True, False]:
            finish = self._by_fluxes if is_limited else self._by_values
            density, entered = finish(start, monotone.copy(), given, dt, is_corrected)
            self.clock.assign(end)
            balance = equation.budget.by_label(equation.fluxes, entered) + equation.impose(density)
            balance = equation.close_loops(density if is_limited else None, balance)
            # The limiter may have put back more than it let out, and spread it too far to recall.
            if not equation.reentries or not anywhere(equation.comm, density < 0):
                break
        if is_long:
            self._book_reservoirs(balance, density - start, given)
        equation.check(density, self._monotone.tolerance)
        equation.field.dat.data_wo[:] = density
        if is_corrected:
            equation.refused = is_limited * float(equation.mass @ np.abs(density - self._unlimited))
        return balance + begun

    def _by_fluxes(
        self, start: np.ndarray, density: np.ndarray, given: np.ndarray, dt: float, correct: bool
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The density, with what gathered at the Dirichlet vertices, and what each flux added."""
        equation = self._equation
        moved = dt * equation.operator.rates.fluxes(density)
        entered = [dt * flux.inflow(density) for flux in equation.fluxes]
        density = self._gathered(start, density, moved, entered)
        highest = equation.max_density
        if highest is not None and anywhere(equation.comm, density > highest):
            density = self._within_range(start, moved, entered)
        if correct:
            density = self._corrected(start, density, given, moved, entered, dt)
        return density, entered

    def _by_values(
        self, start: np.ndarray, density: np.ndarray, given: np.ndarray, dt: float, correct: bool
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The same for a long step: one share of the correction is taken, on all edges alike."""
        equation, mean = self._equation, density
        moved = dt * equation.operator.rates.fluxes(density)
        if correct:
            second, accurate_mean = self._sdirk(start, density, given, dt)
            stock = np.maximum(density, 0) + 1e-16 * largest(equation.comm, density)
            with np.errstate(all="ignore"):
                # A twentieth of the stock stays, so that the solves' errors leave it positive.
                shares = np.where(second < density, 0.95 * stock / (density - second), 1)
            share = min(smallest(equation.comm, shares), 1)
            moved += share * (dt * equation.chain.high.fluxes(accurate_mean) - moved)
            self._blur = (1 - share) * (density - second)  # toward backward Euler's error
            mean, density = (density + share * (end - density) for end in (accurate_mean, second))
        entered = [dt * flux.inflow(mean) for flux in equation.fluxes]
        return self._gathered(start, density, moved, entered), entered

    def _gathered(
        self, start: np.ndarray, density: np.ndarray, moved: np.ndarray, entered: list[np.ndarray]
    ) -> np.ndarray:
        equation = self._equation
        if not equation.conditions:
            return density
        free = start + (equation.graph.net(moved) + equation.fluxes.summed(entered)) / equation.mass
        return np.where(equation.dirichlet, free, density)

    def _book_reservoirs(self, balance: np.ndarray, change: np.ndarray, given: np.ndarray) -> None:
        """A long step's exchange with a given density is lost to rounding, but for its effect."""
        equation = self._equation
        for bc in equation.conditions:
            if anywhere(equation.comm, given[bc.vertices] != 0):
                unbooked = equation.mass @ change - balance.sum()
                balance[equation.budget.labels.index(bc.label)] += unbooked
                return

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

    def _sdirk(
        self, start: np.ndarray, end: np.ndarray, given: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unlimited density, and the mean of the stages. `end` is the monotone step's."""
        equation, system, diagonal = self._equation, self.accurate, SDIRK_DIAGONAL
        if equation.is_nonlinear:
            equation.field.dat.data_wo[:] = (start + end) / 2
            equation.refresh()
        equation.chain.follow(end)
        system.prepare(equation.chain.high, equation.correction.coupling, diagonal * dt)
        gain = diagonal * dt * equation.fluxes.gain()
        first = system.solve(start, gain, start + diagonal * (given - start))
        second = system.solve(start + (1 / diagonal - 1) * (first - start), gain, given)
        self._start, self._first, self._unlimited = start, first, second
        self._blur = 0.0
        return second, (1 - diagonal) * first + diagonal * second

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
        equation, graph = self._equation, self._equation.graph
        end = np.where(equation.dirichlet, given, monotone)
        second, mean = self._sdirk(start, end, given, dt)
        rates, coupling = equation.chain.high, equation.correction.coupling
        bounds = dependence_bounds(equation, start, end, dt)
        outside = (second < bounds.lower) | (second > bounds.upper)
        if equation.is_closed and not anywhere(equation.comm, outside):
            return second  # which the fluxes below would give, with dt times their rounding

        change = second - start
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
