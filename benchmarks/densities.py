"""Densities against exact answers, on the stated mesh and on one with twice the cells."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from support import print_table

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/support"))

import density_problems as problems  # noqa: E402

REFINED = {
    "pulse": (problems.pulse, 50),
    "pulse of drift": (partial(problems.pulse, kind="drift"), 50),
    "boundary_pulse": (problems.boundary_pulse, 50),
    "leaky_wall": (problems.leaky_wall, 100),
    "long_wait": (problems.long_wait, 400),
    "membrane": (problems.membrane, 100),
    "narrow_source": (problems.narrow_source, 50),
    "ito_jump": (problems.ito_jump, 100),
    "ball": (problems.ball, 50),
    "tilted_ellipse": (problems.tilted_ellipse, 60),
    **{f"escape, {d} ε": (partial(problems.escape, depth=d), 75) for d in (10, 20, 30)},
    "uneven_wells": (problems.uneven_wells, 100),
    "tilted_wells": (problems.tilted_wells, 400),
    "step": (problems.step, 20),
    "washboard": (problems.washboard, 100),
    "neuron": (problems.neuron, 100),
    "relaxation": (problems.relaxation, 100),
}


def percent(found, exact):
    return f"{100 * np.abs(np.divide(found, exact) - 1).max():.3f}%"


if __name__ == "__main__":
    rows = ([name, n, percent(*f(n)), percent(*f(2 * n))] for name, (f, n) in REFINED.items())
    print_table(
        "Against exact answers", ["Problem", "Cells", "Error", "With twice the cells"], rows
    )
