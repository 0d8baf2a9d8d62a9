"""A room of 8 × 5 m with a door of 1 m, in many units and coordinate systems."""

import json

import numpy as np
import pyproj
import pytest
import shapely
from drawn_plans import collection, feature
from mesh_measures import boundary_measure, measure

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import read_plan

ROOM, DOOR = shapely.box(0, 0, 8, 5), shapely.LineString([(8, 2), (8, 3)])
# True to scale around a place in New York.
SURVEY = "+proj=aeqd +lat_0=40.75 +lon_0=-73.98 +datum=WGS84"


def mapped(geometry, system):
    move = pyproj.Transformer.from_crs(SURVEY, system, always_xy=True).transform
    return shapely.transform(geometry, move, interleaved=False)


def named(system):
    return {"type": "name", "properties": {"name": system}}


def assert_is_the_room(path, text, door, **options):
    path.write_text(text)
    plan = read_plan(path, **options).with_openings([shapely.get_coordinates(door)])
    assert [plan.area, plan.widths["exit"]] == pytest.approx([40, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("system", "declared"),
    [
        ("EPSG:2263", named("urn:ogc:def:crs:EPSG::2263")),
        ("EPSG:2263", {"type": "EPSG", "properties": {"code": 2263}}),
        ("EPSG:2263", named(pyproj.CRS(2263).to_wkt())),
        ("EPSG:3857", named("ESRI:102100")),
        ("EPSG:3857", named("EPSG:102100")),
        ("EPSG:3857", named("EPSG:900913")),
        ("EPSG:3395", "http://www.opengis.net/def/crs/EPSG/0/3395"),
        ("EPSG:32618", named("EPSG:32618")),
        ("EPSG:4087", named("EPSG:4087")),
        ("EPSG:4326", named("urn:ogc:def:crs:OGC:1.3:CRS84")),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_declared_system_is_converted_wherever_it_stands(tmp_path, system, declared):
    room, door = feature(mapped(ROOM, system)), mapped(DOOR, system)
    for text in (
        collection(room, crs=declared),
        collection(room | {"crs": declared}),
        collection(room | {"geometry": room["geometry"] | {"crs": declared}}),
    ):
        assert_is_the_room(tmp_path / "plan.json", text, door)


@pytest.mark.parametrize("prefix", ["SRID=2263;", "<http://www.opengis.net/def/crs/EPSG/0/2263> "])
def test_wkt_declares_its_system_in_a_prefix(tmp_path, prefix):
    room, door = mapped(ROOM, "EPSG:2263"), mapped(DOOR, "EPSG:2263")
    assert_is_the_room(tmp_path / "plan.wkt", prefix + room.wkt, door)


def test_features_may_differ_in_their_systems(tmp_path):
    halves = {"EPSG:2263": shapely.box(0, 0, 5, 5), "EPSG:3857": shapely.box(4, 0, 8, 5)}
    parts = [feature(mapped(half, key)) | {"crs": named(key)} for key, half in halves.items()]
    assert_is_the_room(tmp_path / "plan.json", collection(*parts), mapped(DOOR, "EPSG:2263"))


@pytest.mark.parametrize(("units", "metres"), [("ft", 0.3048), ("in", 0.0254), ("mm", 0.001)])
def test_given_units_override_the_declared(tmp_path, units, metres):
    room, door = shapely.transform([ROOM, DOOR], lambda x: x / metres)
    text = collection(feature(room), crs=named("CRS84"))
    assert_is_the_room(tmp_path / "plan.json", text, door, units=units)


def test_a_script_and_its_exit_take_units(tmp_path):
    path = tmp_path / "room.geo"
    path.write_text('SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 800, 500};\n')
    mesh = fp.load_mesh(path, exits=[(780, 200, 820, 300)], mesh_size=1, units="cm")
    assert [measure(mesh), boundary_measure(mesh, "exit")] == pytest.approx([40, 1], rel=4e-3)
    assert np.isclose(mesh.cell_set.size, 40 / 0.433, rtol=0.3)


@pytest.mark.parametrize(
    ("declared", "units", "cause"),
    [("EPSG:999999", None, "cannot convert.*999999"), ("EPSG:4978", None, "no system of a flat")]
    + [(None, "yards", "which of m, cm, mm, ft, in")],
)
def test_unknown_units_are_refused(tmp_path, declared, units, cause):
    (tmp_path / "plan.json").write_text(json.dumps(feature(ROOM) | {"crs": declared}))
    with pytest.raises(ValueError, match=cause):
        read_plan(tmp_path / "plan.json", units=units)
