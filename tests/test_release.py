"""Programs and stored data of each release keep working. Expected values are that release's."""

import json
import shutil

import numpy as np
import pytest
import released_models as released
import second_release as second
from firedrake import Function
from geometries import p1
from released_models import MODELS, STORED
from results import series_times, table

import fem_adjoint_fp as fp
from fem_adjoint_fp.cli import main

RESULTS = json.loads((STORED / "results.json").read_text())
SECOND_RESULTS = json.loads((second.STORED / "results.json").read_text())


@pytest.fixture(params=[STORED, second.STORED], ids=lambda folder: folder.name)
def interface(request):
    return json.loads((request.param / "interface.json").read_text())


@pytest.fixture(scope="module")
def today():
    return released.interface()


def assert_takes_every_released_call(function_name, now, then):
    """A required argument may gain a default."""
    positional = [item[:2] for item in then if item[1] != "KEYWORD_ONLY"]
    assert [item[:2] for item in now[: len(positional)]] == positional, function_name
    defaults = {name: default for name, _, default in now}
    for name, _, default in then:
        assert name in defaults and default in (None, defaults[name]), (function_name, name)
    added = [item for item in now if item[0] not in [name for name, _, _ in then]]
    assert [name for name, _, default in added if default is None] == [], function_name


def test_names_keep_their_arguments(interface, today):
    assert set(interface["names"]) <= set(today["names"])
    for name, arguments in interface["arguments"].items():
        assert_takes_every_released_call(name, today["arguments"][name], arguments)


def test_classes_keep_their_members(interface, today):
    for kind, members in interface["members"].items():
        assert set(members) <= set(today["members"][kind]), kind
        for name, arguments in members.items():
            if arguments is not None:
                assert_takes_every_released_call(name, today["members"][kind][name], arguments)


def test_the_command_keeps_its_flags(interface, today):
    for subcommand, flags in interface["flags"].items():
        assert flags and set(flags) <= set(today["flags"][subcommand])


def test_scenario_files_keep_their_keys(tmp_path):
    now = second.scenario_keys(tmp_path)
    then = json.loads((second.STORED / "interface.json").read_text())["scenario keys"]
    assert list(then) == ["", *second.TABLES.split()]
    for kind, keys in then.items():
        assert set(keys) <= set(now[kind]), kind


def test_objects_keep_their_attributes():
    V, problems = released.space(), []

    class Spy(fp.EdgeViscosity):
        def discretize(self, problem):
            problems.append(problem)
            return super().discretize(problem)

    generator = released.quadratic(V)
    fp.Generator(V, lambda x, p: p[0], scheme=Spy()).residual()
    with pytest.raises(fp.ConvergenceError) as unsolved:
        fp.solve_mfg(generator, released.wave(V, 1), lambda rho: rho, steps=2, max_iterations=1)
    models = {kind: build(V) for kind, build in MODELS.items()}
    model, budget = "time t V comm order implicit metadata generator u", "rho mass outflow produced"
    game = "u rho residuals iterations exploitability write"
    for item, names in [
        (generator, "V dx hamiltonian viscosity scheme"),
        (problems[0], "hamiltonian viscosity u rho edges held constrained max_density"),
        (models["HamiltonJacobi"], model),
        (models["FokkerPlanck"], f"{model} {budget} solver"),
        (models["ForwardForwardMFG"], f"{model} {budget}"),
        (models["Hughes"], f"{model} {budget} trapped capacity max_density"),
        (models["Hughes"].semi_discrete(), "state"),
        (fp.CrowdFigure(models["Hughes"]), "times masses outflows snapshots peak"),
        (fp.Checkpoint(STORED / "Hughes/state.h5"), "path mesh fields time metadata"),
        (fp.StepTooLarge(2, 1), "limit"),
        (unsolved.value, "residuals solution"),
        (unsolved.value.solution, f"{game} times mass outflow produced"),
        (fp.solve_ergodic_mfg(generator, lambda rho: rho), f"{game} constant"),
        (fp.spectrum(generator, 1, released.wave(V, 0.01)), "rates densities observables"),
        (fp.Absorbing(1), "where rate restart"),
        (fp.Inflow(1, 1), "where flux"),
    ]:
        assert [name for name in names.split() if not hasattr(item, name)] == [], item
    assert not hasattr(models["HamiltonJacobi"], "mass")
    assert issubclass(fp.StepTooLarge, fp.StepError) and issubclass(fp.StepError, ValueError)


