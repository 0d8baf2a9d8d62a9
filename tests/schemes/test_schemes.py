"""What every scheme must do. To hold a new scheme to it, add that scheme to SCHEMES."""

from functools import partial

import numpy as np
import pytest
from checks import assert_generates_a_markov_chain, assert_same_on_two_ranks, matrix, random_field
from firedrake import (
    DirichletBC,
    action,
    assemble,
    pi,
)
from geometries import (
    circle,
    cube,
    from_values,
    grid,
    interval,
    irregular_torus,
    jittered_square,
    l1_distance,
    points,
    vertex_masses,
)
from reference_problems import cone, gaussian, observed_order, quadratic, run_checked
from three_schemes import three_schemes

import fem_adjoint_fp as fp

SCHEMES = [fp.EdgeViscosity(), fp.Upwind(), fp.SemiLagrangian()]
GRIDS = {"circle": lambda: circle(12), "grid": lambda: grid(6)}
IRREGULAR = {
    "jittered": lambda: jittered_square(0.15),
    "periodic": lambda: irregular_torus(7),
    "tetrahedra": lambda: cube(0.35),
}


def name(scheme):
    return type(scheme).__name__


every_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=name)
both_steppers = pytest.mark.parametrize("implicit", [False, True], ids=["explicit", "implicit"])
every_mesh_served = pytest.mark.parametrize(
    ("scheme", "space"),
    [
        pytest.param(scheme, space, id=f"{name(scheme)}-{kind}")
        for scheme in SCHEMES
        for kind, space in (GRIDS if name(scheme) == "Upwind" else GRIDS | IRREGULAR).items()
    ],
)


def assert_has_declared_order(scheme, coarse, fine, ratio=2):
    assert observed_order(coarse, fine, ratio) == pytest.approx(scheme.order, abs=0.35)


@every_mesh_served
def test_the_adjoint_keeps_signs_and_mass_and_is_what_a_model_steps_with(scheme, space):
    V = space()
    u, rho = random_field(V, 1), random_field(V, 2, low=0)
    generator = fp.Generator(V, quadratic, 0.01, scheme)
    adjoint = matrix(generator.fokker_planck(u))
    assert np.abs(adjoint - matrix(generator.linearization(u)).T).max() < 1e-14 * adjoint.max()
    assert_generates_a_markov_chain(adjoint)

    start = rho.dat.data_ro.copy()
    dt = fp.FokkerPlanck(generator, rho, u, order=1).advance()
    assert np.abs(rho.dat.data_ro - (start - dt * adjoint @ start / vertex_masses(V))).max() < 1e-13


@every_scheme
def test_the_linearization_is_the_derivative_of_what_a_model_steps_with(scheme):
    V = grid(6)
    u, direction = random_field(V, 1), random_field(V, 3).dat.data_ro
    generator = fp.Generator(V, quadratic, 0.01, scheme)
    residual, slope = generator.residual(u), matrix(generator.linearization(u)) @ direction
    start, value = u.dat.data_ro.copy(), assemble(residual).dat.data_ro.copy()

    dt = fp.HamiltonJacobi(generator, u, order=1).advance()
    assert np.abs(u.dat.data_ro - (start - dt * value / vertex_masses(V))).max() < 1e-13
    remainders = []
    for step in (1e-4, 5e-5):
        u.dat.data[:] = start + step * direction
        remainders.append(np.linalg.norm(assemble(residual).dat.data_ro - value - step * slope))
    assert observed_order(*remainders) == pytest.approx(2, abs=0.05)


@every_scheme
@both_steppers
def test_the_value_function_converges_at_the_declared_order(scheme, implicit):
    # Hopf–Cole: w = exp(-u/2ε) solves the heat equation, here with Neumann walls.
    viscosity, t_end = 0.05, 0.3

    def exact(x, t):
        mode = np.exp(-2 * pi**2 * viscosity * t) * np.cos(pi * x).prod(axis=1)
        return -2 * viscosity * np.log(1 + 0.7 * mode)

    def error(n):
        V = grid(n)
        u = from_values(V, exact(points(V), 0))
        model = fp.HamiltonJacobi(
            fp.Generator(V, quadratic, viscosity, scheme), u, implicit=implicit
        )
        model.run(t_end, dt=t_end * 4 / n if implicit else None, samples=1)
        return l1_distance(u, exact(points(V), t_end))

    coarse, fine = error(16), error(48)
    assert fine < 4e-4
    assert_has_declared_order(scheme, coarse, fine, ratio=3)


@every_scheme
@both_steppers
def test_the_density_converges_at_the_declared_order(scheme, implicit):
    # In the potential |x - centre|²/2 a Gaussian stays one, as in the Ornstein–Uhlenbeck process.
    viscosity, variance, t_end = 0.005, 0.008, 0.3

    def exact(x, t):
        spread = viscosity + (variance - viscosity) * np.exp(-2 * t)
        return gaussian(x, 0.5 + np.exp(-t) * np.array([0.1, 0.05]), spread * np.eye(2))

    def error(n):
        V = grid(n)
        x = points(V)
        u, rho = from_values(V, np.sum((x - 0.5) ** 2, axis=1) / 2), from_values(V, exact(x, 0))
        generator = fp.Generator(V, quadratic, viscosity, scheme)
        run_checked(fp.FokkerPlanck(generator, rho, u, implicit=implicit), t_end)
        return l1_distance(rho, exact(x, t_end))

    coarse, fine = error(32), error(64)
    assert fine < 0.05
    assert_has_declared_order(scheme, coarse, fine)


