"""The time to an L1 error of 0.1 on the spiral problem, against FiPy on the same kind of mesh."""

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
from support import print_table, timed

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/support"))
os.environ["FIPY_SOLVERS"] = "scipy"

import fipy  # noqa: E402
from fipy.meshes.mesh2D import Mesh2D  # noqa: E402
from geometries import from_values, l1_distance, points, square  # noqa: E402
from reference_problems import gaussian, linear_drift  # noqa: E402

import fem_adjoint_fp as fp  # noqa: E402

DRIFT, CENTRE, VISCOSITY = np.array([[-1, -np.pi], [np.pi, -1]]), np.array([0.5, 0.5]), 0.002


def exact(x, t):
    mean = CENTRE + np.exp(-t) / 4 * np.array([np.cos(np.pi * t), np.sin(np.pi * t)])
    return gaussian(x, mean, (VISCOSITY + (0.0025 - VISCOSITY) * np.exp(-2 * t)) * np.eye(2))


def ours(V, steps):
    """Returns a function that steps to t = 1, and one that gives the error of its result."""
    x = points(V)
    rho = from_values(V, exact(x, 0))
    generator = fp.Generator(V, linear_drift(DRIFT, CENTRE), VISCOSITY)
    model = fp.FokkerPlanck(generator, rho, implicit=True)
    model.advance(2 / steps)  # compiles; another step size, so that no factorization is kept

    def solve():
        rho.dat.data[:] = exact(x, 0)
        model.run(model.time + 1, dt=1 / steps)
        return rho.dat.data_ro

    return solve, lambda density: l1_distance(from_values(V, density), exact(x, 1))


def peer(V, steps, central=False):
    mesh = fipy_mesh(V)
    x = mesh.cellCenters.value.T
    rho = fipy.CellVariable(mesh, value=exact(x, 0))
    drift = DRIFT @ (mesh.faceCenters.value - CENTRE[:, None])
    convection = fipy.CentralDifferenceConvectionTerm if central else fipy.ExponentialConvectionTerm
    transport = convection(fipy.FaceVariable(mesh, rank=1, value=drift))
    equation = fipy.TransientTerm() + transport == fipy.DiffusionTerm(VISCOSITY)
    solver = fipy.LinearBicgstabSolver()  # twice as fast here as its LU or GMRES

    def solve():
        for _ in range(steps):
            before = rho.value.copy()
            equation.solve(rho, dt=(0.5 if central else 1) / steps, solver=solver)
            if central:  # extrapolating half a step makes the Crank–Nicolson method
                rho.value = 2 * rho.value - before
        return rho.value

    return solve, lambda density: mesh.cellVolumes @ np.abs(density - exact(x, 1))


def fipy_mesh(V):
    cells = V.cell_node_map().values
    sides = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    faces, cell_faces = np.unique(sides, axis=0, return_inverse=True)
    return Mesh2D(points(V).T.copy(), faces.T.copy(), cell_faces.reshape(-1, 3).T.copy())


REPEATS = 3
# Each has about the coarsest mesh and the fewest steps that reach the error.
RUNS = [
    ("fem_adjoint_fp, implicit", ours, 0.038, 16),
    ("FiPy, exponential (its positive scheme)", peer, 0.01, 400),
    ("FiPy, central, with Crank–Nicolson added", partial(peer, central=True), 0.02, 30),
]


def measured(prepare, V, steps):
    setup, (solve, error) = timed(partial(prepare, V, steps))
    seconds, density = timed(solve)
    return error(density), density.min(), setup, seconds


def main():
    rows = []
    for name, prepare, h, steps in RUNS:
        V = square(h)
        runs = [measured(prepare, V, steps) for _ in range(REPEATS)]
        error, lowest, setup, seconds = np.median(runs, axis=0)
        ratio = seconds / rows[0][6] if rows else 1
        rows.append([name, h, steps, error, lowest, setup, seconds, ratio])
    header = ["Solver", "h", "Steps", "L1", "Minimum", "Set-up, s", "Stepping, s", "Ratio"]
    print_table("The spiral, to an L1 error of 0.1", header, rows)


if __name__ == "__main__":
    main()
