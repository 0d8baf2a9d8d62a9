"""The Hughes room and its eikonal equation: against peers, and by order."""

from pathlib import Path

import numpy as np
from crowds_peers import GridCrowd, fim_python_solvers, hughes2d_solver, room_density
from support import median_seconds, print_table, timed

ROOM = Path(__file__).resolve().parent.parent / "meshes" / "hughes_room.geo"
# From first-order grids of up to 1152 × 384 cells, extrapolated.
MASS_AT_ONE, EMPTYING_TIME = 0.460, 4.53


def room(mesh_size):
    from firedrake import FunctionSpace

    import fem_adjoint_fp as fp

    return FunctionSpace(fp.load_mesh(ROOM, mesh_size=mesh_size), "CG", 1)


def crowd_in(V, order, exits="exit"):
    from firedrake import Function

    import fem_adjoint_fp as fp

    rho = Function(V)
    rho.dat.data_wo[:] = room_density(*V.mesh().coordinates.dat.data_ro.T)
    return fp.Hughes(rho, exits, order=order)


def compile_everything():
    V = room(0.2)
    for order in (1, 2):
        crowd_in(V, order).run(0.5)


def run_to_one(V, order):
    """The seconds of set-up and of stepping, the number of steps, and the error of the mass."""
    setup, crowd = timed(lambda: crowd_in(V, order))
    steps = []
    seconds = timed(lambda: crowd.run(1, samples=1, callback=steps.append))[0]
    return setup, seconds, len(steps), abs(crowd.mass - MASS_AT_ONE)


def against_hughes2d():
    V, steps = room(0.04), 100  # With 80, it has to clip the density from the third step on.
    points, cells = V.mesh().coordinates.dat.data_ro, V.cell_node_map().values
    setup, (solver, mass) = timed(lambda: hughes2d_solver(points, cells, 1 / steps))
    peer, runs = 0.0, []
    for _ in range(10):  # in turns, since the machine's speed drifts
        peer += timed(lambda: [solver.compute_step() for _ in range(steps // 10)])[0]
        runs.append([run_to_one(V, order) for order in (1, 2)])
    rows = [["hughes2d", setup, peer, steps, abs(mass() - MASS_AT_ONE), 1.0]]
    for order, run in enumerate(np.mean(runs, axis=0), start=1):
        rows.append([f"order={order}", *run, peer / run[1]])
    header = ["", "Set-up, s", "Stepping, s", "Steps", "Error of the mass", "Times as fast"]
    print_table(f"The room to t = 1, on {V.dim():,} vertices", header, rows)


def against_scikit_fmm():
    V = room(0.0059)
    setup, grid = timed(lambda: GridCrowd(184))
    seconds, steps = timed(lambda: grid.run(1))
    runs = {
        "scikit-fmm and NumPy": (
            grid.rho.size,
            setup,
            seconds,
            steps,
            abs(grid.mass - MASS_AT_ONE),
        ),
        "order=1": (V.dim(), *run_to_one(V, 1)),
    }
    peer = seconds / steps / grid.rho.size
    rows = [
        [name, *run, 1e6 * (each := run[2] / run[3] / run[0]), each / peer]
        for name, run in runs.items()
    ]
    header = ["", "Unknowns", "Set-up, s", "Stepping, s", "Steps", "Error of the mass"]
    header += ["µs per unknown and step", "Ratio"]
    print_table("The room to t = 1, against a grid", header, rows)


def against_fim_python():
    from fem_adjoint_fp.boundary import boundary_vertices
    from fem_adjoint_fp.eikonal import EikonalSolver

    V = room(0.0172)
    points, exits = V.mesh().coordinates.dat.data_ro, boundary_vertices(V, "exit")
    exact = np.hypot(np.maximum(2.25 - points[:, 0], 0), 1 - points[:, 1])
    slowness, runs = np.ones(len(points)), {}
    for name, build in fim_python_solvers(points, V.cell_node_map().values, exits).items():
        setup, solve = timed(build)
        runs[name] = setup, median_seconds(solve, 3), np.abs(solve() - exact).max()
    peer = min(seconds for _, seconds, _ in runs.values())

    built = [timed(lambda: EikonalSolver(V, exits)) for _ in range(10)]
    setup = np.median([seconds for seconds, _ in built])
    for name in ("first solve", "second solve", "later solves"):
        solves = [timed(lambda solver=solver: solver.solve(slowness)) for _, solver in built]
        seconds = np.median([run[0] for run in solves])
        runs[name] = setup, seconds, np.abs(solves[0][1] - exact).max()
    rows = [[name, 1e3 * a, 1e3 * b, error, peer / b] for name, (a, b, error) in runs.items()]
    header = ["", "Set-up, ms", "Solve, ms", "Largest error", "Times as fast"]
    print_table(f"The distance to the door, on {V.dim():,} vertices", header, rows)


def emptying_time(crowd):
    last = 0.01 * crowd.mass
    while crowd.mass > last:
        before = crowd.mass
        dt = crowd.advance()
    return crowd.time - dt * (last - crowd.mass) / (before - crowd.mass)


def by_order():
    rows = []
    for order, sizes in ((1, (0.04, 0.02, 0.01)), (2, (0.08, 0.04, 0.02))):
        for size in sizes:
            crowd = crowd_in(room(size), order)
            seconds, time = timed(lambda crowd=crowd: emptying_time(crowd))
            rows.append([order, size, f"{time:.3f}", f"{time / EMPTYING_TIME - 1:+.2%}", seconds])
    header = ["Order", "h", "99% are out at", "Error", "Stepping, s"]
    print_table("The error and the cost of each order", header, rows)


def main():
    print(f"\nImporting, and compiling or loading kernels: {timed(compile_everything)[0]:.1f} s")
    against_hughes2d()
    against_scikit_fmm()
    against_fim_python()
    by_order()


if __name__ == "__main__":
    main()
