"""Value functions with exact answers. Each function solves one, and returns (found, exact)."""

from functools import cache

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    IntervalMesh,
    PeriodicUnitSquareMesh,
    RectangleMesh,
    SpatialCoordinate,
    conditional,
    dot,
    exp,
    max_value,
    min_value,
    sqrt,
)
from geometries import from_values, grid, p1, points
from scipy.special import lambertw, ndtr

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo


def quadratic(x, p):
    return dot(p, p) / 2


def norm(x, p):
    return sqrt(dot(p, p))


def line(n, left=-2, right=2):
    return p1(IntervalMesh(n, left, right))


def box(n, left, right, bottom, top):
    return p1(RectangleMesh(n, n, right, top, originX=left, originY=bottom))


@cache
def plane(h):
    """Gmsh's triangles on (-1.5, 1.5)²."""
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {-1.5, -1.5, 0, 3, 3};'
    return p1(mesh_from_geo(script, mesh_size=h))


def at(u, *point):
    x = points(u.function_space())
    if len(point) == 1:
        order = np.argsort(x[:, 0])
        return np.interp(point[0], x[order, 0], u.dat.data_ro[order])
    return u.dat.data_ro[np.linalg.norm(x - point, axis=1).argmin()]


def evolved(V, hamiltonian, start, t_end, dt=None, viscosity=0, **options):
    u = from_values(V, start)
    fp.HamiltonJacobi(fp.Generator(V, hamiltonian, viscosity), u, **options).run(
        t_end, dt, samples=1
    )
    return u


# The Hamiltonian, u at 0 and at the end as functions of the distance r, and that end.
STEEP = {
    "cliff": (
        quadratic,
        lambda r: 1000.0 * (r > 0.2),
        lambda r: np.maximum(r - 0.2, 0) ** 2 / 2,
        1,
    ),
    "far wall": (
        norm,
        lambda r: r + 100 * np.maximum(r - 1.2, 0),
        lambda r: np.maximum(r - 0.3, 0),
        0.3,
    ),
    "cone": (quadratic, lambda r: r, lambda r: np.where(r < 0.3, r**2 / 0.6, r - 0.15), 0.3),
}


def steep_error(name, V, **options):
    """The largest in r < 0.8, against the Hopf–Lax formula."""
    hamiltonian, start, exact, t_end = STEEP[name]
    r = np.linalg.norm(points(V), axis=1)
    u = evolved(V, hamiltonian, start(r), t_end, **options)
    return np.abs(u.dat.data_ro - exact(r))[r < 0.8].max()


def cliff(n=400, **options):
    V = line(n)
    return at(
        evolved(V, quadratic, 1000.0 * (abs(points(V)[:, 0]) > 0.2 + 1e-9), 1, **options), 1
    ), 0.32


def bowl(n=100, **options):
    V = line(n)
    u = evolved(V, quadratic, 500 * points(V)[:, 0] ** 2, 1, 5 / n, implicit=True, **options)
    return at(u, 1), 500 / 1001


def forbidden_strip(n=400, **options):
    def cost(x):
        return abs(x[0]) + conditional(abs(x[0]) > 1.5, 100, 0)

    return at(fp.solve_discounted(fp.Generator(line(n), norm), 1, cost, **options), 1), np.exp(-1)


def toll(n=100, **options):
    V = line(n, 0, 1)
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1e4, 2)]
    return at(fp.solve_discounted(fp.Generator(V, norm), 1, 1, bcs, **options), 0.5), 1 - np.exp(
        -0.5
    )


def _hopf(V, hamiltonian, formula, slope, **options):
    """The largest error in |x| < 1 at t = 0.5, as a share of t·max H, plus 1."""
    x, q = points(V)[:, 0], np.linspace(-slope, slope, 40001)[:, None]
    u = evolved(V, hamiltonian, slope * abs(x), 0.5, **options)
    near = abs(x) < 1
    exact = np.max(q * x[near] - 0.5 * formula(q), axis=0)
    return 1 + abs(u.dat.data_ro[near] - exact).max() / 0.5, 1


def saturated(n=400, **options):
    return _hopf(
        line(n), lambda x, p: min_value(abs(p[0]), 1), lambda q: np.minimum(abs(q), 1), 2, **options
    )


def plateau(n=400, **options):
    return _hopf(
        line(n),
        lambda x, p: p[0] ** 2 / (1 + p[0] ** 2),
        lambda q: q**2 / (1 + q**2),
        20,
        **options,
    )


