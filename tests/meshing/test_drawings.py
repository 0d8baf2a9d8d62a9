"""DXF drawings. Expected sizes are those of the drawn shapes."""

import ezdxf
import numpy as np
import pytest
from mesh_measures import boundary_measure, measure, region_measure

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import read_plan


class Sheet:
    def __init__(self, folder, version="R2013"):
        self.drawing = ezdxf.new(version)
        self.space, self.path = self.drawing.modelspace(), folder / "Büro 1.DXF"

    def box(self, layer, x1, y1, x2, y2, space=None):
        corners = [(x1, y1), (x2, y1), (x2, y2), (x1, y2)]
        space = self.space if space is None else space
        return space.add_lwpolyline(corners, close=True, dxfattribs={"layer": layer})

    def lines(self, layer, *segments):
        for x1, y1, x2, y2 in segments:
            self.space.add_line((x1, y1), (x2, y2), dxfattribs={"layer": layer})

    def save(self, **options):
        self.drawing.saveas(self.path, **options)
        return self.path

    def read(self, **options):
        return read_plan(self.save(), **options)


@pytest.fixture
def sheet(tmp_path):
    return Sheet(tmp_path)


@pytest.fixture
def room(sheet):
    """8 × 5 m, with an exit of 1 m."""
    sheet.box("WalkableArea", 0, 0, 8, 5)
    sheet.lines("EXITS", (8, 2, 8, 3))
    return sheet


def assert_is(plan, area, widths=(1,), rooms=1, tolerance=0.02):
    assert plan.area == pytest.approx(area, abs=tolerance)
    assert [plan.widths[name] for name in plan.exits] == pytest.approx(widths, abs=0.01)
    assert len(plan.floor.geoms) == rooms


def test_a_drawing_is_meshed_with_its_exits_and_starts(room):
    room.box("jps-exits", 1, 2, 2, 3)
    room.box("jps-distributions", 3, 0, 6, 5)
    room.box("jps-obstacles", 4, 2, 5, 3)
    room.space.add_circle((3, 3), 1, dxfattribs={"layer": "jps-waypoints"})
    with pytest.warns(UserWarning, match="lies within the floor.*along 4 m"):
        mesh = fp.load_floor_plan(room.save())
    sizes = [measure(mesh), *(boundary_measure(mesh, name) for name in ("exit_1", "exit_2"))]
    assert sizes == pytest.approx([39, 4, 1], rel=1e-3)
    assert region_measure(mesh, "start") == pytest.approx(14, rel=0.05)


@pytest.mark.parametrize("gap", [0, 0.003, -0.02, 0.02])
def test_loose_lines_that_nearly_meet_enclose_the_floor(sheet, gap):
    sheet.drawing.units = 0
    sheet.lines("0", (gap, 0, 8, 0), (8, gap, 8, 2), (8, 5, 8, 3), (8 - gap, 5, 0, 5))
    sheet.lines("0", (0, 5 - gap, 0, gap))
    sheet.lines("innerWalls", (4, gap, 4, 2), (4, 3, 4, 5 - gap))
    sheet.lines("exits", (8, 2 + gap, 8, 3))
    plan = sheet.read()
    assert_is(plan, 40, [1 - gap])
    assert len(plan.floor.buffer(-0.55).geoms) == 2
    assert "declares no units" in plan.notes[0]


def test_arcs_bulges_and_circles_keep_their_area(sheet):
    outline = [(0, 0, 0), (8, 0, 0), (8, 5, 0), (0, 5, 1)]
    sheet.space.add_lwpolyline(outline, "xyb", close=True, dxfattribs={"layer": "Floor"})
    columns = {"layer": "Columns"}
    sheet.space.add_circle((2, 2.5), 0.5, dxfattribs=columns)
    # Mirrored, as a drawing program saves it: the centre is at x = 5.
    sheet.space.add_arc((-5, 2), 1, 0, 180, dxfattribs=columns | {"extrusion": (0, 0, -1)})
    sheet.lines("Columns", (4, 2, 6, 2))
    sheet.space.add_arc((0, 2.5), 2.5, 150, 210, dxfattribs={"layer": "Exit"})
    assert_is(sheet.read(), 40 + np.pi * (2.5**2 / 2 - 1 / 4 - 1 / 2), [2.5 * np.pi / 3])


