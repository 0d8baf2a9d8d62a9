"""Games against exact solutions, and the guarantees of every solution."""

from functools import cache

import numpy as np
import pytest
from crowd_with_foresight import crowd_with_foresight
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    ConvergenceError,
    DirichletBC,
    Function,
    IntervalMesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    TestFunction,
    assemble,
    cos,
    derivative,
    diff,
    div,
    grad,
    inner,
    ln,
    pi,
    sin,
    sqrt,
    variable,
)
from geometries import (
    circle,
    cube,
    from_values,
    grid,
    interval,
    l1_distance,
    p1,
    points,
    square,
    vertex_masses,
)
from reference_problems import observed_order, quadratic
from scipy.linalg import expm
from scipy.optimize import root

import fem_adjoint_fp as fp

ERGODIC_CONSTANT = 0.97840251  # by Fourier series, after the Hopf–Cole transform


def integral(V, values):
    return V.mesh().comm.allreduce(vertex_masses(V) @ values)


def crowd(V, centre=0.3, variance=0.01):
    values = np.exp(-np.sum((points(V) - centre) ** 2, axis=1) / (2 * variance))
    return from_values(V, values / integral(V, values))


def averse(V, aversion=1, attraction=1):
    """Agents dislike crowds, and like the point (0.7, 0.7)."""
    well = from_values(V, attraction * np.sum(np.sin(pi * (points(V) - 0.7)) ** 2, axis=1))
    aversion = Constant(aversion)
    return lambda rho: aversion * rho + well


def check_guarantees(solution):
    V = solution.rho[0].function_space()
    masses = np.array([integral(V, rho.dat.data_ro) for rho in solution.rho])
    budget = masses + sum(solution.outflow.values()) - solution.produced
    assert min(rho.dat.data_ro.min() for rho in solution.rho) >= 0
    assert np.ptp(budget) < 1e-13 * masses.max()
    assert solution.mass == pytest.approx(masses, rel=1e-13)
    return solution


def solved(*arguments, **options):
    solution = check_guarantees(fp.solve_mfg(*arguments, **options))
    assert solution.residuals[-1] <= 1e-8
    assert 0 <= solution.exploitability < 1e-8
    return solution


def wide_interval(n):
    return p1(IntervalMesh(n, -4, 4))


def linear_quadratic(V, coupling=lambda x: x[0] ** 2 / 2, centre=0.0):
    """The errors of u and of the variance, against the closed form."""
    viscosity, variance = 0.1, 0.25
    y = points(V)[:, 0] - centre
    generator = fp.Generator(V, quadratic, viscosity)
    solution = solved(generator, crowd(V, centre, variance), coupling, t_end=1, steps=V.dim() - 1)
    left = 1 - solution.times
    u = np.outer(np.tanh(left), y**2 / 2) + viscosity * np.log(np.cosh(left))[:, None]
    u_error = np.abs([f.dat.data_ro for f in solution.u] - u)[:, np.abs(y) < 2].max()
    exact = variance / np.cosh(1) ** 2 + 2 * viscosity * (np.tanh(1) - np.tanh(left))
    exact *= np.cosh(left) ** 2
    variances = np.array([integral(V, y**2 * rho.dat.data_ro) for rho in solution.rho])
    return np.array([u_error, np.abs(variances / exact - 1).max()])


def test_the_linear_quadratic_game_converges_at_second_order():
    coarse, fine = (linear_quadratic(wide_interval(n)) for n in (100, 200))
    assert observed_order(coarse, fine) == pytest.approx(2, abs=0.15)
    assert (fine < [1e-4, 2e-3]).all()


def test_a_nonlocal_pull_toward_the_mean_is_the_shifted_linear_quadratic_game():
    V = wide_interval(50)
    x, masses = points(V)[:, 0], vertex_masses(V)

    def pull(rho):
        return (x - masses @ (x * rho.dat.data_ro)) ** 2 / 2

    assert (linear_quadratic(V, fp.Nonlocal(pull), centre=0.5) < [2e-3, 2e-2]).all()


@cache
def torus_generator(n):
    def hamiltonian(x, p):
        return inner(p, p) + sin(2 * pi * x[0]) + cos(4 * pi * x[0]) + sin(2 * pi * x[1])

    return fp.Generator(p1(PeriodicUnitSquareMesh(n, n)), hamiltonian, 1)


def squared(rho):
    return rho**2


def test_the_ergodic_constant_converges_at_second_order():
    errors = []
    for n in (16, 32, 64):
        solution, V = fp.solve_ergodic_mfg(torus_generator(n), squared), torus_generator(n).V
        assert integral(V, solution.rho.dat.data_ro) == pytest.approx(1, abs=1e-13)
        assert integral(V, solution.u.dat.data_ro) == pytest.approx(0, abs=1e-15)
        errors.append(abs(solution.constant - ERGODIC_CONSTANT))
    assert observed_order(errors[0], errors[2], 4) == pytest.approx(2, abs=0.2)
    assert errors[2] < 1e-4


