"""Exit times, committors, modes, open steady states and currents, against exact solutions."""

import sys

import density_problems as problems
import numpy as np
import pytest
from checks import assert_same_on_two_ranks
from density_problems import box, line, passage_time, sliding, still, two_wells
from firedrake import Constant, Function, SpatialCoordinate, assemble, dot, dx, exp
from geometries import TWO_ROOMS, field, nearest_value, p1, points, square, vertex_masses
from reference_problems import constant_drift

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo

RING = """
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 0.3};
Curve Loop(1) = {1}; Curve Loop(2) = {2};
Plane Surface(1) = {1, 2}; Plane Surface(2) = {2};
Physical Curve("rim") = {1};
Physical Surface("ring") = {1}; Physical Surface("core") = {2};
"""


@pytest.fixture(scope="module")
def disc():
    V = p1(mesh_from_geo(RING, mesh_size=0.06))
    return fp.Generator(V, still, 1), np.linalg.norm(points(V), axis=1)


def test_the_exit_time_of_a_disc(disc):
    generator, r = disc
    time = fp.exit_time(generator, "rim")
    assert time.name() == "exit time"
    assert time.dat.data_ro == pytest.approx((1 - r**2) / 4, abs=1e-3)
    leaky = fp.exit_time(generator, fp.Absorbing("rim", rate=2))
    assert leaky.dat.data_ro == pytest.approx((1 - r**2) / 4 + 1 / 4, abs=1e-3)


def test_the_committor_of_an_annulus(disc):
    generator, r = disc
    chance = fp.exit_probability(generator, fp.Region("core"), "rim")
    assert chance.dat.data_ro == pytest.approx(np.log(np.maximum(r, 0.3)) / np.log(0.3), abs=3e-3)


@pytest.mark.parametrize("drift", [3, -40])
@pytest.mark.parametrize("others", [1, "on_boundary"])
def test_gamblers_ruin_is_exact_however_unlikely(drift, others):
    V = line(20)
    chance = fp.exit_probability(fp.Generator.from_sde(V, drift, 1), 2, others).dat.data_ro
    exact = np.expm1(-2 * drift * points(V)[:, 0]) / np.expm1(-2 * drift)
    assert chance == pytest.approx(exact, rel=1e-9, abs=0)


def test_a_room_without_an_exit_is_never_left():
    V = p1(mesh_from_geo(TWO_ROOMS, mesh_size=0.2))
    generator, x = fp.Generator(V, still, 1), points(V)[:, 0]
    exact = np.where(x < 1.5, x * (2 - x) / 2, np.inf)
    assert fp.exit_time(generator, "exit").dat.data_ro == pytest.approx(exact, abs=5e-3)
    with pytest.raises(ValueError, match="no way out"):
        fp.stationary_density(generator, bcs=fp.Absorbing("exit"), source=1)


def test_without_noise_the_exit_time_is_that_of_the_path():
    V = line(50)
    time = fp.exit_time(fp.Generator(V, lambda x, p: (0.31 - x[0]) * p[0]), 2)
    assert nearest_value(time, 0.2) == np.inf
    assert nearest_value(time, 0.6) == pytest.approx(np.log(0.69 / 0.29), rel=2e-3)


def test_ornstein_and_uhlenbecks_modes_are_hermites_in_any_unit():
    for viscosity in (1e-12, 1):
        found, exact = problems.relaxation(viscosity=viscosity)
        assert found == pytest.approx(exact, rel=0.01)
    V = line(100, -7, 7)
    modes, x = fp.spectrum(fp.Generator(V, lambda x, p: dot(x, p), 1), 3), points(V)[:, 0]
    near, gaussian = np.abs(x) < 3, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    assert modes.densities[0].dat.data_ro == pytest.approx(gaussian, abs=1e-6)
    assert modes.observables[0].dat.data_ro == pytest.approx(1)
    product = (modes.densities[2].dat.data_ro * modes.observables[2].dat.data_ro)[near]
    assert product == pytest.approx((gaussian * (x**2 - 1) ** 2 / 2)[near], abs=3e-3)


@pytest.mark.parametrize("depth", [10, 30])
def test_the_slowest_rate_of_two_wells_is_kramers(depth):
    rates = fp.spectrum(sliding(line(200, -2, 2), two_wells, 1 / depth), 3).rates
    exact = 2 / passage_time(two_wells, depth, -2, -1, 1)
    assert rates[0] == 0 and rates[1] == pytest.approx(exact, rel=0.01, abs=0)
    assert exact == pytest.approx(np.sqrt(32) / np.pi * np.exp(-depth), rel=0.5 / depth, abs=0)
    assert 3.5 < rates[2].real < 4  # the curvature of the barrier, as the noise vanishes


