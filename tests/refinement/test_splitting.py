"""Split meshes are conforming, and keep their measures, ids, names, seams and true shapes."""

import numpy as np
import pytest
from firedrake import (
    Function,
    PeriodicRectangleMesh,
    PeriodicUnitCubeMesh,
    PeriodicUnitIntervalMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitDiskMesh,
    UnitIcosahedralSphereMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    assemble,
    ds,
    dx,
)
from geometries import p1, points
from hypothesis import given, settings
from refinement_problems import WINDOW
from strategies import seeds

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo
from fem_adjoint_fp.meshing.arrays import faces, number_rows
from fem_adjoint_fp.refinement.cells import Cells
from fem_adjoint_fp.refinement.shapes import Shape
from fem_adjoint_fp.refinement.splitting import split


def moved():
    mesh = UnitSquareMesh(3, 3)
    mesh.coordinates.dat.data[:] **= 2
    return mesh


def two_regions():
    return mesh_from_geo(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1};'
        'Coherence; Physical Surface("near", 1) = {1}; Physical Surface("far", 2) = {2};'
        'Physical Curve("floor", 1) = {1};',
        mesh_size=0.6,
    )


MESHES = {
    "interval": lambda: UnitIntervalMesh(5),
    "circle": lambda: PeriodicUnitIntervalMesh(5),
    "moved": moved,
    "cylinder": lambda: PeriodicRectangleMesh(4, 3, 2, 1, direction="x"),
    "cube": lambda: UnitCubeMesh(1, 2, 1),
    "periodic cube": lambda: PeriodicUnitCubeMesh(3, 3, 3),
    "regions": two_regions,
}


def measures(mesh):
    """A hanging vertex would lengthen the boundary."""
    x, cells = SpatialCoordinate(mesh)[0], Cells.of(mesh)
    parts = [dx, ds, *(ds(k) for k, marks in cells.sides.items() if k and marks.any())]
    parts += [dx(k) for k in cells.regions]
    return [assemble((1 + x**2) * part) for part in parts]


@pytest.mark.parametrize("name", MESHES)
def test_measures_and_names_stay(name):
    mesh, random = MESHES[name](), np.random.default_rng(0)
    cells = split(Cells.of(mesh), random.random(mesh.cell_set.size) < 0.3)
    finer = split(cells).to_mesh(mesh.comm)
    assert finer.cell_set.size == 2**cells.dimension * len(cells.vertices)
    assert len(cells.vertices) > mesh.cell_set.size
    assert measures(finer) == pytest.approx(measures(mesh), abs=1e-12)
    assert fp.physical_names(finer) == fp.physical_names(mesh)


@settings(max_examples=5)
@given(seeds)
@pytest.mark.parametrize("name", ["moved", "cube"])
def test_any_marks_give_a_conforming_mesh_whose_cells_keep_a_shape(name, seed):
    def flattest(cells):
        lengths = np.linalg.norm(cells.frames(), axis=2).max(axis=1)
        return (np.abs(np.linalg.det(cells.frames())) / lengths**cells.dimension).min()

    random, cells = np.random.default_rng(seed), Cells.of(MESHES[name]())
    first, spot = flattest(cells), random.random(cells.dimension)
    for _ in range(8):
        distances = np.linalg.norm(cells.corners.mean(axis=1) - spot, axis=1)
        cells = split(cells, distances <= np.sort(distances)[random.integers(3)])
    sharing = np.bincount(number_rows(faces(cells.vertices, cells.dimension)))
    assert sharing.max() == 2 and np.sum(sharing == 1) == cells.sides[None].sum()
    assert flattest(cells) > first / 10


def twice_split(mesh):
    shape = Shape(mesh, cells := Cells.of(mesh))
    cells = shape.split(shape.split(cells, np.arange(len(cells.vertices)) % 3 == 0), None)
    return shape.name, cells.to_mesh(mesh.comm)


def border(mesh):
    V = p1(mesh)
    is_surface = mesh.topological_dimension < mesh.geometric_dimension
    return points(V)[slice(None) if is_surface else V.boundary_nodes("on_boundary")]


@pytest.mark.parametrize(
    ("make", "name", "radius"),
    [
        (lambda: UnitIcosahedralSphereMesh(1), "sphere", 1),
        (lambda: UnitDiskMesh(1), "sphere", 1),
        (lambda: fp.load_mesh(WINDOW, mesh_size=0.3), "script", 1),
        (lambda: fp.load_mesh(WINDOW, mesh_size=3e-4, units="mm"), "script", 1e-3),
        (
            lambda: mesh_from_geo('SetFactory("OpenCASCADE"); Sphere(1) = {0,0,0,2};', mesh_size=1),
            "script",
            2,
        ),
    ],
)
def test_new_vertices_go_onto_the_true_shape(make, name, radius):
    found, mesh = twice_split(make())
    assert found == name
    assert np.linalg.norm(border(mesh), axis=1) == pytest.approx(radius, rel=1e-6)


def test_a_scripts_mesh_that_was_moved_is_a_polygon():
    mesh = fp.load_mesh(WINDOW, mesh_size=0.3)
    mesh.coordinates.dat.data[:, 0] *= 2
    name, finer = twice_split(mesh)
    areas = [assemble(Function(p1(item)).assign(1) * dx) for item in (mesh, finer)]
    assert name == "polygon" and areas[1] == pytest.approx(areas[0], rel=1e-12)
