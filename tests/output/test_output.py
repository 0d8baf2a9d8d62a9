"""What a run writes, read back with VTK's own reader and Python's csv module."""

import io
import shutil
import sys
import time

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    IntervalMesh,
    UnitCubeMesh,
    UnitIcosahedralSphereMesh,
    VectorFunctionSpace,
    assemble,
    dx,
)
from geometries import circle, from_values, grid, interval, irregular_torus, p1, points
from matplotlib.image import imread
from results import (
    contents,
    drifting,
    files_limited_to,
    integral,
    point_values,
    read_grid,
    run_each,
    series,
    series_times,
    shared,
    table,
)
from vtkmodules.util.numpy_support import vtk_to_numpy

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import set_physical_names
from fem_adjoint_fp.output import Recorder, progress_bar, unused_folder


def record_once(folder, fields):
    Recorder(folder, COMM_WORLD).record(0, fields, {})
    return read_grid(series(folder)[0][1])


def test_a_run_writes_physical_times_named_fields_and_the_budget(tmp_path):
    folder, model = shared(tmp_path) / "new" / "folder", drifting(interval(20))
    model.run(0.3, output=folder, samples=3)
    model.run(0.5, output=str(folder) + "/", samples=1)

    rows = table(folder)
    assert list(rows) == ["time", "mass", "outflow_2", "minimum", "maximum"]
    assert series_times(folder) == list(rows["time"]) == pytest.approx([0, 0.1, 0.2, 0.3, 0.5])
    assert rows["mass"] + rows["outflow_2"] == pytest.approx(1, rel=1e-12)
    assert rows["mass"][-1] == model.mass < 0.6
    for k, (_, file) in enumerate(series(folder)):
        sample = read_grid(file)
        density = point_values(sample, "density")
        assert sample.GetNumberOfCells() == 20
        assert integral(sample, "density") == pytest.approx(rows["mass"][k], rel=1e-12)
        assert (density.min(), density.max()) == (rows["minimum"][k], rows["maximum"][k])
        assert np.abs(point_values(sample, "velocity") - [1, 0, 0]).max() < 1e-12


SPACES = {
    "interval": lambda: interval(5),
    "circle": lambda: circle(5),
    "square": lambda: grid(3),
    "torus": lambda: irregular_torus(4),
    "cube": lambda: p1(UnitCubeMesh(2, 2, 2)),
    "sphere": lambda: p1(UnitIcosahedralSphereMesh(1)),
}


@pytest.mark.parametrize("kind", SPACES)
def test_vtk_integrates_a_field_as_firedrake_does(kind, tmp_path):
    """A cell that is mirrored, flattened or stretched across a seam would have another size."""
    V = SPACES[kind]()
    rho = from_values(V, np.random.default_rng(0).random(V.dim()))
    sample = record_once(tmp_path, {"density": rho})
    assert sample.GetNumberOfCells() == V.mesh().num_cells()
    assert integral(sample, "density") == pytest.approx(assemble(rho * dx), rel=1e-12)


def test_values_stand_at_their_points_and_infinity_stays_out_of_the_colour_range(tmp_path):
    V = grid(4)
    x = points(V)
    position = Function(VectorFunctionSpace(V.mesh(), "CG", 1), val=x)
    u = from_values(V, np.where(x[:, 0] > 0.6, np.inf, x[:, 0]))
    cellwise = Function(FunctionSpace(V.mesh(), "DG", 0), val=np.arange(32.0))
    sample = record_once(tmp_path, {"u": u, "position": position, "cell": cellwise})

    places = vtk_to_numpy(sample.GetPoints().GetData())
    assert np.array_equal(point_values(sample, "position"), places)
    assert np.array_equal(np.isnan(point_values(sample, "u")), places[:, 0] > 0.6)
    assert sample.GetPointData().GetArray("u").GetRange() == (0, 0.5)
    assert list(vtk_to_numpy(sample.GetCellData().GetArray("cell"))) == list(range(32))


def test_one_cell_is_enough_for_any_number_of_ranks(tmp_path):
    V = interval(1)
    sample = record_once(shared(tmp_path), {"density": from_values(V, 3)})
    assert integral(sample, "density") == pytest.approx(3)


@pytest.mark.parametrize("name", ['a,b;"c"', "<b>&amp;'", "Tür 北", "two\nlines\r", "=1+1", "a/b"])
def test_names_stay_plain_text(name, tmp_path):
    V = interval(4)
    set_physical_names(V.mesh(), {"boundaries": {name: [2]}})
    model, folder = drifting(V), tmp_path / name
    model.run(0.1, output=folder, samples=1)
    assert list(table(folder)) == ["time", "mass", f"outflow_{name}", "minimum", "maximum"]
    sample = record_once(tmp_path / "fields", {name: model.rho})
    assert sample.GetPointData().GetArrayName(0) == name


def test_no_column_is_a_spreadsheet_formula(tmp_path):
    Recorder(tmp_path, COMM_WORLD).record(0, {"u": Function(interval(2))}, {"=1+1": 2})
    assert list(table(tmp_path)) == ["time", "'=1+1"]


