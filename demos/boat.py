"""The least time in which a boat reaches a harbour, against a current and among islands.

The boat has the speed 1 in the water, which flows with b. So H = |p| - b·p, and H(x, Du) = 1.
"""

from pathlib import Path

import numpy as np
from firedrake import (
    FunctionSpace,
    PointEvaluator,
    SpatialCoordinate,
    VTKFile,
    as_vector,
    dot,
    sqrt,
)
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

STRAIT = Path(__file__).resolve().parent.parent / "meshes" / "islands.geo"
HARBOUR, HARBOUR_RADIUS = np.array([-1.6, 0.0]), 0.15
STARTS = [(1.8, 0.05), (1.2, 0.45), (1.0, -0.35), (0.0, 0.2), (1.7, -0.8)]
LONGEST = 20  # of the voyages that are followed


def current(y):
    """Along x, and fastest in the middle of the strait."""
    return 0.7 * (1 - y**2)


def boat(mesh_size=0.03, output="output/boat"):
    V = FunctionSpace(fp.load_mesh(STRAIT, mesh_size=mesh_size), "CG", 1)
    generator = fp.Generator(V, lambda x, p: sqrt(dot(p, p)) - current(x[1]) * p[0])
    away = SpatialCoordinate(V.mesh()) - as_vector(HARBOUR.tolist())
    harbour = fp.Region(lambda x: dot(away, away) < HARBOUR_RADIUS**2)
    bcs = [fp.Absorbing(harbour), fp.StateConstraint("shore")]
    u = fp.solve_discounted(generator, 0, 1, bcs)
    VTKFile(str(Path(output) / "solution.pvd")).write(u)

    paths = fp.sample_paths(generator, STARTS, LONGEST, u, bcs=bcs, samples=1000)

    canvas = fp.Canvas(V)
    times = canvas.collect(u)
    if canvas.is_drawing:
        draw(canvas, times, paths.positions).savefig(Path(output) / "boat.png", dpi=90)
    least = PointEvaluator(V.mesh(), STARTS).evaluate(u)
    results = {f"least time from {start}": time for start, time in zip(STARTS, least, strict=True)}
    return results | {f"time of the path from {STARTS[0]}": paths.exit_times[0]}


def draw(canvas, times, positions):
    figure = Figure(figsize=(8, 3.8), layout="compressed")
    axes = figure.add_subplot(title="The least time to the harbour; the current runs to the right")
    figure.colorbar(canvas.draw(axes, times))
    for path in positions.swapaxes(0, 1):
        axes.plot(*path.T, color="white", marker="o", markevery=[0])
    return figure


if __name__ == "__main__":
    run_from_command_line(boat)
