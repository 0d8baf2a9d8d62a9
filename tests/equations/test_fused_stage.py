"""A compiled stage equals the assembled form, with Zalesak's limiter written out on all edges."""

import numpy as np
import pytest
from checks import assert_same_on_two_ranks, matrix
from firedrake import Constant, PeriodicRectangleMesh, as_vector, dot
from geometries import cube, from_values, interval, irregular_torus, jittered_square, p1, points
from scipy import sparse

import fem_adjoint_fp as fp

SPACES = {
    "interval": lambda: interval(40),
    "triangles": lambda: jittered_square(0.1),
    "torus": lambda: irregular_torus(10),
    "tetrahedra": lambda: cube(0.3),
    "a few far neighbours": lambda: p1(PeriodicRectangleMesh(6, 150, 1, 1, "y", reorder=False)),
}


def densities(V):
    """A bump that moves, so that its balance changes in places; then steps, and noise."""
    x, random = points(V), np.random.default_rng(3)
    for centre in (0.5, 0.48, 0.3):
        yield np.exp(-25 * np.sum((x - centre) ** 2, axis=1))
    yield 1.0 * (x[:, 0] > 0.45)
    yield random.uniform(size=len(x))


def model_on(V, turning, viscosity, order=2):
    turning = Constant(turning)

    def hamiltonian(x, p):
        y = x - as_vector([0.5] * len(x))
        return dot(y, p) + turning * (y[len(x) - 1] * p[0] - y[0] * p[len(x) - 1])

    generator = fp.Generator(V, hamiltonian, viscosity)
    return fp.FokkerPlanck(generator, from_values(V, 1.0), order=order)


def stage(model, density):
    equation, result = model._density, np.empty(len(density))
    equation.begin_step()
    equation.euler(density, equation.stable_step(), result)
    return result


def shares(amount, room):
    excess = amount - room
    with np.errstate(all="ignore"):
        return np.where(excess > 0, np.maximum(amount - 1.5 * excess, room) / amount, 1)


def written_out(model, monotone, density):
    equation = model._density
    graph, mass, dt, correction = (
        equation.graph,
        equation.mass,
        equation.stable_step(),
        equation.correction,
    )
    accurate = equation.chain.follow(density)
    i, j, rates = graph.rows, graph.columns, equation.operator.rates
    low = density - dt * (monotone @ density) / mass
    # A limiter never cuts the jumps that restore the velocity of a pile.
    scheme, shares_of_repair = equation.operator.discretization, equation.chain.shares
    if shares_of_repair is not None or scheme.is_torn:
        plain = equation.operator.accurate_rates(equation.chain.carried)
        if shares_of_repair is not None:
            plain = scheme.sliding.upwinded(plain, shares_of_repair)
        viscosity = plain.viscosity()
        if not scheme.is_torn:
            viscosity = (
                scheme.upwinded()
                .minus(equation.operator.accurate_rates(equation.chain.carried))
                .incoming
            )
        rates = accurate.plus(viscosity)
        low = density + dt * rates.net_inflow(density) / mass
    moved = dt * accurate.minus(rates).fluxes(density)
    if correction.coupling is not None:
        change = low - density + np.bincount(i, moved) / mass
        moved += correction.stable_coupling(correction.coupling, dt) * (change[i] - change[j])
    grown = density * (1 + dt * equation.chain.growth)
    own = np.array([low, density, np.maximum(grown, 0)])
    lower, upper = own.min(axis=0), own.max(axis=0)
    np.minimum.at(lower, i, lower[j])
    np.maximum.at(upper, i, upper[j])
    values = low
    for _ in range(2):
        gains = shares(np.bincount(i, np.maximum(moved, 0)), np.maximum(mass * (upper - values), 0))
        room = np.maximum(mass * (values - np.maximum(lower, 0)), 0)
        losses = shares(np.bincount(i, np.maximum(-moved, 0)), room)
        share = np.where(
            moved > 0, np.minimum(gains[i], losses[j]), np.minimum(losses[i], gains[j])
        )
        values, moved = values + np.bincount(i, share * moved) / mass, (1 - share) * moved
    return values


@pytest.mark.filterwarnings("ignore:order=1 adds")
@pytest.mark.parametrize("shape", SPACES)
def test_a_stage_of_either_order(shape):
    V = SPACES[shape]()
    for turning, viscosity in ((0, 0.003), (0, 0.05), (4, 0.003), (0.6, 1e-5)):
        first, second = (model_on(V, turning, viscosity, order) for order in (1, 2))
        monotone, equation = (
            sparse.csr_matrix(matrix(first.generator.fokker_planck())),
            first._density,
        )
        for density in densities(V):
            euler = density - equation.stable_step() * (monotone @ density) / equation.mass
            assert stage(first, density) == pytest.approx(euler, abs=1e-13)
            fused = stage(second, density)
            assert fused == pytest.approx(written_out(second, monotone, density), abs=1e-12)


@pytest.mark.parallel(2)
def test_two_ranks_take_the_stages_of_one():
    def last_stages(comm):
        V = jittered_square(0.03, comm)
        model = model_on(V, 0, 0.003)
        return from_values(V, sum(stage(model, density) for density in [*densities(V)][:4]))

    assert_same_on_two_ranks(last_stages, 1e-12)
