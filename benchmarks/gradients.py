"""The cost of a gradient in forward runs, and its memory, on 100,000 vertices with 1,000 steps.

Each case is a process of its own, so that its peak memory is too.
"""

import json
import subprocess
import sys
import time

from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    assemble,
    dot,
    dx,
    exp,
)
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from support import peak_bytes, print_table

import fem_adjoint_fp as fp

CELLS, STEPS = 316, 1000
# The viscosity, the step in cells, and the kind of model.
CASES = {
    "Density, explicit": (0.02, 0.02, "explicit"),
    "Density, explicit, with little noise": (2e-4, 0.2, "explicit"),
    "Density, explicit, with a drift in ρ": (0.02, 0.02, "nonlinear"),
    "Density, implicit": (0.02, 0.3, "implicit"),
    "Value function, explicit": (0.01, 0.03, "value"),
}


def congested(_, p, rho):
    return (1 - rho) * dot(p, p) / 2


def measured(viscosity, step, kind, cells, steps):
    """The controls are u, or a running cost, the first state and the viscosity."""
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    start = Function(V).interpolate(exp(-30 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)) / 10)
    u = Function(V).interpolate(((x - 0.5) ** 2 + (y - 0.5) ** 2) / 2)
    noise = Function(FunctionSpace(mesh, "R", 0), val=viscosity)
    hamiltonian = congested if kind == "nonlinear" else lambda _, p: dot(p, p) / 2
    generator, state = fp.Generator(V, hamiltonian, noise), Function(V).assign(start)
    if kind == "value":
        model = fp.HamiltonJacobi(generator, state, source=u)
    else:
        model = fp.FokkerPlanck(generator, state, u, implicit=kind == "implicit")

    def seconds(work):
        begun = time.process_time()
        return work(), time.process_time() - begun

    def run():
        model.time = 0
        state.assign(start)
        model.run(steps * step / cells, step / cells)
        return assemble(state**2 * dx)

    model.advance(step / cells)  # The first step holds some set-up, which would flatter the ratios.
    plain, memory = seconds(run)[1], peak_bytes()
    continue_annotation()
    value, taped = seconds(run)
    pause_annotation()
    backward = seconds(
        ReducedFunctional(value, [Control(c) for c in (u, start, noise)]).derivative
    )[1]
    return [plain, taped / plain, backward / plain, memory / 1e6, peak_bytes() / 1e6]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        case = CASES[sys.argv[1]]
        measured(*case, 40, 2)  # compiles
        print(json.dumps(measured(*case, CELLS, int(sys.argv[2]))))
        sys.exit()
    rows = []
    counts = {name: STEPS // 20 if "nonlinear" in case else STEPS for name, case in CASES.items()}
    for name, steps in [*counts.items(), ("Density, explicit", 4 * STEPS)]:
        answer = subprocess.check_output([sys.executable, __file__, name, str(steps)], text=True)
        rows.append(
            [name, steps, *json.loads(next(s for s in answer.splitlines() if s[:1] == "["))]
        )
    header = ["Model", "Steps", "Run, s", "Taped run", "Gradient", "Run, MB", "Gradient, MB"]
    print_table("Gradients", header, rows)
