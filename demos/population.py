"""A population invades a valley. It grows logistically, and moves on faster where it is dense:

    ρ_t + div(ρ b) = ε Δρ + r ρ (1 - ρ),    b = (ρ/2, 0).

This Burgers–Fisher equation has the front ρ = 1 / (1 + exp((x - ct) / 2ε)), with c = 1/2 + 2εr.
"""

from pathlib import Path

from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    assemble,
    dx,
    exp,
)
from support import run_from_command_line

import fem_adjoint_fp as fp

VISCOSITY, GROWTH = 0.02, 5.0
SPEED = 1 / 2 + 2 * VISCOSITY * GROWTH
LENGTH, WIDTH, START = 2.0, 0.25, 0.5


def population(cells=160, t_end=1.4, output="output/population"):
    """`cells` counts along the valley."""
    mesh = RectangleMesh(cells, round(cells * WIDTH / LENGTH), LENGTH, WIDTH)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)

    def front(time):
        return Function(V).interpolate(1 / (1 + exp((x[0] - START - SPEED * time) / VISCOSITY / 2)))

    rho = front(0)
    generator = fp.Generator(V, lambda x, p, rho: -rho / 2 * p[0], VISCOSITY)
    settled = DirichletBC(V, 1, 1)
    model = fp.FokkerPlanck(
        generator, rho, bcs=settled, source=lambda rho: GROWTH * rho * (1 - rho)
    )
    initial_mass = model.mass
    model.run(t_end, output=output)

    error = Function(V).assign(rho - front(t_end))
    panels = {"density at t = 0": front(0), f"density at t = {t_end:g}": rho, "its error": error}
    fp.Canvas(V).save(Path(output) / "population.png", panels)
    gained = model.mass - initial_mass
    return {
        "speed of the front": gained / (WIDTH * t_end),
        "exact speed": SPEED,
        "L1 error per width": assemble(abs(error) * dx) / WIDTH,
        "born": model.produced,
        "immigrated": -model.outflow["1"],
        "gained": gained,
    }


if __name__ == "__main__":
    run_from_command_line(population)