def assert_same(found, expected, tolerance):
    for key, value in expected.items():
        if isinstance(value, dict):
            assert_same(found[key], value, tolerance)
        elif value is None:
            assert found[key] is None, key
        else:
            assert found[key] == pytest.approx(value, rel=tolerance, abs=tolerance), key


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("on_saved_mesh", [False, True])
def test_a_released_checkpoint_restores_whole_and_runs_on(kind, on_saved_mesh, tmp_path):
    folder = shutil.copytree(STORED / kind, tmp_path / kind)
    saved = fp.Checkpoint(folder / "state.h5")
    model = MODELS[kind](p1(saved.mesh) if on_saved_mesh else released.space())
    model.restore(saved)
    assert_same(released.state_of(model), RESULTS[kind]["stopped"], 1e-13)
    start = released.wave(model.V, 3).dat.data_ro
    assert model.metadata["start"].dat.data_ro == pytest.approx(start)
    assert model.metadata["title"] == "Tür"

    budget = (dict(model.outflow), model.produced) if kind == "FokkerPlanck" else None
    released.run_on(model, folder)
    expected = RESULTS[kind]["end"]
    if kind != "Hughes":
        # That release's scheme for u was not monotone, and its rates for a density not fitted.
        # On 4 × 4 cells the two differ this much.
        key = "mass" if kind == "FokkerPlanck" else "value function"
        assert_same(released.state_of(model), {key: expected[key]}, 5e-3)
        unsaved = MODELS[kind](p1(saved.mesh))
        unsaved.time = saved.time
        for name, field in fp.Checkpoint(STORED / kind / "state.h5").fields.items():
            unsaved.fields()[name].dat.data[:] = field.dat.data_ro
        if kind == "FokkerPlanck":
            unsaved.outflow, unsaved.produced = dict(budget[0]), budget[1]
        unsaved.run(released.END, released.STEP)
        expected = released.state_of(unsaved)
    assert_same(released.state_of(model), expected, 1e-10)
    times = pytest.approx([0, 0.03, 0.045, 0.06, 0.09, 0.12])
    assert series_times(folder) == times and list(table(folder)["time"]) == times


@pytest.mark.parametrize("options", ["", released.EVACUATION], ids=["alone", "repeated"])
def test_a_released_evacuation_resumes_to_its_summary(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "room.wkt").write_text(released.ROOM)
    folder = shutil.copytree(STORED / "evacuation", tmp_path / "moved")
    assert main(["evacuate", *options.split(), "--resume", "--out", str(folder)]) == 0
    summary = json.loads((folder / "summary.json").read_text())
    assert_same(summary, RESULTS["evacuation"], 1e-6)
    assert series_times(folder)[:4] == pytest.approx([0, 2, 4, 6])
    assert (folder / "evacuation.png").stat().st_size > 10_000


def restored(kind, V, folder):
    shutil.copytree(second.STORED / kind, folder)
    model = MODELS[kind](V)
    model.restore(folder / "state.h5")
    return model


