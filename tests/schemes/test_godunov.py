"""The guarantees of the value function, over random Hamiltonians, rough data and skew meshes."""

from functools import cache

import numpy as np
import pytest
from checks import assert_same_on_two_ranks
from firedrake import (
    Constant,
    as_matrix,
    atan,
    bessel_J,
    conditional,
    cos,
    cosh,
    div,
    dot,
    erf,
    exp,
    ln,
    max_value,
    min_value,
    sin,
    sqrt,
    tan,
    tanh,
)
from geometries import cube, from_values, irregular_torus, jittered_square, points, square
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import seeds
from value_problems import evolved, least_time, line, norm, plane, quadratic

import fem_adjoint_fp as fp


def uneven_line(n=30, seed=0):
    V = line(n)
    V.mesh().coordinates.dat.data[:] += np.random.default_rng(seed).uniform(-1, 1, n + 1) / n
    return V


SPACES = [uneven_line, lambda: jittered_square(0.2), lambda: irregular_torus(5), lambda: cube(0.4)]
space = cache(lambda number: SPACES[number]())


def terms(functions, q):
    """Convex, kinked, wavy, saturating, flat and sharply peaked; each is 0 at 0."""
    sine, least, exponential = functions
    peak = exponential(-100 * (q - 0.4) ** 2) - np.exp(-16)
    return [q**2 / 2, abs(q), sine(2 * q), least(abs(q), 1), q**2 / (1 + q**2), peak / 10]


def random_weights(rng):
    """About half of them, and never none: with H = 0 no step would be too large."""
    draws = rng.random(8)
    return rng.uniform(-1, 1, 8) * (draws <= max(0.5, draws.min()))


def random_hamiltonian(rng, dimension):
    """With H(x, 0) = 0. The numbers are Constants, so that all share their compiled code."""
    weights, direction = Constant(random_weights(rng)), Constant(rng.uniform(-1, 1, dimension))

    def hamiltonian(x, p):
        parts = terms((sin, min_value, exp), dot(direction, p))
        parts += [norm(x, p), cos(2 * np.pi * x[0]) * p[0]]
        return sum(weights[k] * part for k, part in enumerate(parts))

    return hamiltonian


def rough(rng, V):
    values = (
        rng.uniform(-1, 1, V.dim()) if rng.random() < 0.5 else 1.0 * (rng.random(V.dim()) < 0.3)
    )
    return 10 ** rng.uniform(-2, 1) * values


def random_generator(rng, V):
    viscosity = Constant(rng.choice([0, 0.01, 0.3]))
    return fp.Generator(V, random_hamiltonian(rng, V.mesh().geometric_dimension), viscosity)


def explicit_limit(model):
    with pytest.raises(fp.StepTooLarge) as failure:
        model.advance(1e300)
    return failure.value.limit


@given(seed=seeds, mesh=st.integers(0, 3), implicit=st.booleans(), is_constrained=st.booleans())
def test_ordered_data_stay_ordered_at_order_1(seed, mesh, implicit, is_constrained):
    rng, V = np.random.default_rng(seed), space(mesh)
    generator, low = random_generator(rng, V), rough(rng, V)
    high = low + np.abs(rough(rng, V)) * (rng.random(V.dim()) < 0.3)
    bcs = fp.Absorbing(1) if is_constrained and mesh != 2 else ()
    pair = [from_values(V, low), from_values(V, high)]
    source = from_values(V, rough(rng, V))
    models = [fp.HamiltonJacobi(generator, u, bcs, source, order=1) for u in pair]
    dt = min(1e6, *map(explicit_limit, models)) * (2 if implicit else 1)
    if implicit:
        models = [
            fp.HamiltonJacobi(generator, u, bcs, source, order=1, implicit=True) for u in pair
        ]
    for model in models:
        model.advance(dt)
    margin = 1e-8 if implicit else 1e-12
    assert (pair[1].dat.data_ro - pair[0].dat.data_ro).min() >= -margin * np.abs([low, high]).max()


@given(seed=seeds, mesh=st.integers(0, 3), implicit=st.booleans(), order=st.sampled_from([1, 2]))
def test_u_keeps_its_range(seed, mesh, implicit, order):
    rng, V = np.random.default_rng(seed), space(mesh)
    start = rough(rng, V)
    u = from_values(V, start)
    model = fp.HamiltonJacobi(random_generator(rng, V), u, implicit=implicit, order=order)
    margin = (1e-8 if implicit else 1e-13) * np.abs(start).max()
    for _ in range(2):
        lowest, highest = u.dat.data_ro.min(), u.dat.data_ro.max()
        model.advance(10 ** rng.uniform(-3, -1) if implicit else None)
        assert lowest - margin <= u.dat.data_ro.min() <= u.dat.data_ro.max() <= highest + margin


