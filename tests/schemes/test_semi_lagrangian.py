"""The semi-Lagrangian scheme on irregular meshes: its departure points, stencil and moments."""

import numpy as np
import pytest
from checks import matrix, random_field
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    PointEvaluator,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitIcosahedralSphereMesh,
    action,
    assemble,
    derivative,
    inner,
    pi,
    solve,
    sqrt,
)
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
    vertex_masses,
)
from reference_problems import gaussian, observed_order, quadratic, run_checked

import fem_adjoint_fp as fp
from fem_adjoint_fp.discrete.edges import Edges
from fem_adjoint_fp.meshing import mesh_from_geo
from fem_adjoint_fp.schemes.semi_lagrangian.rays import Rays

SCHEME = fp.SemiLagrangian()

# A partition, much thinner than a cell, rises from the floor to y = 0.7.
_PARTITIONED = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {0.499, -1, 0, 0.002, 1.7};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Physical Curve("left", 1) = Curve In BoundingBox{-0.01, -0.01, -1, 0.01, 1.01, 1};
Physical Surface("inside") = {3};
"""


def partitioned(h):
    return p1(mesh_from_geo(_PARTITIONED, mesh_size=h))


def norm(x, p):
    return sqrt(inner(p, p))


@pytest.mark.parametrize("space", [lambda: jittered_square(0.08), lambda: cube(0.15)])
def test_a_linear_function_is_exact_and_its_agents_have_the_exact_mean_velocity(space):
    V = space()
    x, masses = points(V), vertex_masses(V)
    p = np.array([3.0, -4.0, 12.0])[: x.shape[1]]
    u, inside = from_values(V, x @ p), np.abs(x - 0.5).max(axis=1) < 0.25
    generator = fp.Generator(V, quadratic, 0.01, SCHEME)
    residual = assemble(generator.residual(u)).dat.data_ro / masses
    assert residual[inside] == pytest.approx(p @ p / 2, rel=1e-8)
    velocity = -matrix(generator.linearization(u)) @ x / masses[:, None]
    assert np.abs(velocity[inside] + p).max() < 1e-7


def test_the_slope_is_the_best_of_many_feet():
    # Firedrake's own point evaluation interpolates at the departure points.
    V, radius = jittered_square(0.15), 1e-3
    x, u = points(V), random_field(V, 1)
    inside = np.abs(x - 0.5).max(axis=1) < 0.49
    angles = np.linspace(0, 2 * pi, 720, endpoint=False)
    departures = x[inside, None] + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    values = PointEvaluator(V.mesh(), departures.reshape(-1, 2), tolerance=1e-12).evaluate(u)
    lowest = values.reshape(-1, len(angles)).min(axis=1)
    sampled = np.maximum(u.dat.data_ro[inside] - lowest, 0) / radius
    slopes = assemble(fp.Generator(V, norm, scheme=SCHEME).residual(u)).dat.data_ro
    excess = (slopes / vertex_masses(V))[inside] - sampled
    assert excess.min() > -1e-8
    assert excess.max() < 0.01 * sampled.max()


def test_a_derivative_of_the_scheme_is_a_difference_of_fresh_residuals():
    V = jittered_square(0.15)
    generator = fp.Generator(V, quadratic, 0.01, SCHEME)
    u, direction = random_field(V, 1), random_field(V, 2).dat.data_ro
    ahead, behind = (
        assemble(generator.residual(from_values(V, u.dat.data_ro + step * direction))).dat.data_ro
        for step in (1e-6, -1e-6)
    )
    slope = matrix(generator.linearization(u)) @ direction
    assert np.abs((ahead - behind) / 2e-6 - slope).max() < 1e-7 * np.abs(slope).max()


def test_firedrake_differentiates_and_solves_with_the_viscous_forms():
    V = jittered_square(0.15)
    generator, u = fp.Generator(V, quadratic, 0.01, SCHEME), random_field(V, 1)
    adjoint = matrix(derivative(generator.residual(u), u)).T
    rho, old, test = Function(V), random_field(V, 2, low=0), TestFunction(V)
    step = TrialFunction(V) * test * generator.dx + generator.fokker_planck(u)
    solve(step == old * test * generator.dx, rho)
    masses = vertex_masses(V)
    expected = np.linalg.solve(np.diag(masses) + adjoint, masses * old.dat.data_ro)
    assert rho.dat.data_ro == pytest.approx(expected, rel=1e-9)
    slope = assemble(action(generator.linearization(u), old)).dat.data_ro
    assert slope == pytest.approx(adjoint.T @ old.dat.data_ro)


@pytest.mark.parametrize("viscosity", [0, 0.005])
def test_moments_converge_on_irregular_meshes(viscosity):
    # The Ornstein–Uhlenbeck process, in closed form.
    variance, offset, t = 0.004, np.array([0.1, 0.05]), 0.5

    def errors(h):
        V = jittered_square(h)
        y, masses = points(V) - 0.5, vertex_masses(V)
        u = from_values(V, np.sum(y**2, axis=1) / 2)
        rho = from_values(V, gaussian(y, offset, variance * np.eye(2)))
        run_checked(fp.FokkerPlanck(fp.Generator(V, quadratic, viscosity, SCHEME), rho, u), t)
        shares = masses * rho.dat.data_ro / (masses @ rho.dat.data_ro)
        mean = shares @ y
        spread = shares @ np.sum((y - mean) ** 2, axis=1) / 2
        exact_spread = viscosity + (variance - viscosity) * np.exp(-2 * t)
        return np.array([np.linalg.norm(mean - np.exp(-t) * offset), abs(spread - exact_spread)])

    coarse, fine = errors(0.04), errors(0.02)
    assert (fine < [0.005, 0.0006]).all()
    assert observed_order(coarse, fine) == pytest.approx(1, abs=0.3)


def test_a_wave_decays_across_the_seams_of_an_irregular_torus():
    V = irregular_torus(24)
    mode = np.sin(2 * pi * points(V).sum(axis=1))
    u = from_values(V, 1e-6 * mode)
    fp.HamiltonJacobi(fp.Generator(V, quadratic, 0.01, SCHEME), u).run(1)
    assert np.abs(u.dat.data_ro / 1e-6 - np.exp(-0.08 * pi**2) * mode).max() < 0.04


def test_a_varying_viscosity_is_in_divergence_form():
    # div(ε Dρ) = 0 keeps a constant density, where Δ(ερ) = 0 would give 1/ε.
    V = interval(100)
    viscosity = 1 + 3 * SpatialCoordinate(V.mesh())[0]
    rho = fp.stationary_density(fp.Generator(V, quadratic, viscosity, SCHEME), from_values(V, 0))
    assert l1_distance(rho, 1) < 1e-6


def test_a_viscosity_may_change_and_act_along_one_axis():
    V, viscosity = square(0.05), Constant([[0, 0], [0, 0]])
    y, masses = points(V) - 0.5, vertex_masses(V)
    rho = from_values(V, gaussian(y, 0, 0.004 * np.eye(2)))
    model = fp.FokkerPlanck(fp.Generator(V, quadratic, viscosity, SCHEME), rho, from_values(V, 0))
    before = masses * rho.dat.data_ro @ y**2
    viscosity.assign(np.diag([0.002, 0]))
    run_checked(model, 1)
    along, across = (masses * rho.dat.data_ro @ y**2 - before) / model.mass
    assert along + across == pytest.approx(0.004, rel=1e-3)
    assert across < 0.15 * along


@pytest.mark.parametrize("space", [lambda: jittered_square(0.15), lambda: cube(0.35)])
def test_a_ray_lands_on_its_mirror_image(space):
    V = space()
    x = points(V)
    rays = Rays(Edges(V), np.zeros(len(x), dtype=bool))
    starts = rays.vertices.ravel()
    for direction in (np.eye(x.shape[1])[0], -np.ones(x.shape[1]) / np.sqrt(x.shape[1])):
        ends = rays.cast(np.arange(len(starts)), direction, 2.3)
        folded = 1 - np.abs((x[starts] + 2.3 * direction) % 2 - 1)
        assert np.abs(np.einsum("pk,pkx->px", ends.weights, x[ends.vertices]) - folded).max() < 1e-6


def test_jumps_that_end_on_a_held_boundary_keep_a_harmonic_function():
    V = jittered_square(0.04)
    x = points(V)
    plane = from_values(V, 1e-9 * x @ [1, 2])
    bc = DirichletBC(V, plane, "on_boundary")
    model = fp.HamiltonJacobi(fp.Generator(V, quadratic, 1, SCHEME), plane, bc)
    assert np.abs(model.semi_discrete()(0, plane.dat.data_ro.copy())).max() < 1e-9 * 1e-4


def test_no_jump_crosses_a_thin_wall():
    V = partitioned(0.05)
    x, y = points(V).T
    adjoint = matrix(fp.Generator(V, quadratic, 1, SCHEME).fokker_planck(from_values(V, -x)))
    left, right = x < 0.4995, x > 0.5005
    for start, end in ((left, right), (right, left)):
        assert not adjoint[np.ix_(end, start & (y < 0.62))].any()
        assert adjoint[np.ix_(end, start & (y > 0.75))].any()


def test_a_front_goes_around_a_thin_wall():
    # u_t + |Du| = 1 settles on the distance to the left side, which bends at the wall's tip.
    V = partitioned(0.025)
    x, y = points(V).T
    u = from_values(V, 0)
    generator = fp.Generator(V, norm, scheme=SCHEME)
    fp.HamiltonJacobi(generator, u, DirichletBC(V, 0, 1), source=1).run(2)
    distance = np.where((x > 0.5) & (y < 0.7), 0.5 + np.hypot(x - 0.5, y - 0.7), x)
    assert np.abs(u.dat.data_ro - distance).max() < 0.05


def test_a_cone_opens_on_a_sphere_which_is_refused_a_viscosity():
    V = p1(UnitIcosahedralSphereMesh(3))
    angle = np.arccos(np.clip(points(V)[:, 2], -1, 1))
    u = from_values(V, angle)
    fp.HamiltonJacobi(fp.Generator(V, quadratic, scheme=SCHEME), u).run(0.5)
    hopf_lax = np.where(angle < 0.5, angle**2, angle - 0.25)
    assert np.abs(u.dat.data_ro - hopf_lax).max() < 0.1
    with pytest.raises(ValueError, match="surface.*EdgeViscosity"):
        fp.Generator(V, quadratic, 0.1, SCHEME)


def test_another_hamiltonian_is_refused():
    with pytest.raises(ValueError, match="SemiLagrangian.*EdgeViscosity"):
        fp.Generator(square(0.15), lambda x, p: p[0] ** 2 + 2 * p[1] ** 2, scheme=SCHEME)
