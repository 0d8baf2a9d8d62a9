"""Coefficients that jump or are narrow, weights, Itô's noise, and walls that absorb in part."""

import density_problems as problems
import numpy as np
import pytest
from checks import assert_same_on_two_ranks, each_method
from density_problems import box, firing, line, still
from firedrake import (
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    SquareMesh,
    as_matrix,
    as_vector,
    assemble,
    conditional,
    dx,
    exp,
    sin,
    sqrt,
)
from geometries import (
    cube,
    from_values,
    grid,
    interval,
    l1_distance,
    nearest_value,
    points,
    square,
    vertex_masses,
)
from hypothesis import given
from hypothesis import strategies as st
from reference_problems import run_checked
from scipy.special import jn_zeros
from strategies import between

import fem_adjoint_fp as fp

pytestmark = pytest.mark.filterwarnings("error::fem_adjoint_fp.AccuracyWarning")


def test_a_layer_of_one_cell_has_its_resistance():
    found, exact = problems.membrane(left=0.5, right=0.51)
    assert found == pytest.approx(exact, rel=1e-9)


def test_a_conditional_viscosity_is_the_same_as_in_dg0():
    V = square(0.05)
    x, y = SpatialCoordinate(V.mesh())
    noise = conditional(x + y / 3 < 0.6, 0.1, 1)
    ends = [DirichletBC(V, 1, 4), DirichletBC(V, 0, 2)]
    in_cells = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(noise)
    first, second = (
        fp.stationary_density(fp.Generator(V, still, e), bcs=ends) for e in (noise, in_cells)
    )
    assert first.dat.data_ro == pytest.approx(second.dat.data_ro, abs=1e-12)


def test_a_drift_that_jumps_at_a_vertex_gives_laplaces_density():
    V = line(20, -1, 1)
    generator = fp.Generator(V, lambda x, p: conditional(x[0] > 0, 1, -1) * p[0], 0.1)
    rho = fp.stationary_density(generator).dat.data_ro
    assert rho / rho.max() == pytest.approx(np.exp(-10 * np.abs(points(V)[:, 0])))


@pytest.mark.parametrize(
    "name, build",
    [
        (
            "viscosity",
            lambda V, x: fp.Generator(V, still, conditional(And(x > 0.703, x < 0.707), 1e-4, 1)),
        ),
        (
            "viscosity",
            lambda V, x: fp.Generator(V, still, 1.0001 - exp(-(((x - 0.705) / 1e-3) ** 2))),
        ),
        (
            "drift",
            lambda V, x: fp.Generator(V, lambda _, p: exp(-(((x - 0.705) / 1e-3) ** 2)) * p[0], 1),
        ),
        (
            "source",
            lambda V, x: fp.FokkerPlanck(
                fp.Generator(V, still, 1), Function(V), source=abs(x - 0.70511) ** -0.9
            ),
        ),
    ],
)
def test_data_that_the_mesh_cannot_see_are_named_once_with_their_place(name, build):
    V = line(100)
    with pytest.warns(fp.AccuracyWarning, match=rf"see the {name}.*\(0\.705\)") as seen:
        built = build(V, SpatialCoordinate(V.mesh())[0])
        model = built if name == "source" else fp.FokkerPlanck(built, Function(V).assign(1))
        model.run(1e-4, samples=2)
    assert len(seen) == 1


@given(between(0.2, 0.8), between(-4, -1.5))
def test_a_source_of_any_width_delivers_its_integral(centre, exponent):
    found, exact = problems.narrow_source(centre=centre, width=10**exponent)
    assert found == pytest.approx(exact, rel=2e-3)


