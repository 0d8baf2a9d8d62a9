"""Two crowds leave a room by a narrow door on the left and a wide one on the right.

Hughes' people take the way that is quickest through the present crowd. The players of the game
foresee where the crowd will be. A dense crowd slows both, but players may hurry at a price, so
only Hughes' people meet a limit on the flow through a door.
"""

from pathlib import Path

import numpy as np
from firedrake import Function, FunctionSpace, SpatialCoordinate, assemble, dx, exp, inner
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

ROOM = Path(__file__).resolve().parent.parent / "meshes" / "two_door_room.geo"
DOORS = ["left_door", "right_door"]
T_END, DRAWN_TIMES = 6, (0.6, 1.8, 3.0)


def hamiltonian(x, p, rho):
    """With a cost of 1/2 for each unit of time in the room, `speed` is best in a steady crowd."""
    speed = 1 / (1 + rho + 2 * rho**2)
    return speed**2 * inner(p, p) / 2


def crowd_with_foresight(
    mesh_size=0.06, steps=40, viscosity=0.01, output="output/crowd_with_foresight"
):
    V = FunctionSpace(fp.load_mesh(ROOM, mesh_size=mesh_size), "CG", 1)
    x, y = SpatialCoordinate(V.mesh())
    start = Function(V).interpolate(0.7 * exp(-(((x - 1.2) / 0.7) ** 4) - ((y - 0.75) / 0.6) ** 4))
    mass = assemble(start * dx)

    generator = fp.Generator(V, hamiltonian, viscosity)
    game = fp.solve_mfg(
        generator,
        start,
        coupling=0.5,
        t_end=T_END,
        steps=steps,
        bcs=fp.Absorbing(DOORS),
        tolerance=1e-6,
        output=Path(output) / "game",
    )

    crowd = fp.Hughes(start.copy(deepcopy=True), exits=DOORS)
    densities, outflows = [], []
    for time in game.times:
        crowd.run(time, output=Path(output) / "hughes", samples=1)
        densities.append(crowd.rho.copy(deepcopy=True))
        outflows.append([crowd.outflow[door] for door in DOORS])

    crowds = {
        "foresight": (game.rho, np.array([game.outflow[door] for door in DOORS]) / mass),
        "Hughes": (densities, np.transpose(outflows) / mass),
    }
    draw(V, game.times, crowds, Path(output) / "crowd_with_foresight.png")
    results = {"iterations": game.iterations, "exploitability": game.exploitability}
    results["mass inside and gone"] = game.mass[-1] / mass + crowds["foresight"][1][:, -1].sum()
    for name, (_, shares) in crowds.items():
        results[f"{name}: share by the wide door"] = shares[1, -1]
        results[f"{name}: share still inside"] = 1 - shares[:, -1].sum()
        results[f"{name}: time until 90% are out"] = np.interp(0.9, shares.sum(axis=0), game.times)
    return results


def draw(V, times, crowds, path):
    canvas = fp.Canvas(V)
    drawn = [int(np.abs(times - time).argmin()) for time in DRAWN_TIMES]
    values = {name: [canvas.collect(rho[k]) for k in drawn] for name, (rho, _) in crowds.items()}
    if not canvas.is_drawing:
        return
    figure = Figure(figsize=(8, 8), layout="constrained")
    axes = figure.subplots(len(drawn) + 1, 2)
    for column, (name, (_, shares)) in zip(axes.T, crowds.items(), strict=True):
        for panel, k, density in zip(column, drawn, values[name], strict=False):
            colours = canvas.draw(panel, density, vmin=0, vmax=1, cmap="YlOrRd")
            panel.set(title=f"{name}, t = {times[k]:.1f}", xticks=[], yticks=[])
        column[-1].plot(times, shares.T, label=["narrow door", "wide door"])
        column[-1].set(xlabel="time", ylabel="share of the crowd gone", ylim=(0, 0.7))
        column[-1].legend(loc="lower right")
    figure.colorbar(colours, ax=axes[:-1], label="density", shrink=0.6)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    run_from_command_line(crowd_with_foresight)
