"""Small linear densities take compiled steps. Any option for PETSc brings the general ones."""

import numpy as np
import pytest
from density_problems import line, still
from firedrake import Constant, DirichletBC, Function
from geometries import circle, grid

import fem_adjoint_fp as fp

GENERAL = {"solver_parameters": {"ksp_type": "preonly"}}


def decision(dial, **options):
    V = line(32, -1, 1)
    generator, rho = fp.Generator.from_sde(V, dial, 1), fp.point_mass(V, 0)
    return fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing([1, 2]), **options)


def ring(dial, **options):
    V = circle(12)
    return fp.FokkerPlanck(fp.Generator(V, still, dial), fp.point_mass(V, 0.3), **options)


def pipe(dial, **options):
    V, bcs = line(10), [fp.Inflow(1, dial), fp.Absorbing(2)]
    generator, rho = fp.Generator(V, lambda x, p: -p[0]), Function(V).assign(1)
    return fp.FokkerPlanck(generator, rho, bcs=bcs, **options | {"order": 1})


def shared_corners(dial, **options):
    V = grid(5)
    bcs = [fp.Absorbing([1, 2]), DirichletBC(V, dial, 3), DirichletBC(V, 2, 1)]
    generator, rho = fp.Generator(V, still, 0.3), Function(V).assign(1)
    return fp.FokkerPlanck(generator, rho, bcs=bcs, source=dial, **options)


def history(build, **options):
    """The data change from a callback, and again between two runs."""
    dial, rows = Constant(1), []
    model = build(dial, implicit=True, **options)

    def note(model):
        rows.append([model.time, model.produced, *model.outflow.values(), *model.rho.dat.data_ro])
        if len(rows) == 3:
            dial.assign(1.5)

    model.run(0.5, samples=5, callback=note)
    dial.assign(0.5)
    model.run(1, samples=5, callback=note)
    return np.array(rows), model


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"tolerance": 0.9}], ids=str)
@pytest.mark.parametrize("build", [decision, ring, pipe, shared_corners])
def test_compiled_steps_are_the_general_ones(build, options):
    (fast, model), (general, _) = history(build, **options), history(build, **options, **GENERAL)
    assert model._controller.integrator._compiled._factorized[0] > 0
    assert fast == pytest.approx(general, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("dt", [1e-4, 1e-3, 0.02, 1, 1e3])
@pytest.mark.parametrize("build", [decision, ring, pipe, shared_corners])
def test_one_compiled_step_is_the_general_one_to_rounding(build, dt):
    """The longer ones would leave their range, and so are limited."""
    results = []
    for options in ({}, GENERAL):
        model, errors = build(Constant(1), implicit=True, **options), []
        integrator = model._controller.integrator
        entered, _ = integrator.estimated_step(integrator.values(), 0, dt, errors.extend)
        results.append([model.rho.dat.data_ro, entered / max(dt, 1), *errors])
    for fast, general in zip(*results, strict=True):
        assert fast == pytest.approx(general, rel=1e-12, abs=1e-12)


def test_compiled_steps_keep_the_mass_on_a_fine_mesh():
    V = line(2000)
    model = fp.FokkerPlanck(fp.Generator(V, still, 1), fp.point_mass(V, 0.3), implicit=True)
    model.run(20)
    assert abs(model.mass - 1) < 1e-13


@pytest.mark.parametrize("build", [decision, pipe])
def test_the_outflow_rate_is_that_of_an_euler_step_with_the_present_data(build):
    dial = Constant(1)
    model = build(dial, order=1)
    model.run(0.2)
    for value in (1, 2):
        dial.assign(value)
        rates, before, dt = model.outflow_rate, dict(model.outflow), model.advance()
        grown = {label: (model.outflow[label] - before[label]) / dt for label in before}
        assert rates == pytest.approx(grown, rel=1e-10)
