"""The cost of a step: against a sparse product, with size, with ranks, and implicit in 3-D."""

import sys
from functools import partial

import numpy as np
from crowds import crowd_in
from support import print_table, timed
from turns import in_turns, serve

SIZES, PRODUCT_SIZE = (10_000, 100_000, 1_000_000), 500_000
DRIFTS = {
    "rotation": lambda x, p: (x[1] - 0.5) * p[0] - (x[0] - 0.5) * p[1],
    "wind": lambda x, p: -p[0] - 0.3 * p[1],
    "well": lambda x, p: (x[0] - 0.5) * p[0] + (x[1] - 0.5) * p[1],
}


def drifting_gaussian(mesh, viscosity, drift="rotation", **options):
    from firedrake import Function, FunctionSpace, SpatialCoordinate, dot, exp

    import fem_adjoint_fp as fp

    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    rho = Function(V).interpolate(exp(-20 * dot(x, x)))
    return fp.FokkerPlanck(fp.Generator(V, DRIFTS[drift], viscosity), rho, **options)


def fokker_planck(vertices, **options):
    from firedrake import UnitSquareMesh

    side = round(vertices**0.5) - 1
    return partial(drifting_gaussian, UnitSquareMesh(side, side), 1e-4, **options)


def hughes(vertices):
    """The room as a grid, which is quicker to make than Gmsh's mesh, with its top wall open."""
    from firedrake import FunctionSpace, RectangleMesh

    rows = int((vertices / 3) ** 0.5)
    V = FunctionSpace(RectangleMesh(3 * rows, rows, 3, 1), "CG", 1)
    return partial(crowd_in, V, exits=4)


# What makes the mesh and returns the model's constructor, and the steps in one turn.
MODELS = {
    "Fokker–Planck": (fokker_planck, 4),
    "Fokker–Planck, in a well": (partial(fokker_planck, drift="well"), 4),
    "Fokker–Planck, order=1": (partial(fokker_planck, order=1), 50),
    "Hughes": (hughes, 3),
}
BY_DRIFT = {drift: (partial(fokker_planck, drift=drift), 4) for drift in DRIFTS}
PRODUCT = "SciPy's product"


def serve_steps(name, vertices):
    prepare, count = (MODELS | BY_DRIFT)[name]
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

    serve(model.comm, model.V.dim(), 0, product, 50)


def against_a_product():
    jobs = [([name, PRODUCT_SIZE], 1) for name in (PRODUCT, *BY_DRIFT)]
    product, *steps = in_turns(__file__, jobs)
    rows = (
        [drift, step.milliseconds, product.milliseconds, step.over(product)]
        for drift, step in zip(BY_DRIFT, steps, strict=True)
    )
    header = ["Drift", "Step, ms", "Product, ms", "Ratio"]
    print_table(
        f"A step against one SciPy CSR product, on {product.vertices:,} vertices", header, rows
    )


def by_size_and_ranks():
    sizes, ranks = [], []
    for name in MODELS:
        jobs = [*(([name, size], 1) for size in SIZES), ([name, SIZES[-1]], 2)]
        small, middle, one, two = in_turns(__file__, jobs)
        steps = [run.milliseconds for run in (small, middle, one)]
        sizes.append([name, *steps, middle.over(small), one.over(middle), one.memory, one.setup])
        ranks.append([name, one.milliseconds, two.milliseconds, one.over(two)])
    one, two = in_turns(__file__, [([PRODUCT, SIZES[-1]], count) for count in (1, 2)])
    ranks.append([PRODUCT, one.milliseconds, two.milliseconds, one.over(two)])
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
            drifting_gaussian, viscosity=1e-2, implicit=True, solver_parameters=parameters
        )
        model_on(UnitCubeMesh(4, 4, 4)).advance(0.05)  # compiles
        model = model_on(mesh)
        mass = model.mass
        first, later = (timed(lambda: model.advance(0.05))[0] for _ in range(2))  # noqa: B023
        figures = model.statistics()
        lowest, drift = figures["minimum"] / figures["maximum"], abs(model.mass / mass - 1)
        yield f"{name} ({model.solver.ksp.getType()})", model.V.dim(), first, later, lowest, drift


def main():
    against_a_product()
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
