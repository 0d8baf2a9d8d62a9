"""The step controller, with an integrator of y' = t that is exact but fails when told to."""

import numpy as np
import pytest
from firedrake import Constant
from geometries import from_values, interval
from hypothesis import given
from hypothesis import strategies as st
from strategies import between

import fem_adjoint_fp as fp
from fem_adjoint_fp.errors import NotContracting
from fem_adjoint_fp.stepping.controller import Integrator, StepController


class Ramp(Integrator):
    """It is its own equation. `failure(time, dt)` gives the error of a step, if any."""

    def __init__(self, failure, preferred=1.0):
        self.field, self.clock = from_values(interval(2), 0), Constant(0)
        self.equations, self.failure, self.preferred, self.steps = [self], failure, preferred, []

    def refresh(self):
        pass

    def preferred_step(self):
        return self.preferred

    def step(self, starts, time, dt):
        self.field.dat.data[:] += dt * (time + dt / 2)
        if error := self.failure(time, dt):
            raise error
        self.steps.append(dt)
        return 0.0


@given(between(0.002, 1), between(0, 1), st.booleans())
def test_a_step_in_parts_covers_its_whole_time_once(longest, onset, subcycling):
    error = fp.StepTooLarge(1, longest) if subcycling else NotContracting("too long")
    ramp = Ramp(lambda time, dt: time + dt > onset and dt > longest and error, preferred=0.3)
    controller = StepController(ramp, subcycling=subcycling)
    assert controller.advance(1) == controller.time == 1
    assert ramp.field.dat.data_ro == pytest.approx(0.5, rel=1e-12)
    assert max(ramp.steps) <= (0.3 if subcycling else 1)


def test_a_chosen_step_is_shortened_and_a_given_one_refused():
    ramp = Ramp(lambda _, dt: dt > 0.3 and fp.StepError("too long"))
    controller = StepController(ramp)
    with pytest.raises(fp.StepError, match="at t = 0: too long"):
        controller.advance(1)
    assert controller.advance() == controller.time == 0.25
    assert ramp.field.dat.data_ro == pytest.approx(0.25**2 / 2)


@pytest.mark.parametrize("error", [NotContracting("stuck"), KeyboardInterrupt()])
def test_a_step_that_fails_in_a_later_part_changes_nothing(error):
    ramp = Ramp(lambda time, dt: NotContracting("long") if dt > 0.3 else time > 0.4 and error)
    controller = StepController(ramp)
    with pytest.raises(type(error)):
        controller.advance(1)
    assert ramp.steps and controller.time == float(ramp.clock) == 0
    assert not np.any(ramp.field.dat.data_ro)
