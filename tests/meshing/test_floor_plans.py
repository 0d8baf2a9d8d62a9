"""Meshing floor plans. Every expected size is that of the drawn polygons and segments."""

import json

import numpy as np
import pytest
import shapely
from drawn_plans import collection, feature
from firedrake import Function
from geometries import p1, points
from mesh_measures import boundary_corners, boundary_measure, measure, region_measure

import fem_adjoint_fp as fp

WALLS = "(0 0, 8 0, 8 5, 0 5, 0 0)"
ROOM = f"POLYGON ({WALLS})"
COLUMNED = f"POLYGON ({WALLS}, (3 2, 4 2, 4 3, 3 3, 3 2))"
DOOR = {"exit": (8, 2, 8, 3)}


@pytest.fixture
def load(tmp_path):
    def load(text, exits=DOOR, name="plan.wkt", encoding="utf-8", **options):
        path = tmp_path / name
        path.write_bytes(text.encode(encoding))
        return fp.load_floor_plan(path, exits, **{"mesh_size": 0.5} | options)

    return load


@pytest.fixture(scope="module")
def plain_step(tmp_path_factory):
    """The time step in the room with no small feature."""
    path = tmp_path_factory.mktemp("plain") / "room.wkt"
    path.write_text(ROOM)
    return first_step(fp.load_floor_plan(path, DOOR, mesh_size=0.5))


def first_step(mesh):
    return fp.Hughes(Function(p1(mesh)).assign(0.1)).advance()


def cut_off(mesh):
    """The positions of the vertices from which no way leads to the exit."""
    V = p1(mesh)
    return points(V)[np.isinf(fp.solve_eikonal(V, "exit").dat.data_ro)]


@pytest.mark.parametrize(
    ("text", "area"),
    [
        (COLUMNED, 39),
        (f"GEOMETRYCOLLECTION (GEOMETRYCOLLECTION ({COLUMNED}, POLYGON EMPTY), POINT (1 1))", 39),
        ("MULTIPOLYGON (((0 0, 4 0, 4 5, 0 5, 0 0)), ((4 0, 8 0, 8 5, 4 5, 4 0)))", 40),
        ("POLYGON ((0 0, 5 0, 5 5, 0 5, 0 0))\nPOLYGON ((3 1, 8 1, 8 5, 3 5, 3 1))", 37),
        ("SRID=25832;polygon z((0 0 3,0 5 3,8 5 3,8 0 3,0 0 3))", 40),
        (f"POLYGON ({WALLS}, (3 0, 4 0, 4 3, 3 3, 3 0))", 37),
        (f"POLYGON ({WALLS}, (1 1, 3 1, 3 3, 1 3, 1 1), (2 2, 4 2, 4 4, 2 4, 2 2))", 33),
        (collection(feature(COLUMNED)), 39),
        (json.dumps(feature(COLUMNED)["geometry"]), 39),
    ],
    ids=[
        "hole",
        "nested",
        "adjacent",
        "overlapping",
        "postgis",
        "on-wall",
        "crossing-holes",
        "features",
        "bare",
    ],
)
def test_a_plan_has_its_area_and_one_connected_floor(load, text, area):
    mesh = load(text)
    assert [measure(mesh), boundary_measure(mesh, "exit")] == pytest.approx([area, 1])
    assert len(cut_off(mesh)) == 0


@pytest.mark.parametrize("text", [COLUMNED.replace(", ", ",\n"), collection(feature(COLUMNED))])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_saved_on_windows_is_the_same(load, text, encoding):
    mesh = load(text.replace("\n", "\r\n"), name="Büro 1.TXT", encoding=encoding)
    assert measure(mesh) == pytest.approx(39)


