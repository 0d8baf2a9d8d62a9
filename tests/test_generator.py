"""The three forms of a generator, assembled by Firedrake and compared as matrices."""

from functools import cache

import numpy as np
import pytest
from checks import assert_generates_a_markov_chain, matrix, random_field
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    action,
    as_vector,
    assemble,
    dot,
    inner,
    sqrt,
)
from geometries import (
    circle,
    cube,
    from_values,
    irregular_torus,
    jittered_square,
    points,
    square,
    vertex_masses,
)
from hypothesis import given
from hypothesis import strategies as st
from reference_problems import quadratic
from strategies import between, seeds

import fem_adjoint_fp as fp


def rotating(x, p):
    return -dot(as_vector([0.5 - x[1], x[0] - 0.5, 0][: len(p)]), p)


def power(x, p):
    return sqrt(inner(p, p)) ** 1.5


def congested(x, p, rho):
    return inner(p, p) / (2 * (1 + rho))


HAMILTONIANS = [quadratic, power, rotating, congested]
SPACES = {
    "delaunay": lambda: square(0.15),
    "jittered": lambda: jittered_square(0.15),
    "periodic": lambda: irregular_torus(7),
    "tetrahedra": lambda: cube(0.35),
}


@pytest.mark.parametrize("hamiltonian", HAMILTONIANS)
@pytest.mark.parametrize("kind", SPACES)
def test_adjoint_is_the_monotone_transpose_of_the_linearization(kind, hamiltonian):
    V = SPACES[kind]()
    u, rho = random_field(V, 1), random_field(V, 2, low=0)
    generator = fp.Generator(V, hamiltonian, viscosity=0.01)
    linearization = matrix(generator.linearization(u, rho=rho))
    adjoint = matrix(generator.fokker_planck(u, rho=rho))
    assert np.abs(adjoint - linearization.T).max() <= 1e-14 * np.abs(adjoint).max()
    assert_generates_a_markov_chain(adjoint)


@pytest.mark.parametrize("hamiltonian", HAMILTONIANS)
@pytest.mark.parametrize("kind", SPACES)
def test_linearization_passes_a_taylor_test(kind, hamiltonian):
    V = SPACES[kind]()
    u, rho = random_field(V, 1), random_field(V, 2, low=0)
    direction = random_field(V, 3).dat.data_ro
    generator = fp.Generator(V, hamiltonian, viscosity=0.01)
    residual = generator.residual(u, rho=rho)
    slope = matrix(generator.linearization(u, rho=rho)) @ direction
    start, value = u.dat.data_ro.copy(), assemble(residual).dat.data_ro.copy()
    remainders = []
    for step in (1e-3, 5e-4):
        u.dat.data[:] = start + step * direction
        remainders.append(np.linalg.norm(assemble(residual).dat.data_ro - value - step * slope))
    if hamiltonian is rotating:
        assert max(remainders) < 1e-13 * np.linalg.norm(value)
    else:
        assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.05)


@cache
def _jittered(size, amount):
    return jittered_square(1 / size, amount=amount)


@given(
    size=st.integers(3, 5),
    amount=st.sampled_from([0.1, 0.3]),
    seed=seeds,
    viscosity=between(-6, 0).map(lambda exponent: 10**exponent),
    log_dt=between(-5, 4),
    order=st.sampled_from([1, 2]),
)
def test_any_mesh_field_and_step_keep_sign_and_mass(size, amount, seed, viscosity, log_dt, order):
    V = _jittered(size, amount)
    u, rho = random_field(V, seed), random_field(V, seed + 1)
    rho.dat.data[rho.dat.data_ro < 0] = 0
    generator = fp.Generator(V, quadratic, viscosity)
    assert_generates_a_markov_chain(matrix(generator.fokker_planck(u)))
    for implicit, dt in ((False, None), (True, 10**log_dt)):
        model = fp.FokkerPlanck(generator, rho, u, implicit=implicit, order=order)
        mass = model.mass
        model.advance(dt)
        assert model.mass == pytest.approx(mass, rel=1e-12)
        assert rho.dat.data_ro.min() >= -1e-14 * rho.dat.data_ro.max()


