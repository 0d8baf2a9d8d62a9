"""Solver options mean what they do in Firedrake, and never give a wrong number."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from firedrake import ConvergenceError, Function, FunctionSpace, RectangleMesh
from firedrake.petsc import PETSc
from geometries import from_values, grid, interval, l1_distance, points, vertex_masses
from reference_problems import quadratic

import fem_adjoint_fp as fp


@cache
def drifting():
    return fp.Generator(grid(12), lambda x, p: -p[0], viscosity=0.5)


@contextmanager
def command_line(**options):
    for key, value in options.items():
        PETSc.Options()[key] = value
    try:
        yield
    finally:
        for key in options:
            del PETSc.Options()[key]


def stepped(density=1, **options):
    rho = from_values(drifting().V, density)
    model = fp.FokkerPlanck(drifting(), rho, implicit=True, **options)
    model.run(0.2, dt=0.1)
    return model


def assert_as_with_lu(model, density=1):
    assert model.mass == pytest.approx(density, rel=1e-12, abs=0)
    assert l1_distance(model.rho, density * stepped().rho.dat.data_ro) < 1e-9 * density


def test_a_preconditioner_from_the_command_line_gets_a_krylov_method():
    with command_line(mine_pc_type="jacobi"):
        model = stepped(options_prefix="mine", solver_parameters={"pc_type": "lu"})
    assert (model.solver.ksp.getType(), model.solver.ksp.getPC().getType()) == ("gmres", "jacobi")
    assert_as_with_lu(model)


@pytest.mark.parametrize(
    "parameters",
    [
        {"pc": {"type": "ilu"}},
        {"pc_type": "ilu", "ksp_rtol": 0.1},
        {"pc_type": "ilu", "ksp_atol": 1e-8},
        {"pc_type": "ilu", "ksp_convergence_test": "skip", "ksp_max_it": 5},
        {"pc_type": "ilu", "ksp_initial_guess_nonzero": True},
    ],
    ids=str,
)
def test_a_loose_solve_is_refined_in_any_unit(parameters):
    assert_as_with_lu(stepped(1e-60, solver_parameters=parameters), 1e-60)


def test_a_solve_that_cannot_be_refined_names_its_solver():
    with pytest.raises(ConvergenceError, match="inexact.*preonly.*jacobi"):
        stepped(solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"})


def test_a_solver_that_is_changed_after_a_step_is_checked_again():
    model = stepped(options_prefix="changed", order=1)
    model.solver.ksp.getPC().setType("jacobi")
    with pytest.raises(ConvergenceError, match="inexact"):
        model.advance(0.1)


@pytest.mark.parametrize("pc_type", ["cholesky", "ilu", "gamg"])
def test_questions_are_answered_with_any_preconditioner(pc_type):
    """The density is e^{2x} but for a factor; the time solves T' + T''/2 = -1."""
    generator, options = drifting(), {"solver_parameters": {"pc_type": pc_type}}
    x = points(generator.V)[:, 0]
    exact = np.exp(2 * x) / (vertex_masses(generator.V) @ np.exp(2 * x))
    assert l1_distance(fp.stationary_density(generator, **options), exact) < 1e-10
    exact = 1 - x + (np.exp(-2) - np.exp(-2 * x)) / 2
    assert l1_distance(fp.exit_time(generator, 2, **options), exact) < 1e-3


def test_a_preconditioner_needs_no_transpose():
    time = fp.exit_time(drifting(), 2, solver_parameters={"pc_type": "sor"})
    assert l1_distance(time, fp.exit_time(drifting(), 2).dat.data_ro) < 1e-10


def test_an_iterative_solve_weighs_two_wells_rightly():
    """Gibbs' density, under a barrier of 20 times the noise."""
    V = FunctionSpace(RectangleMesh(40, 4, 2, 0.4, originX=-2), "CG", 1)
    generator = fp.Generator(V, lambda x, p: (4 * x[0] * (x[0] ** 2 - 1) + 0.1) * p[0], 1 / 20)
    loose = {"pc_type": "ilu", "ksp_rtol": 1e-5}
    x = points(V)[:, 0]
    gibbs = np.exp(-20 * ((x**2 - 1) ** 2 + 0.1 * x))
    gibbs /= V.mesh().comm.allreduce(vertex_masses(V) @ gibbs)
    density = fp.stationary_density(generator, solver_parameters=loose)
    assert l1_distance(density, gibbs) < 1e-4
    assert l1_distance(density, fp.stationary_density(generator).dat.data_ro) < 1e-9  # as by LU


@pytest.mark.parametrize(
    "parameters, cause",
    [
        ({"pc_type": "mg"}, "mg needs the problem's UFL form"),
        ({"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}, "AssembledPC needs"),
        ({"snes_type": "ksponly"}, "ksponly would leave"),
        ({"snes_mf_operator": None}, "snes_mf_operator cannot"),
        ("lu", "must be a dict"),
    ],
)
def test_options_that_cannot_hold_are_named(parameters, cause):
    generator, V = drifting(), drifting().V
    with pytest.raises((ValueError, TypeError), match=cause):
        fp.HamiltonJacobi(generator, Function(V), implicit=True, solver_parameters=parameters)


def test_a_game_reads_the_command_line_too():
    V = interval(10)
    generator = fp.Generator(V, quadratic, viscosity=0.5)
    game = generator, from_values(V, 1 + points(V)[:, 0]), lambda rho: rho
    with pytest.raises(ValueError, match="pc_type cannot be used.*a game"):
        fp.solve_mfg(*game, solver_parameters={"pc_type": "lu"})
    with command_line(game_pc_type="ilu"), pytest.raises(ValueError, match="pc_type cannot"):
        fp.solve_mfg(*game, options_prefix="game")
    with command_line(game_snes_max_it=1), pytest.raises(ConvergenceError, match="after 1 it"):
        fp.solve_mfg(*game, steps=4, options_prefix="game")