def test_features_name_exits_and_regions(load):
    hall, stage = (
        "POLYGON ((0 0, 6.3 0, 6.3 5, 0 5, 0 0))",
        "POLYGON ((6.3 0, 8 0, 8 5, 6.3 5, 6.3 0))",
    )
    door = feature("LINESTRING (0 1, 0 2.2)", "Tür")
    mesh = load(collection(feature(hall, "hall"), feature(stage, "Bühne"), door), exits=None)
    assert [boundary_measure(mesh, name) for name in ("Tür", "wall")] == pytest.approx([1.2, 24.8])
    assert region_measure(mesh, "Bühne") == pytest.approx(8.5, rel=0.1)
    assert region_measure(mesh, ["hall", "Bühne"]) == pytest.approx(40)


def test_map_coordinates_are_kept_and_change_nothing_else(load):
    shift = np.array([395_131.794, 5_268_347.448])
    far = shapely.transform(shapely.from_wkt(COLUMNED), lambda x: x + shift)
    mesh = load(
        shapely.to_wkt(far, rounding_precision=-1), [np.reshape(DOOR["exit"], (2, 2)) + shift]
    )
    assert [measure(mesh), boundary_measure(mesh, "exit")] == pytest.approx([39, 1])
    assert points(p1(mesh)).min(axis=0) == pytest.approx(shift, rel=0, abs=1e-6)


def test_a_plan_in_millimetres_gets_a_warning(load):
    with pytest.warns(UserWarning, match="8 km across"):
        load("POLYGON ((0 0, 8000 0, 8000 5000, 0 0))", None, mesh_size=1000)


@pytest.mark.parametrize("edge", [1e-9, 1e-3, 2e-2])
def test_tiny_edges_do_not_dictate_the_step(load, plain_step, edge):
    stepped = f"4 0, 4 {edge}, 8 {edge}, 8 {5 - edge}, {8 - edge} 5"
    mesh = load(f"POLYGON ((0 0, {stepped}, 0 5, 0 0))")
    assert measure(mesh) == pytest.approx(40 - 4 * edge, abs=0.02)
    assert first_step(mesh) > 0.5 * plain_step


def test_a_finely_drawn_column_does_not_dictate_the_step(load, plain_step):
    plan = shapely.from_wkt(ROOM).difference(shapely.Point(4, 2).buffer(0.5, quad_segs=500))
    mesh = load(plan.wkt)
    assert measure(mesh) == pytest.approx(40 - np.pi / 4, abs=0.1)
    assert first_step(mesh) > 0.5 * plain_step


@pytest.mark.parametrize("offset", [1e-4, 3e-3])
def test_the_ends_of_an_exit_do_not_dictate_the_step(load, plain_step, offset):
    mesh = load(ROOM, [(8, 2 + offset, 8, 3 + offset)])
    assert boundary_measure(mesh, "exit") == pytest.approx(1, abs=1e-3)
    assert first_step(mesh) > 0.5 * plain_step


@pytest.mark.parametrize("thickness", [0.1, 1e-5])
def test_a_thin_wall_is_walked_around(load, thickness):
    x = 7 - thickness
    V = p1(load(f"POLYGON ((0 0, {x} 0, {x} 4, 7 4, 7 0, 8 0, 8 5, 0 5, 0 0))", [(7, 0, 8, 0)]))
    behind = np.linalg.norm(points(V) - [x - 1e-3, 0], axis=1).argmin()
    assert fp.solve_eikonal(V, "exit").dat.data_ro[behind] == pytest.approx(8 + thickness, rel=0.06)


def test_nobody_passes_where_an_obstacle_touches_the_walls_at_a_point(load):
    mesh = load(f"POLYGON ({WALLS}, (4 0, 5 2.5, 4 5, 3 2.5, 4 0))")
    assert measure(mesh) == pytest.approx(35, abs=0.05)
    sealed = cut_off(mesh)
    assert len(sealed) == (points(p1(mesh))[:, 0] < 4).sum() and sealed[:, 0].max() < 4


