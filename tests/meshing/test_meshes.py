"""Reading Gmsh files. Every expected size is that of the polygon or solid which was meshed."""

import codecs
import re
import unicodedata

import gmsh
import meshio
import numpy as np
import pytest
from firedrake import COMM_WORLD, Function, SpatialCoordinate, assemble, dS, ds, dx
from geometries import MESHES, p1, points
from mesh_measures import boundary_corners, boundary_measure, measure, region_measure

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo, mesh_plan, read_plan

# Two unit squares side by side. Line 7 parts them, and line 3 is their right end.
TWO_SQUARES = """
Mesh.MeshSizeMax = 0.3;
Point(1) = {0, 0, z}; Point(2) = {1, 0, z}; Point(3) = {2, 0, z};
Point(4) = {2, 1, z}; Point(5) = {1, 1, z}; Point(6) = {0, 1, z};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
"""
BARE = "z = 0;" + TWO_SQUARES
GROUPS = """
Physical Curve("outline", 1) = {1:6};
Physical Curve("Tür Süd", 2) = {3};
Physical Curve("middle", 3) = {7};
Physical Surface("all", 4) = {1, 2};
Physical Surface("left half", 5) = {1};
"""
NAMED = BARE + GROUPS
BOX = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.3; Box(1) = {0, 0, 0, 1, 1, 1};\n'
TORUS = """
SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.1; Rectangle(1) = {0, 0, 0, 1, 1};
Periodic Curve{2} = {4} Translate{1, 0, 0};
Periodic Curve{3} = {1} Translate{0, 1, 0};
Physical Surface("inside") = {1}; Physical Curve("sides") = {1:4};
"""
RING = TORUS.replace("Periodic Curve{3}", "//") + 'Physical Curve("bottom") = {1};\n'
# Half a cylinder of radius 1 and height 1, with a straight side named.
TROUGH = """
Mesh.MeshSizeMax = 0.1;
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 0, 1}; Point(4) = {-1, 0, 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4};
Extrude {0, 1, 0} { Curve{1, 2}; }
Physical Curve("exit") = {Curve In BoundingBox{0.9, -1, -1, 2, 2, 0.1}};
Physical Surface("sheet") = {Surface{:}};
"""
FORMATS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]


def saved(folder, script, version=4.1, binary=0, order=1, partitions=0):
    """The file that Gmsh writes for a script."""
    (folder / "source.geo").write_text(script + "\n", encoding="utf-8")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "source.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(folder / "mesh.msh"))
    finally:
        gmsh.finalize()
    return folder / "mesh.msh"


