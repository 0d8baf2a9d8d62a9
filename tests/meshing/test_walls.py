"""How a plan is understood. Expected sizes are those of the drawn shapes."""

import numpy as np
import pytest
import shapely
from drawn_plans import collection, feature
from mesh_measures import boundary_measure, measure
from shapely import LineString, box

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import read_plan, read_storeys

HALL, WEST, EAST = box(0, 0, 10, 5), box(0, 0, 5, 5), box(5, 0, 10, 5)
OUTLINE = "(0 0, 10 0, 10 5, 0 5, 0 0)"
LOW, HIGH, WHOLE = (LineString([(5, a), (5, b)]) for a, b in [(0, 2), (3, 5), (0, 5)])
DOOR = box(4.9, 2, 5.1, 3)


@pytest.fixture
def save(tmp_path):
    def save(*parts):
        path = tmp_path / "plan.geojson"
        path.write_text(parts[0] if isinstance(parts[0], str) else collection(*parts))
        return path

    return save


def passage_at(plan, x=5):
    """How much of a line across the hall is floor."""
    return plan.floor.intersection(LineString([(x, -9), (x, 9)])).length


def thick(line, by=0.1):
    return line.buffer(by, cap_style="flat")


WALLS_WITH_A_DOOR = {
    "slit": ["POLYGON ((0 0,5 0,5 2,5 0,10 0,10 5,5 5,5 3,5 5,0 5,0 0))"],
    "flat holes": [f"POLYGON ({OUTLINE}, (5 0, 5 1, 5 2, 5 0), (5 3, 5 5, 5 5, 5 3))"],
    "lines": [f"GEOMETRYCOLLECTION (POLYGON ({OUTLINE}), {LOW}, {HIGH})"],
    "lines that stop short": [
        f"POLYGON ({OUTLINE}) MULTILINESTRING ((5 0.02, 5 1), (5 1.01, 5 2), (5 3, 5 4.9))"
    ],
    "named lines": [feature(HALL), feature(LOW, "W12"), feature(HIGH, "Wall")],
    "polygons that stick out": [
        feature(HALL),
        feature(box(4.9, -1, 5.1, 2), "wall"),
        feature(box(4.98, 3, 5.02, 6), "Obstacle_2"),
    ],
    "polygons without area": [
        feature(HALL),
        feature("POLYGON ((5 0, 5 2, 5 2, 5 0))", "wall"),
        feature(thick(HIGH, 1e-6), type="wall"),
    ],
    "polygons between rooms": [
        feature(box(0, 0, 4.9, 5)),
        feature(box(5.1, 0, 10, 5)),
        feature(thick(WHOLE), "wall"),
        feature(DOOR, "door"),
    ],
    "touching rooms": [feature(WEST, "a"), feature(EAST, "b"), feature(DOOR, "door")],
    "a door within one room": [feature(WEST), feature(EAST), feature(box(4.8, 2, 5, 3), "Door 1")],
    "a door that misses by rounding": [
        feature(box(0, 0, 4.9, 5)),
        feature(box(5.1, 0, 10, 5)),
        feature(box(4.901, 2, 5.099, 3), "door"),
    ],
    "a door as a line": [feature(WEST), feature(EAST), feature("LINESTRING (5 2, 5 3)", "door")],
    "a door's line in a thick wall": [
        feature(HALL),
        feature(thick(WHOLE), "north wall"),
        feature("LINESTRING (4.9 2, 4.9 3)", door="hinged"),
    ],
    "a room on the outline": [feature(HALL), feature(WEST, "office"), feature(DOOR, "door")],
    "rooms that overlap a little": [
        feature(box(0, 0, 5, 5)),
        feature(box(4.99, 0, 10, 5)),
        feature(DOOR, "door"),
    ],
    "zones across the wall": [
        feature(HALL - thick(LOW) - thick(HIGH)),
        feature(box(4, 0, 6, 5), "carpet"),
        feature(box(4.5, 0, 5.5, 2), "start"),
    ],
}


@pytest.mark.parametrize("kind", WALLS_WITH_A_DOOR)
def test_a_wall_stands_however_it_is_drawn(save, kind):
    plan = read_plan(save(*WALLS_WITH_A_DOOR[kind]))
    # Rooms that only the door joins: shutting it parts them.
    rooms = shapely.get_parts(plan.floor - box(4.7, 1.99, 5.3, 3.01))
    assert len(plan.floor.geoms) == 1
    assert shapely.area(rooms) == pytest.approx([24.5, 24.5], abs=0.35)
    assert passage_at(plan) == pytest.approx(1, abs=0.002 + 0.12 * ("short" in kind))


