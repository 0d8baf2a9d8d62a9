"""Households save against an income that diffuses, and may not borrow.

Wealth a and income y move by da = (y + ra - c) dt and dy = θ(1 - y) dt + σ dW, and consuming c has
the utility -1/c. With u = -V, the best c is 1/√(-u_a). One generator gives first the value V, and
then the stationary distribution of wealth and income.
"""

from pathlib import Path

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    VTKFile,
    assemble,
    conditional,
    dx,
    sqrt,
)
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

DISCOUNT, INTEREST, REVERSION, VOLATILITY = 0.05, 0.04, 0.3, 0.25
MOST_WEALTH, INCOMES = 12.0, (0.3, 1.7)


def hamiltonian(x, p):
    """It has no value where more wealth would be worth less."""
    wealth, income = x
    saving = -2 * sqrt(-p[0]) - (income + INTEREST * wealth) * p[0]
    return saving - REVERSION * (1 - income) * p[1]


def savings(cells=240, output="output/savings"):
    """`cells` counts along the wealth."""
    mesh = RectangleMesh(cells, cells // 6, MOST_WEALTH, INCOMES[1], originY=INCOMES[0])
    V = FunctionSpace(mesh, "CG", 1)
    generator = fp.Generator(V, hamiltonian, [[0, 0], [0, VOLATILITY**2 / 2]])
    u = fp.solve_discounted(generator, DISCOUNT, bcs=fp.StateConstraint([1, 2]))
    rho = fp.stationary_density(generator, u)

    wealth, income = SpatialCoordinate(mesh)
    value = Function(V, name="value").assign(-u)
    consumption = Function(V, name="consumption").project(1 / sqrt(-u.dx(0)))
    VTKFile(str(Path(output) / "solution.pvd")).write(value, consumption, rho)
    draw(Path(output) / "savings.png", {"value": value, "consumption": consumption, "density": rho})
    return {
        "mean value": assemble(value * rho * dx),
        "mean wealth": assemble(wealth * rho * generator.dx),
        "mean income": assemble(income * rho * generator.dx),
        "share with a wealth below 1": assemble(conditional(wealth < 1, rho, 0) * dx(degree=2)),
    }


def draw(path, fields):
    canvas = fp.Canvas(fields["density"].function_space())
    panels = {title: canvas.collect(field) for title, field in fields.items()}
    if not canvas.is_drawing:
        return
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        top = np.quantile(values, 0.99)  # Those at the borrowing limit would take the whole scale.
        figure.colorbar(canvas.draw(axes, values, vmax=top), extend="max")
        axes.set(title=title, xlabel="wealth", ylabel="income", aspect="auto")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    run_from_command_line(savings)
