"""How well `fp.refine` knows its error, what its guide saves, and when a coarse mesh is warned of.

Usage: python benchmarks/refinement.py [estimates] [guide] [warnings]
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from support import print_table, timed

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/support"))

import refinement_problems as problems  # noqa: E402

import fem_adjoint_fp as fp  # noqa: E402

MOST_VERTICES = 55_000  # which keeps the study to minutes; an estimate is scored even so
# The questions that can warn, on their stated meshes and on those twice and four times as coarse.
STEADY = {
    **{problem.__name__: problem for problem in problems.STEADY},
    "magnet, turning 1": partial(problems.magnet, turning=1),
    **{f"sheared_well, w = {w}": partial(problems.sheared_well, turning=w) for w in (0.25, 0.5, 3)},
}


def refined(solve, mesh, tolerance, max_vertices=MOST_VERTICES):
    try:
        return fp.refine(solve, mesh, tolerance, max_vertices=max_vertices)
    except fp.ConvergenceError as error:
        return error.result


def estimates():
    ratios = []

    def rows():
        for problem in problems.PROBLEMS:
            for coarseness, tolerance in ((4, 0.1), (2, 0.03), (2, 0.01)):
                solve, mesh, exact = problem(coarseness)
                result = refined(solve, mesh, tolerance)
                true, estimated = np.abs(result.value / exact - 1), result.error / np.abs(exact)
                ratios.extend(np.ravel(estimated / true))
                sizes = [level.vertices for level in result.history]
                yield problem.__name__, tolerance, sizes[0], sizes[-1], true.max(), estimated.max()

    header = ["Problem", "Tolerance", "First vertices", "Last", "True error", "Estimate"]
    print_table("Relative errors, and their estimates", header, rows())
    print(f"\nWithin the estimate: {np.sum(np.array(ratios) >= 1)} of {len(ratios)}")
    print(f"The error over its estimate, at worst: {1 / min(ratios):.2f}")
    print(f"The estimate over the error, in the median: {np.median(ratios):.2f}")


def guide():
    solve, mesh, exact = problems.narrow_escape()
    solve(mesh)  # compiles
    rows = []
    for name, asked in (("With its field", solve), ("Without", lambda mesh: solve(mesh)[0])):
        seconds, result = timed(partial(refined, asked, mesh, 0.001, 500_000))
        errors = abs(result.value / exact - 1), result.error / exact
        rows.append([name, result.history[-1].vertices, *errors, seconds])
    header = ["", "Vertices", "True error", "Estimate", "Seconds"]
    print_table("The narrow escape to 0.001, or to 500,000 vertices", header, rows)


def warned_of():
    cases = []
    for name, problem in STEADY.items():
        for coarseness in (1, 2, 4):
            solve, mesh, exact = problem(coarseness)
            with warnings.catch_warnings(record=True, action="always") as seen:
                value = solve(mesh)
            value = value[0] if isinstance(value, tuple) else value
            is_warned = any(item.category is fp.AccuracyWarning for item in seen)
            cases.append((name, coarseness, abs(value / np.ravel(exact)[0] - 1), is_warned))
    print_table("Warnings", ["Problem", "Coarseness", "Error", "Warned of"], cases)
    errors, is_warned = (np.array([case[k] for case in cases]) for k in (2, 3))
    for title, marks in (("over 10% off", errors > 0.1), ("within 2%", errors < 0.02)):
        print(f"Of {marks.sum()} answers {title}, {is_warned[marks].sum()} are warned of")


if __name__ == "__main__":
    studies = {"estimates": estimates, "guide": guide, "warnings": warned_of}
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    for study in sys.argv[1:] or studies:
        studies[study]()
