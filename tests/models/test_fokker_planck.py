"""Stepping a density: the clock, the steps, and what is refused."""

import numpy as np
import pytest
from checks import each_method
from firedrake import Constant, ConvergenceError, UnitCubeMesh, conditional, cos, pi
from geometries import (
    circle,
    from_values,
    interval,
    irregular_torus,
    p1,
    points,
    square,
    vertex_masses,
)
from reference_problems import constant_drift, observed_order, quadratic, run_checked

import fem_adjoint_fp as fp


def drifting_wave(n=40, viscosity=0.01, **options):
    V = circle(n)
    rho = from_values(V, 1 + np.sin(2 * pi * points(V)[:, 0]) / 2)
    return fp.FokkerPlanck(fp.Generator(V, constant_drift(V), viscosity), rho, **options)


@each_method
def test_a_constant_density_stays_constant_on_an_irregular_torus(method):
    V = irregular_torus(12)
    rho = from_values(V, 2)
    run_checked(fp.FokkerPlanck(fp.Generator(V, constant_drift(V)), rho, **method), 1)
    assert np.abs(rho.dat.data_ro - 2).max() < 1e-12


@each_method
def test_a_wave_converges_to_the_exact_one_at_the_order_asked(method):
    errors = []
    for n in (80, 160):
        model = drifting_wave(n, viscosity=1e-4, **method)
        run_checked(model, 0.5, dt=0.25 / n)
        x = points(model.V)[:, 0]
        exact = 1 + np.exp(-4e-4 * pi**2 * 0.5) * np.sin(2 * pi * (x - 0.5)) / 2
        errors.append(np.abs(model.rho.dat.data_ro - exact).mean())
    assert errors[1] < {1: 0.03, 2: 3e-4}[method["order"]]
    # On equal cells the consistent mass transports at fourth order.
    assert method["order"] - 0.15 < observed_order(*errors) < {1: 1.2, 2: 4}[method["order"]]


@each_method
def test_a_drift_that_varies_in_time_follows_the_models_clock(method):
    V = circle(200)
    x = points(V)[:, 0]
    rho = from_values(V, np.exp(-200 * (x - 0.4) ** 2))
    model = fp.FokkerPlanck(fp.Generator(V, lambda x, p, t: -cos(t) * t * p[0] / 4), rho, **method)
    run_checked(model, 1)
    mean = vertex_masses(V) @ (x * rho.dat.data_ro) / model.mass
    exact = 0.4 + (np.sin(1) + np.cos(1) - 1) / 4
    assert mean == pytest.approx(exact, abs={1: 2e-3, 2: 1e-4}[method["order"]])


def test_a_source_that_vanishes_at_both_ends_of_a_run_is_not_stepped_over():
    V = circle(40)
    generator = fp.Generator(V, constant_drift(V, (0,)))
    model = fp.FokkerPlanck(generator, from_values(V, 0), source=lambda t: t * (1 - t), order=1)
    model.run(1, samples=1)
    assert model.mass == pytest.approx(1 / 6, rel=1e-3)


def test_run_lands_on_its_end_and_may_be_called_again():
    t, times = Constant(0), []
    model = drifting_wave(t=t)
    model.run(0.025, dt=0.01, callback=lambda model: times.append(model.time))
    model.run(0.045, dt=0.01, callback=lambda model: times.append(model.time))
    assert times == pytest.approx([0.01, 0.02, 0.025, 0.035, 0.045])
    assert model.time == float(t) == 0.045