def test_a_long_horizon_passes_through_the_ergodic_solution():
    generator = torus_generator(16)
    V, ergodic = generator.V, fp.solve_ergodic_mfg(generator, squared)
    solution = solved(generator, crowd(V, 0.5, 0.02), squared, t_end=2, steps=40)
    distances = [l1_distance(rho, ergodic.rho.dat.data_ro) for rho in solution.rho]
    assert distances[20] < 1e-7 < 1e-2 < min(distances[0], distances[-1])
    fall = (solution.u[20].dat.data_ro - solution.u[21].dat.data_ro) / 0.05
    assert fall == pytest.approx(ergodic.constant, abs=1e-6)


@pytest.mark.parametrize("viscosity", [0.1, 0.001])
def test_an_ergodic_game_with_a_logarithm_has_its_exact_solution(viscosity):
    """With H = p²/2 the density is exp(-u/ε), so any density gives u, and then the potential."""
    V, epsilon = circle(200), Constant(viscosity)
    logarithm = 2 * cos(2 * pi * SpatialCoordinate(V.mesh())[0])
    u = -epsilon * logarithm
    potential = quadratic(None, grad(u)) - epsilon * div(grad(u)) - logarithm
    solution = fp.solve_ergodic_mfg(
        fp.Generator(V, quadratic, epsilon), lambda rho: ln(rho) + potential
    )
    exact = np.exp(2 * np.cos(2 * pi * points(V)[:, 0]))
    assert l1_distance(solution.rho, exact / integral(V, exact)) < 1e-3
    assert solution.constant == pytest.approx(-np.log(integral(V, exact)), abs=1e-3)


def manufactured(V, steps):
    """The L1 errors of u and ρ, where the coupling and the source are made to fit both."""
    x, t, viscosity = SpatialCoordinate(V.mesh()), Constant(0.0), Constant(0.1)

    def hamiltonian(x, p):
        return sqrt(1 + 4 * inner(p, p)) / 2

    shape = cos(pi * x[0]) * cos(pi * x[1]) / 4
    layers = cos(pi * x[len(x) - 1])
    u, rho = (1 + t) * shape, 1 + cos(t) * layers / 2
    p = variable(grad(u))
    cost = -shape + hamiltonian(x, grad(u)) - viscosity * div(grad(u)) - rho
    source = -sin(t) * layers / 2
    source -= div(rho * diff(hamiltonian(x, p), p) + viscosity * grad(rho))
    generator, start = fp.Generator(V, hamiltonian, viscosity), Function(V).interpolate(rho)
    solution = solved(generator, start, lambda rho: rho + cost, u, 0.5, steps, source=source, t=t)
    u_error = l1_distance(solution.u[0], Function(V).interpolate(u).dat.data_ro)
    t.assign(0.5)
    return np.array([u_error, l1_distance(solution.rho[-1], start.interpolate(rho).dat.data_ro)])


def test_a_manufactured_game_converges_on_unstructured_triangles():
    coarse, fine = manufactured(square(0.08), 6), manufactured(square(0.04), 12)
    assert observed_order(coarse, fine) == pytest.approx(2, abs=0.25)
    assert (fine < [6e-4, 2e-3]).all()


def test_a_manufactured_game_converges_on_unstructured_tetrahedra():
    spaces = cube(0.2), cube(0.125)
    coarse, fine = manufactured(spaces[0], 4), manufactured(spaces[1], 6)
    refinement = (spaces[1].dim() / spaces[0].dim()) ** (1 / 3)
    assert observed_order(coarse, fine, refinement) == pytest.approx(2, abs=0.5)
    assert (fine < [4e-3, 2.2e-2]).all()


def test_congestion_and_a_terminal_cost_of_the_density_follow_the_linearized_game():
    """Near ρ = 1 and Du = 0, the Fourier coefficients of u and ρ solve a linear system of ODEs."""
    V, viscosity, k, size = circle(100), 0.05, 2 * pi, 1e-4
    wave = np.exp(1j * k * points(V)[:, 0])
    generator = fp.Generator(V, lambda x, p, rho: (1 + p[0]) ** 2 / (2 * rho), viscosity)
    start = from_values(V, 1 + size * wave.real)
    solution = solved(generator, start, lambda rho: rho, lambda rho: 2 * rho, 0.25, 50)
    decay = viscosity * k**2
    flow = expm(0.25 * np.array([[decay + 1j * k, -1.5], [-(k**2), -decay]]))
    first_u = (2 * flow[1, 1] - flow[0, 1]) / (flow[0, 0] - 2 * flow[1, 0])
    u, rho = solution.u[0].dat.data_ro, solution.rho[-1].dat.data_ro
    assert (u - u.mean()) / size == pytest.approx((first_u * wave).real, abs=0.01 * abs(first_u))
    last_rho = flow[1] @ [first_u, 1]
    assert (rho - 1) / size == pytest.approx((last_rho * wave).real, abs=0.02 * abs(last_rho))


