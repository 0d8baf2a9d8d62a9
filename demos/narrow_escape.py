"""A particle diffuses in the unit disc, until it finds a small window in the wall.

The mean time has a singularity at each end of the window, so equal cells converge slowly.
`fp.refine` finds a graded mesh. From the centre the time is 1/4 - ln sin(1/20).
"""

from pathlib import Path

import numpy as np
from firedrake import CellDiameter, Function, FunctionSpace, PointEvaluator, VTKFile, sqrt
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

DISC = Path(__file__).resolve().parent.parent / "meshes/window.geo"
EXACT = 1 / 4 - np.log(np.sin(1 / 20))


def time_from_the_centre(mesh):
    """The number that is wanted, and the field that shows where to refine."""
    generator = fp.Generator.from_sde(FunctionSpace(mesh, "CG", 1), drift=[0, 0], sigma=sqrt(2))
    time = fp.exit_time(generator, "window")
    return PointEvaluator(mesh, [[0, 0]]).evaluate(time)[0], time


def narrow_escape(tolerance=0.001, mesh_size=0.05, output="output/narrow_escape"):
    result = fp.refine(time_from_the_centre, fp.load_mesh(DISC, mesh_size=mesh_size), tolerance)
    VTKFile(str(Path(output) / "solution.pvd")).write(*result.fields)
    draw(Path(output) / "narrow_escape.png", result)
    return {
        "mean time": result.value,
        "estimated error": result.error,
        "true error": abs(result.value - EXACT),
        "vertices": result.history[-1].vertices,
    }


def draw(path, result):
    (time,) = result.fields
    canvas = fp.Canvas(time.function_space())
    sizes = Function(time.function_space()).interpolate(CellDiameter(result.mesh))
    values, sizes = canvas.collect(time), canvas.collect(sizes)
    if not canvas.is_drawing:
        return
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    whole, cells, history = figure.subplots(1, 3)
    figure.colorbar(canvas.draw(whole, values))
    whole.set(title="mean time to the window")
    figure.colorbar(canvas.draw(cells, np.log10(sizes), cmap="magma"))
    cells.set(title="log₁₀ of the cells' size")
    result.plot(history).axhline(EXACT, color="black", linewidth=0.8)
    history.set(title="from the centre")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    run_from_command_line(narrow_escape)
