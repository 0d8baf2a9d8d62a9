"""`spectrum` finds every copy of a repeated rate, with modes that are dual."""

import numpy as np
import pytest
from firedrake import (
    PeriodicUnitCubeMesh,
    PeriodicUnitSquareMesh,
    UnitDiskMesh,
    UnitIcosahedralSphereMesh,
    UnitSquareMesh,
)
from geometries import circle, p1, points, vertex_masses
from scipy.special import jn_zeros

import fem_adjoint_fp as fp


def diffusion(mesh):
    return fp.Generator(p1(mesh), lambda x, p: 0 * p[0], 1)


def rows(functions):
    return np.array([function.dat.data_ro for function in functions])


def dual_modes(generator, count, **options):
    modes, comm = fp.spectrum(generator, count, **options), generator.V.mesh().comm
    left, right = rows(modes.observables), rows(modes.densities)
    products = comm.allreduce(left * vertex_masses(generator.V) @ right.T)
    assert products == pytest.approx(np.eye(count), abs=1e-10)
    return modes


def periodic_rates(n, dimension):
    """Of the second differences on a periodic grid, which P1 elements are there."""
    each = (2 * n * np.sin(np.pi * np.arange(n) / n)) ** 2
    return np.sort(sum(np.meshgrid(*[each] * dimension)), axis=None)


@pytest.mark.parametrize("count", [2, 8, 13, 19, 20])
def test_a_periodic_cube_has_sixfold_and_twelvefold_rates(count):
    generator = diffusion(PeriodicUnitCubeMesh(8, 8, 8))
    modes = dual_modes(generator, count)
    assert modes.rates == pytest.approx(periodic_rates(8, 3)[:count], rel=1e-9)
    assert not modes.rates.imag.any()
    places = np.rint(8 * points(generator.V)).astype(int) % 8
    for rate, mode in zip(
        [*modes.rates.real] * 2, rows(modes.densities + modes.observables), strict=True
    ):
        grid = np.zeros((8, 8, 8))
        grid[tuple(places.T)] = mode
        around = sum(np.roll(grid, side, axis) for side in (1, -1) for axis in range(3))
        assert 64 * (6 * grid - around) == pytest.approx(rate * grid, abs=1e-6)


@pytest.mark.parametrize("count", [4, 6, 9, 16])
def test_a_sphere_has_its_harmonics(count):
    degrees = np.floor(np.sqrt(np.arange(count)))
    rates = dual_modes(diffusion(UnitIcosahedralSphereMesh(3)), count).rates
    assert rates == pytest.approx(degrees * (degrees + 1), rel=0.02)


@pytest.mark.parametrize("count", [3, 8, 12])
def test_a_square_and_a_disc_have_double_rates(count):
    waves = (np.pi * np.arange(count)) ** 2
    rates = dual_modes(diffusion(UnitSquareMesh(24, 24, diagonal="crossed")), count).rates
    assert rates == pytest.approx(np.sort(waves + waves[:, None], axis=None)[:count], rel=0.02)
    zeros = [jn_zeros(abs(order), count) for order in range(-count, count)]
    rates = dual_modes(diffusion(UnitDiskMesh(4)), count, bcs="on_boundary").rates
    assert rates == pytest.approx(np.sort(zeros, axis=None)[:count] ** 2, rel=0.02)


@pytest.mark.parametrize("n", [3, 4, 17, 18, 19, 20, 24])
def test_a_mesh_may_have_hardly_more_modes_than_are_sought(n):
    for count in {1, n // 2, n - 2}:
        rates = dual_modes(diffusion(circle(n).mesh()), count).rates
        assert rates == pytest.approx(periodic_rates(n, 1)[:count], rel=1e-9)


def test_four_equal_wells_have_the_sums_of_the_rates_of_two():
    """The two coordinates move independently, so a rate of 1e-11 and a fast one are repeated."""
    mesh = UnitSquareMesh(24, 24)
    mesh.coordinates.dat.data[:] = 3.2 * mesh.coordinates.dat.data_ro - 1.6

    def hamiltonian(x, p):
        return sum(4 * x[k] * (x[k] ** 2 - 1) * p[k] for k in range(2))

    rates = dual_modes(fp.Generator(p1(mesh), hamiltonian, 1 / 25), 6).rates
    assert rates[:4] == pytest.approx(rates[1] * np.array([0, 1, 1, 2]), rel=1e-3, abs=0)
    assert rates[1] == pytest.approx(np.sqrt(32) / np.pi * np.exp(-25), rel=0.2, abs=0)
    assert rates[4] == pytest.approx(rates[5], rel=1e-3)


def check_a_wind_on_a_torus(count):
    """The waves along x and along y decay and travel alike."""
    V = p1(PeriodicUnitSquareMesh(32, 32))
    modes = dual_modes(fp.Generator(V, lambda x, p: -p[0] - p[1], 0.1), count)
    wave = 0.4 * np.pi**2 + 2j * np.pi
    assert modes.rates == pytest.approx([0, *[wave, wave.conjugate()] * 2][:count], rel=0.01)
    # With the rate's imaginary part positive, ρ is a sum of exp(2πi x) and exp(2πi y).
    waves, parts = np.exp(2j * np.pi * points(V)), rows(modes.densities)
    for k in range(1, count - 1, 2):
        real, imaginary = V.mesh().comm.allreduce(parts[k : k + 2] @ waves.conj())
        ratio = np.vdot(real, imaginary) / np.linalg.norm(real) / np.linalg.norm(imaginary)
        assert ratio == pytest.approx(-1j)


@pytest.mark.parametrize("count", [2, 4, 5])
def test_a_repeated_complex_pair_comes_pair_by_pair(count):
    check_a_wind_on_a_torus(count)


@pytest.mark.parallel(2)
def test_two_ranks_find_every_copy():
    for mesh, n, count in [
        (PeriodicUnitCubeMesh(8, 8, 8), 8, 13),
        (PeriodicUnitSquareMesh(12, 12), 12, 21),
    ]:
        exact = periodic_rates(n, mesh.topological_dimension)[:count]
        assert dual_modes(diffusion(mesh), count).rates == pytest.approx(exact, rel=1e-9)
    check_a_wind_on_a_torus(5)
