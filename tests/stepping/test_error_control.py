"""dt=None. `density_problems` says where each exact answer comes from."""

from functools import cache

import density_problems as problems
import numpy as np
import pytest
from checks import assert_same_on_two_ranks, each_method
from density_problems import bell, box_pulse, count_steps, line, still
from firedrake import Constant, Function, cos, exp, pi, sin
from geometries import circle, field, from_values, points
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_adjoint_fp as fp


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("shape", [bell, box_pulse])
@pytest.mark.parametrize("kind", ["source", "inflow", "drift"])
def test_a_pulse_is_not_stepped_over(kind, shape, implicit):
    found, exact = problems.pulse(kind=kind, shape=shape, implicit=implicit)
    assert found == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_pulse_of_a_boundary_value_in_any_unit(unit):
    found, exact = problems.boundary_pulse(length=unit, time=unit, implicit=unit > 1)
    assert found == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_value_function_feels_a_pulse_of_its_cost(implicit):
    V, t = line(10), Constant(0)
    u = Function(V)
    fp.HamiltonJacobi(fp.Generator(V, still), u, source=box_pulse(t), t=t, implicit=implicit).run(1)
    assert u.dat.data_ro == pytest.approx(0.001, rel=1e-3)


@each_method
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_the_error_in_time_follows_the_tolerance(method, tolerance):
    """The mesh's own cosine decays at the rate of its second difference, under a varying noise."""
    V = circle(8)
    wave, rate = np.cos(2 * pi * points(V)[:, 0]), (2 - 2 * np.cos(pi / 4)) * 64
    generator = fp.Generator(V, still, lambda t: 0.02 * (1.2 + sin(9 * t)))
    exact = 1 + wave * np.exp(-rate * 0.02 * (1.2 + (1 - np.cos(9)) / 9))
    for model in (fp.FokkerPlanck, fp.HamiltonJacobi):
        state = from_values(V, 1 + wave)
        model(generator, state, tolerance=tolerance, **method).run(1, samples=1)
        assert tolerance / 1000 < np.abs(state.dat.data_ro - exact).mean() < tolerance


@pytest.mark.parametrize("implicit", [False, True])
def test_the_errors_of_a_lap_add_up_to_the_tolerance(implicit):
    V = circle(200)
    generator, ends = fp.Generator(V, lambda x, p: -p[0], 0.001), []
    for dt in (None, 1e-3 / 2):
        rho = field(V, lambda x: exp(-200 * (x[0] - 0.5) ** 2))
        fp.FokkerPlanck(generator, rho, implicit=implicit).run(1, dt, samples=1)
        ends.append(rho.dat.data_ro)
    assert np.abs(ends[0] - ends[1]).sum() < 1e-3 * ends[1].sum()


@pytest.mark.parametrize(
    "options, mass",
    [
        ({}, 1 / 2),
        ({"bcs": fp.Absorbing(1)}, 0),
        ({"bcs": fp.Absorbing(1), "source": 1}, 1 / 3),
        ({"source": lambda rho: 4 - rho**2}, 2),
    ],
)
def test_steps_grow_as_a_density_settles(options, mass):
    V = line(100)
    model = fp.FokkerPlanck(
        fp.Generator(V, still, 1), field(V, lambda x: x[0]), implicit=True, **options
    )
    assert count_steps(model, 1e9) < 50 + 100
    assert model.mass == pytest.approx(mass, abs=1e-4)


def test_a_stiff_density_follows_a_slow_source_in_few_steps():
    V = line(4)
    generator, rho = fp.Generator(V, still, 1), Function(V).assign(2)
    model = fp.FokkerPlanck(
        generator,
        rho,
        bcs=fp.Absorbing(fp.Region(lambda x: x[0] > -1), rate=1e4),
        source=lambda t: 1e4 * (2 + sin(t)),
        implicit=True,
    )
    assert count_steps(model, 1) < 400
    assert rho.dat.data_ro == pytest.approx(2 + np.sin(1) - np.cos(1) / 1e4, rel=1e-3)


