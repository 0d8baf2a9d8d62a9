"""Densities with exact answers. Each function returns what was found and what is right."""

import numpy as np
from firedrake import (
    And,
    Constant,
    DirichletBC,
    Function,
    IntervalMesh,
    PeriodicIntervalMesh,
    RectangleMesh,
    SpatialCoordinate,
    assemble,
    conditional,
    dot,
    dx,
    exp,
    grad,
    pi,
    sin,
    sqrt,
)
from geometries import field, nearest_value, p1
from scipy.integrate import cumulative_simpson, quad, simpson
from scipy.optimize import brentq
from scipy.special import erfcx

import fem_adjoint_fp as fp


def line(n, left=0, right=1, **options):
    return p1(IntervalMesh(n, left, right, **options))


def box(nx, ny, left, right, bottom, top, **options):
    return p1(RectangleMesh(nx, ny, right, top, originX=left, originY=bottom, **options))


def still(x, p):
    return 0 * p[0]


def sliding(V, potential, viscosity):
    """The generator of the drift -D potential."""
    slope = grad(potential(SpatialCoordinate(V.mesh())))
    return fp.Generator(V, lambda x, p: dot(slope, p), viscosity)


def count_steps(model, *arguments, **options):
    times = []
    model.run(*arguments, callback=lambda model: times.append(model.time), **options)
    return len(times)


def right_share(rho):
    x = SpatialCoordinate(rho.function_space().mesh())
    return assemble(conditional(x[0] > 0, rho, 0) * dx) / assemble(rho * dx)


def bell(s):
    return exp(-(((s - 0.31) / 0.004) ** 2))


def box_pulse(s):
    return conditional(And(s > 0.3107, s < 0.3117), 1, 0)


AREAS = {bell: 0.004 * np.sqrt(np.pi), box_pulse: 0.001}


def pulse(n=50, kind="source", shape=bell, length=1, time=1, implicit=True):
    """The mass that a pulse delivers, or how far it carries a narrow density."""
    V, t, (L, T) = line(n, 0, length), Constant(0), (Constant(length), Constant(time))
    signal, rho, viscosity = shape(t / T), Function(V), 0.01 * length**2 / time
    generator, data = fp.Generator(V, still, viscosity), {"source": signal / T / L}
    if kind == "inflow":
        data = {"bcs": fp.Inflow(1, signal / T)}
    if kind == "drift":
        speed = Constant(0.1 / AREAS[shape]) * signal * L / T
        generator, data = fp.Generator(V, lambda x, p: -speed * p[0], viscosity / 10), {}
        rho = field(V, lambda x: exp(-(((x[0] / L - 0.4) / 0.1) ** 2)) / (0.1 * L * sqrt(pi)))
    model = fp.FokkerPlanck(generator, rho, t=t, implicit=implicit, **data)
    model.run(time)
    if kind == "drift":
        return assemble(SpatialCoordinate(V.mesh())[0] * rho * dx) / length - 0.4, 0.1
    return model.mass, AREAS[shape]


def boundary_pulse(n=50, length=1, time=1, implicit=True):
    """On a half-line the mass is ∫ g(s) √(ε / π(T - s)) ds, by Duhamel's principle."""
    V, t = line(n, 0, length), Constant(0)
    generator = fp.Generator(V, still, 0.01 * length**2 / time)
    bc = DirichletBC(V, bell(t / Constant(time)), 1)
    model = fp.FokkerPlanck(generator, Function(V), bcs=bc, t=t, implicit=implicit)
    model.run(time)
    return model.mass / length, AREAS[bell] * np.sqrt(0.01 / np.pi / 0.69)


def leaky_wall(n=100, rate=1e4, as_inflow=False):
    """By the series in the roots of k tan k = rate."""
    V = line(n)
    bc = fp.Inflow(2, lambda rho: -rate * rho) if as_inflow else fp.Absorbing(2, rate=rate)
    model = fp.FokkerPlanck(fp.Generator(V, still, 1), Function(V).assign(1), bcs=bc, implicit=True)
    assert count_steps(model, 0.5) < 150
    k = np.array(
        [
            brentq(lambda k: k * np.sin(k) - rate * np.cos(k), m * pi, (m + 0.5) * pi)
            for m in range(9)
        ]
    )
    shares = (np.sin(k) / k) ** 2 / (0.5 + np.sin(2 * k) / (4 * k))
    return model.mass, shares @ np.exp(-0.5 * k**2)


def two_wells(x):
    return (x[0] ** 2 - 1) ** 2


def long_wait(n=400, dt=1e12, **options):
    V = line(n, -2, 2)
    rho = fp.point_mass(V, -1)
    model = fp.FokkerPlanck(sliding(V, two_wells, 1 / 25), rho, implicit=True, **options)
    model.run(1e13, dt)
    assert abs(model.mass - 1) < 1e-12
    return right_share(rho), 0.5


def membrane(n=100, left=0.49, right=0.51):
    """Resistances in series."""
    V = line(n)
    x = SpatialCoordinate(V.mesh())[0]
    generator = fp.Generator(V, still, conditional(And(x > left, x < right), 1e-4, 1))
    rho = fp.stationary_density(generator, bcs=[DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)])
    flux = fp.current(generator, rho).dat.data_ro
    return np.array([flux.min(), flux.max()]), 1 / (1 + 9999 * (right - left))


def narrow_source(n=50, centre=0.51, width=0.003):
    V = line(n)
    centre, width = Constant(centre), Constant(width)
    source = lambda x: exp(-(((x[0] - centre) / width) ** 2) / 2) / (sqrt(2 * pi) * width)  # noqa: E731
    model = fp.FokkerPlanck(fp.Generator(V, still, 0.01), Function(V), source=source)
    model.run(1)
    return model.produced, 1


