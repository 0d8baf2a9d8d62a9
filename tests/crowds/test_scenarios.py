"""What a scenario adds to a crowd. Expected values are arithmetic on the law's speed and capacity.

`simulate` also checks, after each step, that everyone is accounted for and the density in range.
"""

import json
import shutil

import h5py
import numpy as np
import pytest
import shapely
from evacuations import CAPACITY, FREE_SPEED, box, simulate, write_scenario
from firedrake import assemble
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from results import integral, read_grid, series, shared, table
from shapely.affinity import rotate
from strategies import between
from vtkmodules.util.numpy_support import vtk_to_numpy

import fem_adjoint_fp as fp
from fem_adjoint_fp.crowds.evacuate import begin
from fem_adjoint_fp.crowds.options import Options

ROOM, DOOR = box(8, 5), {"name": "main", "at": [8, 2, 8, 3]}
CROWD = [{"count": 40}]
# A queue gets between these shares of a door's capacity.
LEAST, MOST = 0.95, 1.01
STOREYS = [{"name": "ground"}, {"name": "first"}]
STAIR = {"name": "west", "from": "first", "to": "ground", "at": [0, 2, 0, 3], "length": 6}
EVERYTHING = dict(
    mesh_size=1,
    output_interval=4,
    storeys=STOREYS,
    stairs=[STAIR | {"speed": 0.6}],
    people=[
        {"count": 6, "storey": "first", "place": [2, 0, 6, 5], "delay": [2, 10]},
        {"count": 3, "storey": "ground"},
    ],
    exits=[
        DOOR | {"storey": "ground", "flow": 0.8},
        {"name": "side", "at": [3, 0, 4, 0], "storey": "ground", "open": [[0, 3], [14, 18]]},
    ],
    entrances=[{"at": [8, 0, 8, 0.5], "storey": "first", "rate": 1, "during": [5, 9]}],
    zones=[{"place": [5, 0, 6, 5], "speed": 0.7, "storey": "ground"}],
    counters=[{"name": "top", "at": [0, 2, 0, 3], "storey": "first"}],
)


@settings(max_examples=8, phases=[Phase.generate])
@given(
    width=between(0.5, 2.5),
    thickness=st.sampled_from([0.002, 0.04, 0.1, 0.3, 1.5]),
    sides=st.tuples(st.sampled_from([0, 0.4, 1.3, 3]), between(1, 3)),
    angle=between(0, 359).map(round),
    is_exit=st.booleans(),
)
def test_a_queue_gets_the_capacity_of_any_door(
    tmp_path_factory, width, thickness, sides, angle, is_exit
):
    low, high, depth = sides[0], sides[0] + width, sum(sides) + width
    rooms = [shapely.box(-5, 0, 0, depth), shapely.box(thickness, 0, thickness + 3, depth)]
    floor = shapely.union_all([*rooms, shapely.box(0, low, thickness, high)])

    def turned(*ends):
        return shapely.get_coordinates(rotate(shapely.LineString(ends), angle, (0, 0))).tolist()

    shapes = [({}, rooms[0] if is_exit else floor), ({"name": "hall"}, rooms[0])]
    features = [
        {"properties": names, "geometry": rotate(shape, angle, (0, 0)).__geo_interface__}
        for names, shape in shapes
    ]
    door = turned((0, low), (0, high))
    run = simulate(
        tmp_path_factory.mktemp("door"),
        json.dumps({"features": features}),
        max_time=16,
        people=[{"count": 4 * rooms[0].area, "place": "hall"}],
        exits=[{"at": door if is_exit else turned((thickness + 3, 0), (thickness + 3, depth))}],
        counters=[{"at": door if is_exit else turned((thickness / 2, low), (thickness / 2, high))}],
    )
    assert run.summary["counters"]["counter_1"]["peak_flow"] < MOST * width * CAPACITY
    # Counted at the exit too, which does not depend on a counter.
    flow = (run.at("outflow_exit_1", 16) - run.at("outflow_exit_1", 11)) / 5
    assert LEAST < flow / (width * CAPACITY) < MOST


def test_a_delay_shifts_the_evacuation(tmp_path):
    prompt, late = (
        simulate(tmp_path, ROOM, people=[{"count": 20, "delay": delay}], exits=[DOOR])
        for delay in (0, 12.3)
    )
    assert late.time == pytest.approx(prompt.time + 12.3, abs=0.2)
    assert not late.table["outflow_main"][late.table["time"] <= 12.3].any()


