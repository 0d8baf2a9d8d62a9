"""Meshes and measurements that several test files share."""

from functools import cache
from pathlib import Path

import numpy as np
from firedrake import (
    COMM_WORLD,
    Function,
    FunctionSpace,
    PeriodicUnitIntervalMesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    dx,
)

from fem_adjoint_fp.meshing import mesh_from_geo

MESHES = Path(__file__).parents[2] / "meshes"

_SQUARE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Physical Surface("inside") = {1};
"""
_CUBE = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Physical Surface("left") = {1};
Physical Surface("right") = {2};
Physical Volume("inside") = {1};
"""
TWO_ROOMS = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {2, 0, 0, 1, 1};
Physical Curve("exit") = {4};
Physical Surface("floor") = {1, 2};
"""


def p1(mesh):
    return FunctionSpace(mesh, "CG", 1)


def interval(n, comm=COMM_WORLD):
    return p1(UnitIntervalMesh(n, comm=comm))


def circle(n, comm=COMM_WORLD):
    return p1(PeriodicUnitIntervalMesh(n, comm=comm))


def grid(n, comm=COMM_WORLD):
    return p1(UnitSquareMesh(n, n, comm=comm))


def square(h, comm=COMM_WORLD):
    """Gmsh's Delaunay triangles, with the sides left, right, bottom and top."""
    return _meshed(_SQUARE, h, comm)


def cube(h, comm=COMM_WORLD):
    """Gmsh's tetrahedra, with the faces left and right."""
    return _meshed(_CUBE, h, comm)


def jittered_square(h, comm=COMM_WORLD, amount=0.27):
    """`square`, with each interior vertex moved by up to `amount` h: many cells are obtuse."""
    mesh = mesh_from_geo(_SQUARE, mesh_size=h, comm=comm)
    points = mesh.coordinates.dat.data
    inside = (np.abs(points - 0.5) < 0.5 - 1e-9).all(axis=1)
    points[inside] += amount * h * _scatter(points[inside])
    return p1(mesh)


def irregular_torus(n, comm=COMM_WORLD, amount=0.3):
    mesh = PeriodicUnitSquareMesh(n, n, comm=comm)
    points = mesh.coordinates.dat.data
    points += amount / n * _scatter(np.rint(points * n) % n / n)
    return p1(mesh)


def field(V, formula):
    """The interpolant of formula(x)."""
    return Function(V).interpolate(formula(SpatialCoordinate(V.mesh())))


def points(V):
    """The coordinates of the owned vertices, a row for each."""
    mesh = V.mesh()
    x = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh))
    return x.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()


def from_values(V, values):
    function = Function(V)
    function.dat.data_wo[:] = values
    return function


def vertex_masses(V):
    return assemble(TestFunction(V) * dx).dat.data_ro.copy()


def l1_distance(function, values):
    """∫|function - values| with the lumped mass, as the reference problems define it."""
    V = function.function_space()
    return V.mesh().comm.allreduce(vertex_masses(V) @ np.abs(function.dat.data_ro - values))


def _meshed(script, h, comm):
    if comm is COMM_WORLD:
        return _shared(script, h)
    return p1(mesh_from_geo(script, mesh_size=h, comm=comm))


@cache
def _shared(script, h):
    return p1(mesh_from_geo(script, mesh_size=h))


def _scatter(points):
    """Irregular vectors of length up to 1 that depend only on the point, so not on the ranks."""
    keys = np.rint(points * 2**20).astype(np.uint64)
    mixed = keys[:, 0] * np.uint64(0x9E3779B97F4A7C15) + keys[:, 1]
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    angle = 2 * np.pi * (mixed >> np.uint64(40)) / 2**24
    length = np.sqrt((mixed >> np.uint64(16)) % np.uint64(2**24) / 2**24)
    return length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def nearest_value(field, point):
    distances = np.linalg.norm(points(field.function_space()) - point, axis=1)
    return field.dat.data_ro[distances.argmin()]
