"""The upwind scheme against the paper's formulas, and the Hamiltonians and grids that it serves."""

from functools import cache

import numpy as np
import pytest
from checks import matrix
from firedrake import (
    Constant,
    PeriodicUnitSquareMesh,
    RectangleMesh,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    as_vector,
    assemble,
    cosh,
    dot,
    inner,
    pi,
    sin,
    sqrt,
)
from geometries import (
    from_values,
    grid,
    interval,
    p1,
    points,
    square,
    vertex_masses,
)
from reference_problems import congestion_game, log_game, quadratic

import fem_adjoint_fp as fp

N, VISCOSITY = 12, 0.03
UPWIND = fp.Upwind()


@cache
def torus():
    return p1(PeriodicUnitSquareMesh(N, N))


def differences(U):
    """The paper's p₁ to p₄ on the torus."""
    forward = [(np.roll(U, -1, axis) - U) * N for axis in (0, 1)]
    return forward[0], np.roll(forward[0], 1, 0), forward[1], np.roll(forward[1], 1, 1)


def papers_n_and_k(U, M, alpha):
    """N - g and K, with the viscosity counted once."""
    p = differences(U)
    parts = np.maximum([-p[0], p[1], -p[2], p[3]], 0)
    squares = np.sum(parts**2, axis=0)
    value = squares ** (alpha / 2) - VISCOSITY * N * (p[0] - p[1] + p[2] - p[3])
    factor = alpha * np.where(squares > 0, squares, 1) ** (alpha / 2 - 1)
    d1, d2, d3, d4 = (
        sign * M * (factor * part + VISCOSITY * N)
        for sign, part in zip((-1, 1, -1, 1), parts, strict=True)
    )
    along_x = d1 - np.roll(d1, 1, 0) + np.roll(d2, -1, 0) - d2
    along_y = d3 - np.roll(d3, 1, 1) + np.roll(d4, -1, 1) - d4
    return value, N * (along_x + along_y)


@pytest.mark.parametrize("alpha", [1.1, 1.5, 2, 3])
def test_residual_and_adjoint_are_the_papers_n_and_k(alpha):
    V, random, power = torus(), np.random.default_rng(0), Constant(alpha)
    i, j = (np.rint(points(V) * N).astype(int) % N).T
    angles, masses = 2 * pi * np.arange(N) / N, vertex_masses(V)
    generator = fp.Generator(
        V, lambda x, p: sin(2 * pi * x[0]) + sqrt(inner(p, p)) ** power, VISCOSITY, UPWIND
    )
    # The waves have saddles that are level but for rounding, and the steps have plateaus.
    waves, steps = np.outer(np.sin(angles), np.cos(angles)), random.integers(2, size=(N, N)) / 3
    for U in (random.random((N, N)), waves, steps):
        M, u = random.random((N, N)), from_values(V, U[i, j])
        value, K = papers_n_and_k(U, M, alpha)
        residual = assemble(generator.residual(u)).dat.data_ro / masses - np.sin(angles[i])
        assert np.abs(residual - value[i, j]).max() < 1e-12 * np.abs(value).max()
        rate = -matrix(generator.fokker_planck(u)) @ M[i, j] / masses
        assert np.abs(rate - K[i, j]).max() < 1e-12 * np.abs(K).max()


@pytest.mark.parametrize(("game", "expected"), [(log_game, 0.0576), (congestion_game, 0.0696)])
def test_a_game_has_the_error_of_a_separate_upwind_code(game, expected):
    assert game(80, scheme=UPWIND) == pytest.approx(expected, rel=0.03)


def hamiltonian_values(generator, u, **data):
    return assemble(generator.residual(u, **data)).dat.data_ro / vertex_masses(generator.V)


@pytest.mark.parametrize(
    ("hamiltonian", "exact"),
    [
        (lambda x, p: p[0] ** 2 / 2 - x[0] * p[0], lambda x: 2 + 2 * x),
        (lambda x, p: x[0] * abs(p[0] - 0.25) ** (4 / 3), lambda x: x * 2.25 ** (4 / 3)),
    ],
)
def test_any_spelling_of_the_power_is_exact_for_a_linear_function(hamiltonian, exact):
    V = interval(8)
    x = points(V)[:, 0]
    values = hamiltonian_values(fp.Generator(V, hamiltonian, scheme=UPWIND), from_values(V, -2 * x))
    assert np.abs(values - exact(x))[(x > 0) & (x < 1)].max() < 1e-12


