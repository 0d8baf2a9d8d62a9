"""What all stepping models share: the clock, the choice of steps, and the last good state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from firedrake import Constant, ConvergenceError
from firedrake.petsc import PETSc

from ..discrete.fixed_mesh import FixedMesh
from ..errors import NotContracting, StepError, StepTooLarge
from ..stepping.explicit import EULER, SSP_RK3, Equation, runge_kutta
from ..stepping.semi_discrete import SemiDiscrete
from .arguments import checked_flag, require_positive

# A step that fails at this fraction of its first size fails for another reason than its size.
_SMALLEST_RETRY = 1e-6
_SMALLEST_SUBSTEP = 1e-4
_MOST_STEPS = 1e10
_FEWEST_STEPS = 1000


class Stepper(ABC):
    """Steps `equations` in place. A step that fails changes nothing."""

    def __init__(
        self, equations: Sequence[Equation], t: Constant, order: int, implicit: bool
    ) -> None:
        self.t = t
        self.order = order
        self.implicit = checked_flag(implicit, "implicit")
        self._time = float(t)
        self._equations = equations
        self._stages = EULER if order == 1 else SSP_RK3
        self.V = equations[0].field.function_space()
        self.comm = self.V.mesh().comm
        self._mesh = FixedMesh(self.V.mesh())
        self._refresh()

    @property
    def time(self) -> float:
        return self._time

    @time.setter
    def time(self, time: float) -> None:
        self._time = float(time)
        self.t.assign(self._time)

    def semi_discrete(self) -> SemiDiscrete:
        """The system of ODEs in the vertex values, for any other integrator."""
        return SemiDiscrete(self._equations, self.t)

    def advance(self, dt: float | None = None) -> float:
        """Take one step and return its size. `None` picks a step that keeps the guarantees."""
        self._refresh()
        if dt is not None:
            return self._advance(require_positive(dt, "dt"), chosen=False)
        step = self._preferred_step()
        return self._advance(step if np.isfinite(step) else self._idle_step(), chosen=True)

    def _advance_toward(self, target: float, dt: float | None, span: float) -> None:
        """One step of a run that takes the time `span`."""
        self._refresh()
        remaining, slack = target - self.time, 1e-13 * abs(target)
        if dt is None:
            step = self._preferred_step()
            if any(equation.follows(self.t) for equation in self._equations):
                # Nothing tells how fast the data vary, and a long step would miss a pulse.
                step = min(step, max(span / _FEWEST_STEPS, self._idle_step()))
            # On a uniform mesh the quotient is often whole, and rounding must not decide.
            count = max(np.ceil(remaining / step - 1e-9), 1)
            if count > _MOST_STEPS:
                raise StepError(
                    f"at t = {self.time:.6g} the stable step has collapsed to "
                    f"{remaining / count:.3g}: the drift is becoming infinite"
                )
            self._advance(remaining / count, chosen=True)
        else:
            self._advance(dt if remaining >= dt - slack else remaining, chosen=False)
        if abs(target - self.time) <= slack:
            self.time = target

    @PETSc.Log.EventDecorator("fem_adjoint_fp.step")
    def _advance(self, dt: float, chosen: bool) -> float:
        """One step. If it was `chosen` here and not by the caller, it shrinks until it succeeds."""
        self._mesh.check(quickly=True)
        time, shortest = self.time, _SMALLEST_RETRY * dt
        starts = [equation.field.dat.data_ro.copy() for equation in self._equations]
        while True:
            try:
                ledgers = self._step(starts, time, dt)
                # The next step needs this anyway, and it shows a state that has left its domain.
                self._time = float(time + dt)  # `_refresh` sets the clock
                self._refresh(announce=False)
                if chosen and dt > max(2 * self._preferred_step(), 2 * shortest):
                    raise StepTooLarge(dt, self._preferred_step())
            except BaseException as error:
                self._restore(starts, time)
                if chosen and dt > shortest and isinstance(error, StepError):
                    dt /= 2
                    continue
                _announce(error, time)
                raise
            self._account(ledgers)
            return dt

    def _step(self, starts: list[np.ndarray], time: float, dt: float) -> list[np.ndarray]:
        if not self.implicit:
            return runge_kutta(self._equations, starts, self._stages, self.t, time, dt)
        # A nonlinear solve that fails is repeated over two halves.
        ledgers: list[list[np.ndarray]] = []
        done, part = 0.0, 1.0
        while done < 1:
            try:
                ledgers.append(self._implicit_step(time + done * dt, part * dt))
            except NotContracting:
                if part < _SMALLEST_SUBSTEP:
                    raise
                self._restore(starts, time + done * dt)
                part /= 2
                continue
            done += part
            starts = [equation.field.dat.data_ro.copy() for equation in self._equations]
            if len(ledgers) % 4 == 0 and done % (2 * part) == 0:
                part *= 2
        return [np.sum(parts, axis=0) for parts in zip(*ledgers, strict=True)]

    @abstractmethod
    def _implicit_step(self, time: float, dt: float) -> list[np.ndarray]:
        """Advance all equations, and return the ledger of each."""

    def _account(self, ledgers: list[np.ndarray]) -> None:  # noqa: B027
        """Book the mass that entered in an accepted step."""

    def _preferred_step(self) -> float:
        """For the state at the last `_refresh`."""
        return min(equation.preferred_step(self.implicit) for equation in self._equations)

    def _idle_step(self) -> float:
        """While nothing moves any step is safe. This one would suit a unit speed."""
        return self.V.dim() ** (-1 / self.V.mesh().topological_dimension) / 2

    def _refresh(self, announce: bool = True) -> None:
        self.t.assign(self._time)
        try:
            for equation in self._equations:
                equation.refresh()
        except StepError as error:
            if announce:
                _announce(error, self._time)
            raise

    def _restore(self, values: list[np.ndarray], time: float) -> None:
        for equation, saved in zip(self._equations, values, strict=True):
            equation.field.dat.data_wo[:] = saved
        self.time = time


def _announce(error: BaseException, time: float) -> None:
    if isinstance(error, StepError | ConvergenceError):
        error.args = (f"at t = {time:.6g}: {error}",)