def test_a_returned_form_keeps_its_stabilization():
    V = square(0.15)
    generator, u = fp.Generator(V, quadratic, 0.01), random_field(V, 1)
    form = generator.fokker_planck(u)
    before = matrix(form)
    assert np.abs(matrix(generator.fokker_planck(random_field(V, 2))) - before).max() > 0.01
    assert np.array_equal(matrix(form), before)


def test_residual_of_a_linear_function_is_its_hamiltonian():
    V = jittered_square(0.15)
    x = points(V)
    residual = assemble(fp.Generator(V, quadratic, 0.01).residual(from_values(V, x @ [3, 4])))
    inside = (np.abs(x - 0.5) < 0.49).all(axis=1)
    assert (residual.dat.data_ro / vertex_masses(V))[inside] == pytest.approx(12.5)


@pytest.mark.parametrize(
    "hamiltonian", [power, lambda x, p: sqrt(dot(p, p)), lambda x, p: abs(p[0]) ** 1.5]
)
def test_roots_are_ordinary_at_a_zero_gradient(hamiltonian):
    V = circle(8)
    generator, u = fp.Generator(V, hamiltonian), Function(V)
    assert np.abs(assemble(generator.residual(u)).dat.data_ro).max() < 1e-30
    drift = assemble(action(generator.fokker_planck(u), random_field(V, 1)))
    assert np.abs(drift.dat.data_ro).max() < 1e-30


@pytest.mark.parametrize(
    ("hamiltonian", "message"),
    [
        (lambda x, p: p, "must be a scalar"),
        (lambda x, p: None, "must be a scalar"),
        (lambda p: p[0], "x and p"),
        (lambda p, x: p[0], "x and p"),
        (lambda t, x, p: p[0], "x and p"),
        (lambda x, p: p[0] if x[0] < 1 else 0, "use UFL's functions"),
        (lambda x, p, density: p[0], "only t, rho"),
        (lambda x, p: sqrt(x[0] - 2) * p[0], "NaN"),
        (lambda x, p: sqrt(x[0] - 2) + p[0], "NaN"),
        (lambda x, p, rho: rho * p[0], "pass rho="),
    ],
)
def test_a_bad_hamiltonian_is_named(hamiltonian, message):
    V = circle(8)
    with pytest.raises(ValueError, match=message):
        fp.Generator(V, hamiltonian).residual(Function(V))


def test_a_space_that_is_not_p1_is_refused():
    mesh, quadrilaterals = square(0.15).mesh(), UnitSquareMesh(2, 2, quadrilateral=True)
    for V in (
        FunctionSpace(mesh, "CG", 2),
        FunctionSpace(mesh, "DG", 1),
        VectorFunctionSpace(mesh, "CG", 1),
        FunctionSpace(quadrilaterals, "CG", 1),
    ):
        with pytest.raises(ValueError, match='P1.*"CG", 1'):
            fp.Generator(V, quadratic)


def test_a_bad_viscosity_is_named():
    V = square(0.15)
    for viscosity, message in [
        (-0.1, "negative"),
        (SpatialCoordinate(V.mesh())[0] - 0.01, "negative"),
        (Constant([[1, 2], [2, 1]]), "negative"),
        (Constant([[1, 0.5], [0, 1]]), "not symmetric"),
        (Constant([1, 1]), "2×2 tensor"),
        (float("nan"), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            fp.Generator(V, quadratic, viscosity)


def test_a_nonlinear_hamiltonian_asks_for_its_value_function():
    with pytest.raises(ValueError, match="pass u="):
        fp.Generator(square(0.15), quadratic).fokker_planck()
