"""Other integrators on the semi-discrete system, against SciPy's matrix exponential."""

import numpy as np
import pytest
from checks import matrix
from firedrake import Constant, TestFunction, action, pi
from geometries import from_values, points, square, vertex_masses
from irksome import Dt, RadauIIA, TimeStepper
from reference_problems import constant_drift
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import fem_adjoint_fp as fp


@pytest.fixture
def problem():
    V = square(0.15)
    generator = fp.Generator(V, constant_drift(V), 0.01)
    rho = from_values(V, 1 + np.cos(pi * points(V)[:, 0]))
    rates = -matrix(generator.fokker_planck()) / vertex_masses(V)[:, None]
    return generator, rho, expm(0.2 * rates) @ rho.dat.data_ro


def test_irksome_integrates_the_form(problem):
    generator, rho, exact = problem
    form = Dt(rho) * TestFunction(generator.V) * generator.dx
    form += action(generator.fokker_planck(), rho)
    t, dt = Constant(0.0), Constant(0.01)
    stepper = TimeStepper(form, RadauIIA(2), t, dt, rho)
    for _ in range(20):
        stepper.advance()
        t.assign(float(t) + float(dt))
    assert rho.dat.data_ro == pytest.approx(exact, abs=1e-4)


def test_scipy_integrates_the_arrays(problem):
    generator, rho, exact = problem
    system = fp.FokkerPlanck(generator, rho).semi_discrete()
    system.state = solve_ivp(system, (0, 0.2), system.state, rtol=1e-9, atol=1e-9).y[:, -1]
    assert rho.dat.data_ro == pytest.approx(exact, abs=1e-6)
