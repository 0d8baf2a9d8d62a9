"""Steps taken backward. A sweep repeats a step, and returns the function that transposes it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..discrete.sensitivity import Sensitivity
from ..stepping.controller import Part
from ..stepping.explicit import EULER, SSP_RK3
from ..stepping.implicit_density import SDIRK_DIAGONAL

Backward = Callable[[np.ndarray], np.ndarray]
STRETCH = 1 / SDIRK_DIAGONAL - 1  # of the first stage's change, in the start of the second


class Sweep:
    """One way back through a run. `prices` are the cotangents of the mass that entered."""

    def __init__(
        self, integrator: Any, transpose: Any, prices: np.ndarray, to: Sensitivity
    ) -> None:
        self._integrator, self._transpose = integrator, transpose
        self._equation, self._prices, self._to = transpose.equation, prices, to

    def repeat(self, part: Part, start: np.ndarray) -> tuple[np.ndarray, Backward]:
        """The state after `part`, and the map from its cotangent to that of `start`."""
        raise NotImplementedError

    def finish(self) -> dict[int, np.ndarray]:
        return self._to.finish()

    def _take(self, part: Part, start: np.ndarray) -> np.ndarray:
        self._stand(part.time, start)
        self._equation.refresh()
        if part.is_estimated:
            self._integrator.estimated_step([start], part.time, part.dt, lambda *_, **__: 0.0)
        else:
            self._integrator.step([start], part.time, part.dt)
        return self._values()

    def _stand(self, time: float, values: np.ndarray) -> None:
        self._integrator.clock.assign(time)
        self._equation.field.dat.data_wo[:] = values

    def _values(self) -> np.ndarray:
        return self._equation.field.dat.data_ro.copy()


class Stage(NamedTuple):
    time: float
    values: np.ndarray
    guide: np.ndarray  # the density that the rates of order 2 follow


class ExplicitSweep(Sweep):
    def repeat(self, part: Part, start: np.ndarray) -> tuple[np.ndarray, Backward]:
        stages: list[Stage] = []

        def note() -> None:
            values = self._values()
            guide = stages[-1].guide if stages and self._keeps_guide() else values
            stages.append(Stage(float(self._integrator.clock), values, guide))

        self._integrator.before_stage = note
        try:
            end = self._take(part, start)
        finally:
            self._integrator.before_stage = None

        def backward(cotangent: np.ndarray) -> np.ndarray:
            of_start, share, after = [], 1.0, Stage(part.time + part.dt, end, end)
            table = EULER if len(stages) == 1 else SSP_RK3
            for stage, (weight, _) in zip(stages[::-1], table[::-1], strict=True):
                if after.values is end and not self._is_still:
                    self._stand(after.time, after.values)
                cotangent = self._impose(cotangent, share, False)
                if weight < 1:
                    of_start.append((1 - weight) * cotangent)
                if not self._is_still:
                    self._stand(stage.time, stage.values)
                    self._equation.refresh()
                cotangent = self._euler(cotangent, weight, stage, part.dt)
                share, after = share * weight, stage
            for kept in of_start:
                cotangent += kept
            if not part.is_estimated:
                return cotangent
            self._stand(part.time, start)
            return self._impose(cotangent, 1.0, True)

        return end, backward

    @property
    def _is_still(self) -> bool:
        """Whether nothing reads the clock or the field."""
        return False

    def _keeps_guide(self) -> bool:
        return False

    def _impose(self, cotangent: np.ndarray, share: float, is_before: bool) -> np.ndarray:
        """The field holds the values after they were imposed, unless it `is_before` that."""
        raise NotImplementedError

    def _euler(self, cotangent: np.ndarray, weight: float, stage: Stage, dt: float) -> np.ndarray:
        """Through `weight` times an Euler step. It returns a new array."""
        raise NotImplementedError


class ImplicitSweep(Sweep):
    """A chosen step is two halves, unless the integrator can tell the error of a whole one."""

    def repeat(self, part: Part, start: np.ndarray) -> tuple[np.ndarray, Backward]:
        if not part.is_estimated or self._is_whole():
            end = self._take(part, start)
            is_second_order = part.is_estimated or self._equation.order == 2
            return end, self._backward(part.time, part.dt, start, end, is_second_order)
        halves, dt = [], part.dt / 2
        for time in (part.time, part.time + dt):
            self._stand(time, start)
            self._equation.refresh()
            self._integrator.second_order_step([start], time, dt)
            halves.append(self._backward(time, dt, start, start := self._values(), True))
        return start, lambda cotangent: halves[0](halves[1](cotangent))

    def _is_whole(self) -> bool:
        return False

    def _backward(
        self, time: float, dt: float, start: np.ndarray, end: np.ndarray, is_second_order: bool
    ) -> Backward:
        raise NotImplementedError
