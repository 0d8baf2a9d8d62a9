"""Agents whom a wind presses against a wall slide with its other component, or are warned of.

The motion along the wall does not depend on that across it, so its mean is exact.
"""

import warnings

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    Function,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitSquareMesh,
    as_matrix,
    assemble,
    dot,
    exp,
)
from geometries import p1, square

import fem_adjoint_fp as fp

MESHES = {
    "right": lambda: p1(UnitSquareMesh(24, 24)),
    "crossed": lambda: p1(UnitSquareMesh(18, 18, diagonal="crossed")),
    "Gmsh": lambda: square(0.04),
}


def slide(V, along, viscosity, unit=1):
    """The error of the mean along the wall, and whether it was warned of."""
    x, wind = SpatialCoordinate(V.mesh()), np.zeros(V.mesh().geometric_dimension)
    wind[:2] = -unit, along * unit
    rho, wind = Function(V).interpolate(exp(-100 * (x[1] - 0.4) ** 2)), Constant(wind)
    generator = fp.Generator(V, lambda x, p: -dot(wind, p), Constant(viscosity * unit))
    model = fp.FokkerPlanck(generator, rho)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.run(1.5 / unit, samples=1)
    mean = assemble(x[1] * rho * generator.dx) / model.mass
    return mean - (0.4 + 1.5 * along), any("false speed" in str(w.message) for w in caught)


@pytest.mark.parametrize("name", MESHES)
def test_a_slide_is_right_or_warned_of_in_any_unit(name):
    V, rng = MESHES[name](), np.random.default_rng(0)
    for _ in range(6):
        along, viscosity = rng.uniform(0.05, 0.15), 10 ** rng.uniform(-5, -2)
        error, is_warned = slide(V, along, viscosity, unit=10 ** rng.uniform(-9, 9))
        assert is_warned or abs(error) < 0.1 * 1.5 * along


def test_cells_as_thin_as_the_layer_are_right_and_silent():
    mesh = UnitSquareMesh(30, 24)
    mesh.coordinates.dat.data[:, 0] **= 2
    error, is_warned = slide(p1(mesh), 0.1, 0.004)
    assert abs(error) < 0.003 and not is_warned


@pytest.mark.parallel([1, 2])
def test_tetrahedra_are_warned_of_on_all_ranks():
    error, is_warned = slide(p1(UnitCubeMesh(8, 8, 8)), 0.1, 0)
    assert abs(error) > 0.1 and all(COMM_WORLD.allgather(is_warned))


def test_a_steady_density_with_noise_only_along_the_wall_is_warned_of():
    V = MESHES["right"]()
    noise = as_matrix([[0, 0], [0, 0.02]])
    generator = fp.Generator(V, lambda x, p: p[0] + (x[1] - 0.5) * p[1], noise)
    with pytest.warns(fp.AccuracyWarning, match="false speed"):
        fp.stationary_density(generator, order=1)