@pytest.mark.parametrize("turning", [2, 10])
def test_a_rotating_drift_has_complex_rates(turning):
    V, drift = box(30, 30, -4, 4, -4, 4), Constant([[1, turning], [-turning, 1]])
    modes = fp.spectrum(fp.Generator(V, lambda x, p: dot(drift * x, p), 0.5), 4)
    assert modes.rates[:3] == pytest.approx([0, 1 + turning * 1j, 1 - turning * 1j], abs=0.01)
    assert modes.rates[3].real == pytest.approx(2, abs=0.01)  # which three modes share
    left, right = ([f.dat.data_ro for f in part] for part in (modes.observables, modes.densities))
    assert left * vertex_masses(V) @ np.transpose(right) == pytest.approx(np.eye(4), abs=1e-6)


def test_absorbing_ends_give_the_rates_of_the_heat_equation():
    rates = fp.spectrum(fp.Generator(line(100), still, 1), 3, bcs=fp.Absorbing([1, 2])).rates
    assert rates == pytest.approx((np.pi * np.arange(1, 4)) ** 2, rel=1e-3)


def test_without_slepc_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="pip install"):
        fp.spectrum(fp.Generator(line(10), still, 1), 2)


def test_steady_states_with_sinks_and_with_fluxes_that_cancel():
    V = line(100)
    generator, x = fp.Generator(V, still, 1), points(V)[:, 0]
    rho = fp.stationary_density(generator, bcs=fp.Inflow(1, 3), source=lambda rho: -4 * rho)
    assert rho.dat.data_ro == pytest.approx(1.5 * np.cosh(2 - 2 * x) / np.sinh(2), rel=1e-3)
    rho = fp.stationary_density(generator, bcs=[fp.Inflow(1, 1), fp.Inflow(2, -1)])
    assert rho.dat.data_ro == pytest.approx(1.5 - x)
    rho = fp.stationary_density(generator, source=lambda rho: rho * (1.5 - rho))
    assert rho.dat.data_ro == pytest.approx(1.5)


def test_the_current_closes_the_mass_budget():
    """In a steady state, what a source adds at x is carried from there to the exit at 1."""
    V = square(0.1)
    x = SpatialCoordinate(V.mesh())
    generator, exit = fp.Generator(V, constant_drift(V), 0.05), fp.Absorbing("right")
    source = field(V, lambda x: exp(-30 * (x[0] - 0.3) ** 2))
    rho = fp.stationary_density(generator, bcs=exit, source=source)
    flow = fp.current(generator, rho, bcs=exit)
    assert assemble(flow[0] * dx) == pytest.approx(
        assemble((1 - x[0]) * source * generator.dx), rel=1e-4
    )
    model = fp.FokkerPlanck(generator, rho, bcs=exit, source=source)
    assert model.outflow_rate["right"] == pytest.approx(assemble(source * dx), rel=1e-3)


def test_questions_without_an_answer_are_refused():
    V = line(10)
    generator = fp.Generator(V, still, 1)
    crowded = fp.Generator(V, still, lambda rho: rho)
    for ask, message in [
        (lambda: fp.stationary_density(generator, source=1), "no way out"),
        (lambda: fp.stationary_density(generator, bcs=fp.Absorbing(1)), "everyone leaves"),
        (lambda: fp.stationary_density(generator, bcs=fp.Absorbing(1), source=-1), "negative"),
        (lambda: fp.exit_time(generator, []), "exits is empty"),
        (lambda: fp.exit_time(generator, fp.Absorbing(1, restart=0.5)), "no restart"),
        (lambda: fp.exit_time(crowded, 1), "does not depend on rho"),
        (lambda: fp.exit_probability(generator, 1, 1), "its own place"),
        (lambda: fp.spectrum(generator, 20), "at most 9 modes"),
        (lambda: fp.current(generator, Function(line(5))), "another mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


@pytest.mark.parallel(2)
def test_two_ranks_give_the_answers_of_one():
    again = fp.Absorbing(2, restart=(-1, 0.05))

    def landscape(comm):
        V = box(30, 3, -2, 1.6, -0.3, 0.3, comm=comm)
        return sliding(V, lambda x: two_wells(x) + x[1] ** 2 + 0.1 * x[0], 1 / 30)

    def flow(generator):
        flow = fp.current(generator, fp.stationary_density(generator, bcs=again))
        return Function(generator.V).interpolate(flow[0] ** 2 + flow[1] ** 2 + 1e-20)

    def stepped(generator):
        rho = fp.point_mass(generator.V, (1, 0))
        fp.FokkerPlanck(generator, rho, bcs=again, implicit=True).run(1e14, dt=2e13)
        return rho

    for ask in (
        lambda generator: fp.exit_time(generator, 2),
        lambda generator: fp.exit_probability(generator, 2, fp.Region(lambda x: x[0] < -1)),
        lambda generator: fp.stationary_density(generator, bcs=again),
        lambda generator: fp.spectrum(generator, 2).observables[1],
        flow,
        stepped,
    ):
        assert_same_on_two_ranks(lambda comm: ask(landscape(comm)), 1e-4)  # noqa: B023