def test_a_group_starts_evenly_over_its_span(tmp_path):
    people = [{"count": 10, "place": [3, 0, 5, 2], "delay": [5, 25]}]
    run = simulate(tmp_path, box(14, 2), people=people, exits=[{"at": [14, 0, 14, 2]}])
    assert run.flow("outflow_exit_1", 4, 8) == pytest.approx(0.5, rel=0.1)
    assert run.at("waiting", 10) == pytest.approx(7.5)
    # The last half person starts at 24 s, about 10 m from the exit.
    assert run.time == pytest.approx(24 + 10 / FREE_SPEED, abs=0.3)


def test_those_who_wait_block_a_corridor(tmp_path):
    people = [{"count": 53.9, "place": [4, 0, 9, 2], "delay": 15}]
    people += [{"count": 4, "place": [0, 0, 2, 2]}]
    run = simulate(tmp_path, box(11, 2), 15, people=people, exits=[{"at": [11, 0, 11, 2]}])
    assert run.at("outflow_exit_1", 14.5) < 1e-3


def test_an_exit_passes_its_flow_and_no_more(tmp_path):
    run = simulate(tmp_path, ROOM, people=[{"count": 20}], exits=[DOOR | {"flow": 0.5}])
    assert run.time == pytest.approx(19.5 / 0.5, rel=0.01)
    assert (np.diff(run.table["outflow_main"]) / np.diff(run.table["time"])).max() < 0.5 + 1e-9


def test_people_turn_from_an_exit_that_closes_and_come_back_when_it_opens(tmp_path):
    exits = [DOOR | {"open": [[0, 4], [16, 99]]}, {"name": "back", "at": [0, 2, 0, 3]}]
    run = simulate(tmp_path, ROOM, people=[{"count": 40, "place": [4, 0, 8, 5]}], exits=exits)
    times, gone = run.table["time"], run.table["outflow_main"]
    assert np.ptp(gone[(times >= 4) & (times <= 16)]) == 0
    assert run.at("outflow_main", 10) == pytest.approx(4 * CAPACITY, rel=0.03)
    assert run.summary["exits"]["main"] > run.at("outflow_main", 16) + 3
    assert run.at("outflow_back", 16) - run.at("outflow_back", 12) > LEAST * 4 * CAPACITY


def test_an_exit_that_opens_late_is_waited_for(tmp_path):
    run = simulate(tmp_path, ROOM, people=CROWD, exits=[DOOR | {"open": [20, float("inf")]}])
    assert LEAST < 39.5 / CAPACITY / (run.time - 20) <= 1


def test_those_on_whom_the_last_exit_closes_are_trapped_and_there_is_no_time(tmp_path):
    run = simulate(tmp_path, ROOM, people=CROWD, exits=[DOOR | {"open": [0, 10]}])
    assert run.time is None
    assert run.summary["trapped"] == pytest.approx(40 - 10 * CAPACITY, rel=0.01)


@pytest.mark.parametrize(("speeds", "slow_metres"), [([0.5], 20), ([0.8, 0.25], 6.25 + 20)])
def test_a_zone_slows_a_walker_and_the_slowest_of_several_counts(tmp_path, speeds, slow_metres):
    places = [[10, 0, 20, 2], [15, -1, 20, 3]]
    zones = [{"place": at, "speed": speed} for at, speed in zip(places, speeds, strict=False)]
    people = [{"count": 1, "place": [0, 0, 4, 2]}]
    run = simulate(tmp_path, box(24, 2), people=people, zones=zones, exits=[{"at": [24, 0, 24, 2]}])
    assert run.time == pytest.approx((12 + slow_metres) / FREE_SPEED, rel=0.015)


@pytest.mark.parametrize("depth", [2, 0.03])
def test_an_exit_in_a_zone_has_that_share_of_its_capacity(tmp_path, depth):
    zones = [{"place": [8 - depth, 0, 8, 5], "speed": 0.5}]
    run = simulate(tmp_path, ROOM, 20, people=CROWD, zones=zones, exits=[DOOR])
    assert LEAST < run.flow("outflow_main", 3, 11) / (0.5 * CAPACITY) < MOST