@settings(max_examples=10)
@given(seed=seeds, order=st.sampled_from([1, 2]))
def test_steep_data_elsewhere_change_nothing(seed, order):
    rng, V = np.random.default_rng(seed), square(0.06)
    x = points(V)[:, 0]
    generator, start = random_generator(rng, V), rough(rng, V)
    calm, steep = from_values(V, start), from_values(V, start + rng.choice([-1e3, 1e3]) * (x > 0.9))
    models = [fp.HamiltonJacobi(generator, u, order=order) for u in (steep, calm)]
    dt = min(1, *map(explicit_limit, models)) / 20
    for model in models:
        model.advance(dt)
    assert np.array_equal(calm.dat.data_ro[x < 0.4], steep.dat.data_ro[x < 0.4])


@given(seed=seeds, order=st.sampled_from([1, 2]))
def test_any_kink_converges_to_hopfs_solution(seed, order):
    """A monotone scheme has an error of the order √(h d), where the fastest wave goes the way d.

    Upwinding spreads a kink with the variance h d, which moves u by at most half the root times
    the jump in slope. The error need not fall from one mesh to the next: it depends on where in
    its cell the kink ends, and it grows with 1/h while h > d.
    """
    rng = np.random.default_rng(seed)
    weights, (left, right) = random_weights(rng)[:6], rng.uniform(-2, 2, 2)
    constants, q = Constant(weights), np.linspace(left, right, 4001)[:, None]
    values = sum(
        w * part for w, part in zip(weights, terms((np.sin, np.minimum, np.exp), q), strict=True)
    )
    speed = np.abs(np.diff(values, axis=0) / (q[1] - q[0])).max()
    t_end = 0.5 / max(speed, 1)

    def hamiltonian(x, p):
        return sum(constants[k] * part for k, part in enumerate(terms((sin, min_value, exp), p[0])))

    for n in (50, 400):
        V = line(n, -1, 1)
        x = points(V)[:, 0]
        start = np.where(x < 0, left, right) * x
        u = evolved(V, hamiltonian, start, t_end, order=order, bcs=fp.Open("on_boundary"))
        exact = (np.max if left < right else np.min)(q * x - t_end * values, axis=0)
        bound = abs(right - left) * np.sqrt(2 / n * speed * t_end) / 2
        assert u.dat.data_ro == pytest.approx(exact, abs=bound + 1e-12)


