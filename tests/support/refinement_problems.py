"""Problems for `fp.refine`. Each gives `solve`, a first mesh for a coarseness, and the answer.

The docstring of each says where that answer comes from.
"""

from pathlib import Path

import numpy as np
from density_problems import box, line, passage_time, right_share, sliding, two_wells
from firedrake import (
    Constant,
    Function,
    PeriodicUnitSquareMesh,
    PointEvaluator,
    SpatialCoordinate,
    UnitBallMesh,
    UnitIcosahedralSphereMesh,
    as_vector,
    assemble,
    conditional,
    cos,
    cross,
    dot,
    dx,
    erf,
    exp,
    grad,
    perp,
    pi,
    sin,
    sqrt,
)
from geometries import p1
from scipy.integrate import quad
from scipy.special import i0, i1

import fem_adjoint_fp as fp
from fem_adjoint_fp.meshing import mesh_from_geo

WINDOW = Path(__file__).resolve().parents[2] / "meshes/window.geo"


def at(field, *point):
    return float(PointEvaluator(field.function_space().mesh(), [point]).evaluate(field)[0])


def rectangle(cells, coarseness, *sides):
    return box(cells // coarseness, cells // coarseness, *sides).mesh()


def narrow_escape(coarseness=1):
    """The mean time from the centre of a disc to a small window; a conformal map."""

    def solve(mesh):
        time = fp.exit_time(fp.Generator.from_sde(p1(mesh), [0, 0], np.sqrt(2)), "window")
        return at(time, 0, 0), time

    return solve, fp.load_mesh(WINDOW, mesh_size=0.05 * coarseness), 0.25 - np.log(np.sin(0.05))


def magnet(coarseness=1, turning=10):
    """The rate at which a precessing magnet flips; a Legendre series."""

    def solve(mesh):
        m = SpatialCoordinate(mesh)
        force = as_vector([0, 0, 20 * m[2]])
        drift = force - dot(force, m) * m - Constant(turning) * cross(m, force)
        return fp.spectrum(fp.Generator.from_sde(p1(mesh), drift, np.sqrt(2)), 2).rates[1].real

    return solve, UnitIcosahedralSphereMesh(6 - coarseness.bit_length()), 0.002882


def inertia(coarseness=1):
    """The slowest rate of Kramers' equation in two wells; a Hermite and Fourier series."""

    def solve(mesh):
        x, v = SpatialCoordinate(mesh)
        generator = fp.Generator.from_sde(
            p1(mesh), [v, 4 * x * (1 - x**2) - v / 2], [[0, 0], [0, np.sqrt(0.2)]]
        )
        return fp.spectrum(generator, 2).rates[1].real

    return solve, rectangle(64, coarseness, -2, 2, -3, 3), 0.004382


def maier_stein(coarseness=1):
    """An escape time under a drift that is no gradient; quartic elements."""

    def solve(mesh):
        x, y = SpatialCoordinate(mesh)
        drift = [x - x**3 - 10 * x * y**2, -(1 + x**2) * y]
        return at(fp.exit_time(fp.Generator.from_sde(p1(mesh), drift, np.sqrt(0.05)), 1), 1, 0)

    return solve, rectangle(50, coarseness, 0, 2, -1, 1), 530.58


def two_firms(coarseness=1):
    """The chance that two correlated walks both stay positive; a Bessel series."""

    def solve(mesh):
        generator = fp.Generator.from_sde(V := p1(mesh), [0, 0], [[1, 0], [0.8, 0.6]])
        model = fp.FokkerPlanck(generator, fp.point_mass(V, (1, 1)), bcs=fp.Absorbing([1, 3]))
        model.run(1, samples=1)
        return model.mass

    return solve, rectangle(60, coarseness, 0, 6, 0, 6), 0.58788


def dumbbell(coarseness=1):
    """The mean of Q_x Q_y for a FENE polymer in shear; an independent solver's five digits."""

    def solve(mesh):
        q = SpatialCoordinate(mesh)
        drift = as_vector([5 * q[1], 0]) - q / (2 - dot(q, q) / (5 + 1e-6))
        generator = fp.Generator.from_sde(p1(mesh), drift, 1)
        return assemble(q[0] * q[1] * fp.stationary_density(generator) * generator.dx)

    disc = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, Sqrt(10)};'
    return solve, mesh_from_geo(disc, mesh_size=np.sqrt(10) / 20 * coarseness), 0.66883