def test_those_who_do_not_fit_through_an_entrance_wait_outside(tmp_path):
    entrances = [{"name": "gate", "at": [0, 2, 0, 3], "rate": 4, "during": [2, 7]}]
    run = simulate(tmp_path, ROOM, entrances=entrances, exits=[{"at": [8, 0, 8, 5]}])
    assert run.at("inflow_gate", 1.5) == 0
    assert LEAST < run.at("inflow_gate", 12) / (10 * CAPACITY) < MOST
    assert run.summary["people"] == 20 and run.summary["entrances"] == pytest.approx({"gate": 20})
    assert run.time == pytest.approx(2 + 19.5 / CAPACITY + 8 / FREE_SPEED, rel=0.05)


def test_counters_count_everyone_who_must_cross_and_change_nothing(tmp_path):
    slit = "POLYGON ((0 0,5 0,5 2,5 0,10 0,10 5,5 5,5 3,5 5,0 5,0 0))"
    lines = {
        "door": [5, 2, 5, 3],
        "backward": [5, 3, 5, 2],
        "along the wall": [5, -1, 5, 6],
        "slanting": [6.3, -1, 7.9, 6],
        "a little short": [8, 0.02, 8, 4.98],
        "exit": [10, 0, 10, 5],
    }
    keys = dict(people=[{"count": 20, "place": [0, 0, 3, 5]}], exits=[{"at": [10, 0, 10, 5]}])
    counters = [{"name": name, "at": at} for name, at in lines.items()]
    run = simulate(tmp_path, slit, counters=counters, **keys)
    for name, counted in run.summary["counters"].items():
        assert run.summary["evacuated"] - 1e-9 < counted["people"] < 20.01, name
        assert LEAST < counted["peak_flow"] / CAPACITY < 1.05, name
    assert run.time == simulate(tmp_path, slit, **keys).time


@pytest.mark.parametrize(("flow", "gamma"), [(1.3, 2.091), (1.9, 3.837), (2.39, 5.807)])
def test_a_specific_flow_has_its_tabled_gamma(flow, gamma):
    assert fp.Weidmann().with_specific_flow(flow).gamma == pytest.approx(gamma, abs=2e-3)


@pytest.mark.parametrize(("width", "speed", "narrowest"), [(0.8, 0.5, 0.4), (3, 0.8, 1)])
def test_a_stair_passes_its_capacity_or_that_of_its_doorway(tmp_path, width, speed, narrowest):
    run = simulate(
        tmp_path,
        ROOM,
        36,
        storeys=STOREYS,
        stairs=[STAIR | {"width": width, "speed": speed, "length": 3}],
        people=[{"count": 80, "storey": "first"}],
        exits=[{"at": [8, 0, 8, 5], "storey": "ground"}],
    )
    flow = (run.at("outflow_exit_1", 36) - run.at("outflow_exit_1", 28)) / 8
    assert LEAST < flow / (narrowest * CAPACITY) < MOST


def test_a_step_is_the_assembled_adjoint_of_the_generator_acting_on_those_who_walk(tmp_path):
    crowd = begin(Options(), write_scenario(tmp_path, ROOM, **EVERYTHING)).crowd
    crowd.run(4)
    equation, dt = crowd.equation, 1e-3
    start, waiting = crowd.rho.dat.data_ro.copy(), equation.waiting(crowd.time)
    form = equation.generator.fokker_planck(equation.finite_travel_time(), crowd.rho)
    adjoint, end = assemble(form).M.values, start.copy()
    equation.expect(crowd.time, dt, np.full(equation.budget.size, np.inf))  # Nobody is let in.
    equation.euler(start, dt, end)
    residual = equation.mass * (end - start) / dt + adjoint @ (start - waiting)
    assert waiting.any() and np.abs(np.delete(residual, equation.doors.vertices)).max() < 1e-11


def flattened(summary, prefix=""):
    return {
        name: number
        for key, value in summary.items()
        for name, number in (
            flattened(value, f"{prefix}{key}/")
            if isinstance(value, dict)
            else {prefix + key: value}
        ).items()
    }