def test_narrow_sources_fluxes_and_sinks_on_triangles():
    V, t = square(0.1), Constant(0)
    x, y = SpatialCoordinate(V.mesh())
    spot = exp(-((x - 0.43) ** 2 + (y - 0.52) ** 2) / 1e-4) / (np.pi * 1e-4)
    door = fp.Inflow("left", conditional(And(y > 0.42, y < 0.45), 1, 0))
    model = fp.FokkerPlanck(
        fp.Generator(V, still, 0.1), Function(V), bcs=door, source=2 * t * spot, t=t
    )
    model.run(1)
    assert (model.produced, model.outflow["left"]) == pytest.approx((1, -0.03), rel=0.01)
    rho = Function(V).assign(1)
    model = fp.FokkerPlanck(fp.Generator(V, still, 1e3), rho, source=-spot * rho, implicit=True)
    model.run(1)
    assert model.mass == pytest.approx(np.exp(-1), rel=0.01)


@pytest.mark.parametrize("ratio", [2, 10])
def test_itos_noise_may_jump(ratio):
    coarse, fine = (np.divide(*problems.ito_jump(n, ratio)) - 1 for n in (100, 200))
    assert abs(coarse) < 0.01 and abs(fine) < 0.6 * abs(coarse)


def test_itos_noise_may_vanish():
    """The process of Cox, Ingersoll and Ross settles on a gamma distribution."""
    V = line(100, 0, 6)
    generator = fp.Generator.from_sde(V, lambda x: 1 - x[0], lambda x: sqrt(x[0]))
    rho, x = fp.stationary_density(generator), SpatialCoordinate(V.mesh())[0]
    assert [assemble(x**k * rho * generator.dx) for k in (1, 2)] == pytest.approx(
        [1, 1.5], rel=5e-3
    )


def test_noise_that_vanishes_at_a_wall_keeps_the_mean():
    """Kimura's chance of fixation, and the mean of Cox, Ingersoll and Ross in 1-D and in 2-D."""
    V = line(100, 0, 1)
    (x,), selection = SpatialCoordinate(V.mesh()), Constant(0)
    genes = fp.Generator.from_sde(V, selection * x * (1 - x), sqrt(x * (1 - x)))
    for strength in (1e-9, 5, 30):
        selection.assign(strength)
        exact = np.expm1(-0.04 * strength) / np.expm1(-2 * strength)
        fixation = fp.exit_probability(genes, 2, 1)
        assert nearest_value(fixation, [0.02]) == pytest.approx(exact, rel=0.02)
    for W, sigma, start in (
        (V, lambda x: 0.4 * sqrt(x[0]), 0.1),
        (grid(30), lambda x: as_matrix([[0.4 * sqrt(x[0]), 0], [0, 0.2]]), (0.1, 0.5)),
    ):
        x, rho = SpatialCoordinate(W.mesh()), fp.point_mass(W, start)
        drift = as_vector([(0.08 - x[0]) / 2, 0][: len(x)])
        generator = fp.Generator.from_sde(W, drift, sigma)
        fp.FokkerPlanck(generator, rho, implicit=True).run(2, samples=1)
        mean = assemble(x[0] * rho * generator.dx)
        assert mean == pytest.approx(0.08 + 0.02 / np.e, rel=0.025)


def test_a_matrix_of_noises_may_jump_and_change():
    V, high = box(40, 4, -1, 1, 0, 1), Constant(2)
    x = SpatialCoordinate(V.mesh())
    sigma = conditional(x[0] < 0, 1, high) * as_matrix([[1, 0], [0, 0.5]])
    rho = Function(V).assign(1)
    model = fp.FokkerPlanck(fp.Generator.from_sde(V, 0, sigma), rho, implicit=True)
    for value in (2, 0.5):
        high.assign(value)
        model.run(model.time + 100, samples=1)
        assert problems.right_share(rho) == pytest.approx(1 / (1 + value**2), abs=0.01)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_ball_by_its_radius(implicit):
    found, exact = problems.ball(25, implicit)
    assert found == pytest.approx(exact, rel=2e-3)


