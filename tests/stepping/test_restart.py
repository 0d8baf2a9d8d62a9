"""Saving and resuming. The expected values are those of an unbroken run."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    Function,
    SpatialCoordinate,
    TestFunction,
    as_vector,
    assemble,
    cos,
    dot,
    dx,
    pi,
)
from firedrake.mesh import Mesh, plex_from_cell_list
from geometries import (
    circle,
    cube,
    field,
    from_values,
    interval,
    irregular_torus,
    p1,
    points,
    square,
)
from mpi4py import MPI
from results import (
    contents,
    drifting,
    files_limited_to,
    point_values,
    read_grid,
    run_each,
    series,
    series_times,
    shared,
    table,
)

import fem_adjoint_fp as fp
from fem_adjoint_fp.output.checkpoint import write_checkpoint
from fem_adjoint_fp.output.matching import Matching

TESTS = Path(__file__).parents[1]


def wave(V, mean=1.0):
    return field(V, lambda x: Constant(mean) * (1 + cos(2 * pi * x[0]) / 2))


def quadratic(V):
    return fp.Generator(V, lambda x, p: dot(p, p) / 2, viscosity=0.01)


def hamilton_jacobi(V, **options):
    return fp.HamiltonJacobi(quadratic(V), wave(V, 0.2), **options)


def fokker_planck(V, **options):
    bcs = [fp.Absorbing(2), fp.Inflow(1, lambda t: t)]
    return fp.FokkerPlanck(quadratic(V), wave(V), wave(V, 0.2), bcs, lambda t: t, **options)


def game(V, **options):
    return fp.ForwardForwardMFG(quadratic(V), wave(V, 0.2), wave(V), **options)


def crowd(V, **options):
    return fp.Hughes(wave(V, 0.5), exits=["left", "top"], **options)


MODELS = {
    "HamiltonJacobi": (hamilton_jacobi, lambda comm: circle(24, comm)),
    "FokkerPlanck": (fokker_planck, lambda comm: interval(24, comm)),
    "ForwardForwardMFG": (game, lambda comm: circle(24, comm)),
    "Hughes": (crowd, lambda comm: square(0.12, comm)),
}


def run_into(folder, model, t_end=0.3, samples=3, **options):
    model.run(t_end, output=folder, samples=samples, checkpoint=folder / "state.h5", **options)


def ctrl_c_after(moment):
    """On the last rank alone, since ranks receive a signal at different points of their work."""

    def callback(model):
        if model.time > moment and model.comm.rank == model.comm.size - 1:
            signal.raise_signal(signal.SIGINT)

    return callback


def space_of(checkpoint):
    return p1(checkpoint.mesh)


def assert_same_results(folder, expected_folder, tolerance=1e-12):
    rows, expected = table(folder), table(expected_folder)
    assert series_times(folder) == list(rows["time"]) == list(expected["time"])
    assert list(rows) == list(expected)
    for column in expected:
        assert rows[column] == pytest.approx(expected[column], abs=tolerance, rel=0)
    for (_, file), (_, expected_file) in zip(series(folder), series(expected_folder), strict=True):
        ours, theirs = fields_by_place(file), fields_by_place(expected_file)
        assert np.abs(ours - theirs).max() <= tolerance


def fields_by_place(file):
    grid = read_grid(file)
    names = [name for name in ("density", "value function") if grid.GetPointData().HasArray(name)]
    places = [grid.GetPoint(k) for k in range(grid.GetNumberOfPoints())]
    first = np.unique(places, axis=0, return_index=True)[1]
    return np.array([point_values(grid, name)[first] for name in names])


@pytest.mark.parametrize("implicit", [False, True], ids=["explicit", "implicit"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_resumed_run_equals_the_unbroken_one(kind, implicit, tmp_path):
    build, space = MODELS[kind]
    V = space(COMM_WORLD)
    run_into(tmp_path / "unbroken", build(V, implicit=implicit))

    broken = build(V, implicit=implicit)
    with pytest.raises(KeyboardInterrupt, match="saved in .*state.h5"):
        run_into(tmp_path / "broken", broken, callback=ctrl_c_after(0.11))
    assert 0.11 < broken.time < 0.2
    folder = (tmp_path / "broken").rename(tmp_path / "moved")
    saved = fp.Checkpoint(folder / "state.h5")
    resumed = build(space_of(saved), implicit=implicit)
    resumed.restore(saved)
    assert resumed.time == float(resumed.t) == saved.time == broken.time
    run_into(folder, resumed)
    assert_same_results(folder, tmp_path / "unbroken")


def check_resuming_on_the_same_and_on_another_number_of_ranks(tmp_path):
    for kind, (build, space) in MODELS.items():
        unbroken = shared(tmp_path) / kind
        run_into(unbroken, build(space(COMM_WORLD)))
        for before, after in [(2, 1), (1, 2), (2, 2)] if kind == "Hughes" else [(2, 1)]:
            folder = unbroken / f"{before} to {after}"
            if before == 2 or COMM_WORLD.rank == 0:
                model = build(space(COMM_WORLD if before == 2 else COMM_SELF))
                with pytest.raises(KeyboardInterrupt):
                    run_into(folder, model, callback=ctrl_c_after(0.11))
            COMM_WORLD.barrier()
            if after == 2 or COMM_WORLD.rank == 0:
                saved = fp.Checkpoint(folder / "state.h5", COMM_WORLD if after == 2 else COMM_SELF)
                model = build(space_of(saved))
                model.restore(saved)
                run_into(folder, model)
            COMM_WORLD.barrier()
            assert_same_results(folder, unbroken, 1e-12 if before == after else 1e-10)


def thin_wall(comm):
    """Two intervals that touch at x = 1/2 and share no vertex."""
    cells, places = [[0, 1], [1, 2], [3, 4], [4, 5]], [[0], [0.25], [0.5], [0.5], [0.75], [1]]
    return p1(Mesh(plex_from_cell_list(1, cells, np.array(places), comm, "wall"), comm=comm))


def check_that_a_mesh_made_anew_takes_each_value_at_its_vertex(tmp_path):
    spaces = [thin_wall, lambda comm: irregular_torus(4, comm), lambda comm: cube(0.5, comm)]
    for number, space in enumerate(spaces):
        file = shared(tmp_path) / f"{number}.h5"
        if COMM_WORLD.rank == 0:
            write_checkpoint(file, 0, {"density": signature(space(COMM_SELF))}, {}, {})
        COMM_WORLD.barrier()
        saved, V = fp.Checkpoint(file), space(COMM_WORLD)
        matching = Matching(space_of(saved), V)
        assert matching.is_complete
        assert matching.values(saved.fields["density"]) == pytest.approx(signature(V).dat.data_ro)


def signature(V):
    """A field that differs at all vertices, also on the two sides of a thin wall."""
    x = SpatialCoordinate(V.mesh())
    moment = assemble(dot(x, as_vector([1, pi, 10][: len(x)])) * TestFunction(V) * dx)
    return from_values(V, moment.dat.data_ro)


def test_every_state_that_a_kill_can_leave_is_readable_and_resumes(tmp_path, monkeypatch):
    """Files change only by a rename, so the states are those before and after each rename."""
    V, live, states, rename = interval(8), tmp_path / "live", [], Path.replace

    def copy_then_rename(draft, path):
        states.append(shutil.copytree(live, tmp_path / f"killed {len(states)}"))
        (states[-1] / draft.relative_to(live)).write_bytes(draft.read_bytes()[:50])
        return rename(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_then_rename)
        run_into(live, drifting(V), samples=2)
    assert len(states) >= 12
    for folder in states:
        if (folder / "solution.pvd").exists():
            assert all(fields_by_place(file).size == 9 for _, file in series(folder))
        model = drifting(V)
        if (folder / "state.h5").exists():
            model.restore(folder / "state.h5")
        run_into(folder, model, samples=2)
        assert_same_results(folder, live)
        assert not list(folder.rglob(".*"))


TWO_RANKS = ["mpiexec", "-n", "2"]
SCRIPT = """
import os, sys, time
from pathlib import Path
from geometries import interval
from results import drifting