def test_the_power_follows_its_data():
    V, factor, shift, alpha = interval(8), Constant(0), Constant(0), Constant(2)
    x = points(V)[:, 0]
    generator = fp.Generator(V, lambda x, p: factor * abs(p[0] + shift) ** alpha, scheme=UPWIND)
    u = from_values(V, x)
    model = fp.HamiltonJacobi(generator, u)
    for values in [(2, 0, 3), (2, -4, 3), (1, 3, 1.5)]:
        for constant, value in zip((factor, shift, alpha), values, strict=True):
            constant.assign(value)
        rate = model.semi_discrete()(0, x)[(x > 0) & (x < 1)]
        assert rate == pytest.approx(-values[0] * abs(1 + values[1]) ** values[2], rel=1e-12)
    factor.assign(-1)
    for _ in range(2):
        with pytest.raises(fp.StepError, match="at t = 0: .*c is negative.*EdgeViscosity"):
            model.advance()
    assert np.array_equal(u.dat.data_ro, x)


@pytest.mark.parametrize("scheme", [UPWIND, fp.SemiLagrangian()], ids=["Upwind", "SemiLagrangian"])
def test_a_wall_lets_agents_push_against_it_and_a_state_constraint_does_not(scheme):
    # At u = 0 the velocity is -p₀. A constraint takes away the part of it that points outward.
    V, shift = grid(6), Constant([3, -4])
    x, y = points(V).T
    generator = fp.Generator(V, lambda x, p: inner(p + shift, p + shift), scheme=scheme)
    for bcs, exact in [((), 25), (fp.StateConstraint("on_boundary"), 9 * (x > 0) + 16 * (y < 1))]:
        rate = fp.HamiltonJacobi(generator, from_values(V, 0), bcs).semi_discrete()(0, 0 * x)
        assert np.abs(rate + exact).max() < 1e-12


def test_oblong_cells_and_a_viscosity_for_each_axis():
    V = p1(RectangleMesh(5, 8, 3, 1, originX=1, diagonal="right"))
    y = points(V)[:, 1]
    generator = fp.Generator(V, quadratic, Constant([[0.3, 0], [0, 0.1]]), UPWIND)
    values = hamiltonian_values(generator, from_values(V, y**2))
    inside = (y > 0) & (y < 1)
    assert values[inside] == pytest.approx((2 * y[inside] - 1 / 8) ** 2 / 2 - 0.2)


def graded_interval():
    mesh = UnitIntervalMesh(8)
    mesh.coordinates.dat.data[:] **= 2
    return p1(mesh)


@pytest.mark.parametrize(
    "space",
    [
        lambda: square(0.15),
        graded_interval,
        lambda: p1(UnitSquareMesh(4, 4, diagonal="crossed")),
        lambda: p1(UnitCubeMesh(2, 2, 2)),
    ],
)
def test_another_mesh_is_refused(space):
    with pytest.raises(ValueError, match="uniform grid.*EdgeViscosity.*SemiLagrangian"):
        fp.Generator(space(), quadratic, scheme=UPWIND)


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda x, p: p[0] ** 2 + 2 * p[1] ** 2,
        lambda x, p: -dot(as_vector([1, 0]), p),
        lambda x, p: (inner(p, p) - 1) ** 2,
        lambda x, p: cosh(sqrt(inner(p, p))),
        lambda x, p: sqrt(inner(p, p)),
        lambda x, p: -inner(p, p),
    ],
    ids=["anisotropic", "drift", "non-convex", "exponential", "norm", "concave"],
)
def test_another_hamiltonian_is_refused(hamiltonian):
    with pytest.raises(ValueError, match="Upwind.*EdgeViscosity"):
        fp.Generator(grid(3), hamiltonian, scheme=UPWIND)


def test_a_viscosity_across_the_axes_is_refused():
    with pytest.raises(ValueError, match="diagonal tensor.*EdgeViscosity"):
        fp.Generator(grid(3), quadratic, Constant([[2, 1], [1, 2]]), UPWIND)
