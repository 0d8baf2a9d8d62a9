"""Two ranks give the result of one. Each rank also solves the whole problem alone."""

import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import reference_problems as problems
from checks import assert_same_on_two_ranks
from firedrake import COMM_SELF, COMM_WORLD, DirichletBC, norm
from geometries import circle, cube, from_values, grid, irregular_torus, points, square

import fem_adjoint_fp as fp


def open_square(comm, **method):
    V = square(0.1, comm)
    rho = from_values(V, np.abs(points(V) - 0.5).max(axis=1) < 0.22)
    bcs = [fp.Inflow("left", 0.3), fp.Absorbing("right"), DirichletBC(V, 0.5, 1)]
    generator = fp.Generator(V, problems.constant_drift(V), 0.01)
    model = fp.FokkerPlanck(generator, rho, bcs=bcs, source=lambda x: x[0], **method)
    problems.run_checked(model, 0.3)
    return rho


def torus(comm, **method):
    V = irregular_torus(12, comm)
    rho = from_values(V, np.abs(points(V) - 0.5).max(axis=1) < 0.22)
    generator = fp.Generator(V, problems.constant_drift(V))
    problems.run_checked(fp.FokkerPlanck(generator, rho, **method), 0.3)
    return rho


def constrained_cone(comm, **method):
    V = square(0.1, comm)
    u = from_values(V, -np.linalg.norm(points(V) - 0.5, axis=1))
    generator = fp.Generator(V, problems.quadratic)
    fp.HamiltonJacobi(generator, u, fp.StateConstraint("left"), **method).run(0.1, dt=0.01)
    return u


def check_stepping_models():
    for problem in (open_square, torus, constrained_cone):
        for order in (1, 2):
            for implicit in (False, True):
                solve = partial(problem, order=order, implicit=implicit)
                assert_same_on_two_ranks(solve, 1e-8, period=1 if problem is torus else None)


def check_reference_problems():
    for error in (
        lambda comm: problems.spiral(square(0.04, comm)),
        lambda comm: problems.kramers(square(0.04, comm)),
        lambda comm: problems.anisotropic_diffusion(square(0.04, comm), implicit=True),
        lambda comm: problems.gibbs(cube(0.12, comm)),
        lambda comm: problems.log_game(20, V=circle(20, comm)),
        lambda comm: problems.congestion_game(20, V=circle(20, comm)),
    ):
        assert error(COMM_WORLD) == pytest.approx(error(COMM_SELF), rel=1e-8)


def check_that_a_fault_on_one_rank_is_raised_on_both():
    V = square(0.1)
    generator = fp.Generator(V, problems.constant_drift(V), 0.01)
    with pytest.raises(ValueError, match="negative"):
        fp.FokkerPlanck(generator, from_values(V, COMM_WORLD.rank - 0.5))
    model = fp.FokkerPlanck(generator, from_values(V, COMM_WORLD.rank), source=-1)
    with pytest.raises(fp.StepError, match="takes more than is there"):
        model.advance(0.01)


def check_firedrakes_conventions():
    def tests_of(name):
        return SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / name))

    internals = tests_of("discrete/test_internals.py")
    internals.test_global_numbers_follow_the_owned_rows()
    internals.test_each_edge_is_counted_once()
    tests_of("discrete/test_spaces.py").test_coordinates_need_no_nodes_at_the_corners()
    linear = tests_of("discrete/test_linear.py")
    linear.test_a_preconditioner_from_the_command_line_gets_a_krylov_method()
    linear.test_a_solve_that_cannot_be_refined_names_its_solver()
    linear.test_a_preconditioner_needs_no_transpose()
    held = tests_of("equations/test_dirichlet.py")
    held.test_given_nodes_are_held_and_the_boundary_is_left_alone(held.Pin, "on_boundary")
    changes = tests_of("models/test_changes.py")
    changes.test_times_may_be_in_the_real_space(True)
    changes.test_a_source_may_name_the_density_otherwise("split")
    changes.test_data_that_are_read_once_may_not_change_unseen("restart")


@pytest.mark.parallel(2)
def test_two_ranks_give_the_results_and_faults_of_one():
    """One test, since starting the ranks takes ten seconds."""
    check_stepping_models()
    check_reference_problems()
    check_that_a_fault_on_one_rank_is_raised_on_both()
    check_firedrakes_conventions()


@pytest.mark.parallel(3)
def test_a_rank_may_have_no_vertices():
    def answers(comm):
        V = grid(1, comm)
        assert comm.size == 1 or 0 in comm.allgather(V.dof_dset.size)
        generator = fp.Generator.from_sde(V, lambda x: -x, 1)
        fields = [
            fp.stationary_density(generator),
            fp.stationary_density(generator, bcs=fp.Absorbing(2, restart=(0.1, 0.1))),
            fp.spectrum(generator, 1).densities[0],
            fp.exit_time(generator, 2),
            fp.exit_probability(generator, 2, 1),
        ]
        return [*fp.spectrum(generator, 2).rates, *(norm(field) for field in fields)]

    assert answers(COMM_WORLD) == pytest.approx(answers(COMM_SELF), rel=1e-9)