def test_exits_with_costs_follow_the_hopf_cole_solution():
    """With w = 1 + x, u = -2ε ln w is stationary, and ρ / w solves the heat equation."""
    V, viscosity = interval(100), 0.2
    x = points(V)[:, 0]
    u, rho = from_values(V, -2 * viscosity * np.log(1 + x)), (1 + x) * np.sin(pi * x)
    solution = solved(
        fp.Generator(V, quadratic, viscosity),
        from_values(V, np.abs(rho)),
        terminal_cost=u,
        steps=50,
        bcs=fp.Absorbing([1, 2]),
        value_bcs=DirichletBC(V, u, 2),
    )
    left = np.exp(-viscosity * pi**2)
    assert l1_distance(solution.u[0], u.dat.data_ro) < 1e-5
    assert l1_distance(solution.rho[-1], left * rho) < 3e-4
    outflows = [solution.outflow[label][-1] for label in ("1", "2")]
    assert outflows == pytest.approx(np.array([1, 2]) * (1 - left) / pi, rel=2e-3)


def test_an_inflow_fills_an_empty_corridor():
    V = interval(40)
    conditions = [fp.Inflow(1, 0.3), fp.Absorbing(2)]
    solution = solved(fp.Generator(V, quadratic, 0.05), Function(V), 1, 0, 6, 30, bcs=conditions)
    assert solution.outflow["1"] == pytest.approx(-0.3 * solution.times)
    # Midway the flow is steady, so as many leave as enter.
    assert np.diff(solution.outflow["2"])[15] == pytest.approx(0.3 * 0.2, rel=1e-3)


@pytest.mark.parametrize("viscosity", [0.1, 0.01, 0.001])
def test_iterations_hardly_grow_with_the_mesh(viscosity):
    counts = []
    for V, steps in ((interval(40), 16), (interval(160), 64)):
        generator = fp.Generator(V, quadratic, viscosity)
        counts.append(solved(generator, crowd(V), averse(V), steps=steps).iterations)
    assert counts[1] < 1.5 * counts[0] < 30


@pytest.mark.parametrize(
    ("viscosity", "aversion", "attraction", "options"),
    [
        (0.001, 0.1, 5, {}),
        (0.001, 20, 1, {}),
        (0.001, 0, 1, {}),
        (0.0, 1, 1, {}),
        (0.01, 1, 1, {"t_end": 50}),
        (0.01, 1, 1, {"steps": 1}),
        (0.001, 1, 1, {"bcs": fp.Absorbing(2)}),
        (0.001, 1, 1, {"order": 1}),
    ],
)
def test_a_crowd_with_sharp_edges_needs_no_tuning(viscosity, aversion, attraction, options):
    V = interval(60)
    block = from_values(V, 5.0 * (np.abs(points(V)[:, 0] - 0.3) < 0.1))
    generator = fp.Generator(V, quadratic, Constant(viscosity))
    solved(generator, block, averse(V, aversion, attraction), **{"steps": 20} | options)


def test_a_hamiltonian_with_infinite_curvature_is_solved():
    V = interval(40)
    solved(fp.Generator(V, lambda x, p: inner(p, p) ** 0.75, 0.05), crowd(V), averse(V), steps=10)


def test_a_coupling_that_ends_at_a_greatest_density_keeps_the_crowd_below_it():
    V = interval(40)
    well = from_values(V, 3 * np.abs(points(V)[:, 0] - 0.7))
    generator = fp.Generator(V, quadratic, 0.05)
    solution = solved(generator, from_values(V, 0.4), lambda rho: well - ln(1 - rho) / 4, steps=10)
    assert 0.9 < max(rho.dat.data_ro.max() for rho in solution.rho) < 1.1


def dense(form):
    return assemble(form).petscmat.convert("dense").getDenseArray().copy()


@pytest.mark.parametrize("scheme", [fp.EdgeViscosity, fp.Upwind])
def test_at_first_order_the_forward_step_is_the_transpose_of_the_backward_one(scheme):
    V, dt = interval(30), 0.2
    generator, mass = fp.Generator(V, quadratic, 0.003, scheme()), vertex_masses(V)
    solution = solved(generator, crowd(V), averse(V), steps=5, order=1)
    u, rho = ([f.dat.data_ro for f in fields] for fields in (solution.u, solution.rho))
    well = np.sin(pi * (points(V)[:, 0] - 0.7)) ** 2
    for k in range(5):
        residual = assemble(generator.residual(solution.u[k])).dat.data_ro / mass
        assert (u[k] - u[k + 1]) / dt + residual == pytest.approx(rho[k + 1] + well, abs=1e-6)
        backward_step = np.diag(mass) + dt * dense(generator.linearization(solution.u[k]))
        assert backward_step.T @ rho[k + 1] == pytest.approx(mass * rho[k], abs=1e-14)


