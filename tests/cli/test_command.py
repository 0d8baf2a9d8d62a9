"""The command `fem-adjoint-fp`. Expected values are the field's acceptance limits or arithmetic."""

import csv
import json
import os
import resource
import shlex
import shutil
import signal
import subprocess
import sys
import time
from importlib.resources import files
from pathlib import Path
from xml.etree import ElementTree

import ezdxf
import numpy as np
import pytest
from geometries import MESHES
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import fem_adjoint_fp as fp
from fem_adjoint_fp.cli import main

CAPACITY = 1.2249  # Weidmann's, in people/(m s).
ROOM = "POLYGON ((-1 0, 7 0, 7 5, -1 5, -1 0))"
SMALL_RUN = "--exit -1,2,-1,3 --people 20 --mesh-size 1 --output-interval 4"
MODULE = [sys.executable, "-m", "fem_adjoint_fp"]


@pytest.fixture(autouse=True)
def in_a_folder_with_a_plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("room.wkt").write_text(ROOM)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The folder of `SMALL_RUN`."""
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "room.wkt").write_text(ROOM)
    evacuate(f"{folder / 'room.wkt'} {SMALL_RUN}", folder)
    return folder


def evacuate(arguments, out="out"):
    assert main(["evacuate", *shlex.split(arguments), "--out", str(out)]) == 0
    return summary_in(out)


def summary_in(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def table_in(folder):
    with Path(folder, "statistics.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def series_times(folder):
    entries = list(ElementTree.parse(Path(folder, "solution.pvd")).iter("DataSet"))
    assert all(Path(folder, entry.get("file")).exists() for entry in entries)
    return [float(entry.get("timestep")) for entry in entries]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_same_results(folder, expected, rel):
    assert series_times(folder) == pytest.approx(series_times(expected), rel=rel)
    for name, column in table_in(expected).items():
        assert table_in(folder)[name] == pytest.approx(column, rel=rel, abs=rel)
    for name, value in summary_in(expected).items():
        assert summary_in(folder)[name] == pytest.approx(value, rel=rel)


def refusal(capfd, arguments):
    capfd.readouterr()
    assert main(shlex.split(arguments)) == 2
    printed, (line,) = (text.splitlines() for text in capfd.readouterr())
    assert printed == [] and line.startswith("fem-adjoint-fp: error: ")
    return line


def spawn(command, **options):
    # The explicit environment leaves out what this process's own MPI has added.
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=dict(os.environ), text=True, **pipes, **options)


def test_weidmanns_law_has_its_published_capacity():
    densities = np.linspace(0, 5.4, 54_001)
    speeds = fp.Weidmann()(densities)
    assert [speeds[0], speeds[-1]] == pytest.approx([1.34, 0])
    assert (densities * speeds).max() == pytest.approx(CAPACITY, abs=1e-4)
    assert densities[(densities * speeds).argmax()] == pytest.approx(1.7507, abs=1e-3)
    with pytest.raises(ValueError, match="gamma must be a positive number"):
        fp.Weidmann(gamma=0)


def test_the_second_order_is_nearer_to_the_exact_time_of_a_thin_crowd():
    """At 0.1 people/m² all walk at the free speed, and the last half person starts 2.5 m in."""
    Path("corridor.wkt").write_text("POLYGON ((0 0, 40 0, 40 2, 0 2, 0 0))")
    run = "corridor.wkt --exit 40,0,40,2 --people 8 --mesh-size 2 --output-interval 99 --order"
    first, second = (evacuate(f"{run} {k}", k)["evacuation_time"] - 37.5 / 1.34 for k in "12")
    assert abs(second) < 0.5 * abs(first)


def test_imo_4_an_exit_of_one_metre_passes_at_most_1_33_people_a_second():
    summary = evacuate("room.wkt --exit 7,2,7,3 --people 100 --mesh-size 0.5 --output-interval 10")
    table = table_in("out")
    flows = np.diff(table["outflow_exit_1"]) / np.diff(table["time"])
    assert flows.max() < 1.33 and flows.max() == pytest.approx(CAPACITY, rel=1e-3)
    assert summary["evacuation_time"] == pytest.approx(99.5 / CAPACITY, rel=0.05)


def test_moving_an_exit_by_a_tenth_of_a_millimetre_hardly_matters():
    run = "room.wkt --people 20 --mesh-size 0.5 --output-interval 99 --overwrite --exit 7,{},7,{}"
    # Halfway between two vertices, where snapping to the nearer one would make the exit jump.
    here, there = (evacuate(run.format(y, y + 0.8)) for y in (2.25 - 5e-5, 2.25 + 5e-5))
    assert there["evacuation_time"] == pytest.approx(here["evacuation_time"], rel=5e-3)
    assert there["peak_density"] == pytest.approx(here["peak_density"], rel=5e-3)


def test_the_results_agree_with_each_other(unbroken):
    summary, table = summary_in(unbroken), table_in(unbroken)
    assert summary == {
        "people": 20,
        "evacuated": pytest.approx(20 - summary["remaining"], rel=1e-12),
        "remaining": table["mass"][-1],
        "trapped": 0,
        "evacuation_time": table["time"][-1],
        "peak_density": pytest.approx(table["maximum"].max(), rel=0.05),
        "exits": {"exit_1": table["outflow_exit_1"][-1]},
        "area": pytest.approx(40),
        "exit_widths": {"exit_1": pytest.approx(1)},
    }
    assert 0.3 < summary["remaining"] < 0.5
    assert series_times(unbroken) == pytest.approx([0, 4, 8, 12, 16, summary["evacuation_time"]])
    assert (unbroken / "evacuation.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("start", "trapped"), [("", 4), ("--start 8,0,10,5", 20)])
def test_people_in_a_sealed_room_are_trapped_and_the_run_ends(capfd, start, trapped):
    Path("room.wkt").write_text(ROOM + "\nPOLYGON ((8 0, 10 0, 10 5, 8 5, 8 0))")
    summary = evacuate(f"room.wkt {SMALL_RUN} {start}")
    assert summary["trapped"] == pytest.approx(trapped)
    assert summary["evacuated"] + summary["remaining"] == pytest.approx(20, rel=1e-12)
    assert summary["remaining"] - summary["trapped"] < 0.5
    assert summary["evacuation_time"] == (series_times("out")[-1] if trapped < 20 else None)
    assert f"{trapped} people are trapped" in capfd.readouterr().err


def test_named_exits_and_regions_of_a_plan_reach_the_results_as_plain_text():
    name = '=Tür "1", <a&b> $x$'
    shapes = {
        "west": ("Polygon", [[[0, 0], [4, 0], [4, 2], [0, 2], [0, 0]]]),
        "east": ("Polygon", [[[5, 0], [9, 0], [9, 2], [5, 2], [5, 0]]]),
        name: ("LineString", [[0, 0], [0, 2]]),
    }
    features = [
        {"properties": {"name": key}, "geometry": {"type": kind, "coordinates": coordinates}}
        for key, (kind, coordinates) in shapes.items()
    ]
    Path("plan.geojson").write_text(json.dumps({"features": features}))
    summary = evacuate(
        f"plan.geojson --exit '{name}' --exit back=9,0,9,2 --people 20 --start west=6 "
        "--start east --mesh-size 1 --output-interval 99"
    )
    assert summary["exits"] == pytest.approx({name: 6, "back": 14}, abs=0.5)
    assert table_in("out")[f"outflow_{name}"][-1] == summary["exits"][name]


def test_a_drawing_with_a_thin_wall_needs_only_its_units_and_people(capfd):
    drawing = ezdxf.new()
    for layer, points, is_closed in [
        ("Floor", [(0, 0), (1000, 0), (1000, 500), (0, 500)], True),
        ("WALLS", [(500, 0), (500, 200)], False),
        ("WALLS", [(500, 300), (500, 500)], False),
        ("exits", [(1000, 0), (1000, 500)], False),
        ("crowd 7", [(0, 0), (400, 0), (400, 500), (0, 500)], True),
    ]:
        drawing.modelspace().add_lwpolyline(points, close=is_closed, dxfattribs={"layer": layer})
    drawing.saveas("plan.dxf")
    summary = evacuate(
        "plan.dxf --units cm --people 20 --starts-layer 'crowd 7' --output-interval 99"
    )
    # One metre to the door, the queue, and five metres to the exit.
    assert (
        19.5 / CAPACITY + 5 / 1.34 < summary["evacuation_time"] < 19.5 / CAPACITY / 0.95 + 7 / 1.34
    )
    assert summary["area"] == pytest.approx(50, rel=1e-3)
    printed = capfd.readouterr().out
    assert "5.00 m is the width of exit" in printed and "up to 1 people/m²" in printed


def test_a_dry_run_draws_the_plan_warns_of_its_units_and_leaves_the_folder_free(capfd):
    Path("cm.wkt").write_text(ROOM.replace("7", "700").replace("5", "500").replace("-1", "-100"))
    run = "evacuate cm.wkt --exit 700,200,700,300 --people 20 --dry-run --out out"
    assert main(run.split()) == 0
    printed, notes = capfd.readouterr()
    assert "400000 m²" in printed and "100.00 m is the width" in printed
    assert notes.count("is not plausible for a building") == 3
    assert main([*run.split(), "--units", "cm"]) == 0
    printed, notes = capfd.readouterr()
    assert "is 40 m²" in printed and not notes
    assert list(contents("out")) == [Path("out/plan.png")]
    image = imread("out/plan.png")[:, :, :3]
    assert (np.abs(image - to_rgb("tab:green")).max(axis=2) < 0.01).sum() > 1000  # the exit


def test_a_finished_run_gains_an_error_estimate(capfd, unbroken):
    shutil.copytree(unbroken, "out")
    summary = evacuate("--resume --error-estimate")
    second = summary["second_mesh"]
    assert second["difference"] == second["evacuation_time"] - summary["evacuation_time"]
    assert 0 < summary["error_estimate"] < 0.1 * summary["evacuation_time"]
    assert f"±{summary['error_estimate']:.2f} s" in capfd.readouterr().out


def test_a_mesh_takes_names_segments_and_another_speed_law():
    """A full room passes the law's capacity through each metre of exit from the start."""
    summary = evacuate(
        f"{MESHES / 'two_door_room.msh'} --exit left_door --exit 1.01,0,2.01,0 --people 25 "
        "--free-speed 1.5 --gamma 3 --max-density 7 --max-time 0.1 --output-interval 0.1"
    )
    rho = np.linspace(0.01, 7, 10_000)
    passed = 0.1 * np.max(rho * 1.5 * (1 - np.exp(-3 * (1 / rho - 1 / 7))))
    assert summary["exits"] == pytest.approx({"left_door": 0.3 * passed, "exit_2": passed}, 0.02)
    assert summary["evacuation_time"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("room.wkt --exit 20,0,20,1 --people 9", "is not on a wall"),
        ("room.wkt --exit door --people 9", "no boundary 'door'. Known names: 'wall'"),
        ("room.wkt --exit 7 2 7 3 --people 9", "by commas"),
        ("room.wkt --exit 7,2,7 --people 9", "four finite numbers"),
        ("room.wkt --exit a=7,2,7,3 --exit a=7,4,7,5 --people 9", "two exits are named 'a'"),
        ("room.wkt --exit wall=7,2,7,3 --people 9", "another name"),
        ("room.wkt --exit 7,2,7,3", "required: --people"),
        ("room.wkt --exit 7,2,7,3 --people -5", "not a positive number"),
        ("room.wkt --exit 7,2,7,3 --people nan", "not a positive number"),
        ("room.wkt --exit 7,2,7,3 --people 217", "40 m², which holds at most 216"),
        ("room.wkt --exit 7,2,7,3 --people 9 --start -9,0,-0.7,1", "has 0.3 m²"),
        ("room.wkt --exit 7,2,7,3 --people 9 --start 8,0,9,1", "covers no floor"),
        ("room.wkt --exit 7,2,7,3 --people 9 --start 0,0,2,2=5", "add up to 5"),
        ("room.wkt --exit 7,2,7,3 --start 0,0,2,2=15 --start 1,1,3,3=15", "overlap"),
        ("room.wkt --exit 7,2,7,3 --people 9 --mesh-size 0.001", "5,000,000; choose"),
        ("room.wkt --exit 7,2,7,3 --people 9 --max-vertices 100", "(--max-vertices)"),
        ("room.wkt --exit 7,2,7,3 --people 9 --output-interval 1e-9", "a longer one"),
        ("room.wkt --people 9", "marks no exit"),
        ("room.wkt --exit 7,2,7,3 --people 9 --units yd", "invalid choice"),
        ("room.toml --people 9", "lists the exits and the people"),
        ("missing.wkt --exit 7,2,7,3 --people 9", "missing.wkt: there is no such file"),
        ("--resume", "to resume from"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(capfd, arguments, cause):
    assert cause in refusal(capfd, f"evacuate {arguments} --out out")
    assert not Path("out").exists()


def test_a_folder_that_cannot_be_written_is_refused(capfd):
    assert "cannot write" in refusal(capfd, f"evacuate room.wkt {SMALL_RUN} --out room.wkt/out")


def test_a_full_disk_stops_the_run_in_one_line_and_it_can_be_resumed(capfd, unbroken):
    evacuate(f"room.wkt {SMALL_RUN} --max-time 8")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        status = main(["evacuate", "--resume", "--out", "out"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = capfd.readouterr().err.splitlines()
    assert status == 1 and "is full" in line
    evacuate("--resume")
    assert_same_results("out", unbroken, rel=1e-12)


def test_results_are_replaced_only_when_asked(capfd):
    evacuate(f"room.wkt {SMALL_RUN} --max-time 4")
    before, again = contents("out"), f"evacuate room.wkt {SMALL_RUN} --out out"
    assert "--overwrite" in refusal(capfd, again)
    assert "--overwrite" in refusal(capfd, "demo --out out")
    assert "do not fit" in refusal(capfd, f"{again} --overwrite --people 999")
    assert "--people differs" in refusal(capfd, f"{again} --resume --people 21")
    Path("room.wkt").write_text(ROOM.replace("7", "8"))
    assert "the plan differs" in refusal(capfd, f"{again} --resume")
    assert contents("out") == before
    summary = evacuate(f"room.wkt {SMALL_RUN} --people 2 --output-interval 99 --overwrite")
    assert series_times("out") == [0, summary["evacuation_time"]]


def test_a_run_that_is_stopped_and_resumed_equals_the_unbroken_one(unbroken):
    for option in ("", "--resume"):  # The second takes no step.
        assert evacuate(f"room.wkt {SMALL_RUN} --max-time 8 {option}")["evacuation_time"] is None
    for _ in range(2):  # The second finds the run finished.
        evacuate(f"room.wkt {SMALL_RUN} --resume")
        assert_same_results("out", unbroken, rel=1e-12)
    # A mesh read back from a checkpoint has its cells in another order, which shows in rounding.
    resumed, expected = (imread(folder / "evacuation.png") for folder in (Path("out"), unbroken))
    assert np.abs(resumed - expected).max() < 0.02


def test_ctrl_c_saves_and_two_ranks_go_on_without_the_plan(unbroken):
    process = spawn([*MODULE, "evacuate", "room.wkt", *SMALL_RUN.split(), "--out", "out"])
    while not Path("out/solution.pvd").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(signal.SIGINT)
    (line,) = process.communicate(timeout=600)[1].splitlines()
    assert process.returncode == 130 and "--resume" in line
    assert not Path("out/summary.json").exists()

    Path("room.wkt").unlink()
    process = spawn(["mpiexec", "-n", "2", *MODULE, "evacuate", "--resume", "--out", "out"])
    printed, errors = process.communicate(timeout=600)
    assert (process.returncode, printed.count("left through exit_1")) == (0, 1), errors
    assert_same_results("out", unbroken, rel=1e-6)


def test_the_help_does_not_wait_for_firedrake():
    process = spawn([sys.executable, "-X", "importtime", *MODULE[1:], "evacuate", "--help"])
    printed, imports = process.communicate(timeout=600)
    assert "not a certified safety tool" in " ".join(printed.split())
    assert "argparse" in imports and "firedrake" not in imports and "mpi4py" not in imports


def test_the_demo_runs_the_papers_room_beside_earlier_results():
    """The reference is a fine finite-volume solution; this coarse mesh is some way from it."""
    earlier = Path("output/hughes_room/solution.pvd")
    earlier.parent.mkdir(parents=True)
    earlier.write_text("earlier work")
    assert main(["demo", "--mesh-size", "0.1"]) == 0
    table = table_in("output/hughes_room-2")
    masses = np.interp([0, 1, 3], table["time"], table["mass"])
    assert masses == pytest.approx([0.525, 0.460, 0.217], abs=0.04)
    assert Path("output/hughes_room-2/hughes_room.png").exists()
    assert earlier.read_text() == "earlier work"
    packaged = files("fem_adjoint_fp") / "data/hughes_room.geo"
    assert packaged.read_text() == (MESHES / "hughes_room.geo").read_text()
