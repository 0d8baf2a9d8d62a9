"""Errors of the two classical schemes on the reference problems, for docs/schemes.md."""

import sys
from pathlib import Path

from support import print_table

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/support"))

from geometries import jittered_square, square  # noqa: E402
from reference_problems import congestion_game, gibbs, log_game  # noqa: E402

import fem_adjoint_fp as fp  # noqa: E402

SIZES = (0.04, 0.02, 0.01)


def main():
    print_table(
        "Upwind: L1 error of the density at t = 3",
        ["Points", "Log game", "Congestion game"],
        (
            [n, *(game(n, scheme=fp.Upwind()) for game in (log_game, congestion_game))]
            for n in (80, 160)
        ),
    )
    print_table(
        "SemiLagrangian: L1 error of the Gibbs density",
        ["Mesh", *(f"h = {h}" for h in SIZES)],
        (
            [name, *(gibbs(geometry(h), scheme=fp.SemiLagrangian()) for h in SIZES)]
            for name, geometry in (("Gmsh", square), ("Jittered", jittered_square))
        ),
    )


if __name__ == "__main__":
    main()
