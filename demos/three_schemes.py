"""The three schemes on one grid, each against two exact solutions with H = |p|²/2.

The value function starts as a cone, whose tip opens into a paraboloid. The density is a Gaussian
that slides down the potential |x - centre|²/2. Only `scheme=` differs between the runs.
"""

from pathlib import Path

from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    as_vector,
    assemble,
    conditional,
    dx,
    exp,
    inner,
    pi,
    sqrt,
)
from matplotlib.figure import Figure
from support import run_from_command_line

import fem_adjoint_fp as fp

SCHEMES = (fp.EdgeViscosity(), fp.Upwind(), fp.SemiLagrangian())
VISCOSITY, FIRST_VARIANCE, FIRST_OFFSET = 0.005, 0.008, (0.1, 0.05)


def hamiltonian(x, p):
    return inner(p, p) / 2


def three_schemes(cells=64, t_end=0.3, output="output/three_schemes"):
    V = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
    y = SpatialCoordinate(V.mesh()) - as_vector([0.5, 0.5])
    canvas, results, errors = fp.Canvas(V), {}, {}
    for scheme in SCHEMES:
        name = type(scheme).__name__
        of_u = cone_error(V, y, scheme, t_end, Path(output) / f"{name}_value")
        of_rho = gaussian_error(V, y, scheme, t_end, Path(output) / f"{name}_density")
        with of_u.dat.vec_ro as values:
            results[f"{name}, greatest error of u"] = max(values.max()[1], -values.min()[1])
        results[f"{name}, L1 error of the density"] = assemble(abs(of_rho) * dx(degree=2))
        errors[name] = canvas.collect(of_u), canvas.collect(of_rho)
    if canvas.is_drawing:
        draw(canvas, errors, Path(output) / "three_schemes.png")
    return results


def cone_error(V, y, scheme, t, output):
    """Against the Hopf–Lax formula."""
    r = sqrt(inner(y, y))
    u = Function(V).interpolate(r)
    fp.HamiltonJacobi(fp.Generator(V, hamiltonian, scheme=scheme), u).run(
        t, output=output, samples=10
    )
    return Function(V).interpolate(u - conditional(r < t, r**2 / (2 * t), r - t / 2))


def gaussian_error(V, y, scheme, t, output):
    """Against the law of the Ornstein–Uhlenbeck process."""

    def gaussian(time):
        variance = VISCOSITY + (FIRST_VARIANCE - VISCOSITY) * exp(-2 * time)
        offset = y - exp(-time) * as_vector(FIRST_OFFSET)
        return exp(-inner(offset, offset) / (2 * variance)) / (2 * pi * variance)

    u, rho = Function(V).interpolate(inner(y, y) / 2), Function(V).interpolate(gaussian(0.0))
    generator = fp.Generator(V, hamiltonian, VISCOSITY, scheme=scheme)
    fp.FokkerPlanck(generator, rho, u).run(t, output=output, samples=10)
    return Function(V).interpolate(rho - gaussian(t))


def draw(canvas, errors, path):
    figure = Figure(figsize=(10, 6), layout="constrained")
    for row, (panels, label) in enumerate(
        zip(figure.subplots(2, len(errors)), ("error of u", "error of the density"), strict=True)
    ):
        limit = max(abs(pair[row]).max() for pair in errors.values())
        for axes, (name, pair) in zip(panels, errors.items(), strict=True):
            colours = canvas.draw(axes, pair[row], cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(title=name, xticks=[], yticks=[])
        figure.colorbar(colours, ax=panels, label=label)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    run_from_command_line(three_schemes)
