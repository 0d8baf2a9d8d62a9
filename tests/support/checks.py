"""Assertions and parameters that several test files share."""

import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, assemble
from geometries import from_values, points
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist

METHODS = [{"implicit": implicit, "order": order} for implicit in (False, True) for order in (1, 2)]
each_method = pytest.mark.parametrize("method", METHODS, ids=str)


def matrix(form):
    indptr, indices, values = assemble(form).petscmat.getValuesCSR()
    return csr_matrix((values, indices, indptr)).toarray()


def random_field(V, seed, low=-1):
    return from_values(V, np.random.default_rng(seed).uniform(low, 1, V.dim()))


def assert_generates_a_markov_chain(adjoint):
    diagonal = np.diag(adjoint)
    assert diagonal.max() > 0
    assert (adjoint - np.diag(diagonal) <= 1e-13 * diagonal).all()
    assert (np.abs(adjoint.sum(axis=0)) <= 1e-13 * diagonal.max()).all()


def assert_same_on_two_ranks(solve, tolerance=1e-10, period=None):
    together, alone = solve(COMM_WORLD), solve(COMM_SELF)
    assert together.function_space().dof_dset.size < alone.function_space().dof_dset.size
    known, sought = (points(field.function_space()) for field in (alone, together))
    if period:  # a vertex on the seam may have the coordinates of either side
        known, sought = (known + period / 2) % period, (sought + period / 2) % period
    matching = cdist(sought, known).argmin(axis=1)
    difference = np.abs(together.dat.data_ro - alone.dat.data_ro[matching]).max()
    assert max(COMM_WORLD.allgather(difference)) <= tolerance * np.abs(alone.dat.data_ro).max(), (
        solve
    )
