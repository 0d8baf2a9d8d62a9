"""The step controller: it sizes each step, halves one that fails, and keeps the last good state."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..coefficients import expire_nonlocal_terms
from ..discrete.fixed_mesh import FixedMesh
from ..equations.density import MassBudget
from ..errors import NotContracting, StepError, StepTooLarge
from .clock import Clock
from .error_control import TOLERANCE, ErrorControl, Inaccurate
from .given import Given
from .integrator import Equation as Equation
from .integrator import Integrator as Integrator

_MOST_STEPS = 1e10
_SMALLEST_PART = 1e-4  # of a given step: more parts would look like a hang
_SHORTEST = 1e-6  # A chosen step that fails at this share of its size has another fault.


class _Retry(NamedTuple):
    """After which errors a step is made of halves, and after which it ends at its first half."""

    split_by: tuple[type, ...]
    shortened_by: tuple[type, ...] = ()


class Part(NamedTuple):
    """One step of the integrator: its `estimated_step` if `is_estimated`, and else its `step`."""

    time: float
    dt: float
    is_estimated: bool


class StepController:
    """Steps the fields of `integrator` in place. A step that fails changes nothing.

    With `subcycling` a step of any size is made of the integrator's preferred ones.

    Attributes:
        parts: Those of the last step.
        coarsest: No chosen step exceeds both this and the preferred step.
    """

    coarsest = np.inf
    parts: list[Part]

    def __init__(
        self,
        integrator: Integrator,
        budget: MassBudget | None = None,
        subcycling: bool = False,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.integrator, self.budget, self._subcycling = integrator, budget, subcycling
        self.equations, self.clock = integrator.equations, integrator.clock
        self.V = self.equations[0].field.function_space()
        self.mesh = FixedMesh(self.V.mesh())
        self.given = Given([equation.field for equation in self.equations])
        self._clock, self._jumps = Clock(self.clock), 0
        self._as_asked = _Retry((StepTooLarge,) if subcycling else (NotContracting,))
        self._chosen = self._as_asked._replace(shortened_by=(StepError,))
        self.control = ErrorControl(integrator, tolerance) if integrator.estimates_error else None
        if self.control is not None:
            self._chosen = _Retry((), (StepError, ConvergenceError))
        self._versions: list[int] | None = None
        self._horizon = np.inf
        # Without an estimate, the preferred step stands for the default tolerance.
        self._uncontrolled_share = min(tolerance / TOLERANCE, 1) ** (1 / integrator.order_in_time)
        self.refresh()

    @property
    def time(self) -> float:
        return self._clock.time

    def take_over(self, dt: float | None = None, end: float | None = None) -> None:
        """The caller has had a turn. Next comes a step `dt`, or a run to an `end`."""
        self._clock.read(dt, end)
        expire_nonlocal_terms(self.clock)

    def advance(self, dt: float | None = None) -> float:
        """Take one step and return its size."""
        self.take_over(dt)
        self.refresh()
        if dt is not None:
            return self._step(dt, self._as_asked)
        # At order 1 a single step is one of the monotone scheme, whose error has no estimate.
        control = self.control if self.control and self.equations[0].order == 2 else None
        step = self._proposal(np.inf, None)[0] if control else self.integrator.preferred_step()
        return self._step(step if np.isfinite(step) else self._idle_step(), self._chosen, control)

    def advance_toward(
        self, target: float, dt: float | None, run: tuple[float, float] | None
    ) -> None:
        """One step of a `run` from one time to another."""
        self.refresh()
        time = self.time
        remaining, slack, stop = target - time, 1e-13 * abs(target), target
        if dt is None:
            step, stop = self._proposal(target, run)
            step = (stop - time) / self._count(stop - time, step)
            self._step(step, self._chosen, self.control)
        else:
            self._step(dt if remaining >= dt - slack else remaining, self._as_asked)
        if abs(stop - self.time) <= slack:
            self.set_time(stop)

    def resume(self, stored: dict[str, Any] | None) -> None:
        """Go on choosing steps as a saved model would have."""
        self._versions, self._jumps = None, self._clock.jumps
        if self.control is not None:
            self.control.restore(stored)

    def set_time(self, time: float) -> None:
        self._clock.set(float(time))

    def refresh(self) -> None:
        self._clock.read()
        if self._jumps != self._clock.jumps:
            self.resume(None)
        try:
            self._arrive(self.time)
        except StepError as error:
            _date(error, self.time)
            raise

    def _proposal(self, target: float, run: tuple[float, float] | None) -> tuple[float, float]:
        if self.control is None:
            return self._uncontrolled_share * self.integrator.preferred_step(), target
        self._horizon = target - self.time
        if self.given.has_new_signal(self.clock):
            self.integrator.forget_signals()
            self.control.forget_signals()
        is_disturbed = self._versions not in (None, [item.version for item in self.equations])
        with self._clock:
            step, stop = self.control.propose(self.time, target, run, is_disturbed)
        if step > self.coarsest:
            step = min(step, max(self.coarsest, self.integrator.preferred_step()))
        return step, stop

    @PETSc.Log.EventDecorator("fem_adjoint_fp.step")
    def _step(self, dt: float, retry: _Retry, control: ErrorControl | None = None) -> float:
        """Take `dt` in one part or in several, or a shorter step; return the time that passed."""
        self.mesh.check(quickly=True)
        self.given.check()
        with self._clock:
            taken = self._step_in_parts(dt, retry, control)
        self._clock.note_step(taken)
        return taken

    def _step_in_parts(self, dt: float, retry: _Retry, control: ErrorControl | None) -> float:
        time, first = self.time, self.integrator.values()
        starts, entered, parts = first, [], []
        done, end, part = 0.0, 1.0, self._first_part(dt, 0)  # as shares of dt
        while done < end:
            try:
                mass = (control or self.integrator).step(starts, time + done * dt, part * dt)
                # The next step needs this anyway, and it shows a state that has left its domain.
                self._arrive(time + (done + part) * dt)
                if retry is self._chosen and part > 2 * _SHORTEST:
                    self._require_resolved(part * dt)
                entered.append(mass)
                parts.append(Part(time + done * dt, part * dt, control is not None))
                done += part
                if done < end:
                    starts = self.integrator.values()
                    if self._subcycling:
                        part = self._first_part(dt, done)
                    elif len(entered) % 4 == 0 and done % (2 * part) == 0:
                        part *= 2
                    part = min(part, end - done)
            except BaseException as error:
                splits = isinstance(error, retry.split_by) and part >= _SMALLEST_PART
                shortens = isinstance(error, retry.shortened_by) and part > _SHORTEST
                if isinstance(error, Inaccurate):
                    shortens = part * dt > 1e-14 * abs(time) and part > 1e-30
                if not (splits or shortens):
                    self._restore(first, time)
                    _date(error, time)
                    raise
                self._restore(starts, time + done * dt)
                part /= error.cut if isinstance(error, Inaccurate) else 2
                end = end if splits else done + part
        if control is not None:
            control.accept(end * dt)
            self._versions = [equation.version for equation in self.equations]
        if self.budget is not None:
            self.budget.book(sum(entered[1:], entered[0]))
        self.parts = parts
        return end * dt

    def _first_part(self, dt: float, done: float) -> float:
        if not self._subcycling:
            return 1.0
        return (1 - done) / self._count((1 - done) * dt, self.integrator.preferred_step())

    def _count(self, span: float, step: float) -> float:
        """The fewest equal steps into which `span` divides, if none may exceed `step`."""
        # On a uniform mesh the quotient is often whole, and rounding must not decide.
        count = max(float(np.ceil(span / step - 1e-9)), 1)
        if count > _MOST_STEPS and self._is_stuck(span):
            raise StepError(
                f"at t = {self.time:.6g} the stable step has collapsed to {span / count:.3g}: the "
                "drift is becoming infinite, or a run this long needs implicit=True"
            )
        return count

    def _is_stuck(self, span: float) -> bool:
        """Controlled implicit steps may be short now, and grow later."""
        may_grow = self.control is not None and self.integrator.is_implicit
        return not may_grow and span > _MOST_STEPS * self._longest()

    def _longest(self) -> float:
        if self.control is None:
            return self.integrator.preferred_step()
        return self.integrator.longest_step(self._horizon)

    def _require_resolved(self, dt: float) -> None:
        """A chosen step must also suit the state that it leads to."""
        if dt > 2 * (step := self._longest()):
            raise StepTooLarge(dt, step)

    def _idle_step(self) -> float:
        """While nothing moves and no end is known, no time is given. Suit a unit speed."""
        return self.V.dim() ** (-1 / self.V.mesh().topological_dimension) / 2

    def _arrive(self, time: float) -> None:
        self.set_time(time)
        for equation in self.equations:
            equation.refresh()

    def _restore(self, values: list[np.ndarray], time: float) -> None:
        for equation, saved in zip(self.equations, values, strict=True):
            equation.field.dat.data_wo[:] = saved
        self.set_time(time)


def _date(error: BaseException, time: float) -> None:
    if isinstance(error, StepError | ConvergenceError):
        error.args = (f"at t = {time:.6g}: {error}",)
