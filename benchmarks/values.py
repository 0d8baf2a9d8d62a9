"""Value functions: against hj_reachability on steep data, and against exact answers.

`python benchmarks/values.py peer` makes the first comparison alone, and `exact` the second.
"""

import sys
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from support import print_table, timed

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/support"))

import game_problems as games  # noqa: E402
import value_problems as problems  # noqa: E402
from geometries import from_values, points  # noqa: E402

import fem_adjoint_fp as fp  # noqa: E402

# Each with its number of cells, which is then doubled. A game's steps are doubled with them.
REFINED = [
    (problems.cliff, 400),
    (problems.bowl, 100),
    (problems.forbidden_strip, 400),
    (problems.toll, 100),
    (problems.saturated, 400),
    (problems.plateau, 400),
    (problems.killing, 50),
    (problems.stripes, 60),
    (problems.exchange_option, 60),
    (problems.mine, 200),
    (problems.cake, 200),
    (problems.savings, 200),
    (problems.american_put, 200),
    (problems.slow_axis, 20),
    (problems.gale, 20),
    (problems.double_integrator, 20),
]
GAMES = [games.stiff_target, games.box_target, games.unused_exit, games.planning, games.fenced]

TURNS = 11
SCHEMES = {"medium": "ENO2", "high": "WENO3", "very_high": "WENO5"}
# The problem, the error to reach, the cells along a side that we and the peer may take, and whether
# a vertex lies at the centre. Without one, we take Gmsh's triangles, and the peer a grid with an
# even number of points. With one, we take its grid and cut each square in two. On Gmsh's triangles
# the cone's error is set by the distance from its tip to a vertex, so it keeps the mesh h = 0.04.
RACES = [
    ("cone", 0.016, [75], range(101, 60, -4), False),
    ("cone", 0.016, *[range(96, 30, -4)] * 2, True),
    ("far wall", 0.03, *[range(81, 20, -8)] * 2, False),
    ("cliff", 0.1, *[range(81, 20, -8)] * 2, False),
]


def ours(name, cells, is_centred):
    """A function that gives the error and the seconds, in all and for the set-up."""
    hamiltonian, start, exact, t_end = problems.STEEP[name]
    V = problems.box(cells, -1.5, 1.5, -1.5, 1.5) if is_centred else problems.plane(3 / cells)
    r = np.linalg.norm(points(V), axis=1)

    def solve():
        u, begun = from_values(V, start(r)), time.perf_counter()
        model = fp.HamiltonJacobi(fp.Generator(V, hamiltonian), u)
        built = time.perf_counter()
        model.run(t_end, samples=1)
        seconds = time.perf_counter() - begun
        return np.abs(u.dat.data_ro - exact(r))[r < 0.8].max(), seconds, built - begun

    return solve


def theirs(accuracy, name, cells, _):
    """The same with local dissipation, in double precision. The first call compiles.

    It may use both cores. A process's clock is slow to count other threads, so the wall's is read.
    """
    import hj_reachability as hj
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    hamiltonian, start, exact, t_end = problems.STEEP[name]
    is_norm = hamiltonian is problems.norm

    class Isotropic:
        def hamiltonian(self, state, time, value, p):
            return jnp.linalg.norm(p) if is_norm else p @ p / 2

        def partial_max_magnitudes(self, state, time, value, box):
            return jnp.ones(2) if is_norm else jnp.maximum(jnp.abs(box.lo), jnp.abs(box.hi))

    domain = hj.sets.Box(np.full(2, -1.5), np.full(2, 1.5))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(domain, (cells + 1,) * 2)
    local = hj.artificial_dissipation.local_local_lax_friedrichs
    settings = hj.SolverSettings.with_accuracy(accuracy, artificial_dissipation_scheme=local)
    dynamics, r = Isotropic(), np.linalg.norm(grid.states, axis=-1)
    first = jnp.array(start(r))

    def solve():
        begun = time.perf_counter()
        u = np.asarray(hj.step(settings, dynamics, grid, 0.0, first, t_end, progress_bar=False))
        seconds = time.perf_counter() - begun
        return np.abs(u - exact(r))[r < 0.8].max(), seconds, 0.0

    return solve


def coarsest(side, name, wanted, ladder, is_centred):
    """The cells from which on `side` reaches the error, and its solver there; None if it cannot."""
    found = None
    for cells in ladder:
        solve = side(name, cells, is_centred)
        if not solve()[0] <= wanted:
            break
        found = cells, solve
    return found


def race(name, wanted, our_ladder, ladder, is_centred):
    """The sides take turns, since the machine drifts. The peer takes its fastest scheme."""
    found = {"ours": coarsest(ours, name, wanted, our_ladder, is_centred)}
    for key, label in SCHEMES.items():
        found[label] = coarsest(partial(theirs, key), name, wanted, ladder, is_centred)
    found = {key: entry for key, entry in found.items() if entry is not None}
    title = f"{name}, with a vertex at the centre" if is_centred else name
    if "ours" not in found or len(found) == 1:
        return [title, wanted, f"reached only by: {', '.join(found)}"]
    results = {key: [] for key in found}
    for _, (key, (_, solve)) in product(range(TURNS), found.items()):
        results[key].append(solve())
    medians = {key: np.median(turns, axis=0).tolist() for key, turns in results.items()}
    best = min(found.keys() - {"ours"}, key=lambda key: medians[key][1])
    ratio = np.median(np.array(results["ours"])[:, 1] / np.array(results[best])[:, 1])
    peer = [best, found[best][0], *medians[best][:2]]
    return [title, wanted, found["ours"][0], *medians["ours"], *peer, float(ratio)]


def against_the_peer():
    header = ["Problem", "Error to reach", "Our cells", "Error", "Seconds", "Of which set-up"]
    header += ["Its scheme", "Its cells", "Error", "Seconds", "Our time over its"]
    print_table("Against hj_reachability", header, (race(*entry) for entry in RACES))


def percent(found, exact):
    return ", ".join(f"{100 * error:+.2f}%" for error in np.ravel(np.divide(found, exact)) - 1)


def against_exact_answers():
    header = ["Problem", "Cells", "Error", "With twice the cells"]
    rows = ([f.__name__, n, percent(*f(n)), percent(*f(2 * n))] for f, n in REFINED)
    print_table("Against exact answers", header, rows)
    rows = ([f.__name__, 100, percent(*f(100, 20)), percent(*f(200, 40))] for f in GAMES)
    print_table("Games", header, rows)
    for problem in (problems.slow_axis, problems.gale, problems.double_integrator):
        print(f"{problem.__name__} on 200 × 200 cells: {timed(lambda: problem(200))[0]:.1f} s")  # noqa: B023


if __name__ == "__main__":
    studies = {"peer": against_the_peer, "exact": against_exact_answers}
    for study in sys.argv[1:] or studies:
        studies[study]()
