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
from scipy.ndimage import map_coordinates
from scipy.stats import truncnorm
from support import run_from_command_line

import fem_adjoint_fp as fp

VISCOSITY = 0.05
CENTRE, SPREAD = np.array([0.3, 0.5]), 0.15  # of the first Gaussian
BOXES = 5  # along each side


def drift(rho):
    """For UFL and NumPy alike."""
    return [1.5 / (1 + rho), -1 / (1 + rho)]


def mckean_vlasov(cells_per_box=12, particles=20000, seed=0, output="output/mckean_vlasov"):
    cells = BOXES * cells_per_box
    V = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
    offset = SpatialCoordinate(V.mesh()) - as_vector(CENTRE)
    rho = Function(V).interpolate(exp(-dot(offset, offset) / (2 * SPREAD**2)))
    rho /= assemble(rho * dx)

    generator = fp.Generator(V, lambda x, p, rho: -dot(as_vector(drift(rho)), p), VISCOSITY)
    model = fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing(2))
    swarm = Swarm(particles, seed, cells, rho)
    model.run(0.8, output=output, callback=swarm.follow)

    expected = particles * box_masses(swarm.density)
    counted = np.histogram2d(*swarm.positions, bins=BOXES, range=[(0, 1)] * 2)[0]
    sparse = expected <= max(10, expected.min())  # too few for χ², so these boxes count as one
    expected, counted = (np.append(n[~sparse], n[sparse].sum()) for n in (expected, counted))
    if V.mesh().comm.rank == 0:
        draw(swarm, expected, counted).savefig(Path(output) / "mckean_vlasov.png", dpi=90)
    return {
        "mass inside": model.mass,
        "share of particles inside": counted.sum() / particles,
        "its standard error": np.sqrt(model.mass * (1 - model.mass) / particles),
        "boxes": len(expected),
        "chi-squared per box": np.mean((counted - expected) ** 2 / expected),
    }


class Swarm:
    """Euler–Maruyama steps in the model's density. Every rank follows the same particles."""

    def __init__(self, count, seed, cells, rho):
        self._random, self._cells, self._time = np.random.default_rng(seed), cells, 0.0
        V = rho.function_space()
        self._comm = V.mesh().comm
        axes = [Function(V).interpolate(x) for x in SpatialCoordinate(V.mesh())]
        self._places = tuple(np.rint(cells * self._everywhere(x)).astype(int) for x in axes)
        self.density = self._on_grid(rho)
        mean = CENTRE[:, None]
        start = truncnorm(-mean / SPREAD, (1 - mean) / SPREAD, mean, SPREAD)
        self.positions = start.rvs((2, count), self._random)

    def follow(self, model):
        dt, old = model.time - self._time, self.positions
        felt = map_coordinates(self.density, self._cells * old, order=1, mode="nearest")
        noise = np.sqrt(2 * VISCOSITY * dt) * self._random.standard_normal(old.shape)
        new = np.abs(old + dt * np.array(drift(felt)) + noise)
        new[1] = 1 - np.abs(1 - new[1])
        # A path may touch the exit and come back within the step: the Brownian bridge's chance.
        touched = np.exp(-(1 - old[0]) * np.maximum(1 - new[0], 0) / (VISCOSITY * dt))
        self.positions = new[:, self._random.random(len(touched)) >= touched]
        self._time, self.density = model.time, self._on_grid(model.rho)

    def _on_grid(self, field):
        grid = np.empty((self._cells + 1, self._cells + 1))
        grid[self._places] = self._everywhere(field)
        return grid

    def _everywhere(self, field):
        return np.concatenate(self._comm.allgather(field.dat.data_ro))


def box_masses(density):
    cells = len(density) - 1
    size = cells // BOXES
    boxes = np.lib.stride_tricks.sliding_window_view(density, (size + 1, size + 1))[::size, ::size]
    return trapezoid(trapezoid(boxes)) / cells**2


def draw(swarm, expected, counted):
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    grid = np.linspace(0, 1, len(swarm.density))
    figure.colorbar(left.pcolormesh(grid, grid, swarm.density.T, shading="gouraud", cmap="magma_r"))
    left.set(title="density", aspect="equal")
    middle.plot(*swarm.positions, "k.", markersize=0.7, alpha=0.5)
    middle.set(title="particles", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    right.axhspan(-2, 2, color="0.9")
    right.semilogx(expected, (counted - expected) / np.sqrt(expected), "o")
    right.set(xlabel="particles expected in a box", ylabel="excess, in standard errors")
    return figure


if __name__ == "__main__":
    run_from_command_line(mckean_vlasov)
