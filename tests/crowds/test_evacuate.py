"""`fp.evacuate`. The expected values are the command's."""

import json

import pytest
from geometries import MESHES
from released_models import EVACUATION, ROOM
from results import series_times

import fem_adjoint_fp as fp
from fem_adjoint_fp.cli import main
from fem_adjoint_fp.crowds.evacuate import begin
from fem_adjoint_fp.crowds.options import Door, Options

OPTIONS = {
    "exits": {"door": (6, 1, 6, 2), "exit_2": [(0, 0), (0, 1)]},
    "people": 24,
    "start": {(0, 0, 3, 3): 14, (3, 0, 6, 3): None},
    "mesh_size": 1,
    "order": 2,
    "free_speed": 1.2,
    "gamma": 2,
    "max_density": 5,
    "output_interval": 2,
}


@pytest.fixture(autouse=True)
def in_a_folder_with_a_plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "room.wkt").write_text(ROOM)


def test_python_stops_and_resumes_to_the_commands_summary(tmp_path):
    assert main(["evacuate", *EVACUATION.split(), "--out", "command"]) == 0
    assert fp.evacuate("room.wkt", out="out", max_time=4, **OPTIONS)["evacuation_time"] is None
    summary = fp.evacuate(out="out", resume=True)
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    for key, value in json.loads((tmp_path / "command/summary.json").read_text()).items():
        assert summary[key] == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"exits": None}, "needs a plan, exits and people"),
        ({"people": None}, "needs a plan, exits and people"),
        ({"exits": [(6, 1, 6)]}, "not four finite numbers"),
        ({"exits": "gate"}, "no boundary 'gate'"),
        ({"exits": fp.Absorbing("wall", rate=1)}, "a rate or a restart"),
        ({"people": -3}, "people must be a positive number"),
        ({"start": {"hall": 0}}, "a count must be a positive number"),
        ({"order": 3}, "order must be 1 or 2"),
        ({"resume": True, "overwrite": True}, "exclude each other"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(change, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        fp.evacuate("room.wkt", out="out", **OPTIONS | change)
    assert not (tmp_path / "out").exists()


def test_a_run_that_dies_some_samples_after_its_checkpoint_resumes(tmp_path):
    exits = [Door(name="door", segment=[6, 1, 6, 2])]
    options = Options(exits=exits, people=6, mesh_size=1, output_interval=1)
    unbroken, dying = (begin(options, tmp_path / "room.wkt") for _ in range(2))
    unbroken.run()
    dying.crowd.pause = float("inf")
    with pytest.raises(ZeroDivisionError):
        dying.run(tmp_path / "out", after_step=lambda crowd: 1 / (crowd.time < 3.5))
    assert fp.Checkpoint("out/checkpoint.h5").time == 0 and series_times(tmp_path / "out")[-1] == 3
    time = fp.evacuate(out="out", resume=True)["evacuation_time"]
    assert time == pytest.approx(unbroken.evacuation_time, rel=1e-9)
    assert series_times(tmp_path / "out") == [*range(int(time) + 1), time]


def test_the_folder_has_two_names_and_an_exit_may_be_absorbing(tmp_path):
    given = dict(plan=MESHES / "two_door_room.msh", people=1, dry_run=True)
    named = fp.evacuate(out="out", exits=["left_door", "right_door"], **given)
    for exits in (
        fp.Absorbing(["left_door", "right_door"]),
        ["left_door", fp.Absorbing("right_door")],
    ):
        assert fp.evacuate(output="output", exits=exits, **given) == named
    assert (tmp_path / "output/plan.png").exists()
    for folders in ({}, {"out": "out", "output": "output"}):
        with pytest.raises(TypeError, match="either out or output"):
            fp.evacuate(**folders, **given)
