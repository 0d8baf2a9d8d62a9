"""The Hughes room and its eikonal equation: against peers, and by order."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from crowds_peers import (
    GridCrowd,
    MusclGridCrowd,
    fim_python_solvers,
    hughes2d_solver,
    room_density,
)
from support import median_seconds, print_table, timed

ROOM = Path(__file__).resolve().parent.parent / "meshes" / "hughes_room.geo"
# The mass is extrapolated from second-order grids of up to 576 × 192 cells, and good to 0.00001.
# The time is from first-order grids of up to 1152 × 384.
MASS_AT_ONE, EMPTYING_TIME = 0.45962, 4.53
ERRORS = 0.00035, 0.00015


def room(mesh_size):
    from firedrake import FunctionSpace

    import fem_adjoint_fp as fp

    return FunctionSpace(fp.load_mesh(ROOM, mesh_size=mesh_size), "CG", 1)


def crowd_in(V, order=None, exits="exit"):
    from firedrake import Function

    import fem_adjoint_fp as fp

    rho = Function(V)
    rho.dat.data_wo[:] = room_density(*V.mesh().coordinates.dat.data_ro.T)
    return fp.Hughes(rho, exits, order=order)


def compile_everything():
    V = room(0.2)
    for order in (1, 2):
        crowd_in(V, order).run(0.5)


def ours(size):
    """Like the next two: a function that runs from a finished mesh to t = 1, and gives the mass."""
    V = room(size)

    def solve():
        crowd = crowd_in(V)
        crowd.run(1)
        return crowd.mass

    return solve


def by_hughes2d(size):
    V, steps = room(size), round(4 / size)  # With a fifth fewer, it has to clip the density.

    def solve():
        points, cells = V.mesh().coordinates.dat.data_ro, V.cell_node_map().values
        solver, mass = hughes2d_solver(points, cells, 1 / steps)
        for _ in range(steps):
            solver.compute_step()
        return mass()

    return solve


def on_a_grid(kind, size):
    def solve():
        grid = kind(round(1 / size))
        grid.advance(1)
        return grid.mass

    return solve


SIDES = {
    "Ours": (ours, (0.16, 0.12, 0.1, 0.08, 0.06, 0.05, 0.04, 0.03, 0.02, 0.014, 0.01, 0.007)),
    "hughes2d": (by_hughes2d, (0.16, 0.12, 0.1, 0.08, 0.06, 0.05, 0.04)),
    "scikit-fmm and NumPy": (partial(on_a_grid, GridCrowd), 1 / np.array([64, 128, 160, 192, 224])),
    "The same, at second order": (
        partial(on_a_grid, MusclGridCrowd),
        1 / np.array([24, 32, 40, 48, 56, 64, 96]),
    ),
}


def against_peers():
    """Errors cancel by chance on some meshes, so the first that reaches one may not be the last."""
    ladders = {}
    for name, (prepare, sizes) in SIDES.items():
        runs = (timed(prepare(size)) for size in sizes)
        ladders[name] = [
            (float(size), mass - MASS_AT_ONE, seconds)
            for size, (seconds, mass) in zip(sizes, runs, strict=True)
        ]
    rows = ([name, *run] for name, runs in ladders.items() for run in runs)
    print_table("The room to t = 1", ["", "h", "Error of the mass", "Seconds"], rows)

    def size_for(name, error, is_for_good):
        reached = [abs(run[1]) <= error for run in ladders[name]]
        for k, run in enumerate(ladders[name]):
            if all(reached[k:]) if is_for_good else reached[k]:
                return run[0]

    rows = []
    for error, is_for_good, name in product(ERRORS, (False, True), list(SIDES)[1:]):
        sizes = [size_for(side, error, is_for_good) for side in ("Ours", name)]
        if None not in sizes:
            own, peer = ours(sizes[0]), SIDES[name][0](sizes[1])
            # Our runs stand on both sides of the peer's, since the machine's speed drifts.
            before, seconds = median_seconds(own, 3), timed(peer)[0]
            mean = (before + median_seconds(own, 3)) / 2
            rule = "on all finer meshes too" if is_for_good else "first"
            rows.append([error, rule, name, *sizes, mean, seconds, seconds / mean])
    header = ["Error", "Reached", "Peer", "Our h", "Its h", "Ours, s", "Its, s", "Times as fast"]
    print_table("The time to an error", header, rows)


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
    against_peers()
    against_fim_python()
    by_order()


if __name__ == "__main__":
    main()