def test_a_changed_constant_or_value_function_is_followed():
    V = interval(50)
    x = points(V)[:, 0]
    u, rho, viscosity = from_values(V, 0), from_values(V, 1), Constant(1)
    model = fp.FokkerPlanck(fp.Generator(V, quadratic, viscosity), rho, u, implicit=True)
    model.advance(1)
    u.dat.data[:] = x
    viscosity.assign(0.5)
    model.run(20, dt=1)
    gibbs = 2 * np.exp(-2 * x) / (1 - np.exp(-2))
    assert rho.dat.data_ro == pytest.approx(gibbs, rel=1e-3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dt", [1e6, 1e12, 1e30])
def test_an_endless_step_ends_in_the_uniform_density(dt, order):
    model = drifting_wave(implicit=True, order=order)
    run_checked(model, dt, dt)
    assert model.rho.dat.data_ro == pytest.approx(1, abs=1e-6)


def test_an_endless_step_with_a_source_keeps_the_budget():
    model = drifting_wave(implicit=True, source=1)
    run_checked(model, 1e30, 1e30)
    assert model.rho.dat.data_ro == pytest.approx(1e30)


def test_a_viscosity_that_follows_the_density_gives_barenblatts_solution():
    V = interval(100)

    def exact(t):
        return np.maximum(0.05 - (points(V)[:, 0] - 0.5) ** 2 / (12 * t ** (2 / 3)), 0) / np.cbrt(t)

    for implicit in (False, True):
        rho = from_values(V, exact(0.01))
        generator = fp.Generator(V, lambda x, p: 0, viscosity=2 * rho)
        run_checked(fp.FokkerPlanck(generator, rho, implicit=implicit), 0.05)
        assert np.abs(rho.dat.data_ro - exact(0.06)).mean() < 1e-4


def test_a_viscosity_that_turns_negative_is_refused():
    viscosity = Constant(0.01)
    model = drifting_wave(viscosity=viscosity)
    viscosity.assign(-0.01)
    with pytest.raises(ValueError, match="viscosity is negative"):
        model.advance()


@each_method
def test_traffic_at_a_wall_stays_below_max_density(method):
    V = interval(50)
    rho = from_values(V, 0.4)
    generator = fp.Generator(V, lambda x, p, rho: -(1 - rho) * p[0])
    model = fp.FokkerPlanck(generator, rho, max_density=1, **method)
    guarantees = run_checked(model, 3, dt=0.3 if method["implicit"] else None)
    assert guarantees.highest <= 1 + 1e-13
    jam = points(V)[:, 0] > 0.6  # all the cars end up packed against the wall
    assert np.abs(rho.dat.data_ro - jam).mean() < 0.025


def test_a_drift_that_does_not_vanish_at_max_density_is_refused():
    with pytest.raises(ValueError, match="must vanish at max_density"):
        drifting_wave(max_density=2)


@pytest.mark.parametrize("order", [1, 2])
def test_an_explicit_step_that_is_too_large_changes_nothing(order):
    model = drifting_wave(order=order)
    before = model.rho.dat.data_ro.copy()
    with pytest.raises(ValueError, match="too large.*implicit=True") as failure:
        model.advance(0.5)
    assert model.time == 0
    assert np.array_equal(model.rho.dat.data_ro, before)
    assert model.advance(failure.value.limit) == model.time > 0


def test_a_drift_that_becomes_nan_stops_at_the_last_good_state():
    V = circle(20)
    rho = from_values(V, 1)
    generator = fp.Generator(V, lambda x, p, t: -conditional(t < 0.1, 1, (t - 5) ** 0.5) * p[0])
    model = fp.FokkerPlanck(generator, rho)
    with pytest.raises(fp.StepError, match=r"at t = 0\.09.*NaN"):
        model.run(1, dt=0.015)
    assert model.mass == pytest.approx(1)


@pytest.mark.parametrize(
    ("value", "message"), [(-0.1, "negative"), (np.nan, "NaN"), (1.1, "above max_density")]
)
def test_a_density_outside_its_range_is_refused(value, message):
    V = interval(50)
    generator = fp.Generator(V, lambda x, p, rho: -(1 - rho) * p[0])
    with pytest.raises(ValueError, match=message):
        fp.FokkerPlanck(generator, from_values(V, value), max_density=1)


def test_bad_arguments_are_named():
    model = drifting_wave()
    for call, message in [
        (lambda: model.advance(0), "dt must be"),
        (lambda: model.run(1, dt=-1), "dt must be"),
        (lambda: model.run(-1), "t_end must be"),
        (lambda: model.run(1, samples=0), "samples must be"),
        (lambda: drifting_wave(order=3), "order must be"),
        (lambda: fp.FokkerPlanck(model.generator, from_values(square(0.15), 1)), "another mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_large_problem_in_three_dimensions_is_solved_by_iteration():
    V = p1(UnitCubeMesh(31, 31, 31))
    x = points(V)[:, 0]
    rho = from_values(V, x < 0.5)
    generator = fp.Generator(V, constant_drift(V, (0.1, 0, 0)), viscosity=0.1)
    model = fp.FokkerPlanck(generator, rho, implicit=True, order=1)
    run_checked(model, 2000, dt=1000)
    assert model.solver.ksp.getType() != "preonly"
    assert rho.dat.data_ro == pytest.approx(model.mass * np.exp(x) / (np.e - 1), rel=0.02)


def test_solver_options_reach_petsc():
    parameters = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_max_it": 1}
    model = drifting_wave(implicit=True, solver_parameters=parameters, options_prefix="mine_")
    before = model.rho.dat.data_ro.copy()
    with pytest.raises(ConvergenceError, match="at t = 0.*DIVERGED"):
        model.advance(1)
    assert model.solver.ksp.getOptionsPrefix() == "mine_"
    assert model.solver.ksp.getPC().getType() == "jacobi"
    assert np.array_equal(model.rho.dat.data_ro, before)
