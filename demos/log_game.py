"""The forward-forward game with H = p²/2, ε = 0.01 and g = ln ρ, on the periodic unit interval.

The error is measured against a Fourier solution, which is computed here.
"""

import numpy as np
from firedrake import Function, FunctionSpace, PeriodicUnitIntervalMesh, SpatialCoordinate, ln, pi
from scipy.integrate import solve_ivp
from space_time import l1_error, play
from support import run_from_command_line

import fem_adjoint_fp as fp

VISCOSITY = 0.01


def log_game(points=80, t_end=3.0, samples=50, order=2, output="output/log_game"):
    V = FunctionSpace(PeriodicUnitIntervalMesh(points), "CG", 1)
    x = Function(V).interpolate(SpatialCoordinate(V.mesh())[0]).dat.data_ro
    u, rho = Function(V), Function(V).assign(1)
    u.dat.data[:] = 0.3 * np.cos(2 * pi * x)

    generator = fp.Generator(V, lambda x, p: p[0] ** 2 / 2, VISCOSITY)
    game = fp.ForwardForwardMFG(generator, u, rho, coupling=lambda rho: ln(rho), order=order)
    play(game, t_end, samples, output, "log_game")
    return {"mass": game.mass, "L1 error of the density": l1_error(rho, fourier_density(x, t_end))}


def fourier_density(x, t_end, modes=160):
    """The density at the points x, by the pseudo-spectral method."""
    wavenumbers = 2j * pi * np.arange(modes // 2 + 1)

    def slope(values):
        return np.fft.irfft(wavenumbers * np.fft.rfft(values))

    def rates(_, state):
        u, rho = np.split(state, 2)
        p = slope(u)
        u_rate = np.log(rho) - p**2 / 2 + VISCOSITY * slope(p)
        return np.concatenate([u_rate, slope(rho * p + VISCOSITY * slope(rho))])

    start = np.concatenate([0.3 * np.cos(2 * pi * np.arange(modes) / modes), np.ones(modes)])
    solution = solve_ivp(rates, (0, t_end), start, t_eval=[t_end], rtol=1e-8, atol=1e-10)
    coefficients = np.fft.rfft(solution.y[modes:, -1]) / modes
    return 2 * (np.exp(np.outer(x, wavenumbers)) @ coefficients).real - coefficients[0].real


if __name__ == "__main__":
    run_from_command_line(log_game)
