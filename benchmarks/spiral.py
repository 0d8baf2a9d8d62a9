"""The time to an L1 error of 0.01 on the spiral problem, against FiPy's schemes.

Times count the set-up from a finished mesh, and no compiling.
"""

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


def ours(h):
    """A function that gives the steps, the error and the least density."""
    V = square(h)
    x = points(V)

    def solve():
        rho, steps = from_values(V, exact(x, 0)), []
        generator = fp.Generator(V, linear_drift(DRIFT, CENTRE), VISCOSITY)
        fp.FokkerPlanck(generator, rho).run(1, callback=steps.append)
        return len(steps), l1_distance(rho, exact(x, 1)), rho.dat.data_ro.min()

    return solve


def peer(make_mesh, h, steps):
    """The same. Extrapolating half a step makes its backward Euler method Crank and Nicolson's."""
    mesh = make_mesh(h)
    x = mesh.cellCenters.value.T

    def solve():
        rho = fipy.CellVariable(mesh, value=exact(x, 0))
        drift = DRIFT @ (mesh.faceCenters.value - CENTRE[:, None])
        transport = fipy.CentralDifferenceConvectionTerm(
            fipy.FaceVariable(mesh, rank=1, value=drift)
        )
        equation = fipy.TransientTerm() + transport == fipy.DiffusionTerm(VISCOSITY)
        solver = fipy.LinearBicgstabSolver(tolerance=1e-6)  # twice as fast as its LU or GMRES
        for _ in range(steps):
            before = rho.value.copy()
            equation.solve(rho, dt=0.5 / steps, solver=solver)
            rho.value = 2 * rho.value - before
        return steps, mesh.cellVolumes @ np.abs(rho.value - exact(x, 1)), rho.value.min()

    return solve


def triangles(h):
    V = square(h)
    sides = np.sort(V.cell_node_map().values[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    faces, cell_faces = np.unique(sides, axis=0, return_inverse=True)
    return Mesh2D(points(V).T.copy(), faces.T.copy(), cell_faces.reshape(-1, 3).T.copy())


def squares(h):
    return fipy.Grid2D(nx=round(1 / h), ny=round(1 / h), dx=h, dy=h)


# Each has about the mesh and the steps that reach the error soonest. FiPy's positive schemes are of
# first order, and would need a hundred times the cells.
RUNS = [
    ("Ours, with its defaults", 0.016, ours),
    ("FiPy, central, on triangles", 0.0075, partial(peer, triangles, steps=100)),
    ("FiPy, central, on squares", 0.004, partial(peer, squares, steps=100)),
]


def main():
    sides = [prepare(h) for _, h, prepare in RUNS]
    sides[0]()  # compiles
    rows = []
    for (name, h, _), solve in zip(RUNS[1:], sides[1:], strict=True):
        # Our runs stand on both sides of each, since the machine's speed drifts.
        own = [timed(sides[0]) for _ in range(5)]
        seconds, result = timed(solve)
        own += [timed(sides[0]) for _ in range(5)]
        median = float(np.median([run[0] for run in own]))
        rows = rows or [[*RUNS[0][:2], *own[0][1], median, 1.0]]
        rows.append([name, h, *result, seconds, seconds / median])
    header = ["Solver", "h", "Steps", "L1", "Minimum", "Seconds", "Ratio"]
    print_table("The spiral, to an L1 error of 0.01", header, rows)


if __name__ == "__main__":
    main()
