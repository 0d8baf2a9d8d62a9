"""The forward-forward game with H = (1 + p)²/(2ρ), no noise and g = 3ρ/2, on the periodic interval.

Its exact solution is the wave ρ = 1 + sin(2π(x + t))/2, u = t - cos(2π(x + t))/(4π).
"""

import numpy as np
from firedrake import Function, FunctionSpace, PeriodicUnitIntervalMesh, SpatialCoordinate, pi
from space_time import l1_error, play
from support import run_from_command_line

import fem_adjoint_fp as fp


def congested(x, p, rho):
    return (1 + p[0]) ** 2 / (2 * rho)


def congestion_game(points=80, t_end=3.0, samples=50, order=2, output="output/congestion_game"):
    V = FunctionSpace(PeriodicUnitIntervalMesh(points), "CG", 1)
    x = Function(V).interpolate(SpatialCoordinate(V.mesh())[0]).dat.data_ro
    u, rho = Function(V), Function(V)
    u.dat.data[:] = -np.cos(2 * pi * x) / (4 * pi)
    rho.dat.data[:] = 1 + np.sin(2 * pi * x) / 2

    generator = fp.Generator(V, congested)
    game = fp.ForwardForwardMFG(generator, u, rho, coupling=lambda rho: 1.5 * rho, order=order)
    play(game, t_end, samples, output, "congestion_game")
    exact = 1 + np.sin(2 * pi * (x + t_end)) / 2
    return {"mass": game.mass, "L1 error of the density": l1_error(rho, exact)}


if __name__ == "__main__":
    run_from_command_line(congestion_game)
