"""The least time in which a boat reaches a harbour, against a current and among islands.

The boat has the speed 1 in the water, which flows with b. So H = |p| - b·p, and H(x, Du) = 1.
"""

from pathlib import Path

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    VTKFile,
    as_vector,
    dot,
    sqrt,
)
from matplotlib.figure import Figure
from scipy.interpolate import LinearNDInterpolator
from support import run_from_command_line

import fem_adjoint_fp as fp

STRAIT = Path(__file__).resolve().parent.parent / "meshes" / "islands.geo"
HARBOUR, HARBOUR_RADIUS = np.array([-1.6, 0.0]), 0.15
STARTS = [(1.8, 0.05), (1.2, 0.45), (1.0, -0.35), (0.0, 0.2), (1.7, -0.8)]
STEP = 0.01


def current(y):
    """Along x, and fastest in the middle of the strait."""
    return 0.7 * (1 - y**2)


def boat(mesh_size=0.03, output="output/boat"):
    V = FunctionSpace(fp.load_mesh(STRAIT, mesh_size=mesh_size), "CG", 1)
    generator = fp.Generator(V, lambda x, p: sqrt(dot(p, p)) - current(x[1]) * p[0])
    away = SpatialCoordinate(V.mesh()) - as_vector(HARBOUR.tolist())
    harbour = fp.Region(lambda x: dot(away, away) < HARBOUR_RADIUS**2)
    u = fp.solve_discounted(generator, 0, 1, [fp.Absorbing(harbour), fp.StateConstraint("shore")])
    VTKFile(str(Path(output) / "solution.pvd")).write(u)

    canvas = fp.Canvas(V)
    fields = [*SpatialCoordinate(V.mesh()), u, u.dx(0), u.dx(1)]
    x, y, *values = (canvas.collect(Function(V).project(field)) for field in fields)
    results = None
    if canvas.is_drawing:
        lookup = LinearNDInterpolator(np.column_stack([x, y]), np.column_stack(values))
        paths = [sail(start, lookup) for start in STARTS]
        draw(canvas, values[0], paths).savefig(Path(output) / "boat.png", dpi=90)
        results = {f"least time from {start}": lookup(start)[0] for start in STARTS}
        results[f"time of the path from {STARTS[0]}"] = STEP * (len(paths[0]) - 1)
    return V.mesh().comm.bcast(results)


def sail(start, lookup):
    """Head straight down u, while the current carries the boat."""
    path = [np.array(start)]
    while np.linalg.norm(path[-1] - HARBOUR) > HARBOUR_RADIUS and len(path) < 20 / STEP:
        slope = lookup(*path[-1])[1:]
        velocity = [current(path[-1][1]), 0] - slope / np.linalg.norm(slope)
        path.append(np.clip(path[-1] + STEP * velocity, [-2, -0.9999], [2, 0.9999]))
    return np.array(path)


def draw(canvas, times, paths):
    figure = Figure(figsize=(8, 3.8), layout="compressed")
    axes = figure.add_subplot(title="The least time to the harbour; the current runs to the right")
    figure.colorbar(canvas.draw(axes, times))
    for path in paths:
        axes.plot(*path.T, color="white", marker="o", markevery=[0])
    return figure


if __name__ == "__main__":
    run_from_command_line(boat)
