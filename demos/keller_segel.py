"""Chemotaxis on a disc: ρ_t = Δρ - div(ρ Dc), where the cells make their own signal, -Δc = ρ.

In the plane the second moment has the slope 4M (1 - M/8π). Below the mass M = 8π the cells spread,
and above it they collapse to a point. The density stays positive on both sides.
"""

from pathlib import Path

import numpy as np
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitDiskMesh,
    assemble,
    dot,
    dx,
    exp,
    grad,
    pi,
)
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

MASSES = {"subcritical": 4 * pi, "supercritical": 12 * pi}
VARIANCE = 0.04  # of the first Gaussian, along each axis


def keller_segel(refinements=5, t_end=0.03, output="output/keller_segel"):
    V = FunctionSpace(UnitDiskMesh(refinements), "CG", 1)
    canvas = fp.Canvas(V)
    results, runs = {}, {}
    for name, mass in MASSES.items():
        rho, times, moments, minima = aggregate(V, mass, t_end, Path(output) / name)
        runs[name] = canvas.collect(rho), times, moments
        results[f"{name} slope"] = (moments[1] - moments[0]) / times[1]
        results[f"{name} slope in the plane"] = slope_in_the_plane(mass)
        results[f"{name} least density"] = minima.min()
        results[f"{name} mass"] = assemble(rho * dx)
    if canvas.is_drawing:
        draw(canvas, runs).savefig(Path(output) / "keller_segel.png", dpi=90)
    return results


def slope_in_the_plane(mass):
    return 4 * mass * (1 - mass / (8 * pi))


def aggregate(V, mass, t_end, output):
    """The last density; and the time, the second moment and the least density after each step."""
    x = SpatialCoordinate(V.mesh())
    rho, signal = Function(V).interpolate(exp(-dot(x, x) / (2 * VARIANCE))), Function(V)
    rho *= mass / assemble(rho * dx)

    # With c = 0 on the rim, a radial density has the same Dc as in the plane.
    c, v = TrialFunction(V), TestFunction(V)
    rim = DirichletBC(V, 0, "on_boundary")
    problem = LinearVariationalProblem(
        dot(grad(c), grad(v)) * dx, rho * v * dx, signal, rim, constant_jacobian=True
    )
    poisson = LinearVariationalSolver(problem)
    second_moment = dot(x, x) * rho * dx
    history = []

    def follow(model):
        poisson.solve()
        history.append((model.time, assemble(second_moment), model.statistics()["minimum"]))

    generator = fp.Generator(V, lambda x, p: -dot(grad(signal), p), viscosity=1)
    cells = fp.FokkerPlanck(generator, rho)
    follow(cells)
    cells.run(t_end, output=output, samples=30, callback=follow)
    return rho, *np.transpose(history)


def draw(canvas, runs):
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    *panels, curves = figure.subplots(1, 3)
    for axes, (name, (density, times, moments)) in zip(panels, runs.items(), strict=True):
        figure.colorbar(canvas.draw(axes, density, cmap="magma_r", norm="log"))
        axes.set_title(f"{name}, M = {MASSES[name] / pi:g}π, t = {times[-1]:g}")
        curves.plot(times, moments, label=name)
        exact = moments[0] + slope_in_the_plane(MASSES[name]) * times
        (line,) = curves.plot(times, exact, "k:")
    line.set_label("in the plane")
    curves.set(xlabel="t", title="second moment")
    curves.legend()
    return figure


if __name__ == "__main__":
    run_from_command_line(keller_segel)