@pytest.mark.parametrize("kind", MODELS)
def test_a_checkpoint_of_the_second_release_restores_whole_and_runs_on(kind, tmp_path):
    saved, expected = fp.Checkpoint(second.STORED / kind / "state.h5"), SECOND_RESULTS[kind]
    model = restored(kind, p1(saved.mesh), tmp_path / "given steps")
    assert_same(second.stored_state(model), expected["stopped"], 1e-13)
    start = released.wave(model.V, 3).dat.data_ro
    assert model.metadata["start"].dat.data_ro == pytest.approx(start)
    assert model.metadata["title"] == "Tür"

    unsaved = MODELS[kind](model.V)
    unsaved.time = saved.time
    for name, field in saved.fields.items():
        unsaved.fields()[name].assign(field)
    if kind != "HamiltonJacobi":
        unsaved.outflow, unsaved.produced = dict(model.outflow), model.produced
    unsaved.run(released.END, released.STEP)
    second.run_on(model, tmp_path / "given steps", released.STEP)
    assert_same(released.state_of(model), released.state_of(unsaved), 1e-10)


@pytest.mark.parametrize("kind", MODELS)
def test_a_run_of_the_second_release_goes_on_with_steps_of_its_own(kind, tmp_path):
    folder, expected = tmp_path / kind, SECOND_RESULTS[kind]
    model = restored(kind, released.space(), folder)
    assert_same(second.stored_state(model), expected["stopped"], 1e-13)
    second.run_on(model, folder)
    times = pytest.approx([0, 0.03, 0.06, 0.09, 0.12])
    assert series_times(folder) == times and list(table(folder)["time"]) == times
    found = second.stored_state(model)
    if kind == "Hughes":
        assert_same(found, expected["end"], 1e-10)
        return
    # Another scheme may differ by the error of 4 × 4 cells, but must go the same way.
    for key in {"density", "value function"} & set(found):
        change = np.subtract(expected["end"][key], expected["stopped"][key])
        difference = np.subtract(found[key], expected["end"][key])
        assert np.linalg.norm(difference) <= np.linalg.norm(change) / 2, key


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_released_scenario_restores_whole(tmp_path):
    stored = second.STORED / "scenario"
    folder = shutil.copytree(stored, tmp_path / "moved")
    fp.evacuate(out=folder, resume=True, max_time=float(second.SCENARIO_STOPS_AT))
    assert_same(summary_in(folder), summary_in(stored), 1e-13)
    assert (folder / "statistics.csv").read_text() == (stored / "statistics.csv").read_text()
    then, now = (fp.Checkpoint(place / "checkpoint.h5") for place in (stored, folder))
    assert then.metadata["layout"]["version"] == 1
    for key, value in (then.metadata | then.fields).items():
        found = (now.metadata | now.fields)[key]
        if isinstance(value, Function):
            assert np.array_equal(np.sort(found.dat.data_ro), np.sort(value.dat.data_ro)), key
        elif isinstance(value, dict):  # which may gain entries
            assert value.items() <= found.items(), key
        else:
            assert found == value, key


@pytest.mark.parametrize("options", ["--error-estimate", "building.toml"])
def test_a_released_scenario_resumes_to_its_summary(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    second.write_scenario(tmp_path)
    folder = shutil.copytree(second.STORED / "scenario", tmp_path / "moved")
    assert main(["evacuate", options, "--resume", "--out", str(folder)]) == 0
    expected = dict(SECOND_RESULTS["summary"])
    if options != "--error-estimate":
        del expected["error_estimate"], expected["second_mesh"]
    assert_same(summary_in(folder), expected, 1e-6)
    assert series_times(folder)[:5] == pytest.approx([0, 3, 6, 9, 12])
    assert (folder / "evacuation.png").stat().st_size > 10_000


def test_a_released_scenario_file_keeps_its_measures(tmp_path):
    second.write_scenario(tmp_path)
    found = fp.evacuate(tmp_path / "building.toml", out=tmp_path / "plan", dry_run=True)
    expected = dict(SECOND_RESULTS["dry run"])
    assert found["vertices"] == pytest.approx(expected.pop("vertices"), rel=0.2)  # Gmsh's choice
    assert_same(found, expected, 1e-6)
