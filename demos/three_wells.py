"""Rare passages between the two deep wells of a landscape, which has a third above them.

The potential is that of Park, Sener, Lu and Schulten (2003). With little noise the passages take
the long way through the third well, since its passes are lower.
"""

from pathlib import Path

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    VTKFile,
    assemble,
    dot,
    exp,
    grad,
)
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

CORNERS, RADIUS = ((-2.0, -1.2), (2.0, 2.4)), 0.21


def potential(x, y, exp=exp):
    hill = 3 * exp(-(x**2) - (y - 1 / 3) ** 2) - 3 * exp(-(x**2) - (y - 5 / 3) ** 2)
    wells = 5 * exp(-((x - 1) ** 2) - y**2) + 5 * exp(-((x + 1) ** 2) - y**2)
    return hill - wells + 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4


def floor(side):
    return fp.Region(lambda x: (x[0] - side) ** 2 + x[1] ** 2 < RADIUS**2)


def three_wells(cells=100, viscosity=0.15, output="output/three_wells"):
    """`cells` counts from left to right."""
    (left, bottom), (right, top) = CORNERS
    mesh = RectangleMesh(cells, cells * 9 // 10, right, top, originX=left, originY=bottom)
    V = FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    generator = fp.Generator(V, lambda _, p: dot(grad(potential(x, y)), p), viscosity)

    committor = fp.exit_probability(generator, floor(1), floor(-1))
    time = fp.exit_time(generator, floor(1))
    modes = fp.spectrum(generator, 3)
    # Each agent that arrives starts again, so the steady current shows the ways that they take.
    again = fp.Absorbing(floor(1), restart=(-1, 0))
    flow = fp.current(generator, fp.stationary_density(generator, bcs=again), bcs=again)

    landscape = Function(V, name="potential").interpolate(potential(x, y))
    fields = landscape, committor, time, flow, *modes.densities, *modes.observables
    VTKFile(str(Path(output) / "solution.pvd")).write(*fields)
    draw(Path(output) / "three_wells.png", landscape, committor, flow, modes)
    start, third = fp.point_mass(V, (-1, 0)), fp.point_mass(V, (-0.4, 1.4))
    return {
        "mean time of a passage": assemble(start * time * generator.dx),
        "committor beside the third well": assemble(third * committor * generator.dx),
        "slowest rate": modes.rates[1].real,
        "next rate": modes.rates[2].real,
    }


def draw(path, landscape, committor, flow, modes):
    V = landscape.function_space()
    canvas = fp.Canvas(V)
    parts = *SpatialCoordinate(V.mesh()), *flow
    arrows = np.array([canvas.collect(Function(V).interpolate(part)) for part in parts])
    panels = {
        "committor": canvas.collect(committor),
        "current, over the potential": canvas.collect(landscape),
        "slowest observable": canvas.collect(modes.observables[1]),
        "next observable": canvas.collect(modes.observables[2]),
    }
    if not canvas.is_drawing:
        return
    figure = Figure(figsize=(8, 6.4), layout="compressed")
    for axes, (title, values) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        figure.colorbar(canvas.draw(axes, values))
        axes.set_title(title)
    cells = np.unique(np.floor(arrows[:2] / 0.16 + 0.01), axis=1, return_index=True)[1]
    strongest = np.quantile(np.hypot(*arrows[2:]), 0.995)
    shown = cells[np.hypot(*arrows[2:, cells]) < strongest]
    figure.axes[1].quiver(*arrows[:, shown], color="white", scale=10 * strongest, minlength=0)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    run_from_command_line(three_wells)
