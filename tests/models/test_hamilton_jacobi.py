"""Value functions, against the Hopf–Lax formula and other exact solutions."""

import numpy as np
import pytest
from checks import each_method
from firedrake import Constant, ConvergenceError, DirichletBC, cos, inner, ln, pi, sqrt
from geometries import circle, from_values, interval, jittered_square, points, square
from reference_problems import cone, observed_order, quadratic

import fem_adjoint_fp as fp


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_cones_converge_to_the_viscosity_solution(sign, implicit):
    sizes = (0.08, 0.04) if implicit else (0.04, 0.02)
    first, second = (
        [cone(square(h), sign, order=order, implicit=implicit) for h in sizes] for order in (1, 2)
    )
    for coarse, fine in (first, second):
        assert fine < 0.8 * coarse
        assert fine < (0.05 if implicit else 0.03)
    assert second[0] <= first[0] and second[1] <= first[1]


@each_method
def test_a_nonconvex_hamiltonian_moves_a_kink_where_it_vanishes_on_both_sides(method):
    errors = []
    for n in (40, 160):
        V = interval(n)
        x = points(V)[:, 0] - 0.5
        u = from_values(V, -np.abs(x))
        generator = fp.Generator(V, lambda x, p: (inner(p, p) - 1) ** 2 / 4)
        fp.HamiltonJacobi(generator, u, **method).run(0.2)
        p = np.linspace(-1, 1, 2001)[:, None]  # Hopf's formula for concave data
        exact = np.min(p * x - 0.2 * (p**2 - 1) ** 2 / 4, axis=0)
        errors.append(np.abs(u.dat.data_ro - exact)[np.abs(x) < 0.25].max())
    assert errors[1] < min(0.6 * errors[0], 0.01)


@each_method
def test_a_manufactured_periodic_solution_converges_at_the_order_asked(method):
    def source(x, t):
        phase = 2 * pi * (x[0] - t)
        return -cos(phase) + cos(phase) ** 2 / 2

    errors = []
    for n in (40, 80):
        V = circle(n)
        x = points(V)[:, 0]
        u = from_values(V, np.sin(2 * pi * x) / (2 * pi))
        fp.HamiltonJacobi(fp.Generator(V, quadratic), u, source=source, **method).run(0.1, 0.2 / n)
        errors.append(np.abs(u.dat.data_ro - np.sin(2 * pi * (x - 0.1)) / (2 * pi)).max())
    assert errors[1] < {1: 0.005, 2: 5e-4}[method["order"]]
    assert method["order"] - 0.2 < observed_order(*errors) < method["order"] + 1.1


@each_method
def test_walls_are_neumann_as_in_the_hopf_cole_solution(method):
    V = interval(80)

    def exact(t):
        return -0.2 * np.log(2 + np.exp(-0.1 * pi**2 * t) * np.cos(pi * points(V)[:, 0]))

    u = from_values(V, exact(0))
    fp.HamiltonJacobi(fp.Generator(V, quadratic, 0.1), u, **method).run(0.2)
    assert u.dat.data_ro == pytest.approx(exact(0.2), abs=3e-4)


@each_method
def test_dirichlet_data_give_the_distance_to_the_boundary(method):
    V = interval(40)
    x, u = points(V)[:, 0], from_values(V, 0)
    generator = fp.Generator(V, lambda x, p: sqrt(inner(p, p)))
    fp.HamiltonJacobi(generator, u, DirichletBC(V, 0, "on_boundary"), 1, **method).run(1)
    assert u.dat.data_ro == pytest.approx(np.minimum(x, 1 - x), abs=0.02)


@each_method
def test_a_state_constraint_keeps_paths_inside_where_a_wall_reflects_them(method):
    # Paths drift left at no cost. A wall stops them for free; a constraint makes them brake.
    V = interval(80)
    x = points(V)[:, 0]
    generator = fp.Generator(V, lambda x, p: p[0] ** 2 / 2 + p[0])
    reflected, constrained = from_values(V, 0), from_values(V, 0)
    fp.HamiltonJacobi(generator, reflected, **method).run(0.5)
    fp.HamiltonJacobi(generator, constrained, fp.StateConstraint(1), **method).run(0.5)
    assert np.abs(reflected.dat.data_ro).max() < 1e-12
    assert constrained.dat.data_ro == pytest.approx(np.maximum(0.5 - x, 0) ** 2, abs=0.02)


@pytest.mark.parametrize("order", [1, 2])
def test_discounted_linear_quadratic_problem_has_the_riccati_solution(order):
    errors = []
    for h in (0.08, 0.04):
        V = jittered_square(h)
        u = fp.solve_discounted(
            fp.Generator(V, quadratic),
            discount=1,
            source=lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2,
            bcs=fp.StateConstraint("on_boundary"),
            order=order,
        )
        errors.append(np.abs(u.dat.data_ro - np.sum((points(V) - 0.5) ** 2, axis=1) / 2).max())
    assert errors[1] < min(0.7 * errors[0], 0.02)


def test_discounted_exit_time_has_its_kink():
    V = interval(80)
    x = points(V)[:, 0]
    generator = fp.Generator(V, lambda x, p: sqrt(inner(p, p)))
    u = fp.solve_discounted(generator, 2, source=1, bcs=DirichletBC(V, 0, "on_boundary"))
    assert u.dat.data_ro == pytest.approx(-np.expm1(-2 * np.minimum(x, 1 - x)) / 2, abs=0.005)


def test_a_slight_discount_gives_the_distance_to_the_exits():
    V = square(0.04)
    generator = fp.Generator(V, lambda x, p: sqrt(inner(p, p)))
    u = fp.solve_discounted(generator, 1e-3, source=1, bcs=DirichletBC(V, 0, [1, 2]))
    x, y = points(V).T
    assert u.dat.data_ro == pytest.approx(np.minimum(1 - x, y), abs=0.04)


def test_a_source_that_leaves_its_domain_gives_the_time():
    V, t = circle(40), Constant(0)
    model = fp.HamiltonJacobi(fp.Generator(V, quadratic), from_values(V, 0), (), ln(0.55 - t), t=t)
    with pytest.raises(fp.StepError, match="at t = 0.5: the source left its domain"):
        model.run(1, dt=0.1)
    assert np.isfinite(model.u.dat.data_ro).all()


def test_a_newton_solve_that_fails_keeps_the_last_good_state():
    V = circle(40)
    u = from_values(V, np.sin(2 * pi * points(V)[:, 0]))
    before = u.dat.data_ro.copy()
    options = {"solver_parameters": {"snes_max_it": 0}, "options_prefix": "mine_"}
    model = fp.HamiltonJacobi(fp.Generator(V, quadratic), u, implicit=True, **options)
    with pytest.raises(ConvergenceError, match="at t = 0.*does not converge"):
        model.advance(0.1)
    assert model.solver.snes.getOptionsPrefix() == "mine_"
    assert np.array_equal(u.dat.data_ro, before)
