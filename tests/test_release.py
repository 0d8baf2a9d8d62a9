"""Programs and stored data of release 0.1.0 keep working. Expected values are that release's."""

import json
import shutil

import pytest
import released_models as released
from geometries import p1
from released_models import MODELS, STORED
from results import series_times, table

import fem_adjoint_fp as fp
from fem_adjoint_fp.cli import main

INTERFACE = json.loads((STORED / "interface.json").read_text())
RESULTS = json.loads((STORED / "results.json").read_text())


@pytest.fixture(scope="module")
def today():
    return released.interface()


def assert_takes_every_released_call(function_name, now, then):
    positional = [item for item in then if item[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional, function_name
    defaults = {name: default for name, _, default in now}
    assert {name: default for name, _, default in then}.items() <= defaults.items(), function_name
    added = [item for item in now if item[0] not in [name for name, _, _ in then]]
    assert [name for name, _, default in added if default is None] == [], function_name


def test_names_keep_their_arguments(today):
    assert set(INTERFACE["names"]) <= set(today["names"])
    for name, arguments in INTERFACE["arguments"].items():
        assert_takes_every_released_call(name, today["arguments"][name], arguments)


def test_classes_keep_their_members(today):
    for kind, members in INTERFACE["members"].items():
        assert set(members) <= set(today["members"][kind]), kind
        for name, arguments in members.items():
            if arguments is not None:
                assert_takes_every_released_call(name, today["members"][kind][name], arguments)


def test_the_command_keeps_its_flags(today):
    for subcommand, flags in INTERFACE["flags"].items():
        assert flags and set(flags) <= set(today["flags"][subcommand])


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
    ]:
        assert [name for name in names.split() if not hasattr(item, name)] == [], item
    assert not hasattr(models["HamiltonJacobi"], "mass")
    assert issubclass(fp.StepTooLarge, fp.StepError) and issubclass(fp.StepError, ValueError)


def assert_same(found, expected, tolerance):
    for key, value in expected.items():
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
