"""What has no derivative yet raises an error, and only where a gradient would need it."""

import numpy as np
import pytest
from firedrake import Function, SpatialCoordinate, assemble, conditional, dx
from firedrake.adjoint import Control, ReducedFunctional
from geometries import from_values, interval, points
from reference_problems import quadratic
from taping import annotating, real, reduced, slopes

import fem_adjoint_fp as fp

V = interval(20)
(X,) = SpatialCoordinate(V.mesh())


def ramp():
    return from_values(V, 0.2 + points(V)[:, 0] / 2)


def stepped(model, field):
    model.run(0.01, 0.002)
    return assemble(field**2 * dx)


def game(m):
    return assemble(
        fp.solve_mfg(fp.Generator(V, quadratic, 0.1), ramp(), lambda rho: m * rho, steps=4).u[0]
        ** 2
        * dx
    )


def ergodic(m):
    return fp.solve_ergodic_mfg(fp.Generator(V, quadratic, 0.1), lambda rho: m * rho).constant


def forward_forward(m):
    model = fp.ForwardForwardMFG(fp.Generator(V, quadratic, m), ramp(), ramp())
    return stepped(model, model.u)


def hughes(m):
    rho = Function(V).assign(m)
    return stepped(fp.Hughes(rho, 1), rho)


def non_local(m):
    source, rho = fp.Nonlocal(lambda rho: assemble(m * rho * dx)), ramp()
    return stepped(
        fp.FokkerPlanck(fp.Generator(V, quadratic, 0.1), rho, ramp(), source=source), rho
    )


def spectrum(m):
    return assemble(fp.spectrum(fp.Generator(V, quadratic, m), 2, ramp()).densities[0] ** 2 * dx)


def outflow_rate(m):
    return fp.FokkerPlanck(
        fp.Generator(V, quadratic, m), ramp(), ramp(), fp.Absorbing(1)
    ).outflow_rate["1"]


def moved_jump(m):
    return assemble(fp.solve_eikonal(V, 1, conditional(m > X, 1, 2)) ** 2 * dx)


def region(m):
    return assemble(fp.solve_eikonal(V, fp.Region(lambda x: x[0] < m)) ** 2 * dx)


def weight(m):
    return assemble(
        fp.stationary_density(fp.Generator(V, quadratic, 0.1, weight=m), ramp()) ** 2 * dx
    )


def end(m):
    rho = ramp()
    fp.FokkerPlanck(fp.Generator(V, quadratic, 0.1), rho, ramp()).run(m / 10)
    return assemble(rho**2 * dx)


def first_order_value(m):
    u = ramp()
    return stepped(fp.HamiltonJacobi(fp.Generator(V, quadratic, m), u, order=1), u)


def other_scheme(m):
    generator, rho = fp.Generator(V, quadratic, m, fp.Upwind()), ramp()
    return stepped(fp.FokkerPlanck(generator, rho, ramp()), rho)


REFUSED = {
    game: "solve_mfg",
    ergodic: "solve_ergodic_mfg",
    forward_forward: "ForwardForwardMFG",
    hughes: "Hughes",
    non_local: "Nonlocal",
    spectrum: "spectrum",
    outflow_rate: "outflow_rate",
    moved_jump: "conditional",
    region: "Region",
    weight: "weight",
    end: "end or the step",
    first_order_value: "order 2",
    other_scheme: "EdgeViscosity",
}


@pytest.mark.parametrize("functional", REFUSED, ids=lambda item: item.__name__)
def test_a_gradient_that_needs_it_is_refused_by_name(functional):
    taped = reduced(functional, real(V, 0.31))
    assert taped.functional == pytest.approx(functional(real(V, 0.31)), rel=1e-12)
    with pytest.raises(NotImplementedError, match=REFUSED[functional]):
        taped.derivative()


def test_a_gradient_that_does_not_need_it_is_given():
    def functional(m):
        generator, rho = fp.Generator(V, quadratic, m), fp.point_mass(V, 0.5)
        fp.FokkerPlanck(generator, rho, ramp()).fields()  # whose velocity nothing reads
        return hughes(real(V, 0.5)) * assemble(m**2 * dx)

    taped, factor = reduced(functional, real(V, 1)), hughes(real(V, 0.5))
    assert taped([real(V, 3)]) == pytest.approx(9 * factor)
    assert slopes(taped, [real(V, 1)]) == pytest.approx(6 * factor)


def test_a_replay_with_other_controls_is_refused_too():
    taped = reduced(hughes, real(V, 0.31))
    assert taped([real(V, 0.31)]) == hughes(real(V, 0.31))
    with pytest.raises(NotImplementedError, match="Hughes"):
        taped([real(V, 0.4)])


def test_hessians_and_shape_derivatives_are_refused():
    u = ramp()
    with annotating() as tape:
        value = assemble(fp.stationary_density(fp.Generator(V, quadratic, 0.1), u) ** 2 * dx)
    taped = ReducedFunctional(value, Control(u), tape=tape)
    assert np.abs(taped.derivative().dat.data_ro).max() > 0
    with pytest.raises(NotImplementedError, match="Hessian"):
        taped.hessian(u)
    with pytest.raises(NotImplementedError, match="mesh"):
        ReducedFunctional(value, Control(V.mesh()), tape=tape).derivative()


def test_files_and_figures_are_written_while_annotating(tmp_path):
    def functional(m):
        rho = ramp()
        model = fp.FokkerPlanck(fp.Generator(V, quadratic, m), rho, ramp())
        model.run(0.01, output=tmp_path / "out", samples=2, checkpoint=tmp_path / "state.h5")
        model.run(0.02)
        model.restore(tmp_path / "state.h5")
        return assemble(rho**2 * dx) + assemble(m * dx)

    assert slopes(reduced(functional, real(V, 0.1)), [real(V, 1)]) == pytest.approx(1)