def killing(n=50, **options):
    u = evolved(
        line(n, 0, 1), lambda x, p: 0, 1, 1, None, 0.001, source=lambda u: -200 * u, **options
    )
    return at(u, 0.5), np.exp(-200)


def stripes(n=60, correlation=0.9, **options):
    V, noise = (
        p1(PeriodicUnitSquareMesh(n, n)),
        0.05 * np.array([[1, correlation], [correlation, 1]]),
    )
    start = np.cos(2 * np.pi * points(V) @ [1, -1])
    u = evolved(V, lambda x, p: 0, start, 1, None, Constant(noise), **options)
    return u.dat.data_ro.max(), np.exp(-0.4 * np.pi**2 * (1 - correlation))


def exchange_option(n=60, **options):
    """Against Margrabe's formula."""
    V, noise = box(n, -1.2, 1.2, -1.2, 1.2), Constant(0.045 * np.array([[1, 0.9], [0.9, 1]]))
    start = np.maximum(np.exp(points(V)) @ [1, -1], 0)
    u = evolved(V, lambda x, p: 0.045 * (p[0] + p[1]), start, 1, None, noise, **options)
    assert u.dat.data_ro.min() >= 0
    return at(u, 0, 0), 2 * ndtr(np.sqrt(0.018) / 2) - 1


def _wealth(n, hamiltonian, discount, **options):
    generator = fp.Generator(line(n, 0, 5), hamiltonian)
    return fp.solve_discounted(generator, discount, bcs=fp.StateConstraint(1), **options)


def mine(n=200, **options):
    u = _wealth(n, lambda x, p: max_value(1 + p[0], 0) ** 2 / 4, 0.1, **options)
    return -at(u, 1), (1 + lambertw(-np.exp(-1.2)).real) ** 2 / 0.4


def cake(n=200, **options):
    def hamiltonian(x, p):
        eaten = 1 / max_value(-p[0], 0.1) ** 2
        return 2 * sqrt(eaten) + p[0] * eaten

    return -at(_wealth(n, hamiltonian, 0.05, **options), 1), np.sqrt(40)


def savings(n=200, **options):
    u = _wealth(n, lambda x, p: -2 * sqrt(-p[0]) - p[0] * (1 + 0.03 * x[0]), 0.05, **options)
    return -at(u, 0), -20


def american_put(n=200, **options):
    """In the logarithm of the price. The value is that of a binomial tree."""
    V = line(n, -1, 1)
    payoff = max_value(100 - 100 * exp(SpatialCoordinate(V.mesh())[0]), 0)
    start = -np.maximum(100 - 100 * np.exp(points(V)[:, 0]), 0)
    options |= {"discount": 0.05, "obstacle": -payoff, "bcs": fp.Open("on_boundary")}
    return -at(evolved(V, lambda x, p: -0.03 * p[0], start, 1, None, 0.02, **options), 0), 6.0903


def least_time(V, hamiltonian, target, discount=0, bcs=(), **options):
    generator = fp.Generator(V, hamiltonian)
    u = fp.solve_discounted(generator, discount, 1, [fp.Absorbing(target), *bcs], **options)
    if discount:
        u.dat.data[:] = -np.log1p(-discount * u.dat.data_ro) / discount
    return u


def _in_the_square(n, hamiltonian, exact, **options):
    """The largest error as a share of the longest time, plus 1."""
    u = least_time(grid(n), hamiltonian, "on_boundary", **options)
    x = points(u.function_space())
    times = exact(*x.T).min(axis=0) * (np.abs(x - 0.5) < 0.5 - 1e-9).all(axis=1)
    return 1 + abs(u.dat.data_ro - times).max() / times.max(), 1


def slow_axis(n=20, **options):
    def exact(x, y):
        return np.array([x, 1 - x, 2 * y, 2 - 2 * y])

    return _in_the_square(n, lambda x, p: sqrt(p[0] ** 2 + p[1] ** 2 / 4), exact, **options)


def gale(n=20, **options):
    def exact(x, y):
        return np.array([y, 1 - y, (1 - x) / 2.5])

    return _in_the_square(n, lambda x, p: norm(x, p) - 1.5 * p[0], exact, **options)


def double_integrator(n=20, **options):
    u = least_time(box(n, -1, 1, -2, 2), lambda x, p: abs(p[1]) - x[1] * p[0], [1, 2], **options)
    return at(u, 0, 0), np.sqrt(2)
