"""The step controller: it sizes each step, halves one that fails, and keeps the last good state.

It also marches to a steady state, by pseudo-transient continuation (Kelley and Keyes, 1998).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from firedrake.petsc import PETSc

from ..discrete.fixed_mesh import FixedMesh
from ..equations.density import MassBudget
from ..errors import NotContracting, StepError, StepTooLarge

_MOST_STEPS = 1e10
_FEWEST_STEPS = 1000
_SMALLEST_PART = 1e-4


class Equation(Protocol):
    """What steps need of `equations/`. `euler` and `impose` return the mass that entered."""

    field: Function
    most_parts: int  # into which an explicit step that is too long may be cut

    @property
    def safe_step(self) -> float: ...
    def refresh(self) -> None: ...
    def follows(self, data: Constant) -> bool: ...
    def preferred_step(self, implicit: bool) -> float: ...
    def euler(self, values: np.ndarray, dt: float, out: np.ndarray) -> Any: ...
    def rate(self, values: np.ndarray) -> np.ndarray: ...
    def impose(self, values: np.ndarray) -> Any: ...
    def check(self, values: np.ndarray) -> None: ...


class Integrator:
    """A method of stepping `equations` together. It sets `clock` to the time of each stage."""

    equations: Sequence[Equation]
    clock: Constant
    is_implicit = True
    solver: Any = None  # Firedrake's, if there is one

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> Any:
        """Advance the fields, which equal `starts`, and return the mass that entered."""
        raise NotImplementedError

    def preferred_step(self) -> float:
        """For the state at the last refresh."""
        return min(equation.preferred_step(self.is_implicit) for equation in self.equations)


class _Retry(NamedTuple):
    """After which errors a step is made of halves, and after which it ends at its first half."""

    split_by: tuple[type, ...]
    shortened_by: tuple[type, ...] = ()
    shortest: float = 1e-6  # A step that fails at this share of its size has another fault.
    cut: float = 2


_TO_STEADY_STATE = _Retry((), (NotContracting,), float(np.finfo(float).eps))


class StepController:
    """Steps the fields of `integrator` in place. A step that fails changes nothing.

    With `subcycling` a step of any size is made of the integrator's preferred ones.
    """

    def __init__(
        self, integrator: Integrator, budget: MassBudget | None = None, subcycling: bool = False
    ) -> None:
        self.integrator, self.budget, self._subcycling = integrator, budget, subcycling
        self.equations, self.clock = integrator.equations, integrator.clock
        self.V = self.equations[0].field.function_space()
        self.mesh = FixedMesh(self.V.mesh())
        self.time = float(self.clock)
        self._given = _Retry((StepTooLarge,) if subcycling else (NotContracting,))
        self._chosen = self._given._replace(shortened_by=(StepError,))
        self.refresh()

    def advance(self, dt: float | None = None) -> float:
        """Take one step and return its size."""
        self.refresh()
        if dt is not None:
            return self._step(dt, self._given)
        step = self.integrator.preferred_step()
        return self._step(step if np.isfinite(step) else self._idle_step(), self._chosen)

    def advance_toward(self, target: float, dt: float | None, span: float) -> None:
        """One step of a run that takes the time `span`."""
        self.refresh()
        remaining, slack = target - self.time, 1e-13 * abs(target)
        if dt is None:
            step = self.integrator.preferred_step()
            if any(equation.follows(self.clock) for equation in self.equations):
                # Nothing tells how fast the data vary, and a long step would miss a pulse.
                step = min(step, max(span / _FEWEST_STEPS, self._idle_step()))
            self._step(remaining / self._count(remaining, step), self._chosen)
        else:
            self._step(dt if remaining >= dt - slack else remaining, self._given)
        if abs(target - self.time) <= slack:
            self.set_time(target)

    def settle(self, dt: float, next_step: Callable[[float], float | None], most: int) -> bool:
        """Step until `next_step`, given the size of the last step, returns None; say if it has."""
        retry = _TO_STEADY_STATE._replace(cut=30)  # The first step may be far too long.
        for _ in range(most):
            if (step := next_step(self._step(dt, retry))) is None:
                return True
            dt, retry = step, _TO_STEADY_STATE
        return False

    def set_time(self, time: float) -> None:
        self.time = float(time)
        self.clock.assign(self.time)

    def refresh(self) -> None:
        try:
            self._arrive(self.time)
        except StepError as error:
            _date(error, self.time)
            raise

    @PETSc.Log.EventDecorator("fem_adjoint_fp.step")
    def _step(self, dt: float, retry: _Retry) -> float:
        """Take `dt` in one part or in several, or a shorter step; return the time that passed."""
        self.mesh.check(quickly=True)
        time, first = self.time, self._values()
        starts, entered = first, []
        done, end, part = 0.0, 1.0, self._first_part(dt, 0)  # as shares of dt
        while done < end:
            try:
                mass = self.integrator.step(starts, time + done * dt, part * dt)
                # The next step needs this anyway, and it shows a state that has left its domain.
                self._arrive(time + (done + part) * dt)
                if retry is self._chosen and part > 2 * retry.shortest:
                    self._require_resolved(part * dt)
                entered.append(mass)
                done += part
                if done < end:
                    starts = self._values()
                    if self._subcycling:
                        part = self._first_part(dt, done)
                    elif len(entered) % 4 == 0 and done % (2 * part) == 0:
                        part *= 2
                    part = min(part, end - done)
            except BaseException as error:
                splits = isinstance(error, retry.split_by) and part >= _SMALLEST_PART
                if not (splits or isinstance(error, retry.shortened_by) and part > retry.shortest):
                    self._restore(first, time)
                    if retry in (self._given, self._chosen):
                        _date(error, time)
                    raise
                self._restore(starts, time + done * dt)
                part /= retry.cut
                end = end if splits else done + part
        if self.budget is not None:
            self.budget.book(sum(entered[1:], entered[0]))
        return end * dt

    def _first_part(self, dt: float, done: float) -> float:
        if not self._subcycling:
            return 1.0
        return (1 - done) / self._count((1 - done) * dt, self.integrator.preferred_step())

    def _count(self, span: float, step: float) -> float:
        """The fewest equal steps into which `span` divides, if none may exceed `step`."""
        # On a uniform mesh the quotient is often whole, and rounding must not decide.
        count = max(np.ceil(span / step - 1e-9), 1)
        if count > _MOST_STEPS:
            raise StepError(
                f"at t = {self.time:.6g} the stable step has collapsed to {span / count:.3g}: "
                "the drift is becoming infinite"
            )
        return count

    def _require_resolved(self, dt: float) -> None:
        """A chosen step must also suit the state that it leads to."""
        if dt > 2 * (step := self.integrator.preferred_step()):
            raise StepTooLarge(dt, step)

    def _idle_step(self) -> float:
        """While nothing moves any step is safe. This one would suit a unit speed."""
        return self.V.dim() ** (-1 / self.V.mesh().topological_dimension) / 2

    def _arrive(self, time: float) -> None:
        self.set_time(time)
        for equation in self.equations:
            equation.refresh()

    def _values(self) -> list[np.ndarray]:
        return [equation.field.dat.data_ro.copy() for equation in self.equations]

    def _restore(self, values: list[np.ndarray], time: float) -> None:
        for equation, saved in zip(self.equations, values, strict=True):
            equation.field.dat.data_wo[:] = saved
        self.set_time(time)


def _date(error: BaseException, time: float) -> None:
    if isinstance(error, StepError | ConvergenceError):
        error.args = (f"at t = {time:.6g}: {error}",)
