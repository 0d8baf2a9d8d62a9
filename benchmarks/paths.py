"""`fp.sample_paths` beside Euler–Maruyama in NumPy: 100,000 paths of 1,000 steps in 2-D."""

import numpy as np
from firedrake import FunctionSpace, RectangleMesh, as_vector, sin
from support import median_seconds, print_table

import fem_adjoint_fp as fp

COUNT, STEPS, SAMPLES, CELLS = 100_000, 1000, 100, 64
START = (0.5, 0.0)
# The drift for UFL and NumPy alike, σ, half the side of the box, and whether paths meet its walls.
PROBLEMS = {
    "A spiral sink": (lambda x, y, sin: [-x - y, x - y], 0.5, 3, False),
    "Two wells": (lambda x, y, sin: [x - x * x * x, -y], 0.5, 3, False),
    "A pendulum": (lambda x, y, sin: [y, -sin(x) - y], 0.5, 3, False),
    "A small box, whose walls all paths meet": (lambda x, y, sin: [-y, x], 0.5, 0.5, True),
}


def euler_maruyama(drift, sigma, side, has_walls):
    random, dt = np.random.default_rng(0), 1 / STEPS
    positions = np.empty((SAMPLES + 1, 2, COUNT))
    x = np.repeat(np.array(START)[:, None], COUNT, axis=1)
    positions[0] = x
    for step in range(1, STEPS + 1):
        x += dt * np.array(drift(*x, np.sin)) + sigma * dt**0.5 * random.standard_normal(x.shape)
        if has_walls:
            x = 2 * np.clip(x, -side, side) - x
        if step % (STEPS // SAMPLES) == 0:
            positions[step * SAMPLES // STEPS] = x
    return positions


def row(name, drift, sigma, side, has_walls):
    mesh = RectangleMesh(CELLS, CELLS, side, side, originX=-side, originY=-side)
    V = FunctionSpace(mesh, "CG", 1)
    generator = fp.Generator.from_sde(V, lambda x: as_vector(drift(*x, sin)), sigma)

    def ours(count=COUNT):
        fp.sample_paths(generator, START, 1, count=count, samples=SAMPLES, seed=0, dt=1 / STEPS)

    ours(1)  # compiles
    compiled = median_seconds(ours, 3)
    plain = median_seconds(lambda: euler_maruyama(drift, sigma, side, has_walls), 3)
    return name, compiled, plain, plain / compiled


if __name__ == "__main__":
    print_table(
        f"{COUNT:,} paths of {STEPS:,} steps, on {CELLS} × {CELLS} squares",
        ["Problem", "sample_paths (s)", "NumPy (s)", "Times as fast"],
        (row(name, *problem) for name, problem in PROBLEMS.items()),
    )
