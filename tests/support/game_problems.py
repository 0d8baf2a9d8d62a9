"""Games with steep data. Each function solves one, and returns (found, exact) for some numbers."""

import numpy as np
from firedrake import DirichletBC, conditional
from geometries import from_values, points, vertex_masses
from scipy.special import ndtr
from value_problems import at, line, quadratic

import fem_adjoint_fp as fp


def mean(rho):
    V = rho.function_space()
    weights = vertex_masses(V) * rho.dat.data_ro
    return weights @ points(V)[:, 0] / weights.sum()


def _toward(target, n, steps, **options):
    V = line(n)
    x = points(V)[:, 0]
    start, cost = from_values(V, np.exp(-((x - 1) ** 2) / 0.08)), from_values(V, target(x))
    return fp.solve_mfg(fp.Generator(V, quadratic, 0.05), start, 0, cost, 1, steps, **options)


def stiff_target(n=100, steps=20, K=300, **options):
    """The linear-quadratic game's u at t = 0, x = 1, and the mean at half time."""
    game = _toward(lambda x: K * x**2 / 2, n, steps, **options)
    found = at(game.u[0], 1), mean(game.rho[steps // 2])
    return found, (K / (2 + 2 * K) + 0.05 * np.log(1 + K), (1 + K / 2) / (1 + K))


def box_target(n=100, steps=20, **options):
    """By the Hopf–Cole transform."""
    game = _toward(lambda x: 10.0 * (np.abs(x) > 0.22), n, steps, **options)
    inside = ndtr(-0.78 / 0.1**0.5) - ndtr(-1.22 / 0.1**0.5)
    return (at(game.u[0], 1),), (-0.1 * np.log(inside),)


def unused_exit(n=100, steps=20, toll=2, **options):
    """Far from the horizon the cost is √2 times the distance to the free exit."""
    V = line(n, 0, 1)
    start = from_values(V, np.abs(points(V)[:, 0] - 0.5) < 0.195)
    exits = {"bcs": fp.Absorbing([1, 2]), "value_bcs": DirichletBC(V, toll, 1)}
    game = fp.solve_mfg(fp.Generator(V, quadratic, 0.01), start, 1, 0, 2, steps, **exits, **options)
    return (at(game.u[0], 0.5), game.outflow["2"][-1] / game.mass[0]), (0.5**0.5, 1)


def planning(n=100, steps=20, **options):
    """The mean at half time, by symmetry; and 1 plus five times the L1 distance to the goal."""
    V = line(n, 0, 1)
    x, masses = points(V)[:, 0], vertex_masses(V)
    start, goal = (
        np.exp(-((x - c) ** 2) / 0.0098) / (0.07 * (2 * np.pi) ** 0.5) for c in (0.3, 0.7)
    )
    generator, wanted = fp.Generator(V, quadratic, 0.01), from_values(V, goal)
    game = fp.solve_mfg(
        generator, from_values(V, start), 0, lambda rho: 100 * (rho - wanted), 1, steps, **options
    )
    distance = masses @ np.abs(game.rho[-1].dat.data_ro - goal)
    return (mean(game.rho[steps // 2]), 1 + 5 * distance), (0.5, 1)


def fenced(n=100, steps=None, **options):
    """The harmonic oscillator's ground state, which never comes near the fence."""

    def cost(x):
        return x[0] ** 2 / 2 + conditional(abs(x[0]) > 1, 1e4, 0)

    return (
        fp.solve_ergodic_mfg(fp.Generator(line(n), quadratic, 0.02), cost, **options).constant,
    ), (0.02,)