def test_a_cylinder_by_its_section():
    V = square(0.05)
    r = SpatialCoordinate(V.mesh())[0]
    generator = fp.Generator(V, still, 1, weight=r)
    rate = fp.spectrum(generator, 1, bcs=fp.Absorbing(["right", "top"])).rates[0]
    assert rate == pytest.approx(jn_zeros(0, 1)[0] ** 2 + np.pi**2 / 4, rel=5e-3)
    rho = fp.point_mass(V, (0.01, 0.5), 2, weight=r)
    model = fp.FokkerPlanck(generator, rho, bcs=fp.Inflow("top", 1), source=3)
    run_checked(model, 0.01)
    masses = [model.mass, assemble(rho * r * dx), assemble(rho * generator.dx)]
    assert masses == pytest.approx([2.02] * 3, rel=1e-12)
    time = fp.solve_discounted(generator, 0, 1, fp.Absorbing("right"))
    assert time.dat.data_ro == pytest.approx((1 - points(V)[:, 0] ** 2) / 4, abs=2e-3)


@pytest.mark.parametrize("start", [0, 0.333, 0.5])
def test_a_brownian_motion_in_a_ball_starts_from_a_unit_mass(start):
    """With σ² = 1 + r², the mean of r² grows at the rate 3 (1 + r²), as Itô's formula says."""
    V = line(100)
    r = SpatialCoordinate(V.mesh())[0]
    ball = fp.Generator.from_sde(V, 0, sqrt(1 + r**2), weight=lambda x: x[0] ** 2)
    rho = ball.point_mass(start)
    assert assemble(rho * ball.dx) == pytest.approx(1, rel=1e-12)
    assert assemble(ball.point_mass(start, 2) * r**2 * dx) == pytest.approx(2, rel=1e-12)
    fp.FokkerPlanck(ball, rho).run(0.01)
    gain = assemble(r**2 * rho * ball.dx) - start**2
    assert gain == pytest.approx((1 + start**2) * np.expm1(0.03), rel=5e-3)


def test_a_generator_with_no_weight_has_the_plain_point_mass():
    V = square(0.15)
    found, plain = fp.Generator(V, still).point_mass((0.3, 0.4)), fp.point_mass(V, (0.3, 0.4))
    assert found.dat.data_ro == pytest.approx(plain.dat.data_ro, rel=1e-12)


@pytest.mark.parametrize("correlation", [0.8, 0, -0.4])
def test_a_wall_reflects_along_the_conormal(correlation):
    """No flux anywhere gives ρ = exp(ε⁻¹b·x). Between mirrors the mean would always be 0.5."""
    mesh = SquareMesh(64, 64, 8, diagonal="right" if correlation > 0 else "left")
    sigma = [[1, 0], [correlation, np.sqrt(1 - correlation**2)]]
    queues = fp.Generator.from_sde(FunctionSpace(mesh, "CG", 1), [-1, -1], sigma)
    mean = assemble(SpatialCoordinate(mesh)[0] * fp.stationary_density(queues) * queues.dx)
    assert mean == pytest.approx((1 + correlation) / 2, rel=0.02)


@given(st.tuples(*[between(0, 1)] * 3), st.integers(1, 3))
def test_a_point_mass_has_its_mass_and_its_mean(point, dimension):
    V = [lambda: line(7), lambda: square(0.15), lambda: cube(0.35)][dimension - 1]()
    rho = fp.point_mass(V, point[:dimension], 3)
    masses = vertex_masses(V) * rho.dat.data_ro
    assert masses.min() >= 0 and masses.sum() == pytest.approx(3)
    assert masses @ points(V) / 3 == pytest.approx(point[:dimension], abs=1e-9)


@each_method
def test_neurons_that_are_reset_keep_their_mass_and_fire_at_siegerts_rate(method):
    generator, reset, rate = firing(line(50, -1, 1), 0.8, 0.3)
    model = fp.FokkerPlanck(generator, Function(generator.V).assign(0.5), bcs=reset, **method)
    run_checked(model, 6)
    assert model.mass == pytest.approx(1, rel=1e-12)
    assert model.outflow_rate["2"] == pytest.approx(rate, rel=0.01)
    if method["implicit"]:
        for dt in (1, 1e11):
            model.advance(dt)
            assert model.mass == pytest.approx(1, rel=1e-9)
        assert model.outflow["2"] == pytest.approx(rate * 1e11, rel=0.01)


