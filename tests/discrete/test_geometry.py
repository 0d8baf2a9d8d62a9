"""The geometry that is computed from arrays equals that of Firedrake's forms."""

import numpy as np
import pytest
from checks import assert_same_on_two_ranks, matrix, random_field
from firedrake import (
    FacetNormal,
    FunctionSpace,
    MeshHierarchy,
    TestFunction,
    TrialFunction,
    UnitIcosahedralSphereMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    dot,
    ds,
    dx,
    grad,
)
from geometries import cube, from_values, irregular_torus, jittered_square, p1
from value_problems import line

import fem_adjoint_fp as fp
from fem_adjoint_fp.discrete.edges import Edges
from fem_adjoint_fp.discrete.facets import Facets
from fem_adjoint_fp.discrete.space import lumped_mass

BOUNDED = [lambda: line(5), lambda: jittered_square(0.2), lambda: cube(0.4)]
ALL = [*BOUNDED, lambda: irregular_torus(4), lambda: p1(UnitIcosahedralSphereMesh(1))]


@pytest.mark.parametrize("make", BOUNDED)
def test_facets_give_their_measure_and_mean_normal(make):
    V = make()
    mesh, facets = V.mesh(), Facets.exterior(V)
    assert facets.measure == pytest.approx(assemble(TestFunction(V) * ds).dat.data_ro, abs=1e-14)
    form = dot(FacetNormal(mesh), TestFunction(VectorFunctionSpace(mesh, "CG", 1))) * ds
    sums = assemble(form).dat.data_ro.reshape(V.dim(), -1)
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    expected = sums / np.where(lengths > 1e-12, lengths, np.inf)
    assert facets.vertex_normals() == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("make", ALL)
def test_edges_have_the_entries_of_the_mass_and_stiffness_matrices(make):
    V = make()
    edges, u, v = Edges(V), TrialFunction(V), TestFunction(V)
    mass, stiffness = matrix(u * v * dx), matrix(dot(grad(u), grad(v)) * dx)
    graph = edges.graph
    places = graph.rows, graph.columns
    assert np.array_equal(places, np.nonzero(mass - np.diag(mass.diagonal())))
    assert edges.mass_entries() == pytest.approx(mass[places], rel=1e-13)
    assert graph.collect(edges.laplacian()) == pytest.approx(stiffness[places], abs=1e-13)
    for lumped in (edges.mass, lumped_mass(V)):
        assert lumped == pytest.approx(mass.sum(axis=1), rel=1e-13)


@pytest.mark.parametrize("make", ALL)
def test_edge_vectors_are_the_differences_of_their_ends(make):
    V = make()
    edges, x = Edges(V), Edges(V).coordinates()
    differences = edges.graph.at_end(x) - edges.graph.at_start(x)
    if V.mesh().coordinates.ufl_element().family() != "Lagrange":  # a torus of period 1
        differences -= np.round(differences)
    assert edges.vectors == pytest.approx(differences, abs=1e-14)


@pytest.mark.parallel([1, 2])
def test_row_c_of_dg0_data_is_cell_c():
    meshes = [UnitSquareMesh(5, 4, reorder=False), MeshHierarchy(UnitSquareMesh(3, 3), 1)[1]]
    for mesh in [*meshes, *(make().mesh() for make in ALL)]:
        rows = FunctionSpace(mesh, "DG", 0).cell_node_map().values
        assert rows.ravel().tolist() == list(range(mesh.cell_set.size))


@pytest.mark.parametrize("make", ALL)
def test_peclet_numbers_from_the_entries_are_the_integrals_of_the_force(make):
    V = make()
    u = random_field(V, 1)
    operator = fp.Generator(V, lambda x, p: dot(p, p) / 2, 0.07).operator(u)
    fitting, graph = operator.discretization.fitting, operator.edges.graph
    rises = (graph.at_end(u.dat.data_ro) - graph.at_start(u.dat.data_ro)) / 0.07
    conducts = fitting.weights > 1e-12
    assert conducts.mean() > 0.3
    assert fitting.peclets[conducts] == pytest.approx(rises[conducts], abs=1e-7)


def test_a_drift_that_varies_in_a_cell_is_integrated_along_its_edges():
    V = line(5)
    operator = fp.Generator(V, lambda x, p: 4 * x[0] ** 3 * p[0], 0.07).operator()
    graph, potential = operator.edges.graph, operator.edges.coordinates()[:, 0] ** 4
    rises = (graph.at_end(potential) - graph.at_start(potential)) / 0.07
    assert operator.discretization.fitting.peclets == pytest.approx(rises)


@pytest.mark.parallel(2)
def test_two_ranks_give_the_geometry_of_one():
    def measures(comm):
        V = jittered_square(0.1, comm)
        facets = Facets.exterior(V)
        return from_values(V, facets.vertex_normals() @ [1, 2] + facets.measure + lumped_mass(V))

    assert_same_on_two_ranks(measures, 1e-13)