def test_blocks_are_placed_scaled_nested_and_repeated(room):
    room.box("0", 1, 1, 2, 2, room.drawing.blocks.new("unit", base_point=(1, 1)))
    room.drawing.blocks.new("slab").add_blockref("unit", (0, 0), {"xscale": 0.5, "yscale": 0.25})
    placing = {"layer": "obstacles", "rotation": 90, "xscale": 2}
    room.space.add_blockref("slab", (6, 1), placing).grid(size=(3, 2), spacing=(2, 2))
    plan = room.read()
    assert_is(plan, 40 - 6 * 0.25)
    holes = sorted(hole.bounds for hole in plan.floor.geoms[0].interiors)
    assert holes[0] == pytest.approx((1.75, 1, 2, 2))


@pytest.mark.parametrize("x", [8, 8.1, 8.2])
def test_walls_of_two_lines_are_not_floor(sheet, x):
    inner = [(8, 3), (8, 5), (0, 5), (0, 0), (8, 0), (8, 2)]
    outer = [(8.2, 2), (8.2, -0.2), (-0.2, -0.2), (-0.2, 5.2), (8.2, 5.2), (8.2, 3)]
    sheet.space.add_lwpolyline(inner + outer, close=True, dxfattribs={"layer": "A-WALL"})
    sheet.lines("exit", (x, 2, x, 3))
    assert_is(sheet.read(), 40 + x - 8)


@pytest.mark.parametrize("layer", ["0", "Walls", "outline"])
@pytest.mark.parametrize("margin", [0.2, 0.8])
def test_the_outer_face_of_a_wall_is_not_the_floors_edge(sheet, layer, margin):
    sheet.box(layer, -margin, -margin, 8 + margin, 5 + margin)
    sheet.box(layer, 0, 0, 8, 5)
    sheet.box(layer, 2, 1, 4, 3)
    sheet.lines("exits", (8, 2, 8, 3))
    assert_is(sheet.read(), 36)


@pytest.mark.parametrize("layer", ["0", "Layer 7"])
def test_a_frame_around_the_building_is_not_floor(sheet, layer):
    sheet.box(layer, -5, -5, 20, 15)
    sheet.box("Walls" if layer != "0" else "0", 0, 0, 8, 5)
    sheet.lines("exits", (8, 2, 8, 3))
    assert_is(sheet.read(), 40)


def test_wide_polylines_and_hatches_are_solid(room):
    room.space.add_lwpolyline([(2, 0), (2, 3)], dxfattribs={"layer": "walls", "const_width": 0.2})
    hatch = room.space.add_hatch(dxfattribs={"layer": "walls"})
    hatch.paths.add_polyline_path([(4, 1), (6, 1), (6, 2), (4, 2)])
    assert_is(room.read(), 40 - 0.6 - 2)


def test_a_door_opens_a_wall_and_a_closed_room_stays_sealed(room):
    room.lines("walls", (2, 0, 2, 5), (5, 0, 5, 5))
    room.lines("doors", (5, 2, 5, 3))
    assert room.read().unreachable(["exit"]).area == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize(
    ("area", "width"),
    [((7.8, 2, 8.2, 3), 1), ((7.5, 2, 7.9, 3), 1), ((8, 2, 9, 3), 1), ((6, 0, 8, 5), 5)],
    ids=["across the wall", "against it", "behind it", "the room's end"],
)
def test_an_exit_area_at_a_wall_is_no_wider_than_its_door(sheet, area, width):
    sheet.box("walkable", 0, 0, 8, 5)
    sheet.box("exits", *area)
    assert_is(sheet.read(), 40, [width])


@pytest.mark.parametrize("kind", ["a longer line", "an area", "a door's symbol"])
def test_an_exit_over_a_gap_is_as_wide_as_the_gap(sheet, kind):
    sheet.lines("Drywalls", (0, 0, 8, 0), (8, 0, 8, 2), (8, 3, 8, 5), (8, 5, 0, 5), (0, 5, 0, 0))
    if kind == "an area":
        sheet.box("FireExit", 7.9, 1, 9, 4)
    elif kind == "a longer line":
        sheet.lines("FireExit", (8, 1.5, 8, 3.5))
    else:
        sheet.lines("FireExit", (8, 2, 9, 2))
        sheet.space.add_arc((8, 2), 1, 0, 90, dxfattribs={"layer": "FireExit"})
    assert_is(sheet.read(), 40)


