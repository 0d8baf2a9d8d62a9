"""Convergence with default options. `reference_problems` also asserts sign and mass."""

import numpy as np
import pytest
import reference_problems as problems
from firedrake import Constant, UnitSquareMesh
from geometries import (
    cube,
    from_values,
    interval,
    irregular_torus,
    jittered_square,
    l1_distance,
    p1,
    points,
    square,
)
from reference_problems import constant_drift, observed_order, run_checked

import fem_adjoint_fp as fp


def test_spiral_is_of_second_order():
    coarse, fine = problems.spiral(square(0.02)), problems.spiral(square(0.01))
    assert fine <= 0.005
    assert 1.8 <= observed_order(coarse, fine) < 3


def test_implicit_spiral_is_of_second_order_in_space_and_time():
    coarse = problems.spiral(square(0.02), implicit=True, dt=0.02)
    fine = problems.spiral(square(0.01), implicit=True, dt=0.01)
    assert fine <= 0.01
    assert 1.8 <= observed_order(coarse, fine) < 3


@pytest.mark.parametrize("diagonal", ["left", "right", "crossed"])
def test_a_cloud_in_a_noisy_wind_is_of_second_order_on_a_grid(diagonal):
    """Against the Gaussian. Right angles make the fitted fluxes differ most from Galerkin's."""
    sides = (28, 56) if diagonal == "crossed" else (40, 80)  # as many vertices
    spaces = [p1(UnitSquareMesh(n, n, diagonal=diagonal)) for n in sides]
    random = np.random.default_rng(0)
    for angle, viscosity in zip(random.uniform(0, 7, 3), (3e-4, 1e-3, 2e-3), strict=True):
        wind, errors = np.array([np.cos(angle), np.sin(angle)]), []
        for V in spaces:
            x, given = points(V) - 0.5, Constant(wind)
            rho = from_values(V, problems.gaussian(x, -0.1 * wind, 0.004 * np.eye(2)))
            generator = fp.Generator.from_sde(V, given, np.sqrt(2 * viscosity))
            fp.FokkerPlanck(generator, rho).run(0.2, samples=1)
            exact = problems.gaussian(x, 0.1 * wind, (0.004 + 0.4 * viscosity) * np.eye(2))
            errors.append(l1_distance(rho, exact))
        assert errors[1] < 0.005 and observed_order(*errors) > 1.5


def test_fitting_refuses_no_step_that_upwinding_allows():
    """Upwinding hides this noise, and allows one cell in a step. Fitted rates are 16% higher."""
    V = interval(50)
    rho = from_values(V, np.exp(-100 * (points(V)[:, 0] - 0.3) ** 2))
    model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0], 0.01), rho)
    run_checked(model, 0.1, dt=0.01)  # The end vertices have half a cell.
    with pytest.raises(fp.StepTooLarge):
        model.advance(0.0101)


def test_gibbs_is_exact_on_tetrahedra_and_jittered_triangles():
    assert max(problems.gibbs(cube(0.12)), problems.gibbs(jittered_square(0.02))) < 1e-12


def test_a_stationary_density_that_circulates_is_of_second_order_on_tetrahedra():
    coarse, fine = problems.circulating(cube(0.06)), problems.circulating(cube(0.04))
    assert coarse < 0.03
    assert 1.5 <= np.log(coarse / fine) / np.log(0.06 / 0.04) < 3


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("problem", [problems.anisotropic_diffusion, problems.kramers])
def test_tensor_viscosities_converge_to_their_gaussians(problem, implicit):
    """One pair of meshes proves nothing, since the error hangs on how their edges happen to lie."""
    sizes = [0.04, 0.034, 0.028, 0.023, 0.02, 0.017, 0.014, 0.012]
    errors = [problem(square(h), implicit=implicit) for h in sizes]
    assert max(errors[3:]) < 0.025
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] > 1.5


@pytest.mark.parametrize("viscosity", [0, 1e-4])
@pytest.mark.parametrize("shape", ["block", "point"])
def test_rough_densities_gain_no_new_maximum(shape, viscosity):
    V = irregular_torus(24)
    distance = np.abs(points(V) - 0.5).max(axis=1)
    start = distance < 0.2 if shape == "block" else distance == distance.min()
    generator = fp.Generator(V, constant_drift(V), viscosity)
    for implicit, steps in ((False, [None]), (True, [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1])):
        rho = from_values(V, start)
        model = fp.FokkerPlanck(generator, rho, implicit=implicit)
        for dt in steps:
            rho.dat.data[:] = start
            guarantees = run_checked(model, model.time + (10 * dt if dt else 0.5), dt)
            assert guarantees.highest <= 1 + 1e-12
            assert np.abs(rho.dat.data_ro - start).max() > 1e-4


def test_the_limiter_lets_a_narrow_peak_grow_as_it_is_compressed():
    """Under the drift 0.2 - x the peak moves from 0.7 to 0.5, and grows as e^t."""
    V = interval(100)
    rho = from_values(V, np.exp(-400 * (points(V)[:, 0] - 0.7) ** 2))
    model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: (x[0] - 0.2) * p[0]), rho)
    run_checked(model, np.log(5 / 3))
    assert rho.dat.data_ro.max() == pytest.approx(5 / 3, rel=0.1)
