"""The tests of the RiMEA guideline that suit a density, and two measured bottlenecks.

docs/validation.md has the sources. Where the guideline sets no limit, the expected value is
arithmetic on the speed law.
"""

import numpy as np
import pytest
import shapely
from evacuations import CAPACITY, FREE_SPEED, box, simulate, weidmann


@pytest.fixture
def run(tmp_path):
    return lambda plan, *rest, **keys: simulate(tmp_path, str(plan), *rest, **keys)


def joined(*rectangles):
    return shapely.union_all([shapely.box(*corners) for corners in rectangles])


def report(**figures):
    """`pytest -s` shows the figures of the manual."""
    print({name: np.round(value, 3).tolist() for name, value in figures.items()})


def test_rimea_1_a_corridor_of_40_metres_takes_26_to_34_seconds(run):
    people, exits = [{"count": 1, "place": [0, 0, 2, 2]}], [{"at": [41, 0, 41, 2]}]
    time = run(box(41, 2), people=people, exits=exits, speed={"free_speed": 1.33}).time
    report(time=time)
    assert time == pytest.approx(40 / 1.33, rel=0.01)


@pytest.mark.parametrize(("start", "goal", "speed"), [("low", "high", 0.45), ("high", "low", 0.55)])
def test_rimea_2_and_3_a_stair_of_10_metres_is_walked_at_its_speed(run, start, goal, speed):
    doorway = [0, 0, 0, 2]
    result = run(
        box(8, 2),
        storeys=[{"name": "low"}, {"name": "high"}],
        stairs=[{"from": "high", "to": "low", "at": doorway, "length": 10, "speed": speed}],
        people=[{"count": 1, "place": [2, 0, 8, 2], "storey": start}],
        exits=[{"at": [8, 0, 8, 2], "storey": goal}],
    )
    time = result.time - (5 + 8) / FREE_SPEED
    report(time=time, required=10 / (speed * FREE_SPEED))
    assert time == pytest.approx(10 / (speed * FREE_SPEED), rel=0.02)


def test_rimea_4_an_even_crowd_flows_as_the_fundamental_diagram_says(run):
    densities, speeds = np.array([0.5, 1, 2, 3, 4, 5]), []
    for density in densities:
        keys = dict(exits=[{"at": [30, 0, 30, 2]}], counters=[{"at": [15, 0, 15, 2]}])
        result = run(box(30, 2), 4, mesh_size=0.5, people=[{"count": 60 * density}], **keys)
        speeds.append(result.at("crossed_counter_1", 4) / (4 * 2 * density))
    report(speeds=speeds, law=weidmann(densities))
    assert speeds == pytest.approx(weidmann(densities), rel=0.02)


def test_rimea_5_each_person_starts_after_their_reaction_time(run):
    delays = np.arange(10, 101, 10)
    people = [{"count": 1, "delay": int(delay)} for delay in delays]
    result = run(box(8, 5), people=people, exits=[{"at": [8, 0, 8, 5]}], mesh_size=0.5)
    # Half of a person who is spread over the room has 4 m or less to walk.
    starts = result.when("outflow_exit_1", np.arange(9) + 0.5).tolist() + [result.time]
    errors = starts - delays - 4 / FREE_SPEED
    report(error=np.abs(errors).max())
    assert np.abs(errors).max() < 0.2


def test_rimea_6_twenty_people_go_round_a_corner(run):
    result = run(
        joined((0, 0, 12, 2), (10, 0, 12, 12)),
        people=[{"count": 20, "place": [0, 0, 6, 2]}],
        exits=[{"at": [10, 12, 12, 12]}],
        counters=[{"at": [10, 2, 12, 0]}],
    )
    crossed = result.summary["counters"]["counter_1"]["people"]
    report(crossed=crossed, time=result.time)
    assert crossed == pytest.approx(20, abs=0.01) and result.time > 19.8 / FREE_SPEED


def test_rimea_8_three_storeys_take_longer_the_slower_people_walk(run):
    """Every speed and capacity is proportional to the free speed, so the time is inversely so."""
    stair = {"at": [0, 2, 0, 3.2], "length": 6, "speed": 0.5}
    building = dict(
        mesh_size=0.6,
        storeys=[{"name": name} for name in "012"],
        stairs=[stair | {"from": "1", "to": "0"}, stair | {"from": "2", "to": "1"}],
        people=[{"count": 45}],
        exits=[{"at": [8, 2, 8, 3.2], "storey": "0"}],
    )
    slow, fast = (run(box(8, 5), speed={"free_speed": v}, **building).time for v in (1, 1.34))
    report(slow=slow, fast=fast)
    assert slow / fast == pytest.approx(1.34, rel=0.01)
    assert fast > 29.5 / (1.2 * 0.5 * CAPACITY) + (12 + 8) / FREE_SPEED


def test_rimea_9_closing_two_exits_of_four_about_doubles_the_time(run):
    def hall(is_open):
        exits = [
            {"at": [x, y, x + 1, y], "open": is_open or not y} for y in (0, 20) for x in (7, 22)
        ]
        return run(box(30, 20), people=[{"count": 1000}], exits=exits, mesh_size=1)

    four, two = hall(True), hall(False)
    report(four=four.time, two=two.time)
    assert 1.6 < two.time / four.time < 2.4
    assert list(four.summary["exits"].values()) == pytest.approx([250] * 4, rel=0.03)
    assert list(two.summary["exits"].values()) == pytest.approx([500, 500, 0, 0], rel=0.03)


