import numpy as np
import pytest
from firedrake import (
    Identity,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
    UnitIntervalMesh,
    as_matrix,
    as_vector,
    assemble,
    outer,
    sqrt,
)
from geometries import from_values, interval, irregular_torus, p1, points, square
from reference_problems import constant_drift, gibbs, quadratic

import fem_adjoint_fp as fp


@pytest.mark.parametrize("order", [1, 2])
def test_gibbs_density_on_delaunay_triangles(order):
    assert gibbs(square(0.02), order=order) < 0.003  # Galerkin has 0.0018


@pytest.mark.parametrize("viscosity", [0, 0.01])
def test_a_constant_drift_on_a_torus_leaves_the_uniform_density(viscosity):
    V = irregular_torus(12)
    rho = fp.stationary_density(fp.Generator(V, constant_drift(V), viscosity))
    assert rho.dat.data_ro == pytest.approx(1, abs=1e-9)


def double_well(viscosity):
    V = interval(400)
    x = 4 * points(V)[:, 0] - 2
    potential = (x**2 - 1) ** 2 + 0.1 * x
    return fp.Generator(V, quadratic, viscosity), from_values(V, potential)


def test_two_wells_share_the_mass_as_gibbs_says():
    generator, u = double_well(0.1)
    rho, exact = fp.stationary_density(generator, u).dat.data_ro, np.exp(-u.dat.data_ro / 0.1)
    left = points(generator.V)[:, 0] < 0.5
    assert rho[left].sum() / rho.sum() == pytest.approx(exact[left].sum() / exact.sum(), abs=0.002)


def test_without_noise_a_single_well_gathers_everyone():
    V = interval(200)
    x = points(V)[:, 0]
    rho = fp.stationary_density(fp.Generator(V, quadratic), from_values(V, (x - 0.3) ** 2))
    assert rho.dat.data_ro.min() >= 0
    assert rho.dat.data_ro[np.abs(x - 0.3) < 0.011].sum() / 200 == pytest.approx(1)


def test_more_than_one_density_is_reported():
    generator, u = double_well(0)
    for potential in (u, from_values(generator.V, 0)):
        with pytest.raises(ValueError, match="more than one stationary density"):
            fp.stationary_density(generator, potential)


def test_a_drift_that_depends_on_the_density_is_refused():
    with pytest.raises(ValueError, match="does not depend on rho"):
        fp.stationary_density(fp.Generator(interval(50), lambda x, p, rho: -(1 - rho) * p[0]))


def mean_interest_rate(sigma, grading=1):
    """By Cox, Ingersoll and Ross it is 0.04. The density is infinite at 0 if sigma > 0.2."""
    mesh = UnitIntervalMesh(100)
    mesh.coordinates.dat.data[:] **= grading
    (rate,) = SpatialCoordinate(mesh)
    generator = fp.Generator.from_sde(p1(mesh), (0.04 - rate) / 2, sigma * sqrt(rate))
    return assemble(rate * fp.stationary_density(generator) * generator.dx)


@pytest.mark.filterwarnings("error::fem_adjoint_fp.AccuracyWarning")
@pytest.mark.parametrize("grading", [1, 2, 4])
@pytest.mark.parametrize("sigma", [0.1, 0.2, 0.3])
def test_the_mean_is_right_where_the_noise_vanishes(sigma, grading):
    assert mean_interest_rate(sigma, grading) == pytest.approx(0.04, rel=0.01)


@pytest.mark.filterwarnings("error::fem_adjoint_fp.AccuracyWarning")
@pytest.mark.parametrize("grading", [1, 4])
def test_hestons_variance_keeps_its_mean(grading):
    """The wall at 4 takes the steady mean from 0.05 to 0.04984, by the truncated gamma law."""
    mesh = UnitIntervalMesh(200)
    mesh.coordinates.dat.data[:] = 4 * mesh.coordinates.dat.data_ro**grading
    (v,), V = SpatialCoordinate(mesh), p1(mesh)
    generator = fp.Generator.from_sde(V, 0.6 * (0.05 - v), 0.9 * sqrt(v))
    fp.FokkerPlanck(generator, rho := fp.point_mass(V, 0.05), implicit=True).run(1, samples=1)
    means = [assemble(v * part * generator.dx) for part in (rho, fp.stationary_density(generator))]
    assert means == pytest.approx([0.05, 0.04984], rel=0.01)


@pytest.mark.parametrize("level, is_projected", [(4, False), (3, True)])
def test_a_dipole_on_the_sphere_has_langevins_mean(level, is_projected):
    V = p1(UnitIcosahedralSphereMesh(level))
    m = SpatialCoordinate(V.mesh())
    turning = as_matrix([[0, -m[2], m[1]], [m[2], 0, -m[0]], [-m[1], m[0], 0]])
    sigma = sqrt(2) * (Identity(3) - outer(m, m) if is_projected else turning)
    generator = fp.Generator.from_sde(V, 2 * (as_vector([0, 0, 1]) - m[2] * m) - 2 * m, sigma)
    mean = assemble(m[2] * fp.stationary_density(generator) * generator.dx)
    assert mean == pytest.approx(1 / np.tanh(2) - 0.5, rel=0.01)