def test_lines_on_layer_0_are_walls_unless_the_walls_are_named(room):
    room.lines("0", (4, 0, 4, 5))
    assert_is(room.read(), 40, rooms=2)
    assert_is(room.read(layers={"walls": []}), 40)


def test_layers_are_named_or_listed(sheet):
    sheet.box("Ebene A", 0, 0, 8, 5)
    sheet.box("Ebene B", 0, 0, 8, 9)
    sheet.lines("Weg", (8, 2, 8, 3))
    sheet.lines("Theke", (4, 0, 4, 3))
    with pytest.raises(ValueError, match="'Ebene A' or 'Ebene B'.*'Weg', 'Theke'; name"):
        sheet.read()
    with pytest.raises(ValueError, match="is it 'Ebene A'"):
        sheet.read(layers={"floor": "EbeneA"})
    plan = sheet.read(layers={"floor": "ebene a", "exits": ["WEG"]})
    assert_is(plan, 40)
    assert "'Theke' was ignored" in plan.notes[0]


def test_the_header_gives_the_units_unless_they_are_absurd(room, tmp_path):
    room.drawing.units = ezdxf.units.FT
    room.box("WalkableArea", 0, 5, 8, 50)
    assert room.read().area == pytest.approx(400 * 0.3048**2)
    room.drawing.units = ezdxf.units.MM
    with pytest.raises(ValueError, match=r"in mm, which makes it 0.05 m across.*\(units=\)"):
        room.read()
    assert_is(room.read(units="m"), 400)


@pytest.mark.parametrize("form", ["binary", "R12", "utf-8-sig", "utf-16", "cp1251"])
def test_a_drawing_is_the_same_however_it_is_saved(tmp_path, form):
    sheet = Sheet(tmp_path, "R2000" if form == "cp1251" else "R12" if form == "R12" else "R2018")
    sheet.drawing.encoding = "cp1251"
    corners = [(0, 0), (8, 0), (8, 5), (0, 5)]
    sheet.space.add_polyline2d(corners, close=True, dxfattribs={"layer": "floor"})
    sheet.lines("Выход", (8, 2, 8, 3))
    path = sheet.save(fmt="bin" if form == "binary" else "asc")
    if "utf" in form:
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(form))
    assert_is(read_plan(path, layers={"exits": "выход"}), 40)


@pytest.mark.parametrize(
    ("depth", "copies", "grid", "cause"),
    [(40, 1, 1, "limit of 32"), (12, 10, 1, "limit of 200,000"), (1, 1, 30_000, "limit of 200")]
    + [(0, 1, 1, "holds itself")],
)
def test_blocks_past_a_limit_are_refused(room, depth, copies, grid, cause):
    block = room.drawing.blocks.new("b0")
    if not depth:
        block.add_blockref("b0", (0, 0))
    for level in range(1, depth + 1):
        block = room.drawing.blocks.new(f"b{level}")
        for _ in range(copies):
            block.add_blockref(f"b{level - 1}", (0, 0))
    room.space.add_blockref(block.name, (0, 0)).grid(size=(grid, grid), spacing=(1, 1))
    with pytest.raises(ValueError, match=cause):
        room.read()


def test_a_faulty_drawing_is_refused_in_one_line(sheet):
    def assert_refused(cause):
        with pytest.raises(ValueError, match=f"^[^\n]*DXF: [^\n]*{cause}[^\n]*$"):
            read_plan(sheet.path)

    sheet.save()
    assert_refused("has no lines")
    sheet.lines("walls", (0, 0, 8, 0), (8, 0, 8, 5), (8, 5, 0, 5), (0, 5, 0, 0.5))
    sheet.save()
    assert_refused(r"enclose no floor.*\(0, 0.5\)")
    sheet.box("walls", 0, 0, 8, 5).dxf.elevation = 3
    sheet.save()
    assert_refused("more than one storey")
    sheet.space.add_blockref("nowhere", (0, 0), {"layer": "walls"})
    content = sheet.save().read_bytes()
    assert_refused("missing block nowhere")
    sheet.path.write_bytes(content[: len(content) // 2])
    assert_refused("truncated")
    sheet.path.write_bytes(b"AC1032\0\0\0\0\0")
    assert_refused("DWG")
