"""Errors on the reference problems. Rewrites the table and the plot of docs/accuracy.md."""

import re
import sys
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests/support"))

import reference_problems as problems  # noqa: E402
from geometries import cube, jittered_square, square  # noqa: E402

TRIANGLES = (0.04, 0.02, 0.01)
POINTS = (1 / 40, 1 / 80, 1 / 160)


def on(geometry, problem):
    return lambda h, order: problem(geometry(h), order=order)


def with_points(game):
    return lambda h, order: game(round(1 / h), order=order)


STUDIES = {
    "Spiral": (TRIANGLES, on(square, problems.spiral)),
    "Spiral, implicit": (
        TRIANGLES,
        lambda h, order: problems.spiral(square(h), order=order, implicit=True, dt=h),
    ),
    "Gibbs, jittered triangles": (TRIANGLES, on(jittered_square, problems.gibbs)),
    "Gibbs, tetrahedra": ((0.12, 0.06, 0.04), on(cube, problems.gibbs)),
    "Diffusion 100:1": (TRIANGLES, on(square, problems.anisotropic_diffusion)),
    "Kramers": (TRIANGLES, on(square, problems.kramers)),
    "Log game": (POINTS, with_points(problems.log_game)),
    "Congestion game": (POINTS, with_points(problems.congestion_game)),
    "Cone u₀ = r": (TRIANGLES, on(square, partial(problems.cone, sign=1))),
    "Cone u₀ = -r": (TRIANGLES, on(square, partial(problems.cone, sign=-1))),
}


def table_row(name, sizes, errors):
    cells = [name, ", ".join(f"{h:.3g}" for h in sizes)]
    for series in errors.values():
        slope = problems.observed_order(*series[-2:], ratio=sizes[-2] / sizes[-1])
        measured = [", ".join(f"{error:.2g}" for error in series), f"{slope:.2f}"]
        cells += ["round-off", ""] if max(series) < 1e-12 else measured
    return f"| {' | '.join(cells)} |"


def draw(axes, name, sizes, errors):
    for order, series in errors.items():
        axes.loglog(sizes, series, "o-", label=f"order={order}")
    axes.set_xticks(sizes, [f"{h:.2g}" for h in sizes])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(title=name, xlabel="h")


def main():
    figure = Figure(figsize=(14, 5.6), layout="constrained")
    rows = ["| Problem | h | `order=1` | Slope | `order=2` | Slope |", "|---" * 6 + "|"]
    print(*rows, sep="\n")
    for axes, (name, (sizes, error)) in zip(
        figure.subplots(2, 5).flat, STUDIES.items(), strict=True
    ):
        errors = {order: [error(h, order) for h in sizes] for order in (1, 2)}
        rows.append(table_row(name, sizes, errors))
        print(rows[-1], flush=True)
        draw(axes, name, sizes, errors)
    figure.axes[0].legend()
    figure.savefig(ROOT / "docs/images/convergence.png", dpi=80)
    page = ROOT / "docs/accuracy.md"
    table = "\n".join(rows) + "\n"
    page.write_text(re.sub(r"\| Problem \| h \|.*\n(\|.*\n)*", table, page.read_text()))


if __name__ == "__main__":
    main()