def test_rimea_11_most_take_the_nearer_exit_and_some_the_other(run):
    exits = [{"name": "near", "at": [18, 20, 19, 20]}, {"name": "far", "at": [25, 20, 26, 20]}]
    people = [{"count": 300, "place": [0, 0, 10, 20]}]
    taken = run(box(30, 20), people=people, exits=exits, mesh_size=1).summary["exits"]
    report(**taken)
    assert taken["near"] > taken["far"] > 30


def test_rimea_12_only_the_first_of_two_bottlenecks_has_a_queue(run):
    result = run(
        joined((0, 0, 10, 10), (10, 4.5, 15, 5.5), (15, 0, 25, 10)),
        60,
        people=[{"count": 150, "place": [0, 0, 5, 10]}],
        exits=[{"at": [25, 4.5, 25, 5.5]}],
    )
    rho = result.evacuation.crowd.rho
    x = rho.function_space().mesh().coordinates.dat.data_ro[:, 0]
    first, second = rho.dat.data_ro[x < 10], rho.dat.data_ro[x > 15]
    masses = result.evacuation.crowd.equation.mass
    # Above 1.75 people/m² the flow falls as the density rises.
    queues = [
        masses[x < 10] @ (first * (first > 1.75)),
        masses[x > 15] @ (second * (second > 1.75)),
    ]
    report(queues=queues)
    assert queues[0] > 50 and queues[1] < 0.1 * queues[0]


def test_rimea_13_a_queue_forms_before_a_stair(run):
    result = run(
        joined((0, 0, 8, 5), (8, 1.5, 20, 3.5)),
        50,
        storeys=[{"name": "low"}, {"name": "high"}],
        stairs=[{"from": "low", "to": "high", "at": [20, 1.5, 20, 3.5], "length": 3, "speed": 0.5}],
        people=[{"count": 150, "place": [0, 0, 8, 5], "storey": "low"}],
        exits=[{"at": [0, 0, 0, 5], "storey": "high"}],
        counters=[
            {"name": "corridor", "at": [9, 0, 9, 5], "storey": "low"},
            {"name": "stair", "at": [19, 0, 19, 5], "storey": "high"},
        ],
    )
    corridor, stair = (result.flow(f"crossed_{name}", 20, 40) for name in ("corridor", "stair"))
    report(corridor=corridor, stair=stair)
    assert 0.95 < corridor / (2 * CAPACITY) < 1.01 and 0.95 < stair / CAPACITY < 1.01


@pytest.mark.parametrize(("speed", "share"), [(0.9, 1), (0.3, 0)])
def test_rimea_14_people_take_the_route_that_is_quicker(run, tmp_path, speed, share):
    """Down two stairs of 3 m and along 10 m, or about 22 m on the level."""
    (tmp_path / "cellar.wkt").write_text(box(10, 2))
    stair = {"from": "up", "to": "down", "length": 3, "speed": speed}
    result = run(
        joined((0, 0, 2, 11), (0, 9, 10, 11), (8, 0, 10, 11)),
        mesh_size=0.7,
        storeys=[{"name": "down", "plan": "cellar.wkt"}, {"name": "up"}],
        stairs=[stair | {"at": [0, 0, 0, 2]}, stair | {"at": [10, 0, 10, 2]}],
        people=[{"count": 4, "place": [0, 0, 2, 2], "storey": "up"}],
        exits=[{"at": [8, 0, 10, 0], "storey": "up"}],
        counters=[{"at": [5, 0, 5, 2], "storey": "down"}],
    )
    assert result.summary["counters"]["counter_1"]["people"] == pytest.approx(4 * share, abs=0.2)


def test_rimea_15_a_corner_takes_a_time_between_those_of_its_inner_and_outer_way(run):
    def time(plan, exit_at):
        people = [{"count": 500, "place": [0, 0, 6, 20]}]
        return run(plan, people=people, exits=[{"at": exit_at}], mesh_size=2).time

    short, long = (time(box(length, 20), [length, 0, length, 20]) for length in (50, 81.4))
    corner = time(joined((0, 0, 60, 20), (40, 0, 60, 30)), [40, 30, 60, 30])
    report(short=short, corner=corner, long=long)
    assert short < corner < long


# The door's width, the people, their flow between 10% and 90%, and when the last was out.
MEASURED = {"AO_300": (3.0, 348, 7.17, 52.8), "040_c_56": (0.5, 75, 1.16, 65.0)}


def through_a_bottleneck(run, name, **speed):
    """A passage of 1 m, before which people stand in a square at 3 per m²."""
    width, count, _, _ = MEASURED[name]
    side = (count / 3) ** 0.5
    result = run(
        joined((-side, -side / 2, 0, side / 2), (0, -width / 2, 1, width / 2)),
        people=[{"count": count, "place": [-side, -side, 0, side]}],
        exits=[{"at": [1, -width / 2, 1, width / 2]}],
        speed=speed,
    )
    return result.flow("outflow_exit_1", 0.1 * count, 0.9 * count), result.time


@pytest.mark.parametrize(("fitted", "predicted"), [[*MEASURED], [*MEASURED][::-1]])
def test_the_specific_flow_of_one_measured_bottleneck_predicts_the_other(run, fitted, predicted):
    width, _, flow, _ = MEASURED[fitted]
    found = through_a_bottleneck(run, predicted, specific_flow=flow / width)
    report(found=found)
    assert found == pytest.approx(MEASURED[predicted][2:], rel=0.05)


def test_the_default_law_takes_almost_twice_as_long_as_a_measured_crowd(run):
    _, time = through_a_bottleneck(run, "AO_300")
    report(time=time)
    assert 1.7 < time / MEASURED["AO_300"][3] < 2
