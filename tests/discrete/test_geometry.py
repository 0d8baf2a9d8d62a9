"""The geometry that is computed from arrays equals that of Firedrake's forms."""

import numpy as np
import pytest
from checks import assert_same_on_two_ranks
from firedrake import FacetNormal, TestFunction, VectorFunctionSpace, assemble, dot, ds
from geometries import cube, from_values, jittered_square
from value_problems import line

from fem_adjoint_fp.discrete.facets import Facets


@pytest.mark.parametrize("make", [lambda: line(5), lambda: jittered_square(0.2), lambda: cube(0.4)])
def test_vertex_normals_are_the_mean_of_the_facets(make):
    V = make()
    mesh = V.mesh()
    form = dot(FacetNormal(mesh), TestFunction(VectorFunctionSpace(mesh, "CG", 1))) * ds
    sums = assemble(form).dat.data_ro.reshape(V.dim(), -1)
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    expected = sums / np.where(lengths > 1e-12, lengths, np.inf)
    assert Facets.exterior(V).vertex_normals() == pytest.approx(expected, abs=1e-13)


@pytest.mark.parallel(2)
def test_two_ranks_give_the_normals_of_one():
    def normals(comm):
        V = jittered_square(0.1, comm)
        return from_values(V, Facets.exterior(V).vertex_normals() @ [1, 2])

    assert_same_on_two_ranks(normals, 1e-13)
