"""Particles dX = b(ρ(X, t)) dt + √(2ε) dW beside their density ρ, in the unit square.

They drift to the lower right, more slowly where it is crowded. Three walls reflect them, and the
right side kills them. Their counts differ from the density's by sampling error alone: χ² per box
is near 1.
"""

from pathlib import Path

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    as_vector,
    assemble,
    dot,
    dx,
    exp,
)
from matplotlib.figure import Figure
from scipy.integrate import trapezoid
from support import run_from_command_line

import fem_adjoint_fp as fp

VISCOSITY = 0.05
CENTRE, SPREAD = np.array([0.3, 0.5]), 0.15  # of the first Gaussian
BOXES = 5  # along each side
T_END, SAMPLES = 0.8, 100


def drift(rho):
    return [1.5 / (1 + rho), -1 / (1 + rho)]


def mckean_vlasov(cells_per_box=12, particles=20000, seed=0, output="output/mckean_vlasov"):
    cells = BOXES * cells_per_box
    V = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
    offset = SpatialCoordinate(V.mesh()) - as_vector(CENTRE)
    rho = Function(V).interpolate(exp(-dot(offset, offset) / (2 * SPREAD**2)))
    rho /= assemble(rho * dx)

    generator = fp.Generator(V, lambda x, p, rho: -dot(as_vector(drift(rho)), p), VISCOSITY)
    model = fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing(2))
    history = [rho.copy(deepcopy=True)]

    def keep(model):
        if np.isclose(model.time, len(history) * T_END / SAMPLES, rtol=1e-9):
            history.append(rho.copy(deepcopy=True))

    model.run(T_END, output=output, samples=SAMPLES, callback=keep)
    paths = fp.sample_paths(
        generator, history[0], T_END, count=particles, bcs=2, samples=1, seed=seed, rho=history
    )
    density, positions = on_grid(rho, cells), paths.positions[-1, np.isinf(paths.exit_times)].T

    expected = particles * box_masses(density)
    counted = np.histogram2d(*positions, bins=BOXES, range=[(0, 1)] * 2)[0]
    sparse = expected <= max(10, expected.min())  # too few for χ², so these boxes count as one
    expected, counted = (np.append(n[~sparse], n[sparse].sum()) for n in (expected, counted))
    if V.mesh().comm.rank == 0:
        draw(density, positions, expected, counted).savefig(
            Path(output) / "mckean_vlasov.png", dpi=90
        )
    return {
        "mass inside": model.mass,
        "share of particles inside": counted.sum() / particles,
        "its standard error": np.sqrt(model.mass * (1 - model.mass) / particles),
        "boxes": len(expected),
        "chi-squared per box": np.mean((counted - expected) ** 2 / expected),
    }


def on_grid(field, cells):
    """Its values by row and column, on every rank."""
    V = field.function_space()
    fields = [*(Function(V).interpolate(x) for x in SpatialCoordinate(V.mesh())), field]
    *axes, values = (np.concatenate(V.comm.allgather(part.dat.data_ro)) for part in fields)
    grid = np.empty((cells + 1, cells + 1))
    grid[tuple(np.rint(cells * np.array(axes)).astype(int))] = values
    return grid


def box_masses(density):
    cells = len(density) - 1
    size = cells // BOXES
    boxes = np.lib.stride_tricks.sliding_window_view(density, (size + 1, size + 1))[::size, ::size]
    return trapezoid(trapezoid(boxes)) / cells**2


def draw(density, positions, expected, counted):
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    grid = np.linspace(0, 1, len(density))
    figure.colorbar(left.pcolormesh(grid, grid, density.T, shading="gouraud", cmap="magma_r"))
    left.set(title="density", aspect="equal")
    middle.plot(*positions, "k.", markersize=0.7, alpha=0.5)
    middle.set(title="particles", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    right.axhspan(-2, 2, color="0.9")
    right.semilogx(expected, (counted - expected) / np.sqrt(expected), "o")
    right.set(xlabel="particles expected in a box", ylabel="excess, in standard errors")
    return figure


if __name__ == "__main__":
    run_from_command_line(mckean_vlasov)