def written(folder, nodes, elements):
    """A file of format 2.0. An element is its type, its group and its nodes."""
    lines = ["$MeshFormat", "2.0 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{k} {x} {y} 0" for k, (x, y) in enumerate(nodes, start=1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for k, (kind, group, *corners) in enumerate(elements, start=1):
        lines.append(" ".join(map(str, [k, kind, 2, group, 1, *corners])))
    (folder / "mesh.msh").write_text("\n".join(map(str, [*lines, "$EndElements"])))
    return folder / "mesh.msh"


def assert_is_named_squares(mesh):
    assert (mesh.topological_dimension, mesh.geometric_dimension) == (2, 2)
    sizes = [
        measure(mesh),
        *(boundary_measure(mesh, name) for name in ("outline", "Tür Süd", "middle")),
        *(region_measure(mesh, name) for name in ("all", "left half")),
    ]
    assert sizes == pytest.approx([2, 6, 1, 1, 2, 1], rel=1e-10)


def assert_refused(path, cause, **options):
    with pytest.raises(ValueError, match=cause) as refusal:
        fp.load_mesh(path, **options)
    assert path.name in str(refusal.value) and "\n" not in str(refusal.value)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_every_format_keeps_overlapping_and_interior_groups(tmp_path, version, binary):
    assert_is_named_squares(fp.load_mesh(saved(tmp_path, NAMED, version, binary)))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_partitioned_file_is_one_mesh(tmp_path, version):
    assert_is_named_squares(fp.load_mesh(saved(tmp_path, NAMED, version, partitions=3)))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_mesh_needs_no_groups(tmp_path, version):
    mesh = fp.load_mesh(saved(tmp_path, BARE, version))
    assert measure(mesh) == pytest.approx(2)
    with pytest.raises(ValueError, match="add a physical group"):
        fp.boundary_ids(mesh, "exit")


def test_groups_are_firedrakes_subdomain_ids():
    mesh = mesh_from_geo(NAMED)
    ids = fp.boundary_ids(mesh, ["Tür Süd", "middle"]) | fp.region_ids(mesh, "left half")
    assert ids == {"Tür Süd": (2,), "middle": (3,), "left half": (5,)}
    x, _ = SpatialCoordinate(mesh)
    assert assemble(x * ds(2) + 10 * x * dS(3) + 100 * x * dx(5)) == pytest.approx(2 + 10 + 50)


def test_a_name_matches_in_either_unicode_spelling_and_others_list_the_known():
    mesh = mesh_from_geo(NAMED)
    assert fp.boundary_ids(mesh, unicodedata.normalize("NFD", "Tür Süd")) == {"Tür Süd": (2,)}
    with pytest.raises(ValueError, match="no boundary 'door'.*'outline', 'Tür Süd', 'middle'"):
        fp.boundary_ids(mesh, "door")


@pytest.mark.parametrize(
    ("suffix", "encoding"),
    [(".MSH", "utf-8-sig"), (".MSH", "cp1252"), (".GEO", "utf-8-sig"), (".GEO", "utf-16")],
)
def test_a_file_saved_on_windows_is_the_same_mesh(tmp_path, suffix, encoding):
    text = NAMED if suffix == ".GEO" else saved(tmp_path, NAMED).read_text(encoding="utf-8")
    path = tmp_path / f"Große Halle 1{suffix}"
    path.write_bytes(text.strip().replace("\n", "\r\n").encode(encoding))
    assert_is_named_squares(fp.load_mesh(path))


def test_a_binary_file_may_have_a_byte_order_mark(tmp_path):
    path = saved(tmp_path, NAMED, binary=1)
    path.write_bytes(codecs.BOM_UTF8 + path.read_bytes())
    assert_is_named_squares(fp.load_mesh(path))


def test_a_binary_file_may_have_sizes_of_four_bytes(tmp_path):
    def record(*parts):
        return b"".join(np.array(values, dtype=kind).tobytes() for kind, values in parts) + b"\n"

    sections = {
        b"MeshFormat": b"4.1 1 4\n" + record(("i4", [1])),
        b"PhysicalNames": b'1\n1 8 "second"\n',
        b"Entities": record(
            ("u4", [0, 1, 1, 0]),
            *[("i4", [1]), ("f8", [0] * 6), ("i4", [3, 7, 8, 9, 0])],
            *[("i4", [1]), ("f8", [0] * 6), ("i4", [0, 0])],
        ),
        b"Nodes": record(
            ("u4", [1, 3, 2, 6, 2, 1, 0, 3, 2, 4, 6]), ("f8", [0, 0, 0, 3, 0, 0, 0, 4, 0])
        ),
        b"Elements": record(("u4", [2, 2, 1, 2, 1, 1, 1, 1, 1, 4, 6, 2, 1, 2, 1, 2, 2, 4, 6])),
    }
    path = tmp_path / "old.msh"
    path.write_bytes(b"".join(b"$%s\n%s$End%s\n" % (k, v, k) for k, v in sections.items()))
    mesh = fp.load_mesh(path)
    assert measure(mesh) == pytest.approx(6)
    assert [boundary_measure(mesh, where) for where in (7, "second", 9)] == pytest.approx([5] * 3)


@pytest.mark.parametrize(("kind", "binary"), [("gmsh22", True), ("gmsh", False), ("gmsh", True)])
def test_a_file_written_by_meshio_is_read(tmp_path, kind, binary):
    triangle = meshio.Mesh([[0.0, 0, 0], [3, 0, 0], [0, 4, 0]], [("triangle", [[0, 1, 2]])])
    meshio.write(tmp_path / "mesh.msh", triangle, file_format=kind, binary=binary)
    assert measure(fp.load_mesh(tmp_path / "mesh.msh")) == pytest.approx(6)


def test_second_order_cells_are_straightened_with_a_notice(tmp_path):
    with pytest.warns(UserWarning, match="straightened"):
        assert_is_named_squares(fp.load_mesh(saved(tmp_path, NAMED, order=2)))


@pytest.mark.parametrize("surfaces", ["1", "1, 2"])
def test_quadrilaterals_are_split(tmp_path, surfaces):
    script = NAMED + f"Recombine Surface{{{surfaces}}};"
    assert_is_named_squares(fp.load_mesh(saved(tmp_path, script)))


def test_a_dart_is_cut_along_its_inside_and_a_stray_node_is_dropped(tmp_path):
    nodes = [(0, 0), (9, 9), (2, 1), (4, 0), (2, 3)]
    mesh = fp.load_mesh(written(tmp_path, nodes, [(3, 0, 1, 3, 4, 5)]))
    assert (measure(mesh), p1(mesh).dim()) == (pytest.approx(4), 4)


def test_hexahedra_and_prisms_are_split_so_that_their_faces_match():
    script = "Recombine Surface{1}; Extrude {0, 0, 1} { Surface{1, 2}; Layers{2}; Recombine; }"
    groups = 'Physical Volume(1) = {Volume{:}}; Physical Surface("floor") = {1, 2};'
    skin = 'Physical Surface("skin") = CombinedBoundary{Volume{:};};'
    mesh = mesh_from_geo(BARE + script + groups + skin)
    sizes = [measure(mesh), boundary_measure(mesh, "floor"), boundary_measure(mesh, "skin")]
    assert sizes == pytest.approx([2, 2, 10])
    assert mesh.exterior_facets.set.size == len(boundary_corners(mesh, "skin"))


def test_a_plane_at_any_height_is_flat():
    assert_is_named_squares(mesh_from_geo("z = 12.5;" + TWO_SQUARES + GROUPS))


def test_an_interval_has_named_ends():
    mesh = mesh_from_geo(
        'Point(1) = {1, 0, 0}; Point(2) = {4, 0, 0}; Line(1) = {1, 2}; Physical Point("end") = {2};'
        "Physical Curve(7) = {1};",
        mesh_size=0.5,
    )
    V = p1(mesh)
    assert fp.solve_eikonal(V, "end").dat.data_ro == pytest.approx(4 - points(V)[:, 0])


def test_a_crowd_walks_on_a_curved_surface():
    """The way along half a cylinder is the angle, not the distance seen from above."""
    V = p1(mesh_from_geo(TROUGH))
    x, _, z = points(V).T
    assert fp.solve_eikonal(V, "exit").dat.data_ro == pytest.approx(np.arctan2(z, x), abs=0.01)
    crowd = fp.Hughes(Function(V).assign(0.25))
    crowd.run(1, samples=1)
    # The exit passes ρ (1 - ρ) until the back of the crowd arrives.
    assert crowd.outflow["exit"] == pytest.approx(0.25 * 0.75, rel=0.03)
    assert crowd.mass + crowd.outflow["exit"] == pytest.approx(0.25 * np.pi, rel=1e-3)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_periodic_sides_are_joined(tmp_path, version, binary):
    mesh = fp.load_mesh(saved(tmp_path, TORUS, version, binary))
    assert (measure(mesh), mesh.exterior_facets.set.size) == (pytest.approx(1), 0)


@pytest.mark.parametrize("ending", ["", "Mesh 2; done = 1;"])
def test_an_earlier_mesh_leaves_no_periodic_links(ending):
    """Each stale link would join two unrelated nodes, and lower Euler's characteristic from 0."""
    mesh = mesh_from_geo(TORUS + ending, mesh_size=0.05)
    assert mesh.num_vertices() - mesh.num_facets() + mesh.num_cells() == 0


def test_periodic_faces_are_joined(tmp_path):
    script = BOX + "Periodic Surface{2} = {1} Translate{1, 0, 0};"
    mesh = fp.load_mesh(saved(tmp_path, script))
    assert measure(mesh) == pytest.approx(1)
    assert assemble(1 * ds(domain=mesh)) == pytest.approx(4)


def test_a_density_drifts_across_a_periodic_seam():
    V = p1(mesh_from_geo(RING, mesh_size=0.05))
    x = points(V)[:, 0]
    rho = Function(V)
    rho.dat.data_wo[:] = 1 + np.sin(2 * np.pi * x)
    fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho).run(0.5, samples=1)
    assert rho.dat.data_ro == pytest.approx(1 - np.sin(2 * np.pi * x), abs=0.1)
    assert fp.solve_eikonal(V, "bottom").dat.data_ro == pytest.approx(points(V)[:, 1], abs=1e-6)


def test_a_script_finds_its_includes_and_saves_nothing(tmp_path):
    (tmp_path / "shape.geo").write_text(BARE)
    (tmp_path / "room.msh").write_text("earlier work")
    script = f'Include "shape.geo";{GROUPS}Mesh 2;\nSave "room.msh";\nExit;'
    (tmp_path / "room.geo").write_text(script, encoding="utf-8")
    mesh = fp.load_mesh(tmp_path / "room.geo", mesh_size=0.1)
    assert_is_named_squares(mesh)
    assert measure(mesh) / mesh.num_cells() == pytest.approx(0.1**2 * 3**0.5 / 4, rel=0.15)
    assert (tmp_path / "room.msh").read_text() == "earlier work"


def test_a_segment_adds_an_exit_to_a_mesh(tmp_path):
    mesh = fp.load_mesh(saved(tmp_path, NAMED), exits={"side": (0.33, -0.1, 1.21, -0.1)})
    assert_is_named_squares(mesh)
    assert boundary_measure(mesh, "side") == pytest.approx(0.88)


@pytest.mark.parametrize(
    ("name", "area", "doors"),
    [
        ("hughes_room", 3, {"exit": 0.75, "wall": 7.25}),
        ("two_door_room", 4.5 - 4 * np.pi * 0.12**2, {"left_door": 0.3, "right_door": 0.5}),
    ],
)
@pytest.mark.parametrize("suffix", [".msh", ".geo"])
def test_the_projects_meshes_have_their_sizes(name, suffix, area, doors):
    mesh = fp.load_mesh(MESHES / (name + suffix))
    assert measure(mesh) == pytest.approx(area, rel=1e-3)
    assert {door: boundary_measure(mesh, door) for door in doors} == pytest.approx(doors)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_truncated_file_is_refused_wherever_it_ends(tmp_path, version, binary):
    path = saved(tmp_path, NAMED, version, binary)
    content = path.read_bytes()
    for end in [*range(20, len(content) - 2, 97), content.index(b"$Elements")]:
        path.write_bytes(content[:end])
        assert_refused(path, "truncated")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("section", ["Nodes", "Elements"])
def test_a_section_that_lost_lines_is_refused(tmp_path, version, section):
    path = saved(tmp_path, NAMED, version)
    path.write_bytes(re.sub(rb"(.*\n){3}(?=\$End%s)" % section.encode(), b"", path.read_bytes()))
    assert_refused(path, "damaged")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b'(0 "Fluent mesh")\n(2 2)\n', "not a Gmsh mesh"),
        (b"\x89PNG\r\n\x1a\n\0\0\xff", "not a Gmsh mesh"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"$NOD\n1\n1 0 0 0\n$ENDNOD\n", "format 1"),
        (b"$MeshFormat\n5.0 0 8\n$EndMeshFormat\n", "2.0 to 4.1"),
    ],
)
def test_a_foreign_file_is_refused(tmp_path, content, cause):
    (tmp_path / "foreign.msh").write_bytes(content)
    assert_refused(tmp_path / "foreign.msh", cause)