def dawdle(model):
    if model.comm.rank == 0:
        (folder / "reached").write_text(repr(model.time))
        (folder / "pid").exists() or (folder / "pid").write_text(str(os.getpid()))
    time.sleep(0.05 * (model.time > 0.05))

folder = Path(sys.argv[1])
drifting(interval(8)).run(0.3, 0.001, folder, 10, dawdle, checkpoint=folder / "state.h5")
"""


@pytest.mark.parametrize(
    "launcher, sent",
    [([], signal.SIGKILL), (TWO_RANKS, signal.SIGINT), (TWO_RANKS, signal.SIGTERM)],
    ids=["kill", "Ctrl-C under mpiexec", "SIGTERM to a rank"],
)
def test_a_process_that_gets_a_signal_resumes(launcher, sent, tmp_path):
    V, folder = interval(8), tmp_path / "broken"
    run_into(tmp_path / "unbroken", drifting(V), samples=10, dt=0.001)
    # Open MPI 4 can be told to wait before it kills. Version 5 waits less than a save may take.
    has_time_to_save = {signal.SIGTERM: True, signal.SIGINT: MPI.get_vendor()[1] < (5,)}.get(sent)
    environment = dict(
        os.environ, PYTHONPATH=str(TESTS / "support"), OMPI_MCA_odls_base_sigkill_timeout="3"
    )
    command = [*launcher, sys.executable, "-c", SCRIPT, folder]
    with subprocess.Popen(command, env=environment) as process:
        while not list(folder.glob("solution/sample_000002.*")):
            assert process.poll() is None
            time.sleep(0.01)
        os.kill(int((folder / "pid").read_text()) if sent == signal.SIGTERM else process.pid, sent)
    assert process.returncode != 0

    model = drifting(V)
    model.restore(folder / "state.h5")
    assert 0.03 <= model.time < 0.3
    if has_time_to_save:
        assert model.time == float((folder / "reached").read_text())
    run_into(folder, model, samples=10, dt=0.001)
    assert_same_results(folder, tmp_path / "unbroken")


def test_signals_are_held_back_only_during_a_run_and_a_second_ctrl_c_acts_at_once(tmp_path):
    def twice(_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(KeyboardInterrupt):
        run_into(tmp_path, drifting(interval(8)), callback=twice)
    assert fp.Checkpoint(tmp_path / "state.h5").time == 0
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


def test_a_save_from_a_callback_resumes_on_the_same_schedule(tmp_path):
    V, file, folder = interval(8), tmp_path / "early.h5", tmp_path / "results"
    drifting(V).run(0.3, output=folder, callback=lambda model: file.exists() or model.save(file))
    unbroken = shutil.copytree(folder, tmp_path / "unbroken")
    model = drifting(V)
    model.restore(file)
    model.run(0.3, output=folder)
    assert_same_results(folder, unbroken)


def test_a_finished_run_can_be_extended_but_not_cut_back_unasked(tmp_path):
    V = interval(8)
    run_into(tmp_path, drifting(V), 0.1, samples=1)
    shutil.copy(tmp_path / "state.h5", tmp_path / "old.h5")
    model = drifting(V)
    model.restore(tmp_path / "state.h5")
    run_into(tmp_path, model, 0.1)
    run_into(tmp_path, model, 0.3, samples=2)
    assert series_times(tmp_path) == [0, 0.1, 0.2, 0.3]

    before = contents(tmp_path)
    model.restore(tmp_path / "old.h5")
    with pytest.raises(FileExistsError, match="goes on to t = 0.3"):
        model.run(0.15, output=tmp_path)
    with pytest.raises(FileExistsError, match="state.h5 exists"):
        model.run(0.15, checkpoint=tmp_path / "state.h5")
    with pytest.raises(FileExistsError, match="old.h5 exists"):
        drifting(V).save(tmp_path / "old.h5")
    with pytest.raises(ValueError, match="a checkpoint is a file"):
        model.save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    run_into(tmp_path, model, 0.15, samples=1, overwrite=True)
    assert series_times(tmp_path) == list(table(tmp_path)["time"]) == [0, 0.1, 0.15]


def test_metadata_comes_back(tmp_path):
    V, file = interval(8), tmp_path / "Tür zu" / "state.h5"
    model, resumed, peak = drifting(V), drifting(V), Function(V)
    plain = {'a/"b"\n北': {"c": [1, None, "d"]}, "never": np.inf}
    model.metadata = plain | {"curve": np.arange(20000.0), "peak/1": wave(V), "other": wave(V, 2)}
    model.save(file)
    resumed.metadata["peak/1"] = peak
    resumed.restore(file)
    assert np.array_equal(peak.dat.data_ro, wave(V).dat.data_ro)
    assert np.array_equal(resumed.metadata.pop("other").dat.data_ro, wave(V, 2).dat.data_ro)
    assert resumed.metadata == plain | {"curve": list(range(20000)), "peak/1": peak}

    before = contents(tmp_path)
    for bad in (object(), [peak], Function(interval(3))):
        model.metadata = {"bad": bad}
        with pytest.raises(TypeError, match="metadata"):
            model.save(file)
    assert contents(tmp_path) == before


def test_any_path_will_do(tmp_path):
    model = drifting(interval(8))
    for name in ("15:40, 50%d", "${USER}", "x" * 200 + "/" + "y" * 200):
        file = shared(tmp_path) / name / "state.h5"
        model.advance()
        model.save(file)
        assert fp.Checkpoint(file).time == model.time
        assert list(shared(file.parent).iterdir()) == [file]


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path):
    file, model = shared(tmp_path) / "state.h5", drifting(interval(8))
    model.save(file)
    before = contents(file.parent)
    model.advance()
    with files_limited_to(10_000), pytest.raises(OSError, match="state.h5.*disk .* is full"):
        model.save(file)
    assert contents(file.parent) == before


def test_a_checkpoint_that_does_not_fit_changes_nothing(tmp_path):
    V, file = square(0.12), tmp_path / "state.h5"
    saved = crowd(V)
    saved.run(0.1, checkpoint=file, samples=1)
    low = from_values(V, 0.1)
    for cause, model in {
        "another mesh": crowd(square(0.3)),
        "open boundaries": fp.Hughes(low, exits="left"),
        "above max_density": fp.Hughes(low, ["left", "top"], lambda rho: 0.5 - rho, 0.5),
        "model Hughes, not FokkerPlanck": drifting(interval(8)),
    }.items():
        before = model.rho.dat.data_ro.copy()
        with pytest.raises(ValueError, match=cause):
            model.restore(file)
        assert model.time == 0 and np.array_equal(model.rho.dat.data_ro, before)


def test_bad_files_are_named_with_the_cause(tmp_path):
    good = (TESTS / "data" / "checkpoint_version_1.h5").read_bytes()
    folder = shared(tmp_path)
    if COMM_WORLD.rank == 0:
        for name, content in {"empty": b"", "text": b"t,mass", "cut": good[:-2000]}.items():
            (folder / name).write_bytes(content)
        h5py.File(folder / "foreign", "w").close()
        with h5py.File(folder / "newer", "w") as file:
            file["fem_adjoint_fp"] = np.frombuffer(json.dumps({"version": 2}).encode(), np.uint8)
        (folder / "gutted").write_bytes(good)
        with h5py.File(folder / "gutted", "r+") as file:
            del file["topologies"]
    for name in ("empty", "text", "cut", "foreign", "gutted"):
        with pytest.raises(ValueError, match=f"{name} is damaged, cut short, or no checkpoint"):
            fp.Checkpoint(folder / name)
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        fp.Checkpoint(folder / "newer")
    with pytest.raises(FileNotFoundError, match="missing: there is no such file"):
        fp.Checkpoint(folder / "missing")


def test_the_stored_checkpoint_of_version_1_opens():
    """Never write this file anew. It holds ρ = (x + 2y) / 4 and the figures below."""
    saved = fp.Checkpoint(TESTS / "data" / "checkpoint_version_1.h5")
    V = space_of(saved)
    model = fp.Hughes(Function(V), exits=["left", "top"], implicit=True)
    model.restore(saved)
    x, y = points(V).T
    assert model.rho.dat.data_ro == pytest.approx((x + 2 * y) / 4)
    assert model.metadata.pop("peak").dat.data_ro == pytest.approx(x)
    assert (model.time, model.metadata) == (0.25, {"title": "Tür"})
    assert model.outflow == {"left": 0.125, "top": 0.0625}
    assert fp.region_ids(saved.mesh, "inside")
    assert model.u.dat.data_ro[(x == 0) | (y == 1)].max() == 0 < model.u.dat.data_ro.max()

    landed = []
    model.run(1, dt=1, samples=5, callback=lambda model: landed.append(model.time))
    assert landed == pytest.approx([0.4, 0.6, 0.8, 1])


@pytest.mark.parallel(2)
def test_restarts_on_two_ranks(tmp_path):
    """One test for all, since starting the ranks costs more than most of these checks."""
    run_each(
        tmp_path,
        check_resuming_on_the_same_and_on_another_number_of_ranks,
        check_that_a_mesh_made_anew_takes_each_value_at_its_vertex,
        test_any_path_will_do,
        test_a_full_disk_leaves_the_last_checkpoint,
        test_bad_files_are_named_with_the_cause,
    )