@settings(max_examples=5)
@given(seed=seeds)
def test_rough_data_follow_the_hopf_lax_formula(seed):
    rng, V, y = np.random.default_rng(seed), line(200), np.linspace(-2, 2, 4001)[:, None]
    x, knots = points(V)[:, 0], np.linspace(-2, 2, 11)
    heights = rng.uniform(0, 1, 11) * rng.choice([1, 30], 11)
    u = evolved(V, quadratic, np.interp(x, knots, heights), 0.5)
    exact = np.min(np.interp(y, knots, heights) + (x - y) ** 2, axis=0)
    assert u.dat.data_ro == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(
    ("hamiltonian", "formula"),
    [
        (
            lambda q: tanh(3 * q) + atan(q) ** 3 - erf(q),
            lambda q: np.tanh(3 * q) + np.arctan(q) ** 3 - np.vectorize(erf)(q),
        ),
        (
            lambda q: cosh(q) * cos(5 * q) + tan(q / 2),
            lambda q: np.cosh(q) * np.cos(5 * q) + np.tan(q / 2),
        ),
        (
            lambda q: ln(3 + q) - 2**q + (2.5 - q) ** -1.5,
            lambda q: np.log(3 + q) - 2**q + (2.5 - q) ** -1.5,
        ),
        (
            lambda q: conditional(q >= 0.3, 0.6 - q, max_value(q, -q - 1)),
            lambda q: np.where(q >= 0.3, 0.6 - q, np.maximum(q, -q - 1)),
        ),
        (lambda q: -exp(-1e6 * (q - 0.777) ** 2), lambda q: -np.exp(-1e6 * (q - 0.777) ** 2)),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_kink_moves_with_the_extremum_of_h_between_its_slopes(hamiltonian, formula, sign):
    V = line(2)
    x, values = points(V)[:, 0], formula(np.linspace(-2, 2, 400_001))
    generator = fp.Generator(V, lambda x, p: hamiltonian(p[0]))
    system = fp.HamiltonJacobi(
        generator, from_values(V, 2 * sign * abs(x)), order=1
    ).semi_discrete()
    extremum = values.min() if sign > 0 else values.max()
    assert -system(0, system.state)[x == 0] == pytest.approx(extremum, abs=1e-7)


def test_a_saddle_converges_to_hopfs_solution():
    radii, angles = np.meshgrid(np.linspace(0, 3, 61), np.linspace(0, 2 * np.pi, 241))
    q = np.array([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    errors = []
    for V in (plane(0.16), plane(0.08)):
        r = np.linalg.norm(points(V), axis=1)
        u = evolved(V, lambda x, p: dot(as_matrix([[0, 1], [0, 0]]) * p, p), 3 * r, 0.2)
        exact = np.max(points(V)[r < 0.6] @ q - 0.2 * q[0] * q[1], axis=1)
        errors.append(np.abs(u.dat.data_ro[r < 0.6] - exact).max())
    assert errors[1] < min(0.5 * errors[0], 0.02)


def test_a_hamiltonian_that_switches_in_space_is_read_only_where_it_holds():
    """The speed is 1 on the left and 1 + √x on the right."""
    V = line(200, -1, 1)
    x = points(V)[:, 0]

    def hamiltonian(x, p):
        return conditional(x[0] > 0, (1 + sqrt(x[0])) * abs(p[0]), abs(p[0]))

    root = np.sqrt(np.maximum(x, 0))
    exact = 1 + np.minimum(x, 0) + 2 * (root - np.log1p(root))
    assert least_time(V, hamiltonian, 1).dat.data_ro == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(
    ("hamiltonian", "message"),
    [
        (lambda x, p: -0.1 * div(p), "viscosity"),
        (lambda x, p: (x[0] * p[0] ** 2).dx(0), "viscosity"),
        (lambda x, p: sqrt(abs(p[0])), "no bound on D_pH"),
        (lambda x, p: abs(p[0] - 0.3) ** 0.7, "no bound on D_pH"),
        (lambda x, p: bessel_J(0, p[0]), "no bound on that"),
    ],
)
def test_a_hamiltonian_without_a_bound_is_refused(hamiltonian, message):
    V = line(10)
    with pytest.raises(ValueError, match=message):
        evolved(V, hamiltonian, abs(points(V)[:, 0]), 0.1)


@pytest.mark.parallel(2)
def test_two_ranks_give_the_values_of_one():
    def stepped(**method):
        def solve(comm):
            V = jittered_square(0.1, comm)
            generator = fp.Generator(V, random_hamiltonian(np.random.default_rng(3), 2), 0.01)
            u = from_values(V, np.sin(9 * points(V)).prod(axis=1) + (points(V)[:, 0] > 0.6))
            bcs = [fp.Open("left"), fp.Absorbing(fp.Region(lambda x: dot(x, x) > 1.5))]
            fp.HamiltonJacobi(generator, u, bcs, discount=1, obstacle=1.5, **method).run(
                0.01, 0.001
            )
            return u

        return solve

    def against_a_gale(comm):
        target = fp.Region(lambda x: (x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2 < 0.03)
        bcs = [fp.StateConstraint("on_boundary")]
        u = least_time(
            square(0.1, comm), lambda x, p: norm(x, p) - 1.5 * p[0], target, bcs=bcs, order=1
        )
        return from_values(u.function_space(), np.minimum(u.dat.data_ro, 9))

    for solve in (stepped(order=1), stepped(order=2), stepped(implicit=True), against_a_gale):
        assert_same_on_two_ranks(solve, 1e-6)


@pytest.mark.parametrize(
    "radicand, may_inflect",
    [
        (lambda p: dot(Constant([[2, -1], [-1, 1]]) * p, p), False),
        (lambda p: 1 + (p[0] - 1) * (p[0] - 1) + p[0] * p[1] + p[1] ** 2, False),
        (lambda p: dot(Constant([[1, 2], [2, 1]]) * p, p), True),
        (lambda p: dot(p, p) - Constant(1), True),
        (lambda p: dot(p, p) - Constant(1e-14), True),
        (lambda p: p[0] * p[1], True),
    ],
)
def test_a_root_counts_as_a_norm_only_if_its_quadratic_is_never_negative(radicand, may_inflect):
    V = space(1)
    generator = fp.Generator(V, lambda x, p: sqrt(radicand(p)))
    value = generator.operator(from_values(V, 3 * points(V).sum(axis=1))).for_values(2)
    value._hamiltonian.refresh()
    assert value._hamiltonian.may_inflect == may_inflect