def test_at_first_order_the_last_density_is_the_gradient_of_the_cost():
    """But for the fitting of its rates, which is of second order in space."""

    def mismatch(V):
        generator, start = fp.Generator(V, quadratic, 0.1), crowd(V)
        bump = np.cos(3 * points(V)[:, 0])

        def solution(size):
            terminal_cost = from_values(V, size * bump)
            options = {"steps": 4, "order": 1, "tolerance": 1e-11}
            return solved(generator, start, averse(V, aversion=0), terminal_cost, **options)

        above, below = (solution(size).u[0].dat.data_ro for size in (1e-5, -1e-5))
        slope = integral(V, start.dat.data_ro * (above - below)) / 2e-5
        return abs(slope - integral(V, solution(0).rho[-1].dat.data_ro * bump))

    coarse, fine = mismatch(interval(30)), mismatch(interval(60))
    assert coarse < 1e-3 and observed_order(coarse, fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("is_ergodic", [False, True])
def test_exploitability_is_what_a_best_response_gains(is_ergodic):
    """Both costs come from SciPy here, for the iterate of a solve that was cut short."""
    V = interval(20)
    generator, mass = fp.Generator(V, quadratic, 0.3), vertex_masses(V)
    options = {"coupling": averse(V, attraction=3), "order": 1, "max_iterations": 1}
    with pytest.raises(ConvergenceError) as failure:
        if is_ergodic:
            fp.solve_ergodic_mfg(generator, **options)
        else:
            fp.solve_mfg(generator, crowd(V), steps=1, **options)
    last = failure.value.solution
    u, rho = (last.u, last.rho) if is_ergodic else (last.u[0], last.rho[1])
    running = rho.dat.data_ro + 3 * np.sin(pi * (points(V)[:, 0] - 0.7)) ** 2

    def best(v):
        return assemble(generator.residual(from_values(V, v))).dat.data_ro.copy()

    # Noise dominates, so the equation of u is Galerkin's.
    galerkin = (u.dx(0) ** 2 / 2 * (w := TestFunction(V)) + 0.3 * u.dx(0) * w.dx(0)) * generator.dx
    at_u, slope = best(u.dat.data_ro), dense(derivative(galerkin, u))

    def kept(v):
        return at_u + slope @ (v - u.dat.data_ro)

    def cost(operator):
        # For the ergodic game, λ is carried as the mean of v.
        def defect(v):
            return (mass @ v if is_ergodic else v) + operator(v) / mass - running

        v = root(defect, u.dat.data_ro, tol=1e-10).x
        return mass @ (v if is_ergodic else v * last.rho[0].dat.data_ro)

    gain = cost(kept) - cost(best)
    assert gain > 1e-6
    assert last.exploitability == pytest.approx(gain, rel=1e-3)


def summaries(comm):
    """Numbers from a game with an exit and a non-local terminal cost, and from an ergodic one."""
    V = grid(6, comm)
    masses, x = vertex_masses(V), points(V)[:, 0]

    def apart(rho):
        return x * comm.allreduce(masses @ (x * rho.dat.data_ro))

    generator = fp.Generator(V, quadratic, 0.03)
    game = solved(generator, crowd(V), averse(V), fp.Nonlocal(apart), 1, 4, bcs=fp.Absorbing(2))
    ergodic = fp.solve_ergodic_mfg(generator, averse(V))
    fields = (game.u[0], game.rho[-1], ergodic.u, ergodic.rho)
    moments = [integral(V, x * field.dat.data_ro) for field in fields]
    return [*moments, game.outflow["2"][-1], ergodic.constant]


@pytest.mark.parallel(2)
def test_two_ranks_agree_with_one():
    assert summaries(COMM_WORLD) == pytest.approx(summaries(COMM_SELF), rel=1e-6)


def test_the_demo_empties_the_room_sooner_with_foresight(tmp_path):
    results = crowd_with_foresight(mesh_size=0.15, steps=16, output=tmp_path)
    assert results["mass inside and gone"] == pytest.approx(1, abs=1e-12)
    assert results["exploitability"] < 1e-8
    assert results["foresight: share still inside"] < 1e-4
    assert 0.3 < results["foresight: share by the wide door"] < 0.5
    assert results["foresight: time until 90% are out"] < results["Hughes: time until 90% are out"]
    assert (tmp_path / "crowd_with_foresight.png").stat().st_size > 20_000
    assert all((tmp_path / name / "solution.pvd").exists() for name in ("game", "hughes"))