def test_nobody_passes_where_the_rooms_of_a_script_share_a_corner(tmp_path):
    (tmp_path / "rooms.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 2}; Rectangle(2) = {2, 2, 0, 2, 2};'
        'Coherence; Physical Surface(1) = {1, 2}; Physical Curve("wall") = {Curve{:}};\n'
    )
    mesh = fp.load_mesh(tmp_path / "rooms.geo", exits=[(0, 0, 0, 1)], mesh_size=1)
    assert boundary_measure(mesh, "wall") == pytest.approx(16)
    assert cut_off(mesh).min(axis=0) == pytest.approx([2, 2])
    assert cut_off(mesh).max(axis=0) == pytest.approx([4, 4])


@pytest.mark.parametrize(
    ("segment", "low", "high"),
    [
        ((8.2, 3.3, 8.2, 2.1), (8, 2.1), (8, 3.3)),
        ((7.9, 2.1, 7.9, 2.3), (8, 2.1), (8, 2.3)),
        ((-0.1, 0.02, 1.3, -0.02), (0, 0), (1.3, 0)),
        ((3, 2, 4, 2), (3, 2), (4, 2)),
    ],
    ids=["outside", "within one edge", "past a corner", "on an obstacle"],
)
def test_an_exit_snaps_to_the_nearby_wall(load, segment, low, high):
    corners = boundary_corners(load(COLUMNED, [segment]), "exit").reshape(-1, 2)
    assert [*corners.min(axis=0), *corners.max(axis=0)] == pytest.approx([*low, *high], abs=2e-3)


def test_an_exit_opens_one_side_of_a_thin_wall(load):
    rooms = "MULTIPOLYGON (((0 0, 4 0, 4 5, 0 5, 0 0)), ((4.1 0, 8 0, 8 5, 4.1 5, 4.1 0)))"
    assert cut_off(load(rooms, [(4.02, 2, 4.02, 3)]))[:, 0].min() == pytest.approx(4.1)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("POLYGON ((7.6 47.5, 7.601 47.5, 7.601 47.501, 7.6 47.5))", {}, "latitude.*UTM"),
        (
            collection(feature(ROOM), crs={"properties": {"name": "EPSG:4326"}}),
            {},
            "km across.*units",
        ),
        (ROOM[:-8], {}, "truncated"),
        (collection(feature(ROOM))[:-8], {}, "truncated"),
        ('{"rooms": 3}', {}, "not valid GeoJSON"),
        ("x,y\n0,0\n", {}, "neither WKT nor GeoJSON"),
        ("LINESTRING (0 0, 8 0)", {}, "no polygon"),
        ("POLYGON ((0 0, 8 5, 8 0, 0 5, 0 0))", {}, r"crosses itself near \(4, 2.5\)"),
        ("POLYGON ((0 0, 8 0, nan 5, 0 0))", {}, "not a number"),
        ("GEOMETRYCOLLECTION (" * 10**5 + ROOM + ")" * 10**5, {}, "limit of 100"),
        ("[" * 10**5, {}, "limit of 100"),
        (ROOM, {"mesh_size": 1e-3}, "limit of 5,000,000"),
        (ROOM, {"mesh_size": 1e-300}, "limit of 5,000,000"),
        (ROOM, {"max_vertices": 100}, "limit of 100"),
        (ROOM, {"exits": [(20, 2, 20, 3)]}, "not on a wall"),
        (ROOM, {"exits": [(4, 2, 4, 3)]}, "not on a wall"),
        (ROOM, {"exits": [(7.5, 2, 8.5, 2)]}, "not on a wall"),
        (ROOM, {"exits": [(8, 2, 8, 2)]}, "two different"),
        (ROOM, {"exits": {"door": (8, 2, 8)}}, "not a segment"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_faulty_plan_is_refused_in_one_line(load, text, options, cause):
    with pytest.raises(ValueError, match=f"^[^\n]*plan.wkt: [^\n]*{cause}[^\n]*$"):
        load(text, **options)