@pytest.mark.parametrize(
    ("elements", "cause"),
    [
        ([(2, 0, 1, 2, 3), (2, 0, 1, 2, 5)], r"cell at \(1, 0, 0\) is degenerate"),
        ([(2, 0, 1, 2, 3), (2, 0, 1, 3, 4), (1, 7, 2, 4)], "curve 7 is not embedded"),
        ([(2, 0, 1, 2, 3), (2, 0, 1, 3, 4), (2, 0, 1, 3, 5)], "more than two cells"),
        ([(1, 7, 1, 2), (1, 7, 2, 3)], "Physical Surface"),
        ([(2, 0, 1, 2, 9)], "damaged"),
    ],
)
def test_a_faulty_mesh_is_refused(tmp_path, elements, cause):
    assert_refused(written(tmp_path, [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)], elements), cause)


@pytest.mark.parametrize(
    ("script", "mesh_size", "cause"),
    [
        ("Point(1) = {0, 0, 0};\nLine(1) = {1, 2;\n", None, "line 2"),
        (BARE, 1e-4, "limit of 5,000,000"),
        (BOX, 1e-3, "limit of 5,000,000"),
        (BARE.replace("0.3", "1e-5"), None, "limit of 5,000,000"),
        (BARE, -1, "positive length"),
        (TORUS, 1, "three cells across"),
    ],
    ids=["syntax", "fine", "fine solid", "fine by itself", "negative", "coarse period"],
)
def test_a_faulty_script_is_refused(tmp_path, script, mesh_size, cause):
    (tmp_path / "room.geo").write_text(script)
    assert_refused(tmp_path / "room.geo", cause, mesh_size=mesh_size)