def escape(coarseness=1):
    """Over a barrier of 20 times the noise; the double integral."""

    def solve(mesh):
        time = fp.exit_time(sliding(p1(mesh), two_wells, 1 / 20), 2)
        return at(time, -1), time

    return solve, line(60 // coarseness, -2, 1).mesh(), passage_time(two_wells, 20, -2, -1, 1)


def sheared_well(coarseness=1, turning=1):
    """The share of the upper well under a turning drift; Gibbs's."""

    def solve(mesh):
        x = SpatialCoordinate(mesh)
        slope = grad(two_wells(x) + x[1] ** 2 + x[0] / 4)
        generator = fp.Generator.from_sde(
            p1(mesh), -slope - Constant(turning) * perp(slope), 0.2**0.5
        )
        return right_share(rho := fp.stationary_density(generator)), rho

    return solve, rectangle(40, coarseness, -2, 2, -1.5, 1.5), 0.0074591


def spiral(coarseness=1):
    """The chance that a spiralling particle has x > 0 at t = 1; the exact Gaussian."""

    def solve(mesh):
        V, (x, y) = p1(mesh), SpatialCoordinate(mesh)
        rho = Function(V).interpolate(exp(-((x - 1) ** 2 + y**2) / 0.08) / (0.08 * pi))
        fp.FokkerPlanck(fp.Generator.from_sde(V, [-x - 3 * y, 3 * x - y], 0.4), rho).run(
            1, samples=1
        )
        return assemble(conditional(x > 0, rho, 0) * dx)

    exact = (1 + erf(np.exp(-1) * np.cos(3) / np.sqrt(0.16 - 0.08 * np.exp(-2)))) / 2
    return solve, rectangle(40, coarseness, -2, 2, -2, 2), float(exact)


def decay(coarseness=1):
    """A mode's amplitude after long implicit steps on a torus; its exponential."""

    def solve(mesh):
        V, (x, y) = p1(mesh), SpatialCoordinate(mesh)
        rho = Function(V).interpolate(1 + cos(2 * pi * (x + y)))
        generator = fp.Generator.from_sde(V, [1, 0], 0.2)
        fp.FokkerPlanck(generator, rho, implicit=True, tolerance=0.03).run(1, samples=1)
        return assemble(2 * cos(2 * pi * (x + y)) * rho * generator.dx)

    cells = 32 // coarseness
    return solve, PeriodicUnitSquareMesh(cells, cells), np.exp(-0.16 * np.pi**2)


def ball(coarseness=1):
    """The mean time to leave a ball from its centre, and from anywhere; (1 - r²) / 3."""

    def solve(mesh):
        time = fp.exit_time(fp.Generator.from_sde(p1(mesh), [0, 0, 0], 1), "on_boundary")
        return at(time, 0, 0, 0), assemble(time * dx)

    return solve, UnitBallMesh(3 - min(coarseness, 2)), np.array([1 / 3, 8 * np.pi / 45])


def cone(coarseness=1):
    """A value function beside a kink; the Hopf–Lax formula."""

    def solve(mesh):
        V, x = p1(mesh), SpatialCoordinate(mesh)
        u = Function(V).interpolate(sqrt(dot(x, x)))
        fp.HamiltonJacobi(fp.Generator(V, lambda x, p: dot(p, p) / 2), u).run(0.5, samples=1)
        return at(u, 0.375, 0), u

    return solve, rectangle(32, coarseness, -1, 1, -1, 1), 0.375**2


def ergodic_game(coarseness=1):
    """A mean under the density that a made-up coupling gives; Bessel functions."""

    def solve(mesh):
        V, x = p1(mesh), SpatialCoordinate(mesh)
        u = cos(2 * pi * x[0]) / 5
        cost = (2 * pi / 5 * sin(2 * pi * x[0])) ** 2 / 2 + 0.4 * pi**2 * u - exp(-10 * u) / i0(2)
        generator = fp.Generator(V, lambda x, p: dot(p, p) / 2, 0.1)
        rho = fp.solve_ergodic_mfg(generator, lambda rho: rho + cost).rho
        return assemble(5 * u * rho * generator.dx)

    return solve, line(32 // coarseness, 0, 1).mesh(), -i1(2) / i0(2)


def rate_of_interest(coarseness=1):
    """E√r where the density is infinite at the wall; the gamma density."""

    def solve(mesh):
        (r,) = SpatialCoordinate(mesh)
        generator = fp.Generator.from_sde(p1(mesh), 0.5 * (0.04 - r), 0.3 * sqrt(r))
        return assemble(sqrt(r) * (rho := fp.stationary_density(generator)) * generator.dx), rho

    def moment(power):
        return quad(lambda r: np.exp(-r / 0.09), 0, 1, weight="alg", wvar=(power - 5 / 9, 0))[0]

    return solve, line(100 // coarseness, 0, 1).mesh(), moment(0.5) / moment(0)


STEADY = [narrow_escape, magnet, inertia, maier_stein, dumbbell, escape, sheared_well]
STEADY += [ball, rate_of_interest]
PROBLEMS = [*STEADY, two_firms, spiral, decay, cone, ergodic_game]
