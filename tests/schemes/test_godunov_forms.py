"""The compiled value operator and its transpose, at the default order, against forms in UFL."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
from firedrake import (
    Function,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    adjoint,
    as_vector,
    assemble,
    derivative,
    dot,
    dx,
    grad,
    max_value,
    min_value,
    sin,
    sqrt,
)
from geometries import cube, from_values, jittered_square, p1, points, vertex_masses

import fem_adjoint_fp as fp
from fem_adjoint_fp.discrete.sensitivity import Sensitivity

LUMPED = dx(scheme="KMV", degree=1)
CELLS, DRIFT = 12, (0.7, -0.4)
EDGES = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)]
SHIFTS = sorted({(a + c, b + d) for (a, b), (c, d) in product(EDGES, repeat=2)})


def compiled(generator, u, cotangent):
    """A(u) and A'(u)* `cotangent`, as 1-forms, by the loops that a default run steps with."""
    operator, masses = generator.operator(u).for_values(2), vertex_masses(u.function_space())
    values, to = masses * operator.evaluate(2), Sensitivity((), u)
    return values, operator.pull(masses * cotangent, to) + to.of_state()


def assembled(form, u, cotangent):
    transposed = assemble(adjoint(derivative(form, u))).M.values
    return assemble(form).dat.data_ro, transposed @ cotangent


def assert_equal(found, expected):
    assert found == pytest.approx(expected, abs=1e-11 * np.abs(expected).max())


def scheme_on_a_grid(copies):
    """For H = |p|²/2 - DRIFT·p, from copies of u that are shifted by whole cells."""
    lengths = np.linalg.norm(EDGES, axis=1)
    fit = np.linalg.pinv(EDGES / lengths[:, None] ** 1.5) / lengths**1.5

    def rise(edge, start=(0, 0)):
        return copies[SHIFTS.index(tuple(np.add(start, edge)))] - copies[SHIFTS.index(start)]

    def gradient(at):
        return as_vector([sum(w * rise(e, at) for w, e in zip(r, EDGES, strict=True)) for r in fit])

    def sharpened(edge):
        near, far = gradient((0, 0)), gradient(edge)
        a, b = rise(edge) - dot(near, as_vector(edge)), dot(far, as_vector(edge)) - rise(edge)
        slight = 0.01**2 * min_value(dot(near, near), dot(far, far))
        return rise(edge) - (a + b) * (a * b + slight) / (a * a + b * b + 2 * slight)

    def godunov(east, west, north, south):
        return sum(
            (max_value(max_value(-CELLS * back - b, b - CELLS * ahead), 0) ** 2 - b**2) / 2
            for ahead, back, b in [(east, west, DRIFT[0]), (north, south, DRIFT[1])]
        )

    lowest, highest = (reduce(pick, map(rise, EDGES), 0) for pick in (min_value, max_value))
    rises = [sharpened(edge) for edge in EDGES[:4]]
    limited = godunov(*(min_value(max_value(r, 1.5 * lowest), 1.5 * highest) for r in rises))
    return min_value(max_value(godunov(*rises), min_value(limited, 0)), max_value(limited, 0))


@pytest.mark.parametrize("roughness", [0.001, 0.3])
def test_without_noise_it_is_the_limited_scheme_written_out_on_a_grid(roughness):
    V, rng = p1(PeriodicUnitSquareMesh(CELLS, CELLS)), np.random.default_rng(0)
    places = np.rint(CELLS * points(V)).astype(int) % CELLS
    numbers = np.empty((CELLS, CELLS), dtype=int)
    numbers[*places.T] = range(V.dim())
    shifted = np.column_stack([numbers[*((places + shift) % CELLS).T] for shift in SHIFTS])
    smooth = np.sin(2 * np.pi * points(V) + [1, 2]).prod(axis=1) / 3
    u, cotangent = smooth + roughness * rng.normal(size=V.dim()), rng.normal(size=V.dim())
    copies = Function(VectorFunctionSpace(V.mesh(), "CG", 1, dim=len(SHIFTS)), val=u[shifted])
    form = scheme_on_a_grid(copies) * TestFunction(V) * LUMPED
    generator = fp.Generator(V, lambda x, p: dot(p, p) / 2 - dot(as_vector(DRIFT), p))

    values, pulled = compiled(generator, from_values(V, u), cotangent)
    expected, of_copies = assembled(form, copies, cotangent)
    assert_equal(values, expected)
    assert_equal(pulled, np.bincount(shifted.ravel(), of_copies))


def hamiltonian(x, p):
    return (1 + x[0]) * sqrt(1 + dot(p, p)) + sin(3 * x[1]) * p[0]


MESHES = pytest.mark.parametrize("space", [lambda: jittered_square(0.1), lambda: cube(0.13)])


def both_sides(V, values, viscosity, cotangent, hamiltonian=hamiltonian):
    u, v, x = from_values(V, values), TestFunction(V), SpatialCoordinate(V.mesh())
    form = (hamiltonian(x, grad(u)) * v + viscosity * dot(grad(u), grad(v))) * LUMPED
    found = compiled(fp.Generator(V, hamiltonian, viscosity), u, cotangent)
    return zip(found, assembled(form, u, cotangent), strict=True)


@MESHES
def test_where_noise_dominates_it_is_galerkins_form(space):
    V = space()
    u, cotangent = np.sin(2 * points(V) + 1).prod(axis=1), np.cos(5 * points(V)).sum(axis=1)

    def without_wind(x, p):
        return (1 + x[0]) * sqrt(1 + dot(p, p))

    for found, expected in both_sides(V, u, 2, cotangent, without_wind):
        assert_equal(found, expected)


@MESHES
def test_where_noise_dominates_a_wind_has_scharfetter_and_gummels_rates(space):
    V = space()
    x, v = points(V), TestFunction(V)
    u, cotangent = np.sin(2 * x + 1).prod(axis=1), np.cos(5 * x).sum(axis=1)
    stiffness = assemble(dot(grad(TrialFunction(V)), grad(v)) * dx).M.values
    rise = 0.2 * (x[None, :, 0] - x[:, None, 0]) + 1e-300
    rates = -stiffness * rise / np.expm1(rise)
    matrix = np.diag(rates.sum(axis=1)) - rates
    generator = fp.Generator(V, lambda x, p: 0.2 * p[0], 1)
    values, pulled = compiled(generator, from_values(V, u), cotangent)
    assert_equal(values, matrix @ u)
    assert_equal(pulled, matrix.T @ cotangent)


@MESHES
def test_on_planes_it_is_galerkins_form_inside_any_mesh(space):
    """A plane breaks a wall's condition, which the cells beside it feel."""
    V = space()
    x, cells = points(V), V.cell_node_map().values
    is_inside = np.ones(len(x), dtype=bool)
    is_inside[cells[(np.abs(x - 0.5) > 0.499)[cells].any(axis=(1, 2))]] = False
    plane = x @ [0.8, -1.3, 0.4][: x.shape[1]]
    values, pulled = both_sides(V, plane, 0, is_inside * np.cos(5 * x).sum(axis=1))
    assert_equal(*(side[is_inside] for side in values))
    assert_equal(*(side @ x for side in pulled))
