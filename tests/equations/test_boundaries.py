"""Boundary conditions and sources of a density. `run_checked` asserts the mass budget."""

import numpy as np
import pytest
from checks import each_method
from firedrake import Constant, DirichletBC, conditional, pi
from geometries import from_values, interval, nearest_value, p1, points, square
from reference_problems import constant_drift, run_checked

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo


def still(V, viscosity=0):
    return fp.Generator(V, constant_drift(V, (0, 0)), viscosity)


@each_method
def test_absorbing_ends_give_the_first_mode_of_the_heat_equation(method):
    V = interval(40)
    mode = np.sin(pi * points(V)[:, 0]).round(15)
    rho = from_values(V, mode)
    model = fp.FokkerPlanck(still(V, 0.1), rho, bcs=fp.Absorbing([1, 2]), **method)
    run_checked(model, 1, dt=0.0025)
    assert rho.dat.data_ro == pytest.approx(np.exp(-0.1 * pi**2) * mode, abs=1e-3)
    assert model.outflow["1"] == pytest.approx(model.outflow["2"], rel=1e-9)


@each_method
def test_without_noise_an_absorbing_boundary_lets_the_drift_out(method):
    V = square(0.1)
    rho = from_values(V, 1)
    generator = fp.Generator(V, constant_drift(V, (1, 0)))
    model = fp.FokkerPlanck(generator, rho, bcs=[fp.Absorbing(["right", "top"])], **method)
    guarantees = run_checked(model, 0.1, dt=0.01)
    assert model.outflow == pytest.approx({"right": 0.1, "top": 0}, abs=1e-4)
    assert guarantees.highest < 1 + 1e-12


@each_method
def test_dirichlet_data_give_the_exact_steady_profile(method):
    V = interval(40)
    x = points(V)[:, 0]
    rho = from_values(V, 0)
    bcs = [DirichletBC(V, 2, 1), DirichletBC(V, Constant(1), 2)]
    model = fp.FokkerPlanck(fp.Generator(V, constant_drift(V), 0.25), rho, bcs=bcs, **method)
    run_checked(model, 3)
    assert rho.dat.data_ro == pytest.approx(2 - np.expm1(4 * x) / np.expm1(4), abs=2e-3)


@each_method
def test_an_inflow_adds_exactly_its_flux_when_the_drift_switches_on(method):
    V = square(0.1)
    generator = fp.Generator(V, lambda x, p, t: -conditional(t > 0.2, 5, 0) * p[0])
    model = fp.FokkerPlanck(generator, from_values(V, 0), bcs=fp.Inflow("left", 0.3), **method)
    run_checked(model, 0.4)
    assert model.mass == pytest.approx(0.3 * 0.4, rel=1e-12)
    assert nearest_value(model.rho, (0.7, 0.5)) > 0.03


@each_method
def test_mixed_conditions_close_the_budget(method):
    V, t = square(0.1), Constant(0)
    bcs = [
        fp.Inflow("left", lambda x, t: 4 * x[1] * t),
        fp.Absorbing("right"),
        DirichletBC(V, 1 + t, 3),
    ]
    generator = fp.Generator(V, constant_drift(V), 0.02)
    model = fp.FokkerPlanck(generator, from_values(V, 1), None, bcs, lambda x: x[0], t=t, **method)
    run_checked(model, 0.5, dt=0.01)
    assert model.produced == pytest.approx(0.25, rel=1e-12)
    assert model.outflow["left"] == pytest.approx(-0.25, rel={1: 0.021, 2: 1e-12}[method["order"]])
    assert nearest_value(model.rho, (0.5, 1)) == pytest.approx(1.5)


@each_method
def test_logistic_growth_follows_its_exact_solution(method):
    V = interval(40)
    rho = from_values(V, 0.1)
    run_checked(fp.FokkerPlanck(still(V), rho, source=lambda rho: rho * (1 - rho), **method), 3)
    exact = 1 / (1 + 9 * np.exp(-3))
    assert rho.dat.data_ro == pytest.approx(exact, rel={1: 5e-3, 2: 3e-4}[method["order"]])


