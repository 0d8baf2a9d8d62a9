"""Every solver takes its rates from one chain, and that chain from `ufl.adjoint`."""

import numpy as np
import pytest
import ufl
from density_problems import line, passage_time, right_share, sliding, two_wells
from firedrake import Constant, Function, SpatialCoordinate, assemble, dot, grad, sin
from geometries import from_values, points, square, vertex_masses
from hypothesis import given, settings
from strategies import between, seeds

import fem_adjoint_fp as fp

pytestmark = pytest.mark.filterwarnings("error::fem_adjoint_fp.AccuracyWarning")
BEYOND = fp.Absorbing(fp.Region(lambda x: x[0] > 1 - 1e-9))


def mean(field, start):
    return vertex_masses(start.function_space()) @ (start.dat.data_ro * field.dat.data_ro)


def mean_times(generator, start, exit):
    V = generator.V
    stay = fp.stationary_density(generator, bcs=exit, source=start)
    return {
        "exit_time": mean(fp.exit_time(generator, exit), start),
        "solve_discounted": mean(fp.solve_discounted(generator, 0, 1, exit), start),
        "stationary_density": mean(stay, Function(V).assign(1)),
    }


def survivals(generator, start, exit, time):
    """Forward, the mass that is left; backward, the mean of the chance to be left."""
    one = Function(generator.V).assign(1)
    forward = fp.FokkerPlanck(generator, start.copy(deepcopy=True), bcs=exit, implicit=True)
    backward = fp.HamiltonJacobi(generator, one.copy(deepcopy=True), bcs=exit, implicit=True)
    forward.run(time, samples=1)
    backward.run(time, samples=1)
    game = fp.solve_mfg(generator, start, terminal_cost=1, t_end=time, steps=20, bcs=exit)
    return {
        "FokkerPlanck": forward.mass,
        "HamiltonJacobi": mean(backward.u, start),
        "a game's density": mean(game.rho[-1], one),
        "a game's value": mean(game.u[0], start),
    }


def assert_all_near(found, expected, tolerance):
    assert found == pytest.approx(dict.fromkeys(found, expected), rel=tolerance)


def test_all_solvers_cross_a_barrier_in_the_time_of_the_double_integral():
    V = line(60, -2, 2)
    generator, start = sliding(V, two_wells, 0.1), fp.point_mass(V, -1)
    time = passage_time(two_wells, 10, -2, -1, 1)
    times = mean_times(generator, start, BEYOND)
    times["spectrum"] = 1 / fp.spectrum(generator, 1, bcs=BEYOND).rates[0].real
    assert_all_near(times, time, 0.03)
    assert_all_near(survivals(generator, start, BEYOND, time), 1 / np.e, 0.03)


def test_all_solvers_fill_tilted_wells_as_gibbs_says():
    V = line(60, -2, 2)
    x = SpatialCoordinate(V.mesh())
    slope = grad(two_wells(x) + x[0] / 4)
    linear = fp.Generator(V, lambda x, p: dot(slope, p), 0.1)
    steering = fp.Generator(V, lambda x, p: dot(slope + p / 2, p), 0.1)
    crowded = fp.Generator(V, lambda x, p, rho: (1 + 1e-12 * rho) * dot(slope, p), 0.1)
    run = fp.FokkerPlanck(crowded, Function(V).assign(0.25), implicit=True)
    run.run(1e6, samples=1)
    densities = {
        "stationary_density": fp.stationary_density(linear),
        "an ergodic game": fp.solve_ergodic_mfg(linear, 0).rho,
        "one with steering": fp.solve_ergodic_mfg(steering, 0).rho,
        "a drift that depends on rho": run.rho,
    }
    assert_all_near({name: right_share(rho) for name, rho in densities.items()}, 0.0074591, 1e-3)


@settings(max_examples=8)
@given(seeds, between(0, 1))
def test_forward_and_backward_answers_are_dual_for_any_linear_problem(seed, dimension):
    """A barrier of random height and tilt; in the plane also a valley, and a drift that turns."""
    random = np.random.default_rng(seed)
    V = line(60, 0, 1) if dimension < 0.6 else square(0.03)
    x, unit = SpatialCoordinate(V.mesh()), Constant(10 ** random.uniform(-3, 3))
    height, tilt, valley, turning = map(Constant, random.uniform([0, -3, 0, 0], [4, 3, 9, 0.3]))
    potential = -height * sin(2 * np.pi * x[0]) + tilt * x[0] + valley * (x[len(x) - 1] - 0.5) ** 2
    slope = grad(potential)
    if len(x) == 2:
        slope += turning * ufl.perp(slope)
    generator, exit = fp.Generator(V, lambda x, p: unit * dot(slope, p), unit), fp.Absorbing(2)
    bump = np.maximum(0.04 - np.sum((points(V) - [0.3, 0.5][: len(x)]) ** 2, axis=1), 0) ** 2
    start = from_values(V, bump / (vertex_masses(V) @ bump))
    times = mean_times(generator, start, exit)
    assert_all_near(times, time := times["exit_time"], 0.03)
    left = survivals(generator, start, exit, time)
    assert_all_near(left, left["FokkerPlanck"], 0.03)


@pytest.mark.parametrize("order", [1, 2])
def test_a_false_drift_in_the_adjoint_reaches_every_density(monkeypatch, order):
    """It must act as the same drift does in the Hamiltonian."""
    V = line(60, -2, 1)

    def answers(wind):
        generator = sliding(V, lambda x: two_wells(x) - wind * x[0], 0.2)
        model = fp.FokkerPlanck(generator, fp.point_mass(V, -1), order=order)
        model.run(0.5, samples=1)
        steady = fp.stationary_density(generator, order=order)
        x = SpatialCoordinate(V.mesh())[0]
        return [
            *(assemble((x + 1) * rho * generator.dx) for rho in (model.rho, steady)),
            fp.exit_time(generator, 2, order=order).dat.data_ro.max(),
            fp.spectrum(generator, 2, order=order).rates[1].real,
        ]

    calm, windy, adjoint = answers(0), answers(0.3), ufl.adjoint

    def spoiled(form, arguments, **options):
        test, trial = arguments
        false = 0.3 * trial * test.dx(0) * fp.Generator(V, lambda x, p: p[0]).dx
        return adjoint(form, arguments, **options) - false

    monkeypatch.setattr(ufl, "adjoint", spoiled)
    assert answers(0) == pytest.approx(windy, rel=1e-6)
    assert (np.abs(np.divide(windy, calm) - 1) > 0.1).all()
