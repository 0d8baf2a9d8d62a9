"""The steps of a run and a bounded number of its states, from which a sweep finds the rest."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..stepping.controller import Part
from .sweep import Backward

_MOST_HELD = 32  # steps, whose stages are in memory at once; more would save few repetitions
_MOST_STATES = 4 * _MOST_HELD  # which take no more, since a step holds at least four

Repeat = Callable[[Part, np.ndarray], tuple[np.ndarray, Backward]]


class Trajectory:
    """Up to 4,096 steps are each repeated once, and each further factor of 32 adds a repetition."""

    def __init__(self, start: np.ndarray) -> None:
        self._parts: list[Part] = []
        self._states, self._spacing = [(0, start.copy())], _MOST_HELD // 2

    def add(self, parts: list[Part], values: np.ndarray) -> None:
        """The parts of a step, and the state after it."""
        self._parts += parts
        if len(self._parts) - self._states[-1][0] >= self._spacing:
            self._states.append((len(self._parts), values.copy()))
        if len(self._states) > _MOST_STATES:
            self._states, self._spacing = self._states[::2], 2 * self._spacing

    def backward(self, repeat: Repeat, cotangent: np.ndarray) -> np.ndarray:
        """From the cotangent of the last state to that of the first."""
        return self._between(repeat, self._states, len(self._parts), cotangent)

    def _between(
        self, repeat: Repeat, states: list[tuple[int, np.ndarray]], end: int, cotangent: np.ndarray
    ) -> np.ndarray:
        for (first, values), (last, _) in [*pairwise([*states, (end, cotangent)])][::-1]:
            spacing = -(-(last - first) // _MOST_HELD)
            inner, steps = [], []
            for number in range(first, last):
                if spacing > 1 and (number - first) % max(spacing, _MOST_HELD) == 0:
                    inner.append((number, values))
                values, step = repeat(self._parts[number], values)
                steps += [step] * (spacing == 1)
            cotangent = self._between(repeat, inner, last, cotangent)
            while steps:
                cotangent = steps.pop()(cotangent)
        return cotangent
