"""The default mesh of random plans: its cells, and the flow through its doors."""

import numpy as np
import pytest
import shapely
from drawn_plans import collection, feature
from firedrake import Function
from geometries import p1, points
from hypothesis import given, settings
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from shapely import LineString, affinity, box
from strategies import seeds

import fem_adjoint_fp as fp
from fem_adjoint_fp.discrete.space import lumped_mass
from fem_adjoint_fp.meshing import mesh_plan, triangulate
from fem_adjoint_fp.meshing.arrays import faces
from fem_adjoint_fp.meshing.exits import rim
from fem_adjoint_fp.meshing.storeys import PlanFile

CAPACITY = 1.2249  # Weidmann's, in people/(m s).


def plan_of(shapes, angle=0):
    turned = [feature(affinity.rotate(shape, angle, (0, 0)), name) for name, shape in shapes]
    return PlanFile(collection(*turned).encode(), None, None).storey(None)


def wall(thickness, *corners):
    line = LineString(corners)
    return "wall", line.buffer(thickness / 2, cap_style="flat") if thickness else line


def lengths(mesh, edges):
    return np.linalg.norm(np.diff(mesh.points[edges], axis=1)[:, 0], axis=1)


@settings(max_examples=8)
@given(seeds)
def test_a_queue_passes_a_door_at_its_capacity(seed):
    random = np.random.default_rng(seed)
    width, angle = random.uniform(0.5, 2), random.uniform(0, 360)
    low, thickness = random.uniform(0, 6 - width), random.choice([0, 0.004, 0.04, 0.12, 0.3, 0.8])
    jambs = [wall(thickness, (0, -1), (0, low)), wall(thickness, (0, low + width), (0, 7))]
    if random.random() < 0.25:
        thickness, tips = 0, [(-1, low), (7, low + width)]
        jambs = [("wall", shapely.Polygon([(-1, y), (1, y), (0, tip)])) for y, tip in tips]
    exit_ = LineString([(4, 0), (4, 6)])
    mesh = mesh_plan(plan_of([(None, box(-5, 0, 4, 6)), ("exit", exit_), *jambs], angle))

    V = p1(mesh)
    x = points(V) @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]
    waits = x < 1e-6 - thickness / 2
    rho = Function(V)
    rho.dat.data[:] = 4 * waits
    crowd = fp.Hughes(rho, speed=fp.Weidmann(), order=int(random.choice([1, 2])))
    behind = []
    for time in range(6):
        crowd.run(time)
        behind.append(lumped_mass(V) @ (rho.dat.data_ro * waits))
    flows = -np.diff(behind) / (CAPACITY * width)
    assert flows[1:].max() < 1.01 and flows[1:].mean() > 0.95


@settings(max_examples=12)
@given(seeds)
def test_a_mesh_keeps_the_rooms_the_area_and_the_exit_of_its_plan(seed):
    random = np.random.default_rng(seed)
    x, y, door = random.uniform(1, 11), random.uniform(1, 7), random.uniform(0, 7)
    thickness = random.choice([0, 1e-5, 0.004, 0.04, 0.24])
    columns = shapely.buffer(shapely.points(random.uniform(0, 8, (3, 2))), random.uniform(0.1, 0.6))
    shapes = [
        (None, box(0, 0, 14, 8)),
        ("exit", LineString([(14, door), (14, door + 1)])),
        wall(thickness, (x, 0), (x + 0.5, 8)),
        wall(thickness, (0, y), (random.uniform(2, 13), y)),
        *(("column", column) for column in columns),
    ]
    angle = random.uniform(0, 360)
    plan = plan_of(shapes, angle)
    zone = affinity.rotate(box(0, 0, *random.uniform(2, 9, 2)), angle, (0, 0))
    mesh = triangulate(plan, follow=[zone])

    solids = shapely.union_all([shape for _, shape in shapes[2:]])
    areas = shapely.area(shapely.polygons(mesh.points[mesh.cells]))
    assert areas.sum() == pytest.approx((shapes[0][1] - solids).area, rel=0.01)
    assert lengths(mesh, mesh.facet_groups[1]).sum() == pytest.approx(1, abs=4e-3)
    assert len(mesh.facet_groups[1]) >= 4
    assert np.bincount(rim(mesh).ravel()).max() == 2, "two rooms share a vertex"
    edges = faces(mesh.cells, 2)
    links = coo_array((np.ones(len(edges)), edges.T), shape=[len(mesh.points)] * 2)
    rooms = connected_components(links, directed=False)[1]
    along, across = (mesh.points @ _rotation(angle)).T
    beyond = along - x - across / 16
    assert not set(rooms[beyond < -0.1]) & set(rooms[beyond > 0.1]), "the wall has a leak"


def _rotation(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


@pytest.fixture(scope="module")
def hall():
    """40 × 40 m, with a passage of 1 m to its exit."""
    floor = box(0, 0, 40, 40) | box(40, 19.5, 45, 20.5)
    return plan_of([(None, floor), ("exit", LineString([(45, 19.5), (45, 20.5)]))])


def test_cells_are_small_in_a_passage_and_large_in_the_open(hall):
    coarse, fine = (triangulate(hall, refinement=factor) for factor in (1, 2))
    for mesh, size in (coarse, 0.25), (fine, 0.125):
        edges = faces(mesh.cells, 2)
        x, sizes = mesh.points[edges, 0].mean(axis=1), lengths(mesh, edges)
        assert sizes[x > 40].mean() == pytest.approx(size, rel=0.15)
        assert sizes[x < 30].mean() > 3 * size and sizes.min() > size / 2
    assert len(fine.cells) / len(coarse.cells) == pytest.approx(4, rel=0.1)
    with pytest.raises(ValueError, match="limit of 1,000;"):
        triangulate(hall, max_vertices=1000)


def test_a_mesh_follows_a_zone(hall):
    zone = box(10.3, 0, 21.7, 29.1)
    mesh = triangulate(hall, follow=[zone])
    cells = shapely.polygons(mesh.points[mesh.cells])
    inside = cells[shapely.contains(zone, shapely.centroid(cells))]
    assert shapely.union_all(inside).symmetric_difference(zone).area < 1e-6


def test_a_thin_wall_or_a_bump_hardly_shortens_the_step():
    def step(*more):
        door = "exit", LineString([(8, 2), (8, 3)])
        mesh = mesh_plan(plan_of([(None, box(0, 0, 8, 5)), door, *more]))
        return fp.Hughes(Function(p1(mesh)).assign(0.1)).advance()

    slit = wall(0, (4, 0), (4, 2)), wall(0, (4, 3), (4, 5))
    plain = step()
    assert step(*slit) > 0.7 * plain
    assert step(("wall", box(7.98, 2.4, 8, 2.6))) > 0.7 * plain
