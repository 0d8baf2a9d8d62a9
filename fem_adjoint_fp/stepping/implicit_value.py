"""Implicit steps of a value function, which keep its bounds at any step size.

Backward Euler at order 1. At order 2, the two-stage SDIRK method of Alexander (1977), whose
extrapolation between the stages is held to the range that monotone steps reach.
"""

import numpy as np
from firedrake import Constant

from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, largest, smallest
from ..equations.flux_correction import Bounds, neighbour_bounds
from ..equations.value import ValueEquation
from ..errors import NotContracting
from .implicit_density import SDIRK_DIAGONAL
from .integrator import Integrator
from .value_residual import ValueResidual


class ImplicitValue(Integrator):
    estimates_error = True

    def __init__(self, equation: ValueEquation, clock: Constant, options: SolverOptions) -> None:
        self._equation, self.equations, self.clock = equation, [equation], clock
        self._residual = ValueResidual(equation, options)
        self._residual.quiet = 1  # Short steps show in the bar of their run.
        self.solver, self._order = self._residual.solver, equation.order

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> float:
        if self._equation.order == 2:
            return self.second_order_step(starts, time, dt)
        self._solve(starts[0], time + dt, dt, 1)
        return 0.0

    def second_order_step(self, starts: list[np.ndarray], time: float, dt: float) -> float:
        known = self._extrapolated(starts[0], time, dt)
        self._solve(known, time + dt, SDIRK_DIAGONAL * dt, self._order)
        return 0.0

    def _extrapolated(self, start: np.ndarray, time: float, dt: float) -> np.ndarray:
        """The state from which the second stage is a backward Euler step."""
        equation, comm = self._equation, self._equation.comm
        first = self._solve(start, time + SDIRK_DIAGONAL * dt, SDIRK_DIAGONAL * dt, self._order)
        self.first_stage = first
        known = start + (1 / SDIRK_DIAGONAL - 1) * (first - start)
        equation.refresh()
        gain = (1 - SDIRK_DIAGONAL) * dt * equation.rest_rate()[~equation.dirichlet]
        near = neighbour_bounds(equation.graph, np.minimum(start, first), np.maximum(start, first))
        # Over a barrier the first order is too slow to be a bound, so noise may widen it again.
        bounds, has_noise = near, equation.operator.noise_rates() is not None
        for order in range(1, self._order + 1 if has_noise else 2):
            is_outside = (known < bounds.lower) | (known > bounds.upper)
            if anywhere(comm, is_outside & ~equation.dirichlet):
                end = self._solve(start, time + dt, dt, order)
                far = neighbour_bounds(equation.graph, end, end)
                lower = np.minimum(bounds.lower, far.lower)
                bounds = Bounds(lower, np.maximum(bounds.upper, far.upper))
        if bounds is near:
            return known
        known = np.clip(known, bounds.lower, bounds.upper)
        # `end` has had the source for the whole step, which is longer than `known` may.
        lowest, highest = smallest(comm, start), largest(comm, start)
        lowest = min(lowest + min(smallest(comm, gain), 0), smallest(comm, first))
        highest = max(highest + max(largest(comm, gain), 0), largest(comm, first))
        if np.isnan(lowest + highest) or equation.operator.problem.open is not None:
            return known
        return np.clip(known, lowest, highest)

    def _solve(self, known: np.ndarray, time: float, dt: float, order: int) -> np.ndarray:
        self.clock.assign(time)
        values = self._equation.field.dat
        guess = values.data_ro.copy()
        try:
            self._residual.solve(known, 1 / dt, order)
        except NotContracting:
            if order == 1:
                raise
            # The monotone solution is the easier one to find, and a good start for the other.
            values.data_wo[:] = guess
            self._residual.solve(known, 1 / dt, 1)
            self._residual.solve(known, 1 / dt, 2)
        return values.data_ro.copy()
