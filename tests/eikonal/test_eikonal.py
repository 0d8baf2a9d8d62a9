"""Travel times against exact distances, and against the Hopf–Lax minimum found by search."""

from itertools import pairwise

import numpy as np
import pytest
from checks import assert_same_on_two_ranks
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    Mesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    conditional,
    cos,
    sin,
    sqrt,
)
from geometries import (
    TWO_ROOMS,
    cube,
    from_values,
    grid,
    interval,
    jittered_square,
    p1,
    points,
    square,
)
from scipy.spatial.distance import cdist

import fem_adjoint_fp as fp
from fem_adjoint_fp.boundary import boundary_vertices
from fem_adjoint_fp.discrete.patch import Patch
from fem_adjoint_fp.eikonal import EikonalSolver
from fem_adjoint_fp.eikonal.stencils import Stencils
from fem_adjoint_fp.meshing import mesh_from_geo

OBSTACLE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.4, 0.5, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("exit") = Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1};
Physical Surface("floor") = {3};
"""
HOLLOW_CUBE = """
SetFactory("OpenCASCADE");
Box(1) = {-1, -1, -1, 2, 2, 2};
Sphere(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Surface("exit") = Surface In BoundingBox{-0.6, -0.6, -0.6, 0.6, 0.6, 0.6};
Physical Volume("inside") = {3};
"""


def distance_round_the_disk(x):
    """To the line x = 0: straight, or in the shadow a tangent, an arc, and then straight."""
    along, across = x[:, 0] - 0.4, np.abs(x[:, 1] - 0.5)
    radius = np.maximum(np.hypot(along, across), 0.2)
    arc = np.pi / 2 - np.arctan2(across, along) - np.arccos(0.2 / radius)
    detour = np.sqrt(radius**2 - 0.2**2) + 0.2 * arc + 0.4
    return np.where((along > 0) & (across < 0.2), detour, x[:, 0])


def largest_error(V, exits, exact, slowness=1):
    return np.abs(fp.solve_eikonal(V, exits, slowness).dat.data_ro - exact(points(V))).max()


def rough(x):
    return np.exp(2 * np.sin(40 * x[:, 0] + 1) * np.cos(31 * x[:, -1]))


def test_converges_to_the_distance_round_an_obstacle():
    spaces = [p1(mesh_from_geo(OBSTACLE, mesh_size=h)) for h in (0.04, 0.01)]
    coarse, fine = (largest_error(V, "exit", distance_round_the_disk) for V in spaces)
    assert fine < 0.01
    assert 0.7 < np.log(coarse / fine) / np.log(4) < 1.5


def test_converges_on_tetrahedra_to_the_distance_from_a_ball():
    spaces = [p1(mesh_from_geo(HOLLOW_CUBE, mesh_size=h)) for h in (0.25, 0.125)]
    coarse, fine = (
        largest_error(V, "exit", lambda x: np.linalg.norm(x, axis=1) - 0.5) for V in spaces
    )
    assert fine < min(0.05, 0.7 * coarse)


def test_a_plane_front_is_exact_on_any_cells():
    assert largest_error(interval(10), [1, 2], lambda x: 1 - np.abs(2 * x[:, 0] - 1), 2) < 1e-14
    for V in (square(0.1), jittered_square(0.05), cube(0.25)):
        assert largest_error(V, "left", lambda x: 3 * x[:, 0], Constant(3)) < 1e-12


def sheared(n):
    """With angles of 160°, a vertex depends on later neighbours, which fast marching misses."""
    mesh = UnitSquareMesh(n, n, diagonal="right")
    x = mesh.coordinates.dat.data
    x[:, 0] += 3 * x[:, 1]
    return p1(mesh)


def test_converges_on_very_obtuse_cells():
    def exact(x):
        sides = (0.5 - np.abs(x[:, 0] - 3 * x[:, 1] - 0.5)) / np.sqrt(10)
        return np.minimum(0.5 - np.abs(x[:, 1] - 0.5), sides)

    coarse, fine = (largest_error(sheared(n), "on_boundary", exact) for n in (20, 160))
    # Along a faint ridge, as from the blunt corners, a monotone scheme has an error of order √h.
    assert fine < 0.015
    assert 0.4 < np.log(coarse / fine) / np.log(8) < 1.1


@pytest.mark.parametrize("is_sheared", [False, True])
def test_each_value_is_the_least_over_the_opposite_facets(is_sheared):
    V, bottom = (sheared(10), 3) if is_sheared else (jittered_square(0.1, amount=0.35), "bottom")
    u, x = fp.solve_eikonal(V, [bottom, 2]).dat.data_ro, points(V)
    weight = np.linspace(0, 1, 4001)[:, None]
    least = np.where(boundary_vertices(V, [bottom, 2]), 0, np.inf)
    for turn in range(3):
        i, j, k = np.roll(V.cell_node_map().values, turn, axis=1).T
        feet = weight[..., None] * x[j] + (1 - weight[..., None]) * x[k]
        times = weight * u[j] + (1 - weight) * u[k] + np.linalg.norm(feet - x[i], axis=2)
        np.minimum.at(least, i, times.min(axis=0))
    assert np.abs(u - least).max() < 1e-7


def test_paths_cross_a_periodic_seam():
    V = p1(PeriodicUnitSquareMesh(40, 40))
    x = points(V) % 1
    source = np.linalg.norm(x - 0.1, axis=1) < 1e-9
    u = EikonalSolver(V, source).solve(np.ones(len(x)))
    exact = np.linalg.norm((x - 0.1 + 0.5) % 1 - 0.5, axis=1)
    assert np.abs(u - exact).max() < 0.04


def test_distance_is_measured_along_a_surface():
    flat = UnitSquareMesh(40, 8)
    s, z = SpatialCoordinate(flat)
    rolled = Function(VectorFunctionSpace(flat, "CG", 1, dim=3))
    V = p1(Mesh(rolled.interpolate(as_vector([cos(3 * s), sin(3 * s), z]))))
    chord_per_arc = np.sinc(3 / 80 / np.pi)
    exact = lambda x: chord_per_arc * np.arctan2(x[:, 1], x[:, 0])  # noqa: E731
    assert largest_error(V, 1, exact) < 1e-12


def test_the_slowness_may_be_ufl_or_any_function():
    V = square(0.05)
    x = SpatialCoordinate(V.mesh())
    for slowness in (1 + 2 * x[0], lambda x: 1 + 2 * x[0], from_values(V, 1 + 2 * points(V)[:, 0])):
        assert largest_error(V, "left", lambda x: x[:, 0] + x[:, 0] ** 2, slowness) < 0.01
    V = grid(20)
    layers = Function(FunctionSpace(V.mesh(), "DG", 0))
    layers.interpolate(conditional(SpatialCoordinate(V.mesh())[0] < 0.5, 1, 3))
    assert largest_error(V, 1, lambda x: np.maximum(x[:, 0], 3 * x[:, 0] - 1), layers) < 0.06


def test_no_exit_can_be_reached_from_another_room():
    V = p1(mesh_from_geo(TWO_ROOMS, mesh_size=0.2))
    x = points(V)[:, 0]
    u = fp.solve_eikonal(V, "exit").dat.data_ro
    np.testing.assert_allclose(u, np.where(x < 1.5, x, np.inf), atol=1e-13)


def test_an_infinite_slowness_blocks_the_way():
    V = grid(10)
    x = points(V)[:, 0]
    wall = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(SpatialCoordinate(V.mesh())[0])
    wall.dat.data[:] = np.where(np.abs(wall.dat.data_ro - 0.55) < 0.05, np.inf, 1)
    speed = Function(wall.function_space(), val=1 / wall.dat.data_ro)
    ridge = from_values(V, np.where(np.abs(x - 0.5) < 0.01, np.inf, 2))
    formulas = [1 / speed, ridge / 2, sqrt(wall), wall**2]
    for slowness in (from_values(V, np.where(np.abs(x - 0.5) < 0.01, np.inf, 1)), wall, *formulas):
        u = fp.solve_eikonal(V, 1, slowness).dat.data_ro
        np.testing.assert_allclose(u, np.where(x < 0.45, x, np.inf), atol=1e-13)


def test_earlier_solves_do_not_reach_even_the_last_digit():
    for V, side in ((jittered_square(0.05), "left"), (cube(0.25), "left"), (grid(50), 1)):
        exits, x = boundary_vertices(V, side), points(V)
        solver = EikonalSolver(V, exits)
        for k in range(60):
            slowness = np.exp(np.sin(9 * x[:, 0] + k / 10) * np.cos(7 * x[:, 1] - k / 20))
            assert np.array_equal(solver.solve(slowness), EikonalSolver(V, exits).solve(slowness))


def test_four_triangles_at_once_offer_what_each_does_alone():
    V = jittered_square(0.2, amount=0.35)
    stencils, slowness = Stencils(Patch(V)), rough(points(V))
    u = np.where(np.arange(V.dim()) % 5, points(V) @ [1, 0.4], np.inf)
    for vertex, rows in enumerate(pairwise(stencils.row_starts)):
        loops, record = stencils.loops, stencils.record
        alone = min(
            loops.across(record, row, u[facet], (slowness[vertex] + slowness[facet]) / 2)
            for row, facet in zip(range(*rows), stencils.facets[slice(*rows)], strict=True)
        )
        assert loops.update(record, slowness, u, vertex) == alone


def test_bad_input_is_named():
    V = square(0.1)
    x = SpatialCoordinate(V.mesh())
    for slowness in (0, -1, x[0] - 0.01, from_values(V, np.nan)):
        with pytest.raises(ValueError, match="slowness is zero, negative or NaN"):
            fp.solve_eikonal(V, "left", slowness)
    with pytest.raises(ValueError, match="slowness must be a scalar"):
        fp.solve_eikonal(V, "left", x)
    with pytest.raises(ValueError, match="no boundary 'exit'.*'left'"):
        fp.solve_eikonal(V, "exit")
    with pytest.raises(ValueError, match="P1"):
        fp.solve_eikonal(FunctionSpace(V.mesh(), "CG", 2), "left")


@pytest.mark.parallel(2)
def test_two_ranks_give_the_serial_times():
    for space in (
        lambda comm: jittered_square(0.05, comm),
        lambda comm: cube(0.25, comm),
    ):
        together, alone = (
            fp.solve_eikonal(V, "left", from_values(V, rough(points(V))))
            for V in (space(COMM_WORLD), space(COMM_SELF))
        )
        same = cdist(*(points(u.function_space()) for u in (together, alone))).argmin(axis=1)
        assert len(same) < len(alone.dat.data_ro)
        assert np.allclose(together.dat.data_ro, alone.dat.data_ro[same], rtol=1e-11, atol=0)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("exits", ["left", "top", ["bottom", "right"]])
def test_two_ranks_that_sweep_by_earlier_solves_give_the_serial_times(exits):
    """The slowness changes a little, then wholly, and then a wall stands across the square."""

    def times(comm):
        V = jittered_square(0.012, comm)
        solver, (x, y) = EikonalSolver(V, boundary_vertices(V, exits)), points(V).T
        waves = [1.2 + np.sin(9 * x + phase) * np.cos(14 * y) for phase in (0, 0.1, 0.2, 3, 3.1)]
        wall = np.where((abs(x + y - 1) < 0.02) & (x > 0.2), np.inf, 1)
        solves = np.array([solver.solve(slowness) for slowness in (*waves, wall, waves[0])])
        assert (len(solver._bands) > 2) == (comm.size > 1)
        return from_values(V, np.sum(np.minimum(solves, 9), axis=0))

    assert_same_on_two_ranks(times, 1e-11)


def test_a_linear_slowness_is_integrated_exactly_along_edges():
    V = interval(10)
    x = points(V)[:, 0]
    u = fp.solve_eikonal(V, 1, from_values(V, 1 + 4 * x))
    assert u.dat.data_ro == pytest.approx(x + 2 * x**2)