def ito_jump(n=100, ratio=2):
    """σ²ρ is constant."""
    V = line(n, -0.5, 0.5)
    generator = fp.Generator.from_sde(V, 0, lambda x: conditional(x[0] < 0, 1, Constant(ratio)))
    return 1 - right_share(fp.stationary_density(generator)), ratio**2 / (1 + ratio**2)


def ball(n=50, implicit=False):
    """The share that is left of a uniform start, by its series."""
    V = line(n)
    generator = fp.Generator(V, still, 1, weight=lambda x: x[0] ** 2)
    model = fp.FokkerPlanck(
        generator, Function(V).assign(1), bcs=fp.Absorbing(2), implicit=implicit
    )
    model.run(0.1)
    squares = (np.pi * np.arange(1, 20)) ** 2
    return 3 * model.mass, 6 * np.sum(np.exp(-0.1 * squares) / squares)


def tilted_ellipse(n=60, correlation=0.9):
    """The covariance is ε."""
    V = box(n, n, -5, 5, -5, 5)
    x, y = SpatialCoordinate(V.mesh())
    noise = Constant([[1, correlation], [correlation, 1]])
    generator = fp.Generator(V, lambda x, p: dot(x, p), noise)
    rho = fp.stationary_density(generator)
    return assemble((x - y) ** 2 * rho * generator.dx), 2 - 2 * correlation


def passage_time(potential, depth, wall, start, end):
    """The mean time from `start` to `end`, by the double integral for a reflecting `wall`."""
    x = np.linspace(wall, end, 60001)
    levels = depth * potential([x])
    inner = cumulative_simpson(np.exp(-levels), x=x, initial=0)
    beyond = x >= start
    return depth * simpson(np.exp(levels[beyond]) * inner[beyond], x=x[beyond])


def escape(n=75, depth=20, V=None, **options):
    V = V or line(n, -2, 1)
    potential = lambda x: two_wells(x) + sum(2 * x[k] ** 2 for k in range(1, len(x)))  # noqa: E731
    exits = fp.Region(lambda x: x[0] > 1 - 1e-9)
    time = fp.exit_time(sliding(V, potential, 1 / depth), exits, **options)
    start = [-1, 0, 0][: V.mesh().geometric_dimension]
    return nearest_value(time, start), passage_time(two_wells, depth, -2, -1, 1)


def gibbs_share(potential, depth, n):
    V, x = line(n, -2, 2), np.linspace(-2, 2, 40001)
    weights = np.exp(-depth * potential([x]))
    rho = fp.stationary_density(sliding(V, potential, 1 / depth))
    return right_share(rho), weights[x > 0].sum() / weights.sum()


def uneven_wells(n=100):
    return gibbs_share(lambda x: two_wells(x) * (1 + 0.8 * x[0] + 0.4 * x[0] ** 2), 15, n)


def tilted_wells(n=400):
    return gibbs_share(lambda x: two_wells(x) + 0.1 * x[0], 20, n)


def step(n=20, rise=3):
    V = line(n)
    u = field(V, lambda x: conditional(x[0] > 0.501, 0.1 * Constant(rise), 0))
    rho = fp.stationary_density(fp.Generator(V, lambda x, p: dot(p, p) / 2, 0.1), u)
    return nearest_value(rho, 1) / nearest_value(rho, 0), np.exp(-rise)


def washboard(n=100, tilt=0.5, viscosity=0.05):
    """The mean velocity, by Stratonovich's integral."""
    V = p1(PeriodicIntervalMesh(n, 2 * np.pi))
    generator = fp.Generator(V, lambda x, p: (sin(x[0]) - Constant(tilt)) * p[0], viscosity)
    flow = fp.current(generator, fp.stationary_density(generator))
    x, y = np.meshgrid(*[np.linspace(0, 2 * np.pi, 1201)] * 2)
    rises = np.exp((np.cos(x - y) - np.cos(x) - tilt * y) / viscosity)
    integral = simpson(simpson(rises, x=x[0]), x=x[0])
    exact = 2 * np.pi * viscosity * -np.expm1(-2 * np.pi * tilt / viscosity) / integral
    return 2 * np.pi * np.array([flow.dat.data_ro.min(), flow.dat.data_ro.max()]), exact


def firing(V, mean, sigma):
    """An integrate-and-fire neuron, its reset, and its rate by Siegert's integral."""
    generator = fp.Generator.from_sde(V, lambda x: Constant(mean) - x[0], sigma)
    period = np.sqrt(np.pi) * quad(lambda s: erfcx(-s), -mean / sigma, (1 - mean) / sigma)[0]
    return generator, fp.Absorbing(2, restart=0), 1 / period


def neuron(n=100, mean=0.8, sigma=0.3):
    generator, reset, rate = firing(line(n, -1, 1), mean, sigma)
    flow = fp.current(generator, fp.stationary_density(generator, bcs=reset))
    return np.array([nearest_value(flow, where) for where in (0.5, 1)]).ravel(), rate


def relaxation(n=100, viscosity=1):
    """The rates of Ornstein and Uhlenbeck are 0, 1, 2, ..."""
    V = line(n, -7 * viscosity**0.5, 7 * viscosity**0.5)
    rates = fp.spectrum(fp.Generator(V, lambda x, p: dot(x, p), viscosity), 4).rates
    assert rates[0] == 0
    return rates[1:].real, np.arange(1, 4)