def test_steps_grow_as_a_value_function_settles():
    V = line(20)
    u, generator = Function(V), fp.Generator(V, lambda x, p: p[0] ** 2 / 2)
    model = fp.HamiltonJacobi(generator, u, fp.Absorbing(1), source=2, implicit=True)
    assert count_steps(model, 1e9) < 50 + 100
    assert u.dat.data_ro == pytest.approx(2 * points(V)[:, 0], abs=1e-6)


@pytest.mark.parametrize("as_inflow", [False, True])
def test_a_stiff_wall_does_not_set_the_step(as_inflow):
    found, exact = problems.leaky_wall(as_inflow=as_inflow)
    assert found == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_underflow_is_no_error(dt):
    V = line(20)
    rho, ends = Function(V).assign(1), fp.Absorbing([1, 2])
    model = fp.FokkerPlanck(fp.Generator(V, still, 1), rho, bcs=ends, implicit=True)
    model.run(100, dt)
    assert model.mass < 1e-15 and sum(model.outflow.values()) == pytest.approx(1, rel=1e-12)


@cache
def in_units(is_value, implicit, length=1.0, time=1.0, size=1.0):
    V, t = line(12, 0, length), Constant(0)
    L, T, S = Constant(length), Constant(time), Constant(size)
    state, times = field(V, lambda x: S * (1.5 + cos(5 * x[0] / L))), []
    steering = Constant(0.1 * is_value) * L**2 / (T * S)

    def hamiltonian(x, p):
        drift = -L / T * (1 + sin(5 * t / T) - x[0] / L) * p[0]
        return drift + steering * p[0] ** 2 if is_value else drift

    generator, pulse = (
        fp.Generator(V, hamiltonian, Constant(0.05 * length**2 / time)),
        bell(t / T / 2),
    )
    kind = fp.HamiltonJacobi if is_value else fp.FokkerPlanck
    model = kind(
        generator, state, bcs=fp.Absorbing(2), source=30 * S / T * pulse, t=t, implicit=implicit
    )
    model.run(time, samples=3, callback=lambda model: times.append(model.time / time))
    return times, state.dat.data_ro / size


@pytest.mark.parametrize("is_value", [False, True])
@pytest.mark.parametrize("implicit", [False, True])
@settings(max_examples=4)
@given(st.tuples(*[st.sampled_from([1e9, 1e-9, 3.7])] * 3))
def test_no_unit_is_assumed(is_value, implicit, units):
    for found, plain in zip(
        in_units(is_value, implicit, *units), in_units(is_value, implicit), strict=True
    ):
        assert found == pytest.approx(plain, rel=1e-5, abs=1e-9)


def test_a_second_run_over_the_same_span_finds_a_pulse_that_has_moved():
    V, delay = line(10), Constant(0)
    generator, source = fp.Generator(V, still, 1), lambda t: box_pulse(t - delay)
    model = fp.FokkerPlanck(generator, Function(V), source=source, implicit=True)
    for value in (0, 0.4321):
        delay.assign(value)
        model.time = 0
        model.run(1)
    assert model.mass == pytest.approx(0.002, rel=1e-3)


def test_a_smaller_tolerance_brings_a_crowd_nearer_to_its_limit_in_time():
    V, ends = line(20), []
    for tolerance in (1e-3, 1e-4, 1e-5):
        rho = field(V, lambda x: sin(pi * x[0]) ** 2 / 2)
        fp.Hughes(rho, 2, tolerance=tolerance).run(0.5, samples=1)
        ends.append(rho.dat.data_ro)
    coarse, fine = (np.abs(end - ends[2]).sum() / ends[2].sum() for end in ends[:2])
    assert fine < coarse / 5 and coarse < 0.005


def test_a_bad_tolerance_is_refused():
    V = line(10)
    for tolerance in (0, 1, "small", np.nan):
        with pytest.raises(ValueError, match="tolerance must be"):
            fp.FokkerPlanck(fp.Generator(V, still), Function(V), tolerance=tolerance)


@pytest.mark.parallel(2)
def test_two_ranks_find_the_same_pulse():
    def solve(comm):
        V, t = line(20, comm=comm), Constant(0)
        rho, door = Function(V), fp.Inflow(1, box_pulse(t))
        fp.FokkerPlanck(fp.Generator(V, still, 0.1), rho, bcs=door, t=t, implicit=True).run(1)
        return rho

    assert_same_on_two_ranks(solve, 1e-8)
