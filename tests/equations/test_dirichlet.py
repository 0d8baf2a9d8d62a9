"""A `DirichletBC` holds the nodes and the value that it would hold in Firedrake."""

import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, VectorFunctionSpace, conditional
from geometries import from_values, grid, interval, points

import fem_adjoint_fp as fp


def diffusion(V):
    return fp.Generator(V, lambda x, p: -Constant(0) * p[0], viscosity=1)


def middle(V):
    x = Function(VectorFunctionSpace(V.mesh(), "CG", 1)).interpolate(V.mesh().coordinates)
    return np.flatnonzero(np.isclose(x.dat.data_ro_with_halos.ravel(), 0.5))


class Pin(DirichletBC):
    @property
    def nodes(self):
        return middle(self.function_space())


def assigned(V, value, where):
    bc = DirichletBC(V, value, where)
    bc.nodes = middle(V)
    return bc


@pytest.mark.parametrize("kind, placeholder", [(Pin, "on_boundary"), (Pin, 0), (assigned, 1)])
def test_given_nodes_are_held_and_the_boundary_is_left_alone(kind, placeholder):
    """Between a held middle and absorbing ends the density is a tent, with a flux of 2 each way."""
    V = interval(10)
    bcs = [kind(V, 1, placeholder), fp.Absorbing("on_boundary")]
    rho = fp.stationary_density(diffusion(V), bcs=bcs)
    assert rho.dat.data_ro == pytest.approx(1 - 2 * abs(points(V)[:, 0] - 0.5))
    rates = fp.FokkerPlanck(diffusion(V), rho, bcs=bcs).outflow_rate
    assert rates == pytest.approx({"nodes": -4, "on_boundary": 4})


def test_a_tuple_of_ids_is_where_they_meet():
    V = grid(4)
    model = fp.FokkerPlanck(diffusion(V), Function(V), bcs=DirichletBC(V, 1, [(1, 3)]))
    model.advance(1e-9)
    DirichletBC(V, 1, [(1, 3)]).apply(firedrakes := Function(V))
    assert model.rho.dat.data_ro == pytest.approx(firedrakes.dat.data_ro, abs=1e-6)


def test_nodes_that_firedrake_has_read_keep_their_label():
    V = interval(10)
    bc = DirichletBC(V, 1, 2)
    bc.apply(rho := Function(V))
    assert list(fp.FokkerPlanck(diffusion(V), rho, bcs=bc).outflow) == ["2"]


@pytest.mark.parametrize("implicit", [False, True])
def test_the_value_follows_each_way_to_change_it(implicit):
    V = interval(10)
    bc, level, profile = DirichletBC(V, 1, 1), Constant(2), from_values(V, 4)
    model = fp.FokkerPlanck(diffusion(V), Function(V), bcs=bc, implicit=implicit)
    for change, value in [
        (lambda: setattr(bc, "function_arg", level), 2),
        (lambda: level.assign(3), 3),
        (lambda: setattr(bc, "function_arg", profile), 4),
        (lambda: profile.assign(5), 5),
        (bc.homogenize, 0),
        (bc.restore, 1),
        (lambda: bc.set_value(2 * level), 6),
        (lambda: level.assign(4), 8),
    ]:
        change()
        model.advance()
        assert model.rho.dat.data_ro[bc.nodes] == [value]


def test_a_pulse_that_replaces_a_steady_value_is_not_passed_over():
    """From a half-line's Green's function, a brief pulse leaves its duration / √(π t)."""
    V, t = interval(100), Constant(0)
    bc = DirichletBC(V, 0, 1)
    model = fp.FokkerPlanck(diffusion(V), Function(V), bcs=bc, t=t, implicit=True)
    model.run(1, samples=1)
    bc.function_arg = conditional(abs(t - 1.01) < 1e-4, 1, 0)
    model.run(1.05, samples=1)
    assert model.mass == pytest.approx(2e-4 / np.sqrt(np.pi * 0.04), rel=0.01)


def test_what_cannot_be_followed_is_refused():
    V = interval(10)

    class Applied(DirichletBC):
        def apply(self, r, u=None):
            r.assign(1)

    with pytest.raises(TypeError, match="Applied overrides DirichletBC.apply"):
        fp.FokkerPlanck(diffusion(V), Function(V), bcs=Applied(V, 0, 1))
    model = fp.FokkerPlanck(diffusion(V), Function(V), bcs=(bc := DirichletBC(V, 1, 1)))
    for nodes, cause in [([3], "have changed"), ([], "no vertex"), ([11], "numbers of vertices")]:
        bc.nodes = np.array(nodes)
        with pytest.raises(ValueError, match=cause):
            model.advance()
