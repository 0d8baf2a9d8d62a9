"""The transposed steps of a value function."""

import numpy as np

from ..stepping.implicit_density import SDIRK_DIAGONAL
from .sweep import STRETCH, Backward, ExplicitSweep, ImplicitSweep, Stage


class ExplicitValueSweep(ExplicitSweep):
    def _impose(self, cotangent: np.ndarray, share: float, is_before: bool) -> np.ndarray:
        u, obstacle = self._equation.field.dat.data_ro, self._equation.highest()
        return self._transpose.pull_bound(
            cotangent, u > obstacle if is_before else u >= obstacle, self._to
        )

    def _euler(self, cotangent: np.ndarray, weight: float, stage: Stage, dt: float) -> np.ndarray:
        equation, cotangent = self._equation, weight * cotangent
        stops = stage.values + dt * equation.free_rate > equation.highest()
        equation.pull_obstacle(np.where(stops, cotangent, 0), self._to)
        cotangent = np.where(stops, 0, cotangent)
        return cotangent + equation.pull_rate(dt * cotangent, self._to)


class ImplicitValueSweep(ImplicitSweep):
    def _backward(
        self, time: float, dt: float, start: np.ndarray, end: np.ndarray, is_second_order: bool
    ) -> Backward:
        first, short = self._integrator.first_stage if is_second_order else end, SDIRK_DIAGONAL * dt

        def backward(cotangent: np.ndarray) -> np.ndarray:
            self._stand(time + dt, end)
            known = self._transpose.pull_solve(cotangent, 1 / short, self._to)
            self._stand(time + short, first)
            before = self._transpose.pull_solve(STRETCH * known, 1 / short, self._to)
            return before + (1 - STRETCH) * known

        return backward
