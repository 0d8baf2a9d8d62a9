"""The chain's rates, against matrices that are written here without `derivative` and `adjoint`."""

import numpy as np
import pytest
from checks import matrix, random_field
from firedrake import Constant, TestFunction, TrialFunction, dot, dx, grad
from geometries import cube, from_values, interval, irregular_torus, points, square, vertex_masses
from reference_problems import quadratic

import fem_adjoint_fp as fp

WIND = np.array([1, 0.4, -0.3])


def off_diagonal(entries):
    return entries - np.diag(np.diag(entries))


def galerkin(V, viscosity):
    """Entry (i, j) is the rate from j to i. A constant wind needs no quadrature."""
    rho, v, wind = TrialFunction(V), TestFunction(V), Constant(WIND[: points(V).shape[1]])
    return matrix(dot(wind * rho - Constant(viscosity) * grad(rho), grad(v)) * dx)


def fitted(V, viscosity, potential):
    """Scharfetter and Gummel's rates."""
    conductance = -viscosity * matrix(dot(grad(TrialFunction(V)), grad(TestFunction(V))) * dx)
    rise = (potential[:, None] - potential) / viscosity + 1e-300
    return off_diagonal(conductance * rise / np.expm1(rise))


def in_the_wind(V, viscosity, density, **options):
    wind = Constant(WIND[: points(V).shape[1]])
    generator = fp.Generator(V, lambda x, p: -dot(wind, p), Constant(viscosity))
    return fp.FokkerPlanck(generator, from_values(V, density), **options)


def both_loops(model):
    """The rates of an implicit step and those of an explicit one, for the model's density."""
    chain, graph, density = model._density.chain, model._density.graph, model.rho.dat.data_ro
    split = chain.split(density)
    for incoming in (chain.follow(density).incoming, split.incoming + split.extra.incoming):
        dense = np.zeros((len(density), len(density)))
        dense[graph.rows, graph.columns] = incoming
        yield dense


@pytest.mark.parametrize("viscosity", [0, 1e-5, 0.01])
def test_a_carried_density_has_galerkins_rates(viscosity):
    V = irregular_torus(10)
    model = in_the_wind(V, viscosity, 2 + np.sin(2 * np.pi * points(V)[:, 0]))
    for rates in both_loops(model):
        assert rates == pytest.approx(off_diagonal(galerkin(V, viscosity)), abs=1e-14)


@pytest.mark.parametrize("make", [lambda: interval(20), lambda: square(0.1), lambda: cube(0.3)])
def test_a_density_in_balance_has_the_fitted_rates(make):
    V = make()
    u = random_field(V, 0)
    gibbs = from_values(V, np.exp(-u.dat.data_ro / 1.1))  # no edge is steep enough to be thinned
    for rates in both_loops(fp.FokkerPlanck(fp.Generator(V, quadratic, 1.1), gibbs, u)):
        assert rates == pytest.approx(fitted(V, 1.1, u.dat.data_ro), abs=1e-9)


def test_a_step_of_order_1_without_noise_is_that_of_the_upwinded_form():
    V = irregular_torus(10)
    start, rates = random_field(V, 1, low=0).dat.data_ro, off_diagonal(galerkin(V, 0))
    rates += np.maximum(np.maximum(-rates, -rates.T), 0)
    model = in_the_wind(V, 0, start, order=1)
    change = model.advance() * (rates @ start - rates.sum(axis=0) * start) / vertex_masses(V)
    assert model.rho.dat.data_ro == pytest.approx(start + change, abs=1e-13)


def test_a_default_step_is_that_of_galerkins_form_where_no_limiter_acts():
    """SSP-RK3, with the consistent mass inverted by one Jacobi iteration."""
    V = square(0.025)
    x, lumped = points(V), vertex_masses(V)
    start, form = np.exp(x @ [1, 0.5]), galerkin(V, 1e-3)
    mass = matrix(TrialFunction(V) * TestFunction(V) * dx)
    model = in_the_wind(V, 1e-3, start)
    dt = model.advance()

    def euler(density):
        change = dt * form @ density / lumped
        return density + 2 * change - mass @ change / lumped

    expected = start / 3 + 2 / 3 * euler(3 / 4 * start + euler(euler(start)) / 4)
    inside = (np.abs(x - 0.5) < 0.15).all(axis=1)  # out of the walls' reach
    assert model.rho.dat.data_ro[inside] == pytest.approx(expected[inside], abs=1e-12)
    assert np.abs(expected - start)[inside].min() > 1e-3
