"""What the caller changes is seen at once, under any of its names."""

import math

import numpy as np
import pytest
from firedrake import Constant, Function, split
from geometries import from_values, interval, points
from taping import real, reduced

import fem_adjoint_fp as fp

each_kind = pytest.mark.parametrize("implicit", [False, True])


def resting(V):
    return fp.Generator(V, lambda x, p: -Constant(0) * p[0], viscosity=1)


def timed(t, V=None, **options):
    """Its mass grows by the change of t²."""
    V = V or interval(4)
    return fp.FokkerPlanck(resting(V), Function(V), source=lambda t: 2 * t, t=t, **options)


@each_kind
def test_an_assignment_to_the_clock_sets_the_time(implicit):
    model = timed(t := Constant(0), implicit=implicit)
    model.run(1)
    t.assign(0)
    assert model.time == 0
    model.run(1)
    t.assign(3)
    model.advance(0.01)
    assert (model.mass, float(t)) == pytest.approx((2 + 3.01**2 - 9, 3.01))
    t.assign(math.nan)
    with pytest.raises(ValueError, match="clock t was set to nan"):
        model.advance()


def test_models_take_turns_with_one_clock_and_are_reset_together():
    t = Constant(0)
    first, second = timed(t, implicit=True), timed(t, implicit=True)
    first.run(1)
    second.run(1)
    first.run(2)
    t.assign(1)  # back, for the one that is behind
    second.run(2)
    assert (first.time, first.mass, second.mass) == pytest.approx((2, 4, 4))
    t.assign(0)
    first.run(1)
    second.run(1)
    assert (first.mass, second.mass) == pytest.approx((5, 5))


@pytest.mark.parametrize("order", ["advance add", "add advance", "add run"])
def test_a_loop_that_advances_the_clock_too_counts_each_step_once(order):
    model = timed(t := Constant(0), implicit=True)
    with pytest.warns(UserWarning, match="advances t itself"):
        for _ in range(4):
            for action in order.split():
                if action == "add":
                    t.assign(float(t) + 0.25)
                else:
                    model.run(float(t)) if action == "run" else model.advance(0.25)
    assert (model.time, model.mass) == pytest.approx((1, 1))


@each_kind
def test_times_may_be_in_the_real_space(implicit):
    V = interval(4)
    t, dt = real(V, 1.0), real(V, 0.02)
    model = timed(t, V, implicit=implicit)
    assert model.advance(dt) == 0.02 and model.advance(dt / 2) == 0.01
    model.run(real(V, 1.5), dt)
    model.run(2 * real(V, 1.0))
    assert (model.mass, float(t)) == pytest.approx((3, 2))
    t.assign(0)
    model.run(1)
    assert model.mass == pytest.approx(4)
    with pytest.raises(TypeError, match="t is a symbol"):
        fp.FokkerPlanck(resting(V), Function(V), source=lambda t: math.sin(t), t=t)
    with pytest.raises(ValueError, match="dt must be a positive number"):
        model.advance(from_values(V, 0.1))


def test_a_callback_may_change_the_step():
    dt, times = Constant(0.125), []

    def double(model):
        times.append(model.time)
        dt.assign(2 * dt)

    timed(Constant(0), implicit=True).run(1, dt, callback=double)
    assert times == [0.125, 0.375, 0.875, 1]


def test_a_replay_takes_the_steps_that_the_callback_set():
    V, dt = interval(4), Constant(0.125)

    def decayed(rho):
        model = fp.FokkerPlanck(resting(V), rho, source=-rho, implicit=True, order=1)
        model.run(0.875, dt, callback=lambda _: dt.assign(2 * float(dt)))
        return model.mass

    backward_euler = 1 / (1.125 * 1.25 * 1.5)
    assert reduced(decayed, from_values(V, 1))(from_values(V, 1)) == pytest.approx(backward_euler)


@pytest.mark.parametrize("alias", ["split", "copy", "function"])
def test_a_source_may_name_the_density_otherwise(alias):
    """ρ' = -2ρ, where the other part of the mixed Function holds the rate."""
    V = interval(4)
    w = Function(V * V)
    rate, rho = w.sub(0).assign(2), w.sub(1).assign(1)
    sources = {
        "split": -split(w)[0] * split(w)[1],
        "copy": -rate * rho.copy(deepcopy=False),
        "function": lambda: -w[0] * w[1],
    }
    model = fp.FokkerPlanck(resting(V), rho, source=sources[alias], implicit=True)
    model.run(1, dt=0.05)
    assert model.mass == pytest.approx(math.exp(-2), rel=2e-3)


def test_a_drift_and_a_viscosity_may_name_the_density_otherwise():
    """As when they declare `rho`."""
    V = interval(8)

    def solved(name):
        w = Function(V * V)
        w.sub(1).dat.data[:] = 1 + points(V)[:, 0]
        generator = fp.Generator(V, lambda x, p: -name(w) * p[0], viscosity=name(w) / 10)
        fp.FokkerPlanck(generator, w.sub(1), implicit=True).run(0.2, dt=0.1)
        return w.sub(1).dat.data_ro

    assert solved(lambda w: split(w)[1]) == pytest.approx(solved(lambda w: w.sub(1)), rel=1e-12)


@pytest.mark.parametrize("read", [lambda c: c, float], ids=["returned", "read"])
def test_a_nonlocal_term_sees_its_data_change(read):
    V, rate = interval(4), Constant(1)
    model = fp.FokkerPlanck(resting(V), Function(V), source=fp.Nonlocal(lambda _: read(rate)))
    model.advance(0.01)
    rate.assign(2)
    model.advance(0.01)
    rate.assign(3)
    model.run(0.04, 0.01, callback=lambda _: rate.assign(4))
    assert model.mass == pytest.approx(0.1)
    system = model.semi_discrete()
    for value in (5, 6):
        rate.assign(value)
        assert system(model.time, system.state) == pytest.approx(np.full(5, value))


@pytest.mark.parametrize("name", ["weight", "Region", "restart", "max_density"])
def test_data_that_are_read_once_may_not_change_unseen(name):
    V, c = interval(4), Constant(0.6)
    options = {
        "Region": {"bcs": fp.Absorbing(fp.Region(lambda x: x[0] > c))},
        "restart": {"bcs": fp.Absorbing(2, restart=c * from_values(V, 1))},
        "max_density": {"max_density": c},
    }
    weight = c if name == "weight" else 1
    generator = fp.Generator(V, lambda x, p: -Constant(0) * p[0], viscosity=1, weight=weight)
    model = fp.FokkerPlanck(generator, from_values(V, 0.1), **options.get(name, {}))
    model.advance(0.001)
    c.assign(0.3)
    with pytest.raises(ValueError, match=f"{name} is read once"):
        model.advance(0.001)
    if name == "weight":
        with pytest.raises(ValueError, match="weight is read once"):
            fp.stationary_density(generator)