def test_results_are_replaced_only_when_asked(tmp_path):
    folder, V = shared(tmp_path), interval(8)
    drifting(V).run(0.2, output=folder, samples=4)
    (folder / "notes.txt").write_text("mine")
    before, second = contents(shared(folder)), drifting(V)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        second.run(0.1, output=folder)
    assert (second.time, contents(folder)) == (0, before)
    assert unused_folder(folder, COMM_WORLD).name == folder.name + "-2"

    for t_end in (0.1, 0.2):
        second.run(t_end, output=folder, samples=1, overwrite=True)
    assert series_times(folder) == list(table(folder)["time"]) == [0, 0.1, 0.2]
    assert not list(folder.glob("solution/sample_000003*"))
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_model_appends_only_to_what_it_wrote(tmp_path):
    V, folder = interval(8), tmp_path / "results"
    first = drifting(V)
    first.run(0.1, output=folder, samples=1)
    drifting(V).run(0.1, output=folder, samples=1, overwrite=True)
    with pytest.raises(FileExistsError):
        first.run(0.2, output=folder)

    shutil.rmtree(folder)
    first.run(0.2, output=folder, samples=1)
    assert series_times(folder) == [0.1, 0.2]
    first.time = 0
    with pytest.raises(FileExistsError):
        first.run(0.2, output=folder)


def test_only_stop_ends_a_run_early(tmp_path):
    model = drifting(interval(20))
    for t_end, value in enumerate([True, False, 0.5, "stop", np.ones(3)], start=1):
        model.run(t_end / 100, samples=2, callback=lambda _, value=value: value)
        assert model.time == t_end / 100

    model.run(1, 0.01, tmp_path, 5, lambda model: model.time > 0.295 and model.stop())
    assert series_times(tmp_path) == pytest.approx([0.05, 0.24, 0.3])
    assert table(tmp_path)["mass"][-1] == model.mass
    model.run(1, 0.01, tmp_path, 5)
    assert series_times(tmp_path) == pytest.approx([0.05, 0.24, 0.3, 0.43, 0.62, 0.81, 1])


def test_a_step_that_fails_leaves_the_output_so_far(tmp_path):
    sink = Constant(0)
    model = drifting(interval(20), source=sink)
    with pytest.raises(fp.StepError, match="t = 0.25"):
        model.run(1, 0.01, tmp_path, 10, lambda model: sink.assign(-1000 * (model.time > 0.245)))
    assert series_times(tmp_path) == list(table(tmp_path)["time"]) == pytest.approx([0, 0.1, 0.2])
    assert point_values(read_grid(series(tmp_path)[-1][1]), "density").min() >= 0

    sink.assign(0)
    model.run(1, 0.01, tmp_path, 10)
    assert series_times(tmp_path) == pytest.approx(np.linspace(0, 1, 11))


def test_a_full_disk_on_one_rank_is_a_clear_error_on_all_and_the_run_can_go_on(tmp_path):
    folder, model = shared(tmp_path), drifting(interval(20))
    model.run(0.1, output=folder, samples=1)
    before = contents(folder)
    limit = 200 if COMM_WORLD.rank == COMM_WORLD.size - 1 else 10**9
    with files_limited_to(limit), pytest.raises(OSError, match="solution.*disk .* is full"):
        model.run(0.3, output=folder, samples=2)
    assert before.items() <= contents(folder).items()
    model.run(0.3, output=folder, samples=2)
    assert series_times(folder) == list(table(folder)["time"]) == [0, 0.1, 0.2, 0.3]


@pytest.mark.parametrize("below", ["", "folder"])
def test_a_file_in_the_way_is_refused_before_any_step(below, tmp_path):
    (tmp_path / "file").write_text("mine")
    model = drifting(interval(4))
    with pytest.raises(OSError, match="cannot write .*file"):
        model.run(1, output=tmp_path / "file" / below)
    assert model.time == 0 and (tmp_path / "file").read_text() == "mine"


@pytest.mark.parametrize(
    "bad", [{"t_end": -1}, {"t_end": np.nan}, {"samples": 0}, {"dt": 0}, {"callback": 1}]
)
def test_bad_arguments_are_named_and_nothing_is_written(bad, tmp_path):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(bad))} must be"):
        drifting(interval(4)).run(**{"t_end": 1, "output": tmp_path} | bad)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar(COMM_SELF, 1, 3) as show:
        time.sleep(0.25)  # a short run shows no bar
        show(2)
    assert ("50%" in stream.getvalue() and "t = 2 of 3" in stream.getvalue()) == is_terminal
    assert bool(stream.getvalue()) == is_terminal


def test_a_canvas_collects_and_draws_on_the_first_rank(tmp_path):
    V = interval(8)
    canvas = fp.Canvas(V)
    squares = canvas.collect(from_values(V, points(V)[:, 0] ** 2))
    if canvas.is_drawing:
        x, values = canvas.profile(squares)
        assert x == pytest.approx(np.linspace(0, 1, 9)) and values == pytest.approx(x**2)

    V, file = grid(4), shared(tmp_path) / "figures" / "u.png"
    x = points(V)[:, 0]
    with pytest.raises(ValueError, match="another mesh"):
        canvas.collect(Function(V))
    fp.Canvas(V).save(file, {"$ per door": from_values(V, np.where(x < 0.9, x, np.inf))})
    is_coloured = np.ptp(imread(file)[:, :, :3], axis=2) > 0.2
    assert 0.3 < is_coloured.mean() < 0.6


@pytest.mark.parallel(2)
def test_output_on_two_ranks(tmp_path):
    """One test for all, since starting the ranks costs more than these checks."""
    run_each(
        tmp_path,
        test_a_run_writes_physical_times_named_fields_and_the_budget,
        test_one_cell_is_enough_for_any_number_of_ranks,
        test_results_are_replaced_only_when_asked,
        test_a_full_disk_on_one_rank_is_a_clear_error_on_all_and_the_run_can_go_on,
        test_a_canvas_collects_and_draws_on_the_first_rank,
    )


def test_a_profile_keeps_every_vertex_in_any_unit():
    V = p1(IntervalMesh(50, 1e-11))
    canvas = fp.Canvas(V)
    x, _ = canvas.profile(canvas.collect(Function(V)))
    assert x / 1e-11 == pytest.approx(np.linspace(0, 1, 51))
