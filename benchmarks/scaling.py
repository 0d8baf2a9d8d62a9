"""The cost of a step: against a sparse product, with size, with ranks, and implicit in 3-D."""

import sys
from functools import partial

import numpy as np
from crowds import crowd_in
from support import print_table, timed
from turns import in_turns, serve

SIZES = (10_000, 100_000, 1_000_000)


def rotating_gaussian(mesh, viscosity, **options):
    from firedrake import Function, FunctionSpace, SpatialCoordinate, dot, exp

    import fem_adjoint_fp as fp

    def rotation(x, p):
        return (x[1] - 0.5) * p[0] - (x[0] - 0.5) * p[1]

    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    rho = Function(V).interpolate(exp(-20 * dot(x, x)))
    return fp.FokkerPlanck(fp.Generator(V, rotation, viscosity), rho, **options)


def fokker_planck(vertices, order):
    from firedrake import UnitSquareMesh

    side = round(vertices**0.5) - 1
    return partial(rotating_gaussian, UnitSquareMesh(side, side), 1e-4, order=order)


def hughes(vertices):
    """The room as a grid, which is quicker to make than Gmsh's mesh, with its top wall open."""
    from firedrake import FunctionSpace, RectangleMesh

    rows = int((vertices / 3) ** 0.5)
    V = FunctionSpace(RectangleMesh(3 * rows, rows, 3, 1), "CG", 1)
    return partial(crowd_in, V, order=2, exits=4)


# What makes the mesh and returns the model's constructor, and the steps in one turn.
FIRST_ORDER = "Fokker–Planck, order=1"
MODELS = {
    FIRST_ORDER: (partial(fokker_planck, order=1), 50),
    "Fokker–Planck, order=2": (partial(fokker_planck, order=2), 4),
    "Hughes, order=2": (hughes, 3),
}
PRODUCT = "SciPy's product"


def serve_steps(name, vertices):
    prepare, count = MODELS[name]
    prepare(100)().advance()  # compiles
    setup, model = timed(prepare(vertices))
    setup += timed(model.advance)[0]
    serve(model.comm, model.V.dim(), setup, model.advance, count)


def serve_products(vertices):
    """The assembled Fokker–Planck form. Each rank takes its own block and exchanges nothing."""
    from firedrake import assemble
    from scipy.sparse import csr_matrix

    model = fokker_planck(vertices, order=1)()
    block = assemble(model.generator.fokker_planck()).petscmat.getDiagonalBlock()
    matrix, density = csr_matrix(block.getValuesCSR()[::-1]), np.array(model.rho.dat.data_ro)

    def product():
        matrix @ density
        model.comm.Barrier()

    serve(model.comm, model.V.dim(), 0, product, MODELS[FIRST_ORDER][1])


def by_size_and_ranks():
    sizes, ranks = [], []
    for name in MODELS:
        jobs = [*(([name, size], 1) for size in SIZES), ([name, SIZES[-1]], 2)]
        if name == FIRST_ORDER:
            jobs += [([PRODUCT, SIZES[-1]], count) for count in (1, 2)]
        small, middle, one, two, *products = in_turns(__file__, jobs)
        steps = [run.milliseconds for run in (small, middle, one)]
        sizes.append([name, *steps, middle.over(small), one.over(middle), one.memory, one.setup])
        ranks.append([name, one.milliseconds, two.milliseconds, one.over(two)])
        if products:
            alone, both = products
            ranks.append([PRODUCT, alone.milliseconds, both.milliseconds, alone.over(both)])
            print_table(
                "A first-order step against one SciPy CSR product",
                ["Vertices", "Step, ms", "Product, ms", "Ratio"],
                [[one.vertices, one.milliseconds, alone.milliseconds, one.over(alone)]],
            )
    header = ["Vertices", *SIZES, "First growth", "Last growth", "Peak memory, GB", "Set-up, s"]
    print_table("Steps by size, in ms", header, sizes)
    header = ["", "One rank, ms", "Two ranks, ms", "Speed-up"]
    print_table(f"Steps on {SIZES[-1]:,} vertices, by ranks", header, ranks)


def implicit_rows():
    from firedrake import UnitCubeMesh

    mesh = UnitCubeMesh(40, 40, 40)
    for name, parameters in [
        ("default", None),
        ("LU", {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}),
    ]:
        model_on = partial(
            rotating_gaussian, viscosity=1e-2, implicit=True, solver_parameters=parameters
        )
        model_on(UnitCubeMesh(4, 4, 4)).advance(0.05)  # compiles
        model = model_on(mesh)
        mass = model.mass
        first, later = (timed(lambda: model.advance(0.05))[0] for _ in range(2))  # noqa: B023
        figures = model.statistics()
        lowest, drift = figures["minimum"] / figures["maximum"], abs(model.mass / mass - 1)
        yield f"{name} ({model.solver.ksp.getType()})", model.V.dim(), first, later, lowest, drift


def main():
    by_size_and_ranks()
    header = ["Solver", "Vertices", "First step, s", "Later steps, s"]
    header += ["min / max", "Change of mass"]
    print_table("Implicit steps in 3-D", header, list(implicit_rows()))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    elif sys.argv[1] == PRODUCT:
        serve_products(int(sys.argv[2]))
    else:
        serve_steps(sys.argv[1], int(sys.argv[2]))