def test_a_region_may_absorb_in_part_and_restart_with_a_density():
    V = line(100)
    everywhere = fp.Region(lambda x: x[0] > -1)
    reset = fp.Absorbing(everywhere, rate=3, restart=lambda x: 1 + sin(np.pi * (x[0] - 0.5)))
    rho = fp.stationary_density(fp.Generator(V, still, 1), bcs=reset).dat.data_ro
    assert rho == pytest.approx(1 - 3 / (3 + np.pi**2) * np.cos(np.pi * points(V)[:, 0]), rel=1e-3)


@pytest.mark.parametrize("implicit", [False, True])
def test_the_porous_medium_equation_follows_barenblatts_solution(implicit):
    V = line(100, -3, 3)

    def exact(t):
        return np.sqrt(np.maximum(0.3 - points(V)[:, 0] ** 2 / (12 * t**0.5), 0)) / t**0.25

    rho = from_values(V, exact(0.1))
    model = fp.FokkerPlanck(fp.Generator(V, still, lambda rho: 3 * rho**2), rho, implicit=implicit)
    run_checked(model, 0.9)
    assert l1_distance(rho, exact(1)) < 0.01 * model.mass


def test_order_1_says_when_it_misreads_the_noise():
    V = box(8, 8, 0, 1, 0, 1)
    fp.FokkerPlanck(fp.Generator(V, still, [[1, -0.9], [-0.9, 1]]), Function(V), order=1)
    for model in (fp.FokkerPlanck, fp.HamiltonJacobi):
        with pytest.warns(fp.AccuracyWarning, match="use order=2"):
            model(fp.Generator(V, still, [[1, 0.9], [0.9, 1]]), Function(V), order=1)


def test_bad_data_are_named():
    V = line(10)
    generator, x = fp.Generator(V, still, 1), SpatialCoordinate(V.mesh())[0]
    for build, message in [
        (lambda: fp.point_mass(V, 1.01), "outside the mesh"),
        (lambda: fp.point_mass(V, (0.5, 0.5)), "is 1 numbers"),
        (lambda: fp.Generator(V, still, weight=x - 0.5), "weight must be"),
        (lambda: fp.Generator.from_sde(square(0.15), 1, 1), "vector of length 2"),
        (lambda: fp.Generator.from_sde(square(0.15), 0, [1, 2]), "a column for each"),
        (lambda: fp.Absorbing(1, rate=-1), "rate must be"),
        (lambda: fp.stationary_density(generator, bcs=fp.Absorbing(1, restart=0)), "away from"),
        (lambda: fp.HamiltonJacobi(generator, Function(V), fp.Absorbing(1, rate=1)), "density"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


@pytest.mark.parallel(2)
def test_two_ranks_read_the_same_coefficients():
    def solve(comm):
        V = box(8, 8, 0, 1, 0, 1, comm=comm)
        x, y = SpatialCoordinate(V.mesh())
        generator = fp.Generator.from_sde(V, [1, 0], conditional(x < 0.5, 0.3, 0.6))
        bcs = [fp.Absorbing(2, rate=1 + y, restart=(0.3, 0.3)), fp.Inflow(3, exp(-900 * x**2))]
        rho = Function(V)
        fp.FokkerPlanck(generator, rho, bcs=bcs, source=conditional(y < 0.3, 1, 0)).run(0.2, 0.005)
        return rho

    assert_same_on_two_ranks(solve)


def test_a_drift_that_is_returned_as_a_list_follows_the_time():
    """Far from the walls, the mean moves by the integral of the drift."""
    V = interval(40)
    rho = fp.point_mass(V, 0.5)
    fp.FokkerPlanck(fp.Generator.from_sde(V, lambda t: [0.2 - 0.4 * t], 0.05), rho).run(1)
    assert assemble(SpatialCoordinate(V.mesh())[0] * rho * dx) == pytest.approx(0.5, abs=0.01)
