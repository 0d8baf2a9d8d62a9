"""How long a choice between two options takes, in the drift–diffusion model of Ratcliff (1978).

Evidence starts at 0 and moves by dX = drift dt + dW, until it reaches 1, which is the right choice,
or -1. The density of the decision times is the rate at which mass leaves through each bound.
"""

from pathlib import Path

import numpy as np
from firedrake import FunctionSpace, IntervalMesh, assemble
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

BOUNDS = {"right": 2, "wrong": 1}


def series(times, drift):
    """The density of the times at the upper bound, by the method of images."""
    distances = 1 + 4 * np.arange(-20, 21)[:, None]
    images = distances * np.exp(-(distances**2) / (2 * times)) / np.sqrt(2 * np.pi * times**3)
    return np.exp(drift - drift**2 * times / 2) * images.sum(axis=0)


def decision_times(cells=200, drift=1.0, end=2.0, output="output/decision_times"):
    V = FunctionSpace(IntervalMesh(cells, -1, 1), "CG", 1)
    generator, rho = fp.Generator.from_sde(V, drift, sigma=1), fp.point_mass(V, 0)
    mean_time = assemble(rho * fp.exit_time(generator, "on_boundary") * generator.dx)
    accuracy = assemble(rho * fp.exit_probability(generator, *BOUNDS.values()) * generator.dx)

    model = fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing([1, 2]), implicit=True)
    rows = []

    def note(model):
        rows.append([model.time, *(model.outflow_rate[str(bound)] for bound in BOUNDS.values())])

    model.run(end, output=output, callback=note)
    times, *densities = np.transpose(rows)
    exact = series(times, drift), series(times, -drift)
    if model.comm.rank == 0:
        figure = Figure(figsize=(6, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="time", ylabel="density of decisions")
        for name, found, known in zip(BOUNDS, densities, exact, strict=True):
            axes.plot(times, found, label=name)
            axes.plot(times, known, "k:", label="series" * (name == "wrong"))
        axes.legend()
        figure.savefig(Path(output) / "decision_times.png", dpi=90)
    return {
        "mean time": mean_time,
        "share of right choices": accuracy,
        "undecided at the end": model.mass,
        "largest error, over the peak": np.abs(np.subtract(densities, exact)).max() / np.max(exact),
    }


if __name__ == "__main__":
    run_from_command_line(decision_times)