@pytest.mark.parametrize(
    "text",
    [
        "MULTIPOLYGON (((0 0, 5 0, 5 5, 0 5, 0 0)), ((5 5, 10 5, 10 10, 5 10, 5 5)))",
        "POLYGON ((0 0, 5 0, 5 5, 10 5, 10 10, 5 10, 5 5, 0 5, 0 0))",
        "POLYGON ((0 0, 4 0, 5 5, 6 0, 10 0, 10 5, 0 5, 0 0))",
        f"POLYGON ({OUTLINE}) LINESTRING (4 0, 5 2.5) LINESTRING (5 2.5, 4 5)",
    ],
    ids=["two rooms", "one ring", "a spike", "two lines"],
)
def test_nobody_passes_a_shared_corner(save, text):
    plan = read_plan(save(text)).with_openings({"out": (0, 1, 0, 2)})
    (sealed,) = plan.unreachable(["out"]).geoms
    assert sealed.bounds[2] == pytest.approx(10) and sealed.area > 20


def test_a_marker_is_no_wall(save):
    path = save(feature(HALL), feature(WHOLE, "census"))
    assert "'census'" in read_plan(path).notes[0] and passage_at(read_plan(path)) == 0
    plan = read_plan(path, markers=["census"])
    assert passage_at(plan) == 5 and plan.lines["census"].length == 5 and not plan.notes


@pytest.mark.parametrize(
    ("wall", "segment", "width", "is_noted"),
    [
        ("8 5", (7.8, 2, 8.2, 3), 1, True),
        ("8 5", (8, 4, 8, 6), 1, True),
        ("8 2.4, 7.98 2.4, 7.98 2.6, 8 2.6, 8 5", (8, 2, 8, 3), 1, False),
        ("8 2, 7.7 2.5, 8 3, 8 5", (8, 2, 8, 3), 1, False),
    ],
    ids=["skew", "overhanging", "a bump", "a bent wall"],
)
def test_an_exit_has_the_width_of_its_wall_and_no_more(save, wall, segment, width, is_noted):
    path = save(f"POLYGON ((0 0, 8 0, {wall}, 0 5, 0 0))")
    plan = read_plan(path).with_openings([segment])
    assert plan.widths["exit"] == pytest.approx(width, rel=0.05 if "7.7" in wall else 1e-6)
    assert plan.widths["exit"] < width + 1e-9
    assert any("is 1 m wide, though drawn" in note for note in plan.notes) == is_noted


def test_a_crack_gets_a_note_and_a_door_none(save):
    crack, door = (
        read_plan(save(feature(HALL - thick(LOW) - box(4.9, y, 5.1, 5)))) for y in (2.2, 2.5)
    )
    assert "0.20 m at (" in crack.notes[0] and not door.notes


def test_storeys_are_read_apart(save):
    path = save(
        feature(WEST, level="1"),
        feature(HALL, level=0),
        feature("LINESTRING (0 1, 0 2)", "stair", level="0;1"),
    )
    storeys = read_storeys(path)
    assert {level: plan.area for level, plan in storeys.items()} == {"0": 50, "1": 25}
    assert [plan.widths for plan in storeys.values()] == [{"stair": pytest.approx(1)}] * 2
    mesh = fp.load_floor_plan(path, level=1.0)
    assert [measure(mesh), boundary_measure(mesh, "stair")] == pytest.approx([25, 1])
    with pytest.raises(ValueError, match="levels 0, 1; choose one"):
        fp.load_floor_plan(path)
    with pytest.raises(ValueError, match="annex has no level"):
        read_storeys(save(feature(WEST, level=1), feature(HALL, level=0), feature(EAST, "annex")))


def test_names_mark_exits_and_starts(save):
    plan = read_plan(
        save(
            feature(HALL, "Exit hall"),
            feature("LINESTRING (0 1, 0 2.5)", "exit to the yard"),
            feature("LINESTRING (1 5, 3 5)", "window"),
            feature(box(9.8, 2, 10.2, 3), "North Exit"),
            feature(box(1, 1, 3, 3), "start"),
        )
    )
    assert (plan.exits, plan.starts) == (("exit to the yard", "North Exit"), ("start",))
    assert [plan.widths[name] for name in plan.exits] == pytest.approx([1.5, 1], abs=1e-3)
    assert plan.area == 50 and np.isclose(plan.places["start"].area, 4)
