"""Value functions: against hj_reachability on steep data, and against exact answers."""

import sys
from pathlib import Path

import numpy as np
from support import print_table, timed

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/support"))

import game_problems as games  # noqa: E402
import value_problems as problems  # noqa: E402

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


def peer(name, side):
    """A function that gives the error of WENO5 with local dissipation, on side² points."""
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
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(domain, (side, side))
    local = hj.artificial_dissipation.local_local_lax_friedrichs
    settings = hj.SolverSettings.with_accuracy("very_high", artificial_dissipation_scheme=local)
    dynamics, r = Isotropic(), np.linalg.norm(grid.states, axis=-1)

    def solve():
        u = hj.step(settings, dynamics, grid, 0.0, jnp.array(start(r)), t_end, progress_bar=False)
        return float(np.abs(np.asarray(u) - exact(r))[r < 0.8].max())

    return solve


def against_the_peer():
    V = problems.plane(0.04)
    for name in problems.STEEP:
        problems.steep_error(name, problems.plane(0.5))  # compiles
        seconds, error = timed(lambda: problems.steep_error(name, V))  # noqa: B023
        solve = peer(name, round(V.dim() ** 0.5))
        first, (again, theirs) = timed(solve)[0], timed(solve)
        yield name, float(error), seconds, theirs, again, first


def percent(found, exact):
    return ", ".join(f"{100 * error:+.2f}%" for error in np.ravel(np.divide(found, exact)) - 1)


def main():
    header = [
        "Problem",
        "Our error",
        "Our time, s",
        "Its error",
        "Its time, s",
        "With compiling, s",
    ]
    print_table("Against hj_reachability", header, against_the_peer())
    header = ["Problem", "Cells", "Error", "With twice the cells"]
    rows = ([f.__name__, n, percent(*f(n)), percent(*f(2 * n))] for f, n in REFINED)
    print_table("Against exact answers", header, rows)
    rows = ([f.__name__, 100, percent(*f(100, 20)), percent(*f(200, 40))] for f in GAMES)
    print_table("Games", header, rows)
    for problem in (problems.slow_axis, problems.gale, problems.double_integrator):
        print(f"{problem.__name__} on 200 × 200 cells: {timed(lambda: problem(200))[0]:.1f} s")  # noqa: B023


if __name__ == "__main__":
    main()
