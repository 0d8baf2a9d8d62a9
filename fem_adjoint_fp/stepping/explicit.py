"""Strong-stability-preserving Runge–Kutta steps: convex combinations of Euler steps."""

from collections.abc import Sequence
from typing import Protocol

import numba
import numpy as np
from firedrake import Constant, Function

from ..errors import StepTooLarge

# Each stage takes an Euler step, and keeps `weight` of its departure from the starting state. It
# then stands at `fraction` of the step. Central fluxes need three stages: with two they grow.
Stages = Sequence[tuple[float, float]]  # (weight, fraction)
EULER: Stages = [(1, 1)]
SSP_RK3: Stages = [(1, 1), (1 / 4, 1 / 2), (2 / 3, 1)]


class Equation(Protocol):
    field: Function
    safe_step: float

    def refresh(self) -> None: ...

    def follows(self, data: Constant) -> bool: ...

    def preferred_step(self, implicit: bool) -> float: ...

    def euler(self, values: np.ndarray, dt: float, out: np.ndarray) -> np.ndarray: ...

    def rate(self, values: np.ndarray) -> np.ndarray: ...

    def impose(self, values: np.ndarray) -> np.ndarray: ...

    def check(self, values: np.ndarray) -> None: ...


def runge_kutta(
    equations: Sequence[Equation],
    starts: Sequence[np.ndarray],
    stages: Stages,
    clock: Constant,
    time: float,
    dt: float,
) -> list[np.ndarray]:
    """Advance the fields, which equal `starts`, together. Return each equation's ledger."""
    ledgers: list[np.ndarray] = []
    for number, (weight, fraction) in enumerate(stages):
        for equation in equations:
            equation.refresh()
            if dt > equation.safe_step * (1 + 1e-14):
                raise StepTooLarge(dt, equation.safe_step)
        if len(equations) == 1 and number == 0:
            results = [equations[0].field.dat.data]  # in place: no other equation reads it
        else:
            results = [np.empty_like(start) for start in starts]
        entered = [
            equation.euler(start if number == 0 else equation.field.dat.data_ro, dt, result)
            for equation, start, result in zip(equations, starts, results, strict=True)
        ]
        clock.assign(time + fraction * dt)
        for k, (equation, start, result) in enumerate(zip(equations, starts, results, strict=True)):
            values = equation.field.dat.data
            if number > 0:
                _blend(start, result, weight, values)
                entered[k] = weight * (ledgers[k] + entered[k])
            elif len(equations) > 1:
                values[:] = result
            entered[k] += equation.impose(values)
            equation.check(values)
        ledgers = entered
    return ledgers


@numba.njit(cache=True)
def _blend(start: np.ndarray, end: np.ndarray, weight: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = start[i] + weight * (end[i] - start[i])
