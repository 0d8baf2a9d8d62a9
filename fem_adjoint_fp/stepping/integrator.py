"""What the step controller needs of an equation, and of a method that steps it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from firedrake import Constant, Function

from ..equations.signals import Signal


class Measure(Protocol):
    """The relative size of a difference in each field. One that fades at once counts for less."""

    def __call__(self, differences: list[np.ndarray], adds_up: bool = True) -> float: ...


class Equation(Protocol):
    """`euler` and `impose` return the mass that entered."""

    field: Function
    comm: Any
    mass: np.ndarray
    order: int
    version: int  # counts the changes of its data

    @property
    def operator(self) -> Any: ...
    @property
    def weight(self) -> Any: ...
    @property
    def most_parts(self) -> float:
        """Into which an explicit step that is too long may be cut."""

    @property
    def safe_step(self) -> float: ...
    def refresh(self) -> None: ...
    def signals(self, clock: Constant) -> list[Signal]: ...
    def stable_step(self) -> float: ...
    def preferred_step(self, implicit: bool) -> float: ...
    def growth_step(self, horizon: float) -> float: ...
    def begin_step(self) -> None: ...
    def euler(self, values: np.ndarray, dt: float, out: np.ndarray) -> Any: ...
    def rate(self, values: np.ndarray) -> np.ndarray: ...
    def impose(self, values: np.ndarray) -> Any: ...
    def close_loops(self, values: np.ndarray, entered: Any) -> Any: ...
    def check(self, values: np.ndarray) -> None: ...
    def size(self, values: np.ndarray) -> float: ...
    def roughness(self, size: float) -> float: ...
    def relative(self, difference: np.ndarray, size: float) -> float: ...


class Integrator:
    """A method of stepping `equations` together. It sets `clock` to the time of each stage."""

    equations: Sequence[Equation]
    clock: Constant
    is_implicit = True
    estimates_error = False  # Without an estimate, chosen steps are the preferred ones.
    order_in_time = 2
    may_leap = False  # Whether the estimate also holds for a step over a whole transient.
    solver: Any = None  # Firedrake's, if there is one

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> Any:
        """Advance the fields, which equal `starts`, and return the mass that entered."""
        raise NotImplementedError

    def second_order_step(self, starts: list[np.ndarray], time: float, dt: float) -> Any:
        """The same at second order in time, whatever the order in space."""
        raise NotImplementedError

    def estimated_step(
        self, starts: list[np.ndarray], time: float, dt: float, measure: Measure
    ) -> tuple[Any, float]:
        """A step and its error: here two halves, and their difference from the whole."""
        self.second_order_step(starts, time, dt)
        whole = self.values()
        for equation, start in zip(self.equations, starts, strict=True):
            equation.field.dat.data_wo[:] = start
        entered = self.second_order_step(starts, time, dt / 2)
        entered = entered + self.second_order_step(self.values(), time + dt / 2, dt / 2)
        return entered, measure([a - b for a, b in zip(self.values(), whole, strict=True)]) / 3

    def preferred_step(self) -> float:
        """One that resolves the motion, for the state at the last refresh."""
        return min(equation.preferred_step(self.is_implicit) for equation in self.equations)

    def first_step(self) -> float:
        """A bound on the first trial, where the state shows that a longer one would be wasted."""
        return np.inf

    def longest_step(self, horizon: float) -> float:
        """However small its estimated error, when the state is next seen after `horizon`."""
        step = np.inf
        for equation in self.equations:
            step = min(step, equation.growth_step(horizon))
            step = step if self.is_implicit else min(step, equation.stable_step())
        return step

    def forget_signals(self) -> None:
        """The equations have other `signals` than before."""

    def values(self) -> list[np.ndarray]:
        return list(map(np.ndarray.copy, self.views))

    @cached_property
    def views(self) -> list[np.ndarray]:
        """Of the fields, for reading. A Function keeps its array, and is slow to hand it out."""
        return [equation.field.dat.data_ro for equation in self.equations]
