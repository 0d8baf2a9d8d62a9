"""`fp.refine`, and the warning of a coarse mesh. `refinement_problems` has the exact answers."""

import pickle
import warnings

import numpy as np
import pytest
import refinement_problems as problems
from firedrake import COMM_SELF, COMM_WORLD, Function, UnitIntervalMesh, UnitSquareMesh
from geometries import p1
from matplotlib.figure import Figure
from narrow_escape import narrow_escape

import fem_adjoint_fp as fp

SAMPLE = {
    problems.maier_stein: 0.02,
    problems.escape: 0.001,
    problems.decay: 0.02,
    problems.ball: 0.05,
    problems.ergodic_game: 0.001,
    problems.rate_of_interest: 0.01,
}


def test_the_estimates_hold_the_errors():
    """A sample of `benchmarks/refinement.py`. One may fall short, but by less than three times."""
    ratios = []
    for problem, tolerance in SAMPLE.items():
        solve, mesh, exact = problem(2)
        result = fp.refine(solve, mesh, tolerance)
        assert np.all(result.error <= tolerance * np.abs(result.value))
        assert np.shape(result.value) == np.shape(result.error) == np.shape(exact)
        assert all(field.function_space().mesh() is result.mesh for field in result.fields)
        assert len(result.plot(Figure().subplots()).containers) == np.size(exact)
        ratios.extend(np.ravel(result.error / np.abs(result.value - exact)))
    assert min(ratios) > 1 / 3 and sorted(ratios)[1] > 1 and np.median(ratios) < 4


def test_the_demo_finds_the_narrow_escape_on_a_graded_mesh(tmp_path):
    results = narrow_escape(output=tmp_path)
    assert results["true error"] < results["estimated error"] < 1e-3 * results["mean time"]
    assert results["vertices"] <= 20_000
    assert (tmp_path / "narrow_escape.png").exists() and (tmp_path / "solution.pvd").exists()


def test_the_error_in_time_falls_too():
    """A uniform density decays as 1 / (1 + t) on any mesh, so all its error is in time."""

    def solve(mesh):
        rho = Function(p1(mesh)).assign(1)
        generator = fp.Generator.from_sde(p1(mesh), 0, 1)
        model = fp.FokkerPlanck(
            generator, rho, source=lambda rho: -(rho**2), implicit=True, tolerance=0.1
        )
        model.run(5, samples=1)
        return model.mass

    first = solve(UnitIntervalMesh(4))
    result = fp.refine(solve, UnitIntervalMesh(4), 1e-4)
    assert abs(result.value - 1 / 6) < result.error < abs(first - 1 / 6) / 10
    assert solve(UnitIntervalMesh(4)) == first


def test_a_field_that_misleads_hides_no_error():
    solve, mesh, exact = problems.escape()

    def misled(mesh):
        corner = Function(p1(mesh)).interpolate((mesh.coordinates[0] + 2) ** 0.5)
        return solve(mesh)[0], corner

    result = fp.refine(misled, mesh, 0.002)
    assert abs(result.value - exact) < result.error


def test_numbers_that_do_not_settle_raise_with_their_history():
    with pytest.raises(fp.ConvergenceError, match="max_vertices(.|\n)*65 vertices") as caught:
        fp.refine(lambda mesh: np.log(mesh.cell_set.size), UnitIntervalMesh(4), max_vertices=100)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert [level.vertices for level in error.history] == [5, 9, 17, 33, 65]
        assert error.value == np.log(64)


@pytest.mark.parametrize(
    ("solve", "kind", "message"),
    [
        (lambda mesh: None, TypeError, "real number.*NoneType"),
        (lambda mesh: Function(p1(mesh)), TypeError, "real number.*Function"),
        (lambda mesh: 1j, TypeError, "real number.*complex"),
        (lambda mesh: (), TypeError, "real number.*nothing"),
        (lambda mesh: np.nan, ValueError, "finite"),
        (lambda mesh: (1, Function(p1(UnitIntervalMesh(2)))), ValueError, "another mesh"),
        (lambda mesh: np.ones(mesh.cell_set.size), ValueError, "as many numbers"),
        (3, TypeError, "function of a mesh"),
    ],
)
def test_a_bad_solve_is_named(solve, kind, message):
    with pytest.raises(kind, match=message):
        fp.refine(solve, UnitIntervalMesh(4))


def test_quadrilaterals_are_refused():
    with pytest.raises(TypeError, match="triangles"):
        fp.refine(lambda mesh: 1, UnitSquareMesh(2, 2, quadrilateral=True))


@pytest.mark.parametrize("turning", [0.5, 1, 3])
def test_the_warning_follows_the_error_and_names_a_place(turning):
    solve, mesh, exact = problems.sheared_well(2, turning)
    with pytest.warns(fp.AccuracyWarning, match=r"near \(.*, .*\).*fp.refine"):
        assert abs(solve(mesh)[0] / exact - 1) > 0.1


@pytest.mark.parametrize("problem", [problems.dumbbell, problems.maier_stein, problems.escape])
def test_a_good_answer_is_not_warned_of(problem):
    solve, mesh, exact = problem()
    with warnings.catch_warnings(action="error", category=fp.AccuracyWarning):
        value = solve(mesh)
    assert (value[0] if isinstance(value, tuple) else value) == pytest.approx(exact, rel=0.02)


@pytest.mark.parallel(2)
def test_two_ranks_refine_as_one():
    solve = problems.narrow_escape()[0]
    together, alone = (
        fp.refine(solve, fp.load_mesh(problems.WINDOW, mesh_size=0.2, comm=comm), 0.02)
        for comm in (COMM_WORLD, COMM_SELF)
    )
    assert together.geometry == "script"
    assert abs(together.value - alone.value) < together.error / 10
    assert together.mesh.cell_set.size == pytest.approx(alone.mesh.cell_set.size / 2, rel=0.2)
    with pytest.raises(ValueError, match="each rank"):
        fp.refine(lambda mesh: mesh.comm.rank, UnitIntervalMesh(4))
