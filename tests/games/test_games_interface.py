"""What the solvers of games write, show and refuse."""

import io
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import Constant, ConvergenceError, DirichletBC, Function, ln
from firedrake.petsc import PETSc
from geometries import from_values, interval
from reference_problems import quadratic
from test_games import averse, check_guarantees, crowd

import fem_adjoint_fp as fp


@pytest.fixture(scope="module")
def game():
    V = interval(20)
    generator = fp.Generator(V, quadratic, 0.05)
    return {"generator": generator, "rho0": crowd(V), "coupling": averse(V), "steps": 4}


def test_a_solution_has_its_times_and_leaves_the_arguments_alone(game):
    start, t = game["rho0"].dat.data_ro.copy(), Constant(7.0)
    solution = fp.solve_mfg(**game, terminal_cost=3, t_end=2, t=t)
    assert solution.times.tolist() == [0, 0.5, 1, 1.5, 2]
    assert len(solution.u) == len(solution.rho) == 5
    assert solution.u[-1].dat.data_ro == pytest.approx(3, abs=1e-8)
    assert np.array_equal(solution.rho[0].dat.data_ro, start)
    assert np.array_equal(game["rho0"].dat.data_ro, start)
    assert float(t) == 7
    assert solution.residuals[0] > 1e-2 > 1e-8 >= solution.residuals[-1]


def test_a_game_with_nothing_at_stake_is_solved_at_once(game):
    uniform = from_values(game["generator"].V, 2)
    solution = fp.solve_mfg(game["generator"], uniform, steps=3)
    assert solution.iterations == 0
    assert not solution.u[0].dat.data_ro.any()
    assert solution.rho[-1].dat.data_ro == pytest.approx(2, rel=1e-14)


def test_the_units_do_not_matter(game):
    """A millionth of the mass, with a million times the aversion, plays the same game."""
    V, usual = game["generator"].V, fp.solve_mfg(**game)
    few = from_values(V, 1e-6 * game["rho0"].dat.data_ro)
    scaled = fp.solve_mfg(**game | {"rho0": few, "coupling": averse(V, 1e6)})
    assert scaled.u[0].dat.data_ro == pytest.approx(usual.u[0].dat.data_ro, rel=1e-7)
    assert scaled.iterations == usual.iterations


def test_the_series_is_written_and_never_replaced_unasked(game, tmp_path):
    solution = fp.solve_mfg(**game, bcs=fp.Absorbing(2), output=tmp_path)
    samples = ElementTree.parse(tmp_path / "solution.pvd").findall(".//DataSet")
    assert [float(sample.get("timestep")) for sample in samples] == solution.times.tolist()
    assert all((tmp_path / sample.get("file")).exists() for sample in samples)
    table = np.genfromtxt(tmp_path / "statistics.csv", delimiter=",", names=True)
    assert table["outflow_2"] == pytest.approx(solution.outflow["2"])
    never = fp.Nonlocal(lambda rho: pytest.fail("the solve began"))
    with pytest.raises(FileExistsError):
        fp.solve_mfg(**game | {"coupling": never}, output=tmp_path)
    ergodic = fp.solve_ergodic_mfg(
        game["generator"], game["coupling"], output=tmp_path, overwrite=True
    )
    table = np.genfromtxt(tmp_path / "statistics.csv", delimiter=",", names=True)
    assert table["constant"] == pytest.approx(ergodic.constant)


def test_progress_shows_on_a_terminal_only(game, monkeypatch):
    for is_terminal in (True, False):
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", stream)
        fp.solve_mfg(**game)
        assert ("iteration 2: residual" in stream.getvalue()) == is_terminal


def test_options_reach_petsc(game, capfd):
    fp.solve_mfg(**game, solver_parameters={"snes_monitor": None})
    assert "SNES Function norm" in capfd.readouterr().out
    PETSc.Options()["crowd_ksp_monitor"] = None
    try:
        fp.solve_mfg(**game, options_prefix="crowd")
    finally:
        del PETSc.Options()["crowd_ksp_monitor"]
    assert "Residual norms for crowd_ solve" in capfd.readouterr().out


@pytest.mark.parametrize(
    "limit", [{"max_iterations": 2}, {"solver_parameters": {"snes_max_it": 2}, "steps": 40}]
)
def test_a_solve_that_is_cut_short_raises_with_its_last_iterate(game, limit, tmp_path):
    with pytest.raises(ConvergenceError, match="after 2 iterations.*max_iterations") as failure:
        fp.solve_mfg(**game | limit, output=tmp_path)
    assert len(failure.value.residuals) == 3
    assert failure.value.residuals[-1] > 1e-8
    assert len(check_guarantees(failure.value.solution).rho) == (game | limit)["steps"] + 1
    assert not (tmp_path / "solution.pvd").exists()


def test_a_tolerance_below_rounding_raises(game):
    with pytest.raises(ConvergenceError, match="above the tolerance") as failure:
        fp.solve_mfg(**game, tolerance=1e-20)
    assert failure.value.residuals[-1] < 1e-10


def test_a_sink_that_overdraws_gives_no_solution(game):
    with pytest.raises(fp.StepError, match="negative"):
        fp.solve_mfg(**game, source=-5, max_iterations=10)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_in_the_users_function_comes_through_petsc(game, error):
    calls = iter(range(40))

    def coupling(rho):
        if next(calls, None) is None:
            raise error("mine")
        return rho

    with pytest.raises(error, match="mine"):
        fp.solve_mfg(**game | {"coupling": fp.Nonlocal(coupling)})


def test_a_game_that_cannot_fit_is_refused_with_the_estimate(game):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*at most [\d,]+ steps"):
        fp.solve_mfg(**game | {"steps": 10**11})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda V: {"steps": 0}, "steps must be a positive integer"),
        (lambda V: {"steps": 2.5}, "steps must be a positive integer"),
        (lambda V: {"t_end": -1}, "t_end must be a positive"),
        (lambda V: {"tolerance": 0}, "tolerance must be a positive"),
        (lambda V: {"order": 3}, "order must be 1 or 2"),
        (lambda V: {"generator": quadratic}, "must be a Generator"),
        (lambda V: {"rho0": 1.0}, "rho0 must be a Function"),
        (lambda V: {"rho0": from_values(V, -1)}, "rho0 is negative"),
        (lambda V: {"rho0": Function(interval(3))}, "another mesh"),
        (lambda V: {"coupling": lambda m: m}, "may declare only"),
        (lambda V: {"coupling": lambda rho: ln(-rho)}, "coupling evaluates to NaN"),
        (lambda V: {"terminal_cost": from_values(V, np.nan)}, "terminal cost evaluates to NaN"),
        (lambda V: {"bcs": [fp.Absorbing(1), DirichletBC(V, 2, 1)]}, "value_bcs"),
        (lambda V: {"value_bcs": fp.Absorbing(1)}, "no boundary condition for the value"),
    ],
)
def test_bad_arguments_are_named(game, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fp.solve_mfg(**game | change(game["generator"].V))


def test_an_ergodic_game_has_no_exits(game):
    with pytest.raises(ValueError, match="ergodic game, which keeps its mass"):
        fp.solve_ergodic_mfg(game["generator"], game["coupling"], bcs=fp.Absorbing(1))


def test_a_concave_hamiltonian_is_refused():
    V = interval(20)
    generator = fp.Generator(V, lambda x, p: -(p[0] ** 2) / 2, 0.05)
    with pytest.raises(ValueError, match="convex in p"):
        fp.solve_mfg(generator, from_values(V, 1), steps=2)
