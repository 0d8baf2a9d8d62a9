"""Ordinary slips, which must end in an error that names them and never in a wrong answer."""

import math

import numpy as np
import pytest
from firedrake import (
    Constant,
    Function,
    TestFunction,
    UnitIntervalMesh,
    assemble,
    avg,
    dS,
    dx,
    grad,
    jump,
)
from geometries import from_values, interval, p1, points
from reference_problems import quadratic

import fem_adjoint_fp as fp


def wind(x, p):
    return -p[0]


class Galerkin(fp.Scheme):
    """With no stabilization, and whatever `finish` makes of its form."""

    def __init__(self, finish=fp.Discretization):
        self.finish = finish

    def discretize(self, problem):
        return self.finish(problem, problem.galerkin_form(problem.hamiltonian(grad(problem.u))))


def drifting(V=None, hamiltonian=wind, scheme=None, **options):
    V = V or interval(10)
    rho = from_values(V, points(V)[:, 0] > 0.5)
    return fp.FokkerPlanck(fp.Generator(V, hamiltonian, 0.001, scheme), rho, **options)


def test_a_mesh_that_has_moved_is_refused_until_it_is_back():
    mesh = UnitIntervalMesh(10)
    view = mesh.coordinates.dat.data
    model = drifting(p1(mesh))
    view *= 2
    for call in (lambda: model.run(1), lambda: fp.FokkerPlanck(model.generator, model.rho)):
        with pytest.raises(ValueError, match="coordinates have changed"):
            call()
    mesh.coordinates.dat.data[:] /= 2
    with pytest.raises(ValueError, match="coordinates have changed"):
        model.run(1, dt=0.01, callback=lambda _: mesh.coordinates.assign(2 * mesh.coordinates))
    assert model.time == 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": lambda rho: assemble(rho * dx)}, "fp.Nonlocal"),
        ({"source": lambda rho: rho / rho.dat.data_ro.max()}, "fp.Nonlocal"),
        ({"source": lambda rho: rho.copy(deepcopy=True)}, "fp.Nonlocal"),
        ({"hamiltonian": lambda x, p, rho: Constant(assemble(rho * dx)) * p[0]}, "callback"),
        ({"hamiltonian": lambda x, p, t: math.cos(t) * p[0]}, "not NumPy's, math's"),
        ({"source": lambda t: 1.0 if float(t) < 1 else 0.0}, "conditional"),
    ],
)
def test_a_formula_that_would_keep_the_first_time_or_density_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        drifting(**options)


def test_a_nonlocal_formula_with_a_new_number_is_not_compiled_again(monkeypatch):
    """Firedrake keeps a kernel for each signature. The mass solves m' = -m²/2."""
    model = drifting(source=fp.Nonlocal(lambda rho: -assemble(rho * dx) / 2 * rho))
    start, signatures, interpolate = model.mass, [], Function.interpolate

    def recording(field, expression):
        signatures.append((expression * dx).signature())
        return interpolate(field, expression)

    monkeypatch.setattr(Function, "interpolate", recording)
    model.run(0.1, dt=0.02)
    assert model.mass == pytest.approx(1 / (1 / start + 0.05), rel=1e-6)
    assert len(signatures) >= 5 and len(set(signatures)) == 1


def test_a_faulty_scheme_is_named():
    def with_a_penalty(problem, form):
        v = TestFunction(problem.u.function_space())
        return fp.Discretization(problem, form + jump(grad(problem.u))[0] * avg(v) * dS)

    V = interval(10)
    generator = fp.Generator(V, quadratic, scheme=Galerkin())
    for call, message in [
        (lambda: drifting(scheme=Galerkin()).run(0.1), "scheme is not monotone"),
        (lambda: drifting(scheme=Galerkin(lambda _, form: form)), "return fp.Discretization"),
        (lambda: drifting(scheme=Galerkin(with_a_penalty)), "integrals over facets"),
        (lambda: fp.HamiltonJacobi(generator, Function(V), fp.StateConstraint(1)), "imposes no"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_an_argument_of_the_wrong_kind_is_named(tmp_path):
    model = drifting()
    generator, rho, before = model.generator, model.rho, model.rho.dat.data_ro.copy()
    for call, message in [
        (lambda: fp.FokkerPlanck(rho, generator), "must be a Generator"),
        (lambda: fp.HamiltonJacobi(wind, rho), "must be a Generator"),
        (lambda: fp.ForwardForwardMFG(wind, rho, rho), "must be a Generator"),
        (lambda: fp.stationary_density(wind), "must be a Generator"),
        (lambda: fp.solve_discounted(wind, 1), "must be a Generator"),
        (lambda: fp.FokkerPlanck(generator, rho, [fp.Absorbing(2)]), "bcs="),
        (lambda: drifting(bcs=[fp.Absorbing]), "is a class"),
        (lambda: drifting(implicit="False"), "implicit must be True or False"),
        (lambda: fp.Generator(model.V, wind, "0.1"), "not a str"),
        (lambda: fp.Nonlocal(3), "takes a function"),
        (lambda: model.run(1, samples=True), "samples must be"),
        (lambda: model.run(1, output=True), "output must be a path"),
        (lambda: model.run(1, output=tmp_path, overwrite="no"), "overwrite must be True or False"),
        (lambda: model.save(tmp_path / "a.h5", "no"), "overwrite must be True or False"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert np.array_equal(rho.dat.data_ro, before) and not any(tmp_path.iterdir())
