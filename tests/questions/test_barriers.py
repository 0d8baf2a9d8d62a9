"""Rare events. `density_problems` says where each exact answer comes from."""

from functools import cache

import density_problems as problems
import numpy as np
import pytest
from checks import assert_generates_a_markov_chain, matrix, random_field
from density_problems import box, line, passage_time, sliding, two_wells
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    SpatialCoordinate,
    as_vector,
    conditional,
    dot,
    grad,
    perp,
)
from geometries import cube, from_values, jittered_square, p1, points, square, vertex_masses
from hypothesis import example, given
from hypothesis import strategies as st
from reference_problems import quadratic
from strategies import between, seeds

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo

VALLEY = 'SetFactory("OpenCASCADE"); Rectangle(1) = {-2, -1, 0, 3, 2};'
SHAFT = 'SetFactory("OpenCASCADE"); Box(1) = {-1.6, -0.6, -0.6, 2.6, 1.2, 1.2};'
SPACES = [lambda: square(0.15), cache(lambda: jittered_square(0.15)), lambda: cube(0.35)]


@pytest.mark.parametrize("depth", [5, 10, 20, 30])
def test_escape_times_are_of_second_order(depth):
    coarse, fine = (abs(np.divide(*problems.escape(n, depth)) - 1) for n in (75, 150))
    assert coarse < 0.02 and fine < coarse / 3.5


def test_escape_times_on_triangles():
    V = p1(mesh_from_geo(VALLEY, mesh_size=0.04))
    for depth in (10, 30):
        found, exact = problems.escape(depth=depth, V=V)
        assert found == pytest.approx(exact, rel=0.01)


def test_escape_times_on_coarse_tetrahedra():
    V = p1(mesh_from_geo(SHAFT, mesh_size=0.1))
    found, exact = problems.escape(V=V)
    assert found == pytest.approx(exact, rel=0.06)


def test_a_drift_through_a_membrane_of_one_cell_has_its_steady_flux():
    V = box(50, 2, 0, 1, 0, 1)
    noise = conditional(abs(SpatialCoordinate(V.mesh())[0] - 0.51) < 0.01, 1e-3, 1)
    generator = fp.Generator(V, lambda x, p: -0.05 * p[0], noise)
    model = fp.FokkerPlanck(
        generator, Function(V), bcs=[DirichletBC(V, 1, 1), fp.Absorbing(2)], implicit=True
    )
    model.run(1000)
    assert model.outflow_rate["2"] == pytest.approx(-0.05 / np.expm1(-0.05 * 20.98), rel=1e-3)


@pytest.mark.parametrize(
    "name",
    ["uneven_wells", "tilted_wells", "step", "washboard", "neuron", "membrane", "tilted_ellipse"],
)
def test_steady_states(name):
    found, exact = getattr(problems, name)()
    assert found == pytest.approx(exact, rel=0.01, abs=0)


@given(seeds, between(0.1, 30), st.integers(0, 2))
@example(11, 25, 0)
@example(11, 30, 2)
def test_any_potential_gives_its_gibbs_density_at_every_vertex(seed, depth, mesh):
    V = SPACES[mesh]()
    u = random_field(V, seed)
    rho = fp.stationary_density(fp.Generator(V, quadratic, 1 / depth), u).dat.data_ro
    exact = np.exp(-depth * u.dat.data_ro)
    assert rho == pytest.approx(exact / (vertex_masses(V) @ exact), rel=1e-5, abs=0)


def test_the_adjoint_form_itself_balances_the_gibbs_density():
    V = square(0.15)
    u = random_field(V, 0)
    adjoint = matrix(fp.Generator(V, quadratic, 0.2).fokker_planck(u))
    assert_generates_a_markov_chain(adjoint)
    gibbs = np.exp(-u.dat.data_ro / 0.2)
    assert (np.abs(adjoint @ gibbs) < 1e-9 * np.diag(adjoint) * gibbs).all()


@pytest.mark.parametrize("dt", [1e12, None])
@pytest.mark.parametrize("order", [1, 2])
def test_a_long_wait_fills_both_wells(dt, order):
    found, exact = problems.long_wait(dt=dt, order=order)
    assert found == pytest.approx(exact, rel=1e-3)


def test_a_run_loses_mass_over_a_barrier_at_the_inverse_of_the_mean_time():
    V = line(75, -2, 1)
    generator, rho = sliding(V, two_wells, 1 / 20), fp.point_mass(V, -1)
    model = fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing(2), implicit=True)
    model.run(passage_time(two_wells, 20, -2, -1, 1))
    assert -np.log(model.mass) == pytest.approx(1, rel=0.02)
    assert model.mass + model.outflow["2"] == pytest.approx(1, rel=1e-12)


def test_many_deep_wells_are_crossed_in_the_time_of_the_double_integral():
    def potential(x):
        return np.cos(8 * np.pi * x[0]) / 2 - x[0] / 2

    V = line(800, 0, 2.125)
    u = from_values(V, potential(points(V).T))
    time = fp.exit_time(fp.Generator(V, quadratic, 1 / 30), 2, u)
    exact = passage_time(potential, 30, 0, 0, 2.125)
    assert time.dat.data_ro.max() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("cells", [24, 48])
def test_a_barrier_that_the_rates_cannot_be_fitted_to_is_reported(cells):
    V = box(cells, cells, -2, 1, -2, 2)

    def underdamped(x, p):
        return -dot(as_vector([x[1], -x[1] - 4 * x[0] * (x[0] ** 2 - 1)]), p)

    generator = fp.Generator(V, underdamped, Constant([[0, 0], [0, 0.1]]))
    with pytest.warns(fp.AccuracyWarning, match="barrier"):
        fp.exit_time(generator, 2)


@pytest.mark.parametrize("order", [1, 2])
def test_solve_discounted_crosses_a_barrier_in_the_mean_time(order):
    generator, exit = sliding(line(75, -2, 1), two_wells, 1 / 10), fp.Absorbing(2)
    time = fp.solve_discounted(generator, 0, 1, exit, order=order).dat.data_ro.max()
    assert time == pytest.approx(passage_time(two_wells, 10, -2, -1, 1), rel=0.01)


def sheared_error(turning, cells):
    """A drift that turns along the level lines of its potential leaves Gibbs's share, 0.0074591."""
    V = box(cells, cells, -2, 2, -1.5, 1.5)
    x = SpatialCoordinate(V.mesh())
    slope = grad(two_wells(x) + x[1] ** 2 + x[0] / 4)
    generator = fp.Generator(V, lambda x, p: dot(slope + Constant(turning) * perp(slope), p), 0.1)
    return abs(problems.right_share(fp.stationary_density(generator)) / 0.0074591 - 1)


@pytest.mark.filterwarnings("ignore::fem_adjoint_fp.AccuracyWarning")
@pytest.mark.parametrize("turning", [-0.5, 0.02, 0.25, 0.5])
def test_a_sheared_well_keeps_its_share(turning):
    assert sheared_error(turning, 40) < 0.05


def test_a_strongly_sheared_well_converges_and_a_large_error_is_warned_of():
    errors = []
    for cells in (40, 80, 160):
        with pytest.warns(fp.AccuracyWarning):
            errors.append(sheared_error(3, cells))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.15


def test_a_warning_names_the_line_of_its_caller():
    """Python would not repeat one that came from the same line of the package."""
    V = cube(0.35)
    with pytest.warns(fp.AccuracyWarning) as caught:
        fp.stationary_density(fp.Generator(V, quadratic, 0.1), random_field(V, 0), order=1)
    assert {warning.filename for warning in caught} == {__file__}
