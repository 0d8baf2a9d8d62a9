"""The vectorised loops and closed forms of Godunov's scheme equal their general counterparts."""

from functools import cache

import numpy as np
import pytest
from firedrake import Constant, UnitIcosahedralSphereMesh, conditional, dot, min_value, sqrt
from geometries import cube, from_values, grid, jittered_square, p1
from value_problems import line, quadratic

import fem_adjoint_fp as fp
from fem_adjoint_fp.discrete.watch import data_in
from fem_adjoint_fp.schemes.departure_points import DeparturePoints
from fem_adjoint_fp.schemes.godunov.degrees import Form, form
from fem_adjoint_fp.schemes.godunov.pointwise import _SEARCH, MARGIN
from fem_adjoint_fp.schemes.godunov.program import Program

SPACES = {
    "line": lambda: line(9),
    "grid": lambda: grid(4),
    "skew": lambda: jittered_square(0.2),
    "cube": lambda: cube(0.4),
    "sphere": lambda: p1(UnitIcosahedralSphereMesh(1)),
}
space = cache(lambda name: SPACES[name]())


def parabolas(w):
    return lambda x, p: w[0] * p[0] ** 2 + w[1] * p[1] ** 2 + w[2] * p[0] * p[1] + w[3] * dot(x, p)


def cones(w):
    return lambda x, p: w[0] * (1 + x[0]) * sqrt(4 * p[0] ** 2 + p[1] ** 2) + w[2] * p[0]


def powers(w):
    return lambda x, p: w[0] * dot(p, p) ** 0.75


def kinks(w):
    return lambda x, p: w[0] * min_value(abs(p[0]), 1) + w[1] * abs(p[1]) + w[2] * x[1] * p[0]


def equation(V, hamiltonian, values, viscosity=0):
    model = fp.HamiltonJacobi(fp.Generator(V, hamiltonian, viscosity), from_values(V, values))
    return model._controller.equations[0]


def redrawn(family, count, viscosity=0):
    """An equation with new rough data and weights each time. The third weight is often 0."""
    rng, V, weights = np.random.default_rng(0), space("skew"), Constant(np.ones(4))
    value = equation(V, family(weights), 0, viscosity)
    for turn in range(count):
        weights.assign(rng.uniform(-1, 1, 4) * [1, 1, turn % 3 == 2, turn % 2])
        value.field.dat.data[:] = rng.uniform(-1, 1, V.dim()) * (rng.random(V.dim()) < 0.7)
        value.field.dat.data[:] *= 10 ** rng.uniform(-2, 1)
        value.refresh()
        yield value


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.parametrize("is_central", [False, True])
def test_slopes_equal_their_formulas(name, is_central):
    V = space(name)
    u = np.random.default_rng(0).uniform(-1, 1, V.dim())
    operator = equation(V, quadratic, u).operator
    stencil, edges, graph = operator._stencil, operator.edges, operator.edges.graph
    stencil.read(u, 2, is_central)
    rises, vectors = graph.at_end(u) - graph.at_start(u), edges.vectors
    squares = np.sum(vectors**2, axis=1)

    gradients = np.column_stack([graph.row_sums(part * rises) for part in stencil._kept_fits.T])
    near, far = graph.at_start(gradients), graph.at_end(gradients)
    a, b = rises - np.sum(near * vectors, axis=1), np.sum(far * vectors, axis=1) - rises
    misfits = [graph.row_sums(a * part / squares**1.5) for part in vectors.T]
    along_axes = np.einsum("vkx,xv->vk", stencil.frames, misfits)
    assert np.abs(along_axes[stencil.is_inside]).max() < 1e-11  # so they are the least squares
    slight = 1e-4 * squares * np.minimum(np.sum(near**2, axis=1), np.sum(far**2, axis=1))
    bends = (a + b) * (a * b + slight) / (a**2 + b**2 + 2 * slight)
    if is_central:
        bends += (a - bends) / (1 + (5 * abs(a - b) / (abs(a) + abs(b) + abs(rises))) ** 4)

    cells, radii = DeparturePoints(edges), graph.row_maxima(abs(rises) / np.sqrt(squares))
    for axis, side in np.ndindex(edges.dimension, 2):
        along = np.sum(graph.at_start(stencil.frames[:, axis]) * vectors, axis=1)
        shadows, in_cells = cells.descent((1 - 2 * side) * along)
        weights = graph.collect(in_cells) * graph.at_start(np.where(stencil.is_inside, 1, shadows))
        for found, given in ((stencil.plain, rises), (stencil.sharp, rises - bends)):
            assert found[:, axis, side] == pytest.approx(graph.row_sums(weights * given), abs=1e-12)
        radii = np.maximum(radii, abs(graph.row_sums(weights * rises)))
    assert stencil.radii == pytest.approx(radii, rel=1e-12)
    assert np.array_equal(stencil.fall, np.maximum(graph.row_maxima(-rises), 0))
    assert np.array_equal(stencil.climb, np.maximum(graph.row_maxima(rises), 0))


