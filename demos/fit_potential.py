"""Recover a potential and the noise from snapshots of particles, with L-BFGS from a flat guess.

The particles follow dX = -∇U dt + √(2ε) dW between walls. Their histograms are the only data, and
the model that is fitted to them is the Fokker–Planck equation.
"""

from pathlib import Path

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    VTKFile,
    assemble,
    dot,
    dx,
    exp,
    grad,
)
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    pause_annotation,
    set_working_tape,
)
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

VISCOSITY, GUESS, TIMES, SMOOTHING = 0.05, 0.2, (0.05, 0.15, 0.4), 1e-4
WELLS = (0.3, 0.35, 0.08), (0.7, 0.65, 0.05)  # the place and the depth of each
WIDTH = 0.2


def potential(x, y):
    return -sum(depth * np.exp(-((x - a) ** 2 + (y - b) ** 2) / WIDTH**2) for a, b, depth in WELLS)


def start(x, y):
    """How fast its pattern fades tells the noise from the potential."""
    return 1 + 0.8 * np.cos(2 * np.pi * x) * np.cos(2 * np.pi * y)


def snapshots(particles, cells, dt=0.005):
    """By Euler and Maruyama's method: the density in a bin around each vertex of the grid."""
    random = np.random.default_rng(0)
    x = random.random((2, 2 * particles))
    x = x[:, 2 * random.random(2 * particles) < start(*x)]
    edges = np.clip((np.arange(cells + 2) - 0.5) / cells, 0, 1)
    for span in np.diff(TIMES, prepend=0):
        for _ in range(round(span / dt)):
            offsets = [(x - [[a], [b]], depth) for a, b, depth in WELLS]
            slope = sum(
                2 * c / WIDTH**2 * r * np.exp(-np.sum(r**2, 0) / WIDTH**2) for r, c in offsets
            )
            x += -slope * dt + np.sqrt(2 * VISCOSITY * dt) * random.standard_normal(x.shape)
            x = 1 - np.abs(1 - np.abs(x))
        yield np.histogram2d(*x, bins=[edges, edges], density=True)[0]


def fit_potential(cells=32, particles=1_000_000, tolerance=1e-6, output="output/fit_potential"):
    mesh = UnitSquareMesh(cells, cells)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    x, y = (Function(V).interpolate(part).dat.data_ro for part in SpatialCoordinate(mesh))

    def field(values, name):
        function = Function(V, name=name)
        function.dat.data_wo[:] = values
        return function

    bins = tuple(np.rint(part * cells).astype(int) for part in (x, y))
    data = [field(counts[bins], "data") for counts in snapshots(particles, cells)]
    # The potential is in units of the noise, whose one number is scaled to weigh as a vertex does.
    shape, level, rho = Function(V), Function(R), field(start(x, y), "density")
    noise = GUESS * exp(level / cells)
    generator = fp.Generator(V, lambda _, p: noise * dot(grad(shape), p), noise)
    model = fp.FokkerPlanck(generator, rho, implicit=True)

    with set_working_tape():
        continue_annotation()
        misfit = assemble(SMOOTHING * dot(grad(shape), grad(shape)) * dx)
        for time, snapshot in zip(TIMES, data, strict=True):
            model.run(time, dt=(time - model.time) / 6)
            misfit += assemble((rho - snapshot) ** 2 * generator.dx)
        pause_annotation()
        # SciPy measures steps by the vertex values, so its gradient must be in that norm too.
        controls = [Control(control, riesz_map="l2") for control in (shape, level)]
        reduced = ReducedFunctional(misfit, controls, scale=cells**2)
        shape, level = minimize(reduced, method="L-BFGS-B", tol=tolerance)

    viscosity = GUESS * np.exp(float(level) / cells)
    found, truth = field(viscosity * shape.dat.data_ro, "found"), field(potential(x, y), "true")
    for function in (found, truth):  # A constant added to the potential changes nothing.
        function -= assemble(function * dx)
    VTKFile(str(Path(output) / "solution.pvd")).write(found, truth, data[-1])
    draw(Path(output) / "fit_potential.png", data[-1], truth, found)
    error = assemble((found - truth) ** 2 * dx) / assemble(truth**2 * dx)
    return {"viscosity": viscosity, "relative error of the potential": np.sqrt(error)}


def draw(path, snapshot, truth, found):
    canvas = fp.Canvas(found.function_space())
    titles = "the last snapshot", "the true potential", "the fitted potential"
    panels = [canvas.collect(function) for function in (snapshot, truth, found)]
    if not canvas.is_drawing:
        return
    figure = Figure(figsize=(10, 3), layout="compressed")
    for axes, title, values in zip(figure.subplots(1, 3), titles, panels, strict=True):
        figure.colorbar(canvas.draw(axes, values))
        axes.set_title(title)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    run_from_command_line(fit_potential)
