"""What a scenario file may say, and how a wrong one is refused."""

import json
import re

import pytest
from evacuations import box, write_scenario

import fem_adjoint_fp as fp
from fem_adjoint_fp.crowds.evacuate import begin
from fem_adjoint_fp.crowds.options import Options
from fem_adjoint_fp.crowds.scenario_file import read_scenario

SOUND = """plan = "room.wkt"
mesh_size = 1

[[people]]
count = 5

[[people]]
place = [0, 0, 4, 5]  # count = 0
count = 7

[[exits]]
name = "main"
at = [8, 2, 8, 3]
"""
STOREYS = '[[storeys]]\nname = "low"\n[[storeys]]\nname = "high"\n'
STAIR = '[[stairs]]\nfrom = "high"\nto = "low"\nlength = 5\nspeed = 0.5\nat = '
ON_STOREYS = 'plan = "room.wkt"\n[[people]]\ncount = 5\n' + STOREYS
LOW_EXIT = '[[exits]]\nstorey = "low"\nat = [8, 2, 8, 3]\n'


@pytest.fixture(autouse=True)
def in_a_folder_with_a_plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "room.wkt").write_text(box(8, 5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            SOUND + "flwo = 1",
            "a.toml, line 14, [[exits]] 1: the key 'flwo' is unknown; did you mean 'flow'",
        ),
        (
            SOUND.replace("count = 7", "count = '7'"),
            "line 9, [[people]] 2: count must be a positive",
        ),
        (SOUND.replace("count = 7", "count = true"), "count must be a positive number, not True"),
        (SOUND.replace("count = 7", "count = nan"), "count must be a positive number, not nan"),
        (SOUND.replace("count = 7", ""), "line 7, [[people]] 2: count is missing"),
        (
            SOUND.replace("[[exits]]", "[[exit]]"),
            "line 11: the key 'exit' is unknown; did you mean 'exits'",
        ),
        (SOUND + "units = 'm'", "it belongs above the first table"),
        (
            "speed = { free_sped = 1 }\n" + SOUND,
            "line 1, speed: the key 'free_sped' is unknown; did you mean 'free_speed'",
        ),
        ("speed = { gamma = 2, specific_flow = 1 }\n" + SOUND, "give only one of the two"),
        ("speed = { specific_flow = 78 }\n" + SOUND, "out of this law's reach"),
        ("speed = 1.3\n" + SOUND, "speed must be a table"),
        ("units = 'yd'\n" + SOUND, "units must be one of 'm'"),
        ("layers = { exit = 'A' }\n" + SOUND, "did you mean 'exits'"),
        (SOUND + "open = [9, 3]", "open must be a span [from, until] in rising order"),
        (
            SOUND + "flow = 1,5",
            "this is not TOML: Expected newline or end of document after a statement (at line 14",
        ),
        (SOUND.replace("8, 2, 8, 3", "8, 2, 8"), "at must be a name in the plan or a segment"),
        (SOUND.replace("8, 2, 8, 3", "4, 2, 4, 3"), "line 11, [[exits]] 1: "),
        (
            SOUND.replace("0, 0, 4, 5", "9, 0, 14, 5"),
            "(a.toml, line 7, [[people]] 2) covers no floor",
        ),
        (SOUND.replace("[0, 0, 4, 5]", "'hall'"), "[[people]] 2: The mesh has no region 'hall'"),
        (SOUND.replace('plan = "room.wkt"', ""), "the plan is missing"),
        (SOUND.partition("[[exits]]")[0], "marks no exit"),
        (SOUND + "[[exits]]\nname = 'main'\nat = [0, 2, 0, 3]", "two exits are named 'main'"),
        (SOUND + "[[entrances]]\nat = [0, 2, 0, 3]\nrate = 1", "an entrance never ends"),
        (SOUND + "[[entrances]]\nat = [8, 2.5, 8, 4]\nrate = 1\nduring = [0, 5]", "overlaps"),
        (SOUND + "[[counters]]\nat = [0, 0, 0, 5]", "crosses no floor and lies on no exit"),
        (
            SOUND + "open = false\n[[entrances]]\nat = [0, 2, 0, 3]\nrate = 1",
            "no way leads from the entrance",
        ),
        (SOUND + "storey = 'roof'", "there is no storey 'roof'"),
        (SOUND + STOREYS, "does not tell which is meant"),
        (ON_STOREYS + LOW_EXIT + STAIR + "[8, 2.5, 8, 4]", "overlaps"),
        (ON_STOREYS + LOW_EXIT + 3 * (STAIR + "[0, 2, 0, 3]\n"), "takes two at most"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_scenario_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ValueError, match=re.escape(message)):
        fp.evacuate("a.toml", out="out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_alike_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "a.toml"
    path.write_text(SOUND.replace("main", "Tür"), encoding, newline="\r\n")
    assert read_scenario(path, Options()).exits == [{"name": "Tür", "at": [8, 2, 8, 3]}]


def test_options_override_the_file(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text("speed = { specific_flow = 2, free_speed = 1 }\n" + SOUND)
    scenario = read_scenario(path, Options(mesh_size=2, gamma=3))
    assert (scenario.options.mesh_size, scenario.law) == (2, fp.Weidmann(1, 3))


def test_places_and_segments_are_in_the_plans_units(tmp_path):
    path = write_scenario(
        tmp_path,
        box(800, 500),
        units="cm",
        people=[{"count": 10, "place": [0, 0, 200, 500]}],
        exits=[{"at": [800, 200, 800, 300]}],
        counters=[{"at": [400, 0, 400, 500]}],
    )
    evacuation = begin(Options(), path)
    report = evacuation.survey.report(evacuation.crowd.rho)
    assert (report["area"], report["start_density"]) == pytest.approx((40, 1))
    assert report["exit_widths"] == pytest.approx({"exit_1": 1})
    assert evacuation.layout["counters"][0]["segment"] == pytest.approx([4, 0, 4, 5])


def test_the_levels_of_a_plan_are_storeys_and_its_names_need_none(tmp_path):
    def feature(level, name, kind, coordinates):
        geometry = {"type": kind, "coordinates": coordinates}
        return {"properties": {"level": level, "name": name}, "geometry": geometry}

    ring = [[[0, 0], [8, 0], [8, 5], [0, 5], [0, 0]]]
    features = [feature(0, "hall", "Polygon", ring), feature(1, "loft", "Polygon", ring)]
    features += [feature(0, "exit", "LineString", [[8, 2], [8, 3]])]
    features += [feature(level, "steps", "LineString", [[0, 2], [0, 3]]) for level in (0, 1)]
    plan, people = json.dumps({"features": features}), [{"count": 9, "place": "loft"}]
    stairs = [{"from": 1, "to": 0, "at": "steps", "length": 5, "speed": 0.5}]
    apart = begin(Options(), write_scenario(tmp_path, plan, people=people))
    joined = begin(Options(), write_scenario(tmp_path, plan, people=people, stairs=stairs))
    assert (apart.crowd.trapped, joined.crowd.trapped) == pytest.approx((9, 0))
    assert joined.survey.area == pytest.approx(80)
    assert joined.survey.distances.max() == pytest.approx(8 + 5 + (8**2 + 2**2) ** 0.5, rel=0.02)

    storeys = [{"name": name, "level": 0} for name in ("one", "two")]
    with pytest.raises(ValueError, match="would lead outside on each"):
        begin(Options(), write_scenario(tmp_path, plan, people=[{"count": 9}], storeys=storeys))
