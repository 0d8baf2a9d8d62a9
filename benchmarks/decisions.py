"""The density of decision times in a drift–diffusion model, against PyDDM and its series."""

import time
from functools import partial
from itertools import product

import numpy as np
import pyddm
from firedrake import FunctionSpace, IntervalMesh
from support import print_table

import fem_adjoint_fp as fp

END, SAMPLES, TURNS, WANTED = 2, 50, 31, 0.001
TIMES = np.linspace(0, END, SAMPLES + 1)[1:]


def series(times):
    """For drift 1, noise 1 and bounds at ±1, at the upper bound, by the modes of the interval."""
    k = np.arange(400)[:, None] + 0.5
    return np.exp(1 - times / 2) * np.sum(
        np.pi * k / 2 * np.sin(np.pi * k) * np.exp(-((np.pi * k) ** 2) * times / 2), axis=0
    )


def ours(cells, **options):
    """The seconds of the set-up, and the density: the rate of the jumps onto the upper bound."""
    start = time.process_time()
    V = FunctionSpace(IntervalMesh(cells, -1, 1), "CG", 1)
    generator, rho = fp.Generator.from_sde(V, 1, 1), fp.point_mass(V, 0)
    model = fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing([1, 2]), implicit=True, **options)
    built, rates = time.process_time(), []
    model.run(END, samples=SAMPLES, callback=lambda m: rates.append((m.time, m.outflow_rate["2"])))
    return built - start, np.interp(TIMES, *np.transpose(rates))


def theirs(method, dx, dt):
    start = time.process_time()
    model = pyddm.gddm(drift=1, noise=1, bound=1, mixture_coef=0, dx=dx, dt=dt, T_dur=END)
    built, solution = time.process_time(), getattr(model, method)()
    return built - start, np.interp(TIMES, model.t_domain(), solution.pdf("correct"))


def error_of(solve):
    exact = series(TIMES)
    return float(np.abs(solve()[1] - exact).max() / exact.max())


def in_turns(solvers):
    """The seconds in all and for the set-up, indexed by turn and solver. The machine drifts."""
    seconds = np.empty((2, TURNS, len(solvers)))
    for turn, (number, solve) in product(range(TURNS), enumerate(solvers)):
        start = time.process_time()
        set_up, _ = solve()
        seconds[:, turn, number] = time.process_time() - start, set_up
    return seconds


def peers():
    """For each dx, the longest dt of PyDDM that reaches the error.

    Its `solve` would sum the series here, so its numerical methods are named.
    """
    methods = [
        ("Crank–Nicolson", "solve_numerical_cn", (0.005, 0.004, 0.002), range(300, 600, 10)),
        ("backward Euler in C", "solve_numerical_c", (0.005,), range(10_000, 30_000, 1000)),
    ]
    for name, method, spacings, counts in methods:
        for spacing in spacings:
            settings = ((count, partial(theirs, method, spacing, END / count)) for count in counts)
            count, solve = next(item for item in settings if error_of(item[1]) <= WANTED)
            yield f"PyDDM, {name}", f"dx = {spacing}, {count:,} steps", solve


if __name__ == "__main__":
    others = list(peers())
    sides = [
        *others,
        ("Ours", "128 cells", partial(ours, 128)),
        ("Ours, `tolerance=0.01`", "128 cells", partial(ours, 128, tolerance=0.01)),
        ("Ours, `tolerance=0.03`", "112 cells", partial(ours, 112, tolerance=0.03)),
    ]
    errors = [error_of(solve) for *_, solve in sides]  # and compiles
    totals, set_ups = in_turns([solve for *_, solve in sides])
    fastest = np.median(totals[:, : len(others)], axis=0).argmin()
    figures = np.median([totals, set_ups, totals / totals[:, [fastest]]], axis=1).T.tolist()
    rows = [[*side[:2], *row] for side, row in zip(sides, np.c_[errors, figures], strict=True)]
    header = ["Solver", "Resolution", "Error", "CPU seconds", "Of which set-up", "Ratio"]
    print_table("Decision times", header, rows)
