"""The density of decision times in a drift–diffusion model, against PyDDM and its series."""

import time
from functools import partial

import numpy as np
import pyddm
from firedrake import (
    Function,
    FunctionSpace,
    IntervalMesh,
    TestFunction,
    adjoint,
    assemble,
    derivative,
    dx,
)
from support import print_table

import fem_adjoint_fp as fp

END, SAMPLES, TURNS = 2, 50, 7
TIMES = np.linspace(0, END, SAMPLES + 1)[1:]


def series(times):
    """For drift 1, noise 1 and bounds at ±1, at the upper bound, by the modes of the interval."""
    k = np.arange(400)[:, None] + 0.5
    return np.exp(1 - times / 2) * np.sum(
        np.pi * k / 2 * np.sin(np.pi * k) * np.exp(-((np.pi * k) ** 2) * times / 2), axis=0
    )


def firedrake_alone(cells):
    """The seconds for the mesh, the lumped mass and the adjoint, without this package."""
    start = time.process_time()
    V = FunctionSpace(IntervalMesh(cells, -1, 1), "CG", 1)
    u, v = Function(V), TestFunction(V)
    assemble(v * dx)
    assemble(adjoint(derivative((u.dx(0) * v.dx(0) / 2 - u.dx(0) * v) * dx, u)))
    return time.process_time() - start


def ours(cells, **options):
    """The seconds of the set-up, and the density: the rate of the jumps onto the upper bound."""
    start = time.process_time()
    V = FunctionSpace(IntervalMesh(cells, -1, 1), "CG", 1)
    generator, rho = fp.Generator.from_sde(V, 1, 1), fp.point_mass(V, 0)
    model = fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing([1, 2]), implicit=True, **options)
    built, rates = time.process_time(), []
    model.run(END, samples=SAMPLES, callback=lambda m: rates.append((m.time, m.outflow_rate["2"])))
    return built - start, np.interp(TIMES, *np.transpose(rates))


def theirs(step):
    start = time.process_time()
    model = pyddm.gddm(drift=1, noise=1, bound=1, mixture_coef=0, dx=step, dt=step, T_dur=END)
    built, solution = time.process_time(), model.solve_numerical_cn()
    return built - start, np.interp(TIMES, model.t_domain(), solution.pdf("correct"))


def measured(name, solve, resolution):
    solve(resolution)  # compiles
    turns = []
    for _ in range(TURNS):
        start = time.process_time()
        set_up, density = solve(resolution)
        turns.append((time.process_time() - start, set_up))
    exact = series(TIMES)
    error = np.abs(density - exact).max() / exact.max()
    return [name, resolution, float(error), *map(float, np.median(turns, axis=0))]


if __name__ == "__main__":
    rows = [measured("PyDDM, dx = dt", theirs, step) for step in (0.005, 0.004)]
    rows += [measured("Ours, cells", ours, cells) for cells in (128,)]
    rows += [measured("Ours, tolerance=0.01", partial(ours, tolerance=0.01), 160)]
    header = ["Solver", "Resolution", "Error over the peak", "CPU seconds", "Of which set-up"]
    print_table("Decision times", header, rows)
    print(f"\nFiredrake alone: {np.median([firedrake_alone(128) for _ in range(TURNS)]):.3f} s")