@pytest.mark.parallel(2)
def test_two_ranks_share_refusals_and_meshes(tmp_path):
    """One test, since starting the ranks takes longer than all of it."""
    path = COMM_WORLD.bcast(tmp_path / "room.msh")
    with pytest.raises(FileNotFoundError, match="room.msh"):
        fp.load_mesh(path)
    if COMM_WORLD.rank == 0:
        path.write_text("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n")
    assert_refused(path, "truncated")
    if COMM_WORLD.rank == 0:
        path.with_suffix(".wkt").write_text("POLYGON ((0 0, 4 0, 0 3, 0 0))")
    with pytest.raises(ValueError, match="not on a wall"):
        fp.load_floor_plan(path.with_suffix(".wkt"), [(9, 0, 9, 1)])
    plan = fp.load_floor_plan(path.with_suffix(".wkt"), [(1, 0, 2, 0)], mesh_size=0.5)
    assert measure(plan) == pytest.approx(6)
    assert 0 < plan.cell_set.size < COMM_WORLD.allreduce(plan.cell_set.size)
    understood = read_plan(path.with_suffix(".wkt"), units="ft").with_openings([(1, 0, 3, 0)])
    assert understood.widths == {"exit": pytest.approx(2 * 0.3048)}
    assert measure(mesh_plan(understood)) == pytest.approx(6 * 0.3048**2)
    test_groups_are_firedrakes_subdomain_ids()
    test_a_crowd_walks_on_a_curved_surface()
    test_a_density_drifts_across_a_periodic_seam()