@every_scheme
def test_the_stationary_density_converges_at_the_declared_order(scheme):
    def error(n):
        V = interval(n)
        potential = (points(V)[:, 0] - 0.5) ** 2 / 2 + np.sin(2 * pi * points(V)[:, 0]) / 50
        generator = fp.Generator(V, quadratic, 0.02, scheme)
        rho = fp.stationary_density(generator, from_values(V, potential))
        gibbs = np.exp(-potential / 0.02)
        return l1_distance(rho, gibbs / (vertex_masses(V) @ gibbs))

    coarse, fine = error(100), error(400)
    if isinstance(scheme, fp.EdgeViscosity):  # Its fitted rates are exact in a potential.
        assert max(coarse, fine) < 1e-11
    else:
        assert fine < 0.01
        assert_has_declared_order(scheme, coarse, fine, ratio=4)


@every_scheme
@pytest.mark.parametrize("sign", [1, -1])
def test_cones_converge_to_the_viscosity_solution(scheme, sign):
    # Across a kink a monotone scheme is certain of the order 1/2 only.
    coarse, fine = (cone(grid(n), sign, scheme=scheme) for n in (32, 96))
    assert fine < 0.03
    assert observed_order(coarse, fine, ratio=3) > 0.5


@every_scheme
@both_steppers
def test_a_forward_forward_game_follows_its_travelling_wave(scheme, implicit):
    V = circle(40)
    x = points(V)[:, 0]
    u = from_values(V, -np.cos(2 * pi * x) / (4 * pi))
    rho = from_values(V, 1 + np.sin(2 * pi * x) / 2)
    generator = fp.Generator(V, lambda x, p, rho: (1 + p[0]) ** 2 / (2 * rho), scheme=scheme)
    run_checked(
        fp.ForwardForwardMFG(generator, u, rho, lambda rho: 1.5 * rho, implicit=implicit), 0.2
    )
    assert l1_distance(rho, 1 + np.sin(2 * pi * (x + 0.2)) / 2) < 0.05


@every_scheme
def test_heat_between_fixed_ends_and_into_an_absorbing_one(scheme):
    V = interval(100)
    x = points(V)[:, 0]
    rho, generator = from_values(V, 1 - x + np.sin(pi * x)), fp.Generator(V, quadratic, 0.1, scheme)
    bcs = [DirichletBC(V, 1, 1), fp.Absorbing(2)]
    run_checked(fp.FokkerPlanck(generator, rho, from_values(V, 0), bcs, implicit=True), 1, dt=0.01)
    assert l1_distance(rho, 1 - x + np.exp(-0.1 * pi**2) * np.sin(pi * x)) < 0.005


@pytest.mark.parametrize("scheme", [fp.Upwind(), fp.SemiLagrangian()], ids=name)
def test_a_scheme_of_the_paper_refuses_what_needs_the_default(scheme):
    V = circle(12)
    u, rho = from_values(V, 0), from_values(V, 0.5)
    generator = fp.Generator(V, lambda x, p, rho: (1 - rho) * p[0] ** 2, scheme=scheme)
    with pytest.raises(ValueError, match="max_density.*EdgeViscosity"):
        fp.FokkerPlanck(generator, rho, u, max_density=1)
    with pytest.raises(ValueError, match="first order.*EdgeViscosity"):
        fp.FokkerPlanck(generator, rho, u, order=2)


@pytest.mark.parallel(2)
def test_two_ranks_give_the_result_of_one():
    def game(comm, scheme):
        V = grid(12, comm)
        x, y = points(V).T
        u, rho = from_values(V, np.cos(3 * x) * np.sin(5 * y) / 5), from_values(V, 1 + x * y)
        generator = fp.Generator(V, quadratic, 0.01, scheme)
        run_checked(fp.ForwardForwardMFG(generator, u, rho, lambda rho: rho), 0.05, dt=0.01)
        return rho

    def assembled_across_seams(comm):
        V = irregular_torus(12, comm)
        u = from_values(V, np.sin(2 * pi * points(V) + 1).prod(axis=1))
        adjoint = fp.Generator(V, quadratic, 0.1, fp.SemiLagrangian()).fokker_planck(u)
        return from_values(V, assemble(action(adjoint, u)).dat.data_ro)

    for scheme in SCHEMES[1:]:  # test_parallel.py has the default
        assert_same_on_two_ranks(partial(game, scheme=scheme))
    assert_same_on_two_ranks(assembled_across_seams, period=1)


def test_the_demo(tmp_path):
    errors = three_schemes(cells=32, output=tmp_path)
    for scheme in SCHEMES[:3]:
        assert errors[f"{name(scheme)}, greatest error of u"] < 0.04
        assert errors[f"{name(scheme)}, L1 error of the density"] < (0.15, 0.05)[scheme.order - 1]
    assert (tmp_path / "three_schemes.png").stat().st_size > 10_000
