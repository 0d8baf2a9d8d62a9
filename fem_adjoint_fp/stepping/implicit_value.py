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
        if not anywhere(comm, ((known < near.lower) | (known > near.upper)) & ~equation.dirichlet):
            return known
        end = self._solve(start, time + dt, dt, 1)
        far = neighbour_bounds(equation.graph, end, end)
        bounds = Bounds(np.minimum(near.lower, far.lower), np.maximum(near.upper, far.upper))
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