def test_a_scenario_resumes_to_the_unbroken_results(tmp_path):
    scenario = write_scenario(tmp_path, ROOM, **EVERYTHING)
    unbroken = fp.evacuate(scenario, out=tmp_path / "unbroken")
    stopped = fp.evacuate(scenario, out=tmp_path / "out", max_time=8)
    assert stopped["evacuation_time"] is None and stopped["outside"] > 1
    assert stopped["people"] == pytest.approx(9 + 3)
    assert stopped["evacuated"] + stopped["remaining"] + stopped["outside"] == pytest.approx(12)

    (tmp_path / "plan.wkt").write_text(box(8, 6))
    with pytest.raises(ValueError, match="the plan differs"):
        fp.evacuate(scenario, out=tmp_path / "out", resume=True)
    later = shutil.copytree(tmp_path / "out", tmp_path / "later")
    with h5py.File(later / "checkpoint.h5", "r+") as file:
        record = json.loads(file.pop("fem_adjoint_fp")[:].tobytes())
        record["metadata"]["layout"]["version"] += 1
        file["fem_adjoint_fp"] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
    with pytest.raises(ValueError, match="upgrade fem_adjoint_fp"):
        fp.evacuate(out=later, resume=True)

    resumed = fp.evacuate(out=tmp_path / "out", resume=True)
    assert flattened(resumed) == pytest.approx(flattened(unbroken), rel=1e-8, abs=1e-8)
    assert unbroken["counters"]["top"]["people"] == pytest.approx(6 + 4, abs=0.05)
    for name, column in table(tmp_path / "unbroken").items():
        assert table(tmp_path / "out")[name] == pytest.approx(column, rel=1e-8, abs=1e-8)

    grid = read_grid(series(tmp_path / "out")[0][1])
    heights = vtk_to_numpy(grid.GetPoints().GetData())[:, 2]
    assert (heights == 0).sum() > 40 and (heights == 3).sum() > 40
    assert integral(grid, "density") == pytest.approx(9)


@pytest.mark.parallel(2)
def test_two_ranks_account_for_everyone_and_resume(tmp_path):
    folder = shared(tmp_path)
    scenario = write_scenario(
        tmp_path,
        box(2, 3),
        mesh_size=1,
        output_interval=99,
        storeys=STOREYS,
        stairs=[STAIR | {"at": [0, 0, 0, 3], "length": 3, "speed": 0.9}],
        people=[{"count": 2, "storey": "first", "place": [1.5, 0, 2, 3], "delay": [0, 1]}],
        entrances=[{"at": [2, 0, 2, 3], "storey": "first", "rate": 1, "during": [0, 1]}],
        exits=[{"at": [2, 0, 2, 3], "storey": "ground", "flow": 1}],
        counters=[{"name": "top", "at": [0, 0, 0, 3], "storey": "first"}],
    )
    fp.evacuate(scenario, out=folder / "out", dry_run=True)
    assert fp.evacuate(scenario, out=folder / "out", max_time=0.5)["evacuation_time"] is None
    summary = fp.evacuate(out=folder / "out", resume=True)
    assert summary["evacuated"] + summary["remaining"] == pytest.approx(3, rel=1e-12)
    assert summary["entrances"] == pytest.approx({"entrance_1": 1})
    assert summary["counters"]["top"]["people"] == pytest.approx(3, abs=0.05)


def corridor(length, count, **keys):
    people = [{"count": count, "place": [0, 0, 10, 4]}]
    return box(length, 4), dict(people=people, exits=[{"at": [length, 0, length, 4]}], **keys)


def test_the_long_corridor_is_within_one_percent(tmp_path):
    """The exact time is by the Lax–Hopf formula."""
    wkt, keys = corridor(200, 10)
    assert simulate(tmp_path, wkt, **keys).time == pytest.approx(148.98, rel=0.01)


# At up to 0.25 people/m² all walk at the free speed, to 0.1%.
@pytest.mark.parametrize(
    ("case", "metres"),
    [
        (corridor(60, 10, order=1, mesh_size=1), 59.5),
        (corridor(60, 10, mesh_size=1), 59.5),
        (corridor(40, 2, mesh_size=2, zones=[{"place": [20, 0, 30, 4], "speed": 0.5}]), 47.5),
    ],
)
def test_the_error_estimate_is_at_least_half_of_the_error(tmp_path, case, metres):
    run = simulate(tmp_path, case[0], **case[1])
    error = abs(run.time - metres / FREE_SPEED)
    assert error / 2 < run.error()["error_estimate"] < 4 * error


def test_the_error_estimate_covers_what_a_queue_loses_on_every_mesh(tmp_path):
    """A crowd this dense demands the door's capacity from the start."""
    keys = dict(people=[{"count": 30}], exits=[{"at": [4, 1, 4, 2]}], mesh_size=0.25)
    run = simulate(tmp_path, box(4, 3), **keys)
    error = abs(run.time - 29.5 / CAPACITY)
    assert error / 2 < run.error()["error_estimate"] < 0.05 * run.time