def test_a_nonlocal_source_sees_each_new_density():
    V = interval(40)
    rho = from_values(V, 1)
    source = fp.Nonlocal(lambda rho: -float(rho.dat.data_ro.mean()))
    run_checked(fp.FokkerPlanck(still(V), rho, source=source), 1)
    assert rho.dat.data_ro == pytest.approx(np.exp(-1), rel=1e-5)


@each_method
@pytest.mark.parametrize("dt", [None, 0.002])
@pytest.mark.parametrize("drain", [{"source": -1}, {"bcs": fp.Inflow(2, -1)}], ids=["sink", "flux"])
def test_taking_more_than_is_there_keeps_the_last_good_state(drain, dt, method):
    V = interval(10)
    model = fp.FokkerPlanck(still(V, 0.1), from_values(V, 0.5), **drain, **method)
    with pytest.raises(fp.StepError, match="at t = .*takes more than is there"):
        run_checked(model, 1, dt)
    assert 0 < model.time <= 0.5 + 1e-12
    assert model.mass == pytest.approx(0.5 - model.time, abs=1e-12)
    assert model.rho.dat.data_ro.min() >= -1e-14


def test_an_inflow_takes_its_part_out_of_an_absorbing_boundary():
    V = interval(40)
    bcs = [fp.Absorbing("on_boundary"), fp.Inflow(1, 2)]
    model = fp.FokkerPlanck(fp.Generator(V, constant_drift(V), 0.01), from_values(V, 0), bcs=bcs)
    run_checked(model, 0.3)
    assert model.mass == pytest.approx(2 * 0.3, rel=1e-6)


def test_an_unknown_boundary_lists_the_known_ones():
    V = square(0.1)
    with pytest.raises(ValueError, match="'door'.*'bottom', 'right', 'top', 'left'"):
        fp.FokkerPlanck(still(V), from_values(V, 1), bcs=[fp.Absorbing("door")])


def test_a_condition_for_the_other_unknown_is_refused():
    V = interval(10)
    with pytest.raises(ValueError, match="StateConstraint is no boundary condition"):
        fp.FokkerPlanck(still(V), from_values(V, 1), bcs=[fp.StateConstraint(1)])
    with pytest.raises(ValueError, match="Inflow is no boundary condition"):
        fp.HamiltonJacobi(still(V), from_values(V, 1), bcs=[fp.Inflow(1, 1)])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("implicit", [False, True])
def test_a_density_may_decay_through_underflow(implicit, order):
    V = interval(4)
    rho = from_values(V, 1e-290)
    generator = fp.Generator(V, constant_drift(V), 1)
    model = fp.FokkerPlanck(
        generator, rho, bcs=fp.Absorbing([1, 2]), implicit=implicit, order=order
    )
    model.run(12, dt=0.02)
    assert 0 <= rho.dat.data_ro.min() <= rho.dat.data_ro.max() < 1e-300


def test_the_explicit_limit_counts_a_sink_that_vanishes_with_the_density():
    V = interval(10)
    model = fp.FokkerPlanck(still(V), from_values(V, 1), source=lambda rho: -50 * rho, order=1)
    with pytest.raises(fp.StepTooLarge) as failure:
        model.advance(1)
    assert failure.value.limit == pytest.approx(1 / 50)


def test_nobody_leaves_against_the_drift_without_noise():
    V = interval(10)
    model = fp.FokkerPlanck(
        fp.Generator(V, constant_drift(V)), from_values(V, 1), bcs=fp.Absorbing(1)
    )
    run_checked(model, 0.1)
    assert model.outflow == {"1": 0}


def test_an_absorbing_curve_inside_the_mesh_lets_nobody_pass():
    script = """
    SetFactory("OpenCASCADE");
    Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
    Physical Curve("net") = Curve In BoundingBox{0.9, -1, -1, 1.1, 2, 1};
    Physical Surface("sea") = {1, 2};
    """
    V = p1(mesh_from_geo(script, mesh_size=0.2))
    x = points(V)[:, 0]
    rho = from_values(V, x < 0.6)
    model = fp.FokkerPlanck(
        fp.Generator(V, constant_drift(V, (1, 0))), rho, bcs=fp.Absorbing("net")
    )
    run_checked(model, 1)
    assert model.outflow["net"] > 0.3 and np.abs(rho.dat.data_ro[x > 0.99]).max() < 1e-14
