"""Agents who are pressed onto a wall or a line slide along it with the rest of their drift.

The motion along it does not depend on that across it, so its mean is exact.
"""

from functools import cache

import numpy as np
import pytest
from checks import assert_same_on_two_ranks
from density_problems import box
from firedrake import (
    COMM_WORLD,
    Constant,
    Function,
    SpatialCoordinate,
    UnitSquareMesh,
    as_vector,
    assemble,
    atan2,
    dot,
    exp,
    sqrt,
    tanh,
)
from geometries import cube, p1, points, square
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import between

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo

pytestmark = pytest.mark.filterwarnings("error::fem_adjoint_fp.AccuracyWarning")
MESHES = {
    "left": cache(lambda: p1(UnitSquareMesh(40, 40))),
    "right": cache(lambda: p1(UnitSquareMesh(32, 32, diagonal="right"))),
    "crossed": cache(lambda: p1(UnitSquareMesh(24, 24, diagonal="crossed"))),
    "Gmsh": lambda: square(0.03),
}


def cloud(V, centre=(0.35, 0.35, 0.5), width=0.05):
    x = SpatialCoordinate(V.mesh())
    away = x - Constant(centre[: len(x)])
    rho = Function(V).interpolate(exp(-dot(away, away) / Constant(2 * width**2)))
    rho.dat.data[:] /= assemble(rho * fp.Generator(V, lambda x, p: p[0]).dx)
    return rho


def pressed(V, across, viscosity, along=0.15, unit=1):
    x = SpatialCoordinate(V.mesh())
    drift = Constant(unit) * as_vector([across(x[0]), Constant(along), 0][: len(x)])
    return fp.Generator(V, lambda x, p: -dot(drift, p), Constant(viscosity * unit))


def to_the_wall(x):
    return -1


def height(generator, rho):
    return assemble(SpatialCoordinate(generator.V.mesh())[1] * rho * generator.dx)


def slide(generator, time=1.5, width=0.05, **options):
    rho = cloud(generator.V, width=width)
    start = height(generator, rho)
    fp.FokkerPlanck(generator, rho, **options).run(time, samples=1)
    return height(generator, rho) - start


@settings(max_examples=16)
@given(st.sampled_from(list(MESHES)), between(-5, -2), between(0.1, 0.2), between(-9, 9))
def test_along_a_wall_for_any_noise_and_unit(name, log_noise, along, log_unit):
    generator = pressed(MESHES[name](), to_the_wall, 10**log_noise, along, 10**log_unit)
    assert slide(generator, 0.225 / along / 10**log_unit) == pytest.approx(0.225, rel=0.02)


@pytest.mark.parametrize("options", [{}, {"implicit": True}], ids=str)
@pytest.mark.parametrize("name", MESHES)
def test_along_a_wall_without_noise(name, options):
    generator = pressed(MESHES[name](), to_the_wall, 0)
    assert slide(generator, **options) == pytest.approx(0.225, rel=0.02)


@pytest.mark.parametrize("name", MESHES)
def test_along_a_valley(name):
    for across in (lambda x: -20 * (x - 0.513), lambda x: -tanh((x - 0.513) / 0.005)):
        assert slide(pressed(MESHES[name](), across, 3e-4)) == pytest.approx(0.225, rel=0.02)


@pytest.mark.parametrize("viscosity", [0, 1e-3])
def test_along_a_wall_of_tetrahedra(viscosity):
    generator = pressed(cube(0.06), to_the_wall, viscosity)
    assert slide(generator, width=0.07) == pytest.approx(0.225, rel=0.02)


@pytest.mark.parametrize("viscosity", [0, 1e-3])
def test_around_a_curved_wall(viscosity):
    V = p1(mesh_from_geo('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};', mesh_size=0.04))
    x = SpatialCoordinate(V.mesh())
    drift = x / sqrt(dot(x, x) + 0.01) + 0.15 * as_vector([-x[1], x[0]])
    generator, rho = fp.Generator(V, lambda x, p: -dot(drift, p), viscosity), cloud(V, (0.7, 0))
    fp.FokkerPlanck(generator, rho).run(1.5, samples=1)
    assert assemble(atan2(x[1], x[0]) * rho * generator.dx) == pytest.approx(0.225, rel=0.02)


@pytest.mark.parametrize("viscosity", [0, 1e-3])
@pytest.mark.parametrize("name", ["left", "Gmsh"])
def test_in_an_exit_time_and_in_a_game(name, viscosity):
    V = MESHES[name]()
    assert_leaves_and_plays_at_its_speed(pressed(V, to_the_wall, viscosity), cloud(V))


def assert_leaves_and_plays_at_its_speed(generator, rho):
    time = fp.exit_time(generator, fp.Region(lambda x: x[1] > 1 - 1e-9))
    assert assemble(time * rho * generator.dx) == pytest.approx(0.65 / 0.15, rel=0.02)
    end = fp.solve_mfg(generator, rho, t_end=1.5, steps=30).rho[-1]
    assert height(generator, end) - 0.35 == pytest.approx(0.225, rel=0.02)


@pytest.mark.parametrize("name", ["crossed", "Gmsh"])
def test_an_exit_time_and_a_game_along_a_valley(name):
    V = MESHES[name]()
    generator, rho = pressed(V, lambda x: -20 * (x - 0.513), 3e-4), cloud(V)
    assert_leaves_and_plays_at_its_speed(generator, rho)


def test_correlated_noise_pushes_along_the_conormal():
    """The wall cancels the drift -1 with a push along εn, which adds ε₁₂/ε₁₁ to the slide."""
    V = box(24, 48, 0, 0.5, 0, 1)
    noise = Constant(1e-3 * np.array([[1, 0.1], [0.1, 1]]))
    generator = fp.Generator(V, lambda x, p: p[0] - 0.15 * p[1], noise)
    model = fp.FokkerPlanck(generator, rho := cloud(V, (0.1, 0.3)))
    model.run(0.5, samples=1)
    start = height(generator, rho)
    model.run(1.3, samples=1)
    assert height(generator, rho) - start == pytest.approx(0.25 * 0.8, rel=0.02)


@pytest.mark.parallel(2)
def test_two_ranks_slide_as_one():
    def solve(comm=COMM_WORLD):
        V = square(0.06, comm)
        rho = Function(V)
        rho.dat.data[:] = 1 + points(V)[:, 1]
        fp.FokkerPlanck(pressed(V, to_the_wall, 2e-3), rho).run(0.5, samples=1)
        return rho

    assert_same_on_two_ranks(solve, 1e-8)
