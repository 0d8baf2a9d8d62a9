"""Steep data, targets, constraints and stopping. The expected values are exact."""

import numpy as np
import pytest
import value_problems as problems
from firedrake import (
    Constant,
    DirichletBC,
    SpatialCoordinate,
    UnitDiskMesh,
    UnitIcosahedralSphereMesh,
    conditional,
    dot,
    exp,
    ln,
    max_value,
    sqrt,
)
from geometries import cube, from_values, jittered_square, p1, points
from value_problems import at, box, evolved, least_time, line, norm, plane, quadratic

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo


def disc(radius):
    return fp.Region(lambda x: dot(x, x) < radius**2 * (1 + 1e-9))


def radii(V):
    return np.linalg.norm(points(V), axis=1)


@pytest.mark.parametrize(("name", "most"), [("cliff", 0.03), ("far wall", 0.03), ("cone", 0.016)])
def test_steep_data_on_triangles(name, most):
    assert problems.steep_error(name, plane(0.04)) < most


@pytest.mark.parametrize(
    ("problem", "cells"),
    [
        (problems.cliff, 400),
        (problems.bowl, 200),
        (problems.forbidden_strip, 400),
        (problems.toll, 100),
        (problems.saturated, 800),
        (problems.plateau, 400),
        (problems.stripes, 40),
        (problems.mine, 200),
        (problems.cake, 200),
        (problems.american_put, 200),
        (problems.slow_axis, 20),
        (problems.gale, 20),
        (problems.double_integrator, 20),
    ],
)
def test_a_problem_is_within_five_percent_and_converges(problem, cells):
    coarse, fine = (abs(np.divide(*problem(n)) - 1) for n in (cells // 2, cells))
    assert fine < min(0.05, 0.8 * coarse)


def test_a_hamiltonian_with_no_value_at_the_start_is_solved():
    assert np.divide(*problems.savings()) == pytest.approx(1, abs=1e-6)
    generator = fp.Generator(line(200, 0, 5), lambda x, p: -ln(-p[0]) - 1)  # the utility ln c
    u = fp.solve_discounted(generator, 0.05, bcs=fp.StateConstraint(1))
    assert -at(u, 2) == pytest.approx((np.log(0.1) - 1) / 0.05, rel=0.01)


def test_correlated_noise_keeps_a_price_positive_and_converges():
    coarse, fine = (np.divide(*problems.exchange_option(n)) - 1 for n in (30, 60))
    assert abs(fine) < 0.5 * abs(coarse)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("term", ["source", "discount", "hamiltonian"])
def test_stiff_decay_is_resolved(term, implicit):
    V = line(4)
    u = from_values(V, 1)
    generator = fp.Generator(V, lambda x, p: 200 * u if term == "hamiltonian" else 0, 0.001)
    options = {"source": {"source": -200 * u}, "discount": {"discount": 200}}.get(term, {})
    fp.HamiltonJacobi(generator, u, implicit=implicit, **options).run(0.05, samples=1)
    assert u.dat.data_ro == pytest.approx(np.exp(-10), rel=0.005)


@pytest.mark.parametrize("implicit", [False, True])
def test_stopping_in_time_and_forever(implicit):
    assert np.divide(*problems.american_put(100, implicit=implicit)) == pytest.approx(1, abs=0.005)
    V, barrier = line(200, -2, 3), 2.5 / 3.5  # Merton's perpetual put
    payoff = max_value(1 - exp(SpatialCoordinate(V.mesh())[0]), 0)
    generator = fp.Generator(V, lambda x, p: -0.03 * p[0], 0.02)
    u = fp.solve_discounted(generator, 0.05, bcs=fp.Open("on_boundary"), obstacle=-payoff)
    assert -at(u, 0) == pytest.approx((1 - barrier) * barrier**2.5, rel=0.002)


@pytest.mark.parametrize("order", [1, 2])
def test_a_plane_drifts_through_open_edges_and_ripples_do_not_explode(order):
    for V in (jittered_square(0.1), cube(0.25)):
        x = points(V)
        drift = np.array([1, 0.4, 0.2][: x.shape[1]])
        ripples = 1e-6 * np.random.default_rng(0).uniform(-1, 1, len(x))
        u = evolved(
            V, lambda x, p, b=Constant(drift): -dot(b, p), x @ drift + ripples, 3, viscosity=0.01,  # noqa: B008
            bcs=fp.Open("on_boundary"), order=order,
        )  # fmt: skip
        assert u.dat.data_ro == pytest.approx(x @ drift + 3 * drift @ drift, abs=1e-2)


def test_open_edges_give_the_regulator_of_the_whole_plane():
    V = plane(0.16)
    generator = fp.Generator(V, lambda x, p: dot(p, p) / 2 - dot(x, p), 0.1)
    u = fp.solve_discounted(generator, 1, lambda x: dot(x, x), fp.Open("on_boundary"))
    assert u.dat.data_ro == pytest.approx(radii(V) ** 2 + 0.4, abs=0.05)


def test_a_constraint_binds_all_round_a_disc():
    V = p1(UnitDiskMesh(3))
    generator = fp.Generator(V, lambda x, p: dot(p, p) / 2 - dot(x, p))
    u = fp.solve_discounted(generator, 1, bcs=fp.StateConstraint("on_boundary"))
    assert u.dat.data_ro == pytest.approx(radii(V) ** 2 / 2, abs=0.005)


@pytest.mark.parametrize(("length", "speed"), [(1e-6, 1e3), (1, 1), (1e6, 1e-3)])
def test_the_least_time_assumes_no_unit(length, speed):
    V = box(20, 0, length, 0, length)
    u = least_time(V, lambda x, p: Constant(speed) * norm(x, p), [1, 3])
    exact = points(V).min(axis=1) / speed
    assert u.dat.data_ro == pytest.approx(exact, abs=0.02 * length / speed)


def test_the_least_time_on_a_sphere():
    V = p1(UnitIcosahedralSphereMesh(3))
    u = least_time(V, norm, fp.Region(lambda x: x[2] > -1e-9))
    assert u.dat.data_ro == pytest.approx(np.arcsin(np.clip(-points(V)[:, 2], 0, 1)), abs=0.08)


def test_the_time_is_infinite_where_a_one_way_street_leads_away():
    V = line(100, 0, 1)
    x = points(V)[:, 0]
    u = least_time(V, lambda x, p: max_value(p[0], 0), fp.Region(lambda x: abs(x[0] - 0.5) < 1e-3))
    assert u.dat.data_ro == pytest.approx(np.where(x > 0.499, x - 0.5, np.inf), abs=1e-6)


def test_a_gale_leaves_a_cone_from_which_the_target_is_reached():
    V = plane(0.06)
    x, y = points(V).T
    u = least_time(V, lambda x, p: norm(x, p) - 1.5 * p[0], disc(0.2), bcs=[fp.Open("on_boundary")])
    # The boat can reach the discs of radius t around x + 1.5t. The cone has its tip at x = 0.3.
    beyond = np.abs(y) * np.sqrt(5) / 3 + (x - 0.3) * 2 / 3
    assert np.isinf(u.dat.data_ro[beyond > 0.15]).all()
    inside = (beyond < -0.4) & (radii(V) > 0.2)
    b, c = 1.5 * x[inside] - 0.2, radii(V)[inside] ** 2 - 0.04
    exact = (-b - np.sqrt(b**2 - 1.25 * c)) / 1.25
    assert u.dat.data_ro[inside] == pytest.approx(exact, rel=0.1, abs=0.02)


def test_a_discount_may_vary_and_vanish_and_a_guess_changes_nothing():
    generator, exit = fp.Generator(line(100, 0, 1), quadratic), fp.Absorbing(1)
    data = (lambda x: 2 * x[0], lambda x: 2 * x[0] ** 2 + 0.5, exit)
    for guess in (None, 7, lambda x: 100 * x[0] ** 2):
        u = fp.solve_discounted(generator, *data, guess=guess)
        assert u.dat.data_ro == pytest.approx(points(generator.V)[:, 0], abs=1e-6)
    u = fp.solve_discounted(generator, lambda x: conditional(x[0] > 0.5, 1, 0), 0.5, exit)
    assert at(u, 0.4) == pytest.approx(0.4)


def test_noise_leaves_a_disc_in_the_mean_time():
    V = p1(UnitDiskMesh(3))
    u = fp.solve_discounted(
        fp.Generator(V, lambda x, p: 0, 0.01), 0, 1, fp.Absorbing("on_boundary")
    )
    assert u.dat.data_ro == pytest.approx(25 * (1 - radii(V) ** 2), abs=0.25)


def test_a_named_region_is_a_target_and_absorbs_a_density():
    script = """
    SetFactory("OpenCASCADE");
    Rectangle(1) = {0, 0, 0, 1, 0.4}; Rectangle(2) = {1, 0, 0, 1, 0.4}; Coherence;
    Physical Surface("field") = {1}; Physical Surface("goal") = {2};
    """
    V, goal = p1(mesh_from_geo(script, mesh_size=0.1)), fp.Region("goal")
    distance = np.maximum(1 - points(V)[:, 0], 0)
    for u in (fp.solve_eikonal(V, goal), least_time(V, norm, goal)):
        assert u.dat.data_ro == pytest.approx(distance, abs=2e-3)
    rho = from_values(V, distance > 0.5)
    model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho, bcs=fp.Absorbing(goal))
    mass = model.mass
    model.run(2)
    assert model.outflow == pytest.approx({"goal": mass}, rel=1e-4)


def test_a_problem_without_an_answer_says_why():
    V = line(20, 0, 1)
    walker, swept = fp.Generator(V, norm), fp.Generator(V, lambda x, p: p[0])
    nowhere = fp.Generator(V, lambda x, p: sqrt(-1 - p[0] ** 2))
    for call, message in [
        (lambda: fp.solve_discounted(walker, 0, 1), "no exit"),
        (lambda: fp.solve_discounted(walker, 0, -1, DirichletBC(V, 0, 1)), "gain without end"),
        (lambda: fp.solve_discounted(walker, -1), "discount must be"),
        (lambda: fp.solve_discounted(walker, lambda x: x[0] - 0.5), "discount is negative"),
        (lambda: fp.solve_discounted(swept, 1, 1, fp.StateConstraint(1)), "cannot hold"),
        (lambda: fp.solve_discounted(nowhere, 1), "give a guess"),
        (lambda: fp.solve_eikonal(V, fp.Region(lambda x: x[0] > 2)), "holds no vertex"),
        (lambda: fp.solve_eikonal(V, fp.Region(lambda x: x[0])), "UFL condition"),
        (lambda: fp.solve_discounted(walker, 1, bcs=fp.StateConstraint(disc(1))), "not a Region"),
        (lambda: fp.Hughes(from_values(V, 0), disc(0.1)), "needs a width"),
        (
            lambda: fp.solve_discounted(
                fp.Generator(V, norm, 0, fp.SemiLagrangian()), 1, bcs=fp.Open(1)
            ),
            "no Open",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_constraint_takes_its_part_out_of_an_absorbing_boundary():
    V = line(20, 0, 1)
    u = least_time(V, norm, "on_boundary", bcs=[fp.StateConstraint(2)])
    assert u.dat.data_ro == pytest.approx(points(V)[:, 0], abs=1e-6)
