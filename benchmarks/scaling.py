"""The cost of a Fokker–Planck step: against a sparse product, with size, with ranks, and in 3-D."""

import json
import resource
import sys
from pathlib import Path

import numpy as np
from support import in_subprocess, least_seconds, print_table, timed

SIDES = (99, 315, 999)  # ten times the vertices each


def rotating_gaussian(mesh, viscosity, **options):
    from firedrake import Function, FunctionSpace, SpatialCoordinate, dot, exp

    import fem_adjoint_fp as fp

    def rotation(x, p):
        return (x[1] - 0.5) * p[0] - (x[0] - 0.5) * p[1]

    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    rho = Function(V).interpolate(exp(-20 * dot(x, x)))
    return fp.FokkerPlanck(fp.Generator(V, rotation, viscosity), rho, **options)


def sparse_product_seconds(model):
    """One product with the assembled Fokker–Planck form, as a SciPy matrix."""
    from firedrake import assemble
    from scipy.sparse import csr_matrix

    matrix = csr_matrix(assemble(model.generator.fokker_planck()).petscmat.getValuesCSR()[::-1])
    density = model.rho.dat.data_ro.copy()
    pairs = [
        (least_seconds(lambda: matrix @ density, 5), least_seconds(model.advance, 5))
        for _ in range(10)
    ]
    return np.min(pairs, axis=0)


def explicit_steps(side, order, against_product):
    from firedrake import UnitSquareMesh

    rotating_gaussian(UnitSquareMesh(4, 4), 1e-4, order=order).advance()  # compiles
    mesh = UnitSquareMesh(side, side)
    setup, model = timed(lambda: rotating_gaussian(mesh, 1e-4, order=order))
    setup += timed(model.advance)[0]
    count = 20 if order == 1 else 2
    step = least_seconds(lambda: [model.advance() for _ in range(count)], 10) / count
    memory = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    result = {"vertices": model.V.dim(), "setup": setup, "step": step, "memory": memory}
    if against_product:
        result["product"], result["step beside product"] = sparse_product_seconds(model)
    if mesh.comm.rank == 0:
        print(json.dumps(result))


def implicit_rows():
    from firedrake import UnitCubeMesh

    mesh = UnitCubeMesh(40, 40, 40)
    for name, parameters in [
        ("default", None),
        ("LU", {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}),
    ]:
        model = rotating_gaussian(mesh, 1e-2, implicit=True, solver_parameters=parameters)
        mass = model.mass
        first, later = (timed(lambda: model.advance(0.05))[0] for _ in range(2))  # noqa: B023
        figures = model.statistics()
        lowest, drift = figures["minimum"] / figures["maximum"], abs(model.mass / mass - 1)
        yield f"{name} ({model.solver.ksp.getType()})", model.V.dim(), first, later, lowest, drift


def main():
    runs = {
        (order, side): in_subprocess(__file__, [side, order, int((order, side) == (1, SIDES[-1]))])
        for order in (1, 2)
        for side in SIDES
    }
    run = runs[1, SIDES[-1]]
    step, product = run["step beside product"], run["product"]
    print_table(
        "A first-order step against one SciPy CSR product",
        ["Vertices", "Step, ms", "Product, ms", "Ratio"],
        [[run["vertices"], 1e3 * step, 1e3 * product, step / product]],
    )
    rows = []
    for (order, side), run in runs.items():
        smaller = runs[order, SIDES[SIDES.index(side) - 1]] if side > SIDES[0] else None
        growth = run["step"] / smaller["step"] if smaller else ""
        rows.append(
            [order, run["vertices"], run["setup"], 1e3 * run["step"], growth, run["memory"]]
        )
    header = ["Order", "Vertices", "Set-up, s", "Step, ms", "Growth", "Peak memory, GB"]
    print_table("Fokker–Planck steps by size", header, rows)

    rows = []
    for order in (1, 2):
        one, two = runs[order, SIDES[-1]], in_subprocess(__file__, [SIDES[-1], order, 0], ranks=2)
        rows.append(
            [
                order,
                one["vertices"],
                1e3 * one["step"],
                1e3 * two["step"],
                one["step"] / two["step"],
            ]
        )
    bandwidth = Path(__file__).with_name("bandwidth.py")
    one, two = (in_subprocess(bandwidth, [], ranks)["step"] for ranks in (1, 2))
    rows.append(["SciPy's product alone", 1_000_000, 1e3 * one, 1e3 * two, one / two])
    header = ["Order", "Vertices", "One rank, ms", "Two ranks, ms", "Speed-up"]
    print_table("Fokker–Planck steps on two ranks", header, rows)

    header = [
        "Solver",
        "Vertices",
        "First step, s",
        "Later steps, s",
        "min / max",
        "Change of mass",
    ]
    print_table("Implicit steps in 3-D", header, list(implicit_rows()))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        explicit_steps(*map(int, sys.argv[1:]))
    else:
        main()
