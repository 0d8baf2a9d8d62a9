"""Strong-stability-preserving Runge–Kutta steps (Shu and Osher, 1988).

Each is a convex combination of Euler steps, and so keeps the bounds that those keep.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from firedrake import Constant

from ..discrete.loops import Loops
from ..errors import NotContracting, StepTooLarge
from .integrator import Equation, Integrator, Measure

# Each stage takes an Euler step, and keeps `weight` of its departure from the starting state. It
# then stands at `fraction` of the step.
Stages = Sequence[tuple[float, float]]  # (weight, fraction)
EULER: Stages = [(1, 1)]
SSP_RK2: Stages = [(1, 1), (1 / 2, 1)]
SSP_RK3: Stages = [(1, 1), (1 / 4, 1 / 2), (2 / 3, 1)]
# Central fluxes need three stages: with two they grow.
BY_ORDER = {1: EULER, 2: SSP_RK3}
ROUNDED = 1 + 1e-14  # A step that exceeds the safe one by rounding alone is safe.


class RungeKutta(Integrator):
    is_implicit = False
    before_stage: Callable[[], None] | None = None

    def __init__(self, equations: Sequence[Equation], clock: Constant, stages: Stages) -> None:
        self.equations, self.clock, self._stages = equations, clock, stages
        self.order_in_time = len(stages)
        self._loops = Loops("stepping/explicit.c", equations[0].comm)

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> Any:
        return self._through(self._stages, starts, time, dt)

    def _through(self, stages: Stages, starts: list[np.ndarray], time: float, dt: float) -> Any:
        equations, entered = self.equations, 0.0
        for number, (weight, fraction) in enumerate(stages):
            self._prepare(number, dt)
            if self.before_stage is not None:
                self.before_stage()
            in_place = len(equations) == 1 and number == 0  # no other equation reads the field
            results = [equations[0].field.dat.data] if in_place else [*map(np.empty_like, starts)]
            states = self.views if number else starts
            for equation, values, result in zip(equations, states, results, strict=True):
                entered = entered + equation.euler(values, dt, result)
            if number == 1:
                self._two_eulers = results
            entered *= weight
            self.clock.dat.data_wo[:] = time + fraction * dt  # `assign` takes five times as long
            for equation, start, result in zip(equations, starts, results, strict=True):
                values = equation.field.dat.data
                if number > 0:
                    self._loops.blend(len(values), start, result, weight, values)
                elif not in_place:
                    values[:] = result
                entered = entered + equation.impose(values)
                if equation is equations[-1]:
                    entered = equation.close_loops(values, entered)
                equation.check(values)
        return entered

    def _prepare(self, stage: int, dt: float) -> None:
        """Let the equations follow the state, and raise unless an Euler step `dt` is safe."""
        for equation in self.equations:
            equation.refresh()
            if stage == 0:
                equation.begin_step()
        if dt > ROUNDED * min(equation.safe_step for equation in self.equations):
            limit = min(equation.safe_step * equation.most_parts for equation in self.equations)
            if dt > ROUNDED * limit:
                raise StepTooLarge(dt, limit)
            raise NotContracting("the stable step has collapsed")


class ControlledRungeKutta(RungeKutta):
    """Chosen steps take three stages, of which the first two hold a method of second order."""

    estimates_error = True

    def estimated_step(
        self, starts: list[np.ndarray], time: float, dt: float, measure: Measure
    ) -> tuple[Any, float]:
        starts, begun = [start.copy() for start in starts], 0.0
        for equation, start in zip(self.equations, starts, strict=True):
            begun = begun + equation.impose(start)  # A start that breaks a condition is no error.
            if equation is self.equations[-1]:
                begun = equation.close_loops(start, begun)
            equation.field.dat.data_wo[:] = start
        entered = begun + self._through(SSP_RK3, starts, time, dt)
        changes = [*map(np.empty_like, starts)]
        for arrays in zip(starts, self.views, changes, self._two_eulers, strict=True):
            self._loops.compare(len(arrays[0]), *arrays)
        second = measure(self._two_eulers)
        # For y' = zy the change is z, this error z³/6, and that of the three stages z⁴/24.
        first = max(measure(changes), second)
        return entered, second and second * (6 * second / first) ** 0.5 / 4
