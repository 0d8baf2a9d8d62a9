"""Cars at the speed 1 - ρ meet a red light at x = 0, which turns green at t = 1.

The queue grows backward behind a shock, and then dissolves in a rarefaction.
"""

from pathlib import Path

import numpy as np
from firedrake import Function, FunctionSpace, IntervalMesh, SpatialCoordinate, conditional
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

ARRIVING = 0.3  # the density of the oncoming traffic
RED, GREEN = 1.0, 0.8  # how long each phase lasts


def traffic_light(cells=400, order=2, output="output/traffic_light"):
    """`cells` is even, so that the light stands on a vertex."""
    mesh = IntervalMesh(cells, -1, 1)
    V, (x,), width = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), 2 / cells
    rho = Function(V).interpolate(conditional(x < width / 2, ARRIVING, 0))
    is_open = Function(FunctionSpace(mesh, "DG", 0))  # red closes the cell behind the light
    is_open.interpolate(conditional(abs(x - width / 2) < width / 4, 0, 1))

    generator = fp.Generator(V, lambda x, p, rho: -is_open * (1 - rho) * p[0])
    bcs = [fp.Inflow(1, ARRIVING * (1 - ARRIVING)), fp.Absorbing(2)]
    road = fp.FokkerPlanck(generator, rho, bcs=bcs, max_density=1, order=order)

    canvas, points = fp.Canvas(V), Function(V).interpolate(x)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    results, rows = {}, []
    phases = {"red": RED, "green": RED + GREEN}
    for axes, (phase, time) in zip(figure.subplots(1, 2), phases.items(), strict=True):
        road.run(time, output=output, samples=25, callback=lambda _: rows.append(road.statistics()))
        errors = np.abs(rho.dat.data_ro - exact_density(points.dat.data_ro, time))
        results[f"L1 error after {phase}"] = width * mesh.comm.allreduce(errors.sum())
        draw(axes, canvas, rho, time, phase)
        is_open.assign(1)
    if canvas.is_drawing:
        figure.savefig(Path(output) / "traffic_light.png", dpi=90)
    results["least density"] = min(row["minimum"] for row in rows)
    results["greatest density"] = max(row["maximum"] for row in rows)
    return results


def exact_density(x, time):
    """The entropy solution. Once the rarefaction has reached the shock, that turns around."""
    green = time - RED
    queue = np.where(x <= 0, 1.0, 0.0) if green <= 0 else np.clip((1 - x / green) / 2, 0, 1)
    shock = -ARRIVING * time
    if green > -shock:
        shock = (1 - 2 * ARRIVING) * green - 2 * np.sqrt(ARRIVING * (1 - ARRIVING) * RED * green)
    return np.where(x < shock, ARRIVING, queue)


def draw(axes, canvas, rho, time, phase):
    density = canvas.collect(rho)
    if canvas.is_drawing:
        x = np.linspace(-1, 1, 2001)
        axes.axvline(0, color=phase, alpha=0.4)
        canvas.draw(axes, density, label="computed")
        axes.plot(x, exact_density(x, time), "k:", label="exact")
        axes.set(title=f"t = {time:g}, after {phase}", xlabel="x", ylabel="density", ylim=(0, 1.05))
        axes.set_xticks([-1, -0.5, 0, 0.5, 1])
        axes.legend()


if __name__ == "__main__":
    run_from_command_line(traffic_light)