@pytest.mark.parametrize("family", [parabolas, cones, powers, kinks])
def test_upwind_slopes_give_the_extrema_of_the_search(family):
    shares = []
    for value in redrawn(family, 12):
        hamiltonian, slopes = value.operator._hamiltonian, value.operator._stencil.plain
        closed, searched = hamiltonian.extrema(slopes), hamiltonian.extrema(slopes)
        closed.find()
        shares.append(hamiltonian._proved[0] / len(slopes))
        kept, hamiltonian._turns[0][:] = hamiltonian._turns[0].copy(), np.nan
        searched.find()
        hamiltonian._turns[0][:] = kept
        for found, exact in (
            (closed.values, searched.values),
            (closed.gradients, searched.gradients),
        ):
            assert found == pytest.approx(exact, abs=1e-11 * np.abs(exact).max())
    assert max(shares) > 0.9


@pytest.mark.parametrize(("family", "margin"), [(parabolas, 1), (cones, MARGIN), (powers, MARGIN)])
def test_closed_speeds_equal_those_of_the_search(family, margin):
    for value in redrawn(family, 6):
        hamiltonian, bounds = value.operator._hamiltonian, value.operator._bounds
        radii = value.operator._stencil.radii + 0.1
        cubes = radii[:, None, None] * np.ones((2, 2))
        searched = margin * bounds.crossings(hamiltonian._speeds(_SEARCH, cubes, None))
        assert bounds.closed_crossings(radii) == pytest.approx(searched, rel=1e-11)


@pytest.mark.parametrize(
    "hamiltonian",
    [
        *(family(Constant(np.ones(4))) for family in (parabolas, cones, powers, kinks)),
        lambda x, p: p[0] ** 2 + abs(p[1]),
        lambda x, p: abs(p[0]) * p[1],
        lambda x, p: min_value(p[0], 0) ** 2,
        lambda x, p: conditional(x[0] > 0.5, p[0] ** 2, p[1]),
    ],
)
def test_the_form_of_the_derivative_agrees_with_the_hessian(hamiltonian):
    generator = fp.Generator(space("skew"), hamiltonian)
    symbolic = generator._coefficients(Constant(0), None)[0]
    program = Program(*symbolic.as_written())
    is_curved = any(item is symbolic._p for item in data_in(symbolic.hessian(symbolic._p)))
    assert (form(program.operations, program.gradient) == Form.OTHER) == is_curved


@pytest.mark.parametrize("family", [parabolas, cones])
@pytest.mark.parametrize("viscosity", [0, 0.05])
def test_the_longest_euler_step_stays_within_the_neighbours(family, viscosity):
    for value in redrawn(family, 30, viscosity):
        stencil, change = value.operator._stencil, value.safe_step * value.free_rate
        slack = 1e-13 * np.abs(stencil.u).max()
        assert (-stencil.fall - slack <= change).all() and (change <= stencil.climb + slack).all()
