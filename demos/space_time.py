"""The space-time pictures of a forward-forward game on the periodic unit interval."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fem_adjoint_fp as fp


def play(game, t_end, samples, output, name):
    """Run `game`, write its series to `output`, and draw it in `name`.png there."""
    canvas = fp.Canvas(game.V)
    times = np.linspace(0, t_end, samples + 1)
    histories = {"density": [], "value function": []}
    for time in times:
        game.run(time, output=output, samples=1)
        histories["density"].append(canvas.collect(game.rho))
        histories["value function"].append(canvas.collect(game.u))
    if not canvas.is_drawing:
        return

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (title, history) in zip(figure.subplots(1, 2), histories.items(), strict=True):
        x = canvas.profile(history[0])[0]
        rows = [canvas.profile(values)[1] for values in history]
        figure.colorbar(axes.pcolormesh(x, times, rows, shading="gouraud"))
        axes.set(title=title, xlabel="x", ylabel="t")
    figure.savefig(Path(output) / f"{name}.png", dpi=90)


def l1_error(rho, exact):
    """∫|ρ - exact| dx on equally spaced points of the unit interval."""
    V = rho.function_space()
    return V.mesh().comm.allreduce(np.abs(rho.dat.data_ro - exact).sum()) / V.dim()
