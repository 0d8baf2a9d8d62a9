"""Walkers who are twice as fast along x as along y leave a room with columns."""

from pathlib import Path

from firedrake import DirichletBC, Function, FunctionSpace, assemble, dx, min_value, sqrt
from support import run_from_command_line

import fem_adjoint_fp as fp


def custom_hamiltonian(t_end=0.4, output="output/custom_hamiltonian"):
    mesh = fp.load_mesh(Path(__file__).resolve().parent.parent / "meshes/two_door_room.msh")
    V = FunctionSpace(mesh, "CG", 1)
    generator = fp.Generator(V, lambda x, p: sqrt(4 * p[0] ** 2 + p[1] ** 2) - 1)

    u = Function(V)  # grows at the rate 1 until the front from a door arrives
    bcs = [DirichletBC(V, 0, [1, 2]), fp.StateConstraint("wall")]
    fp.HamiltonJacobi(generator, u, bcs).run(1.2)
    rho = Function(V).assign(1 / assemble(1 * dx(mesh)))
    mean_time = assemble(u * rho * dx)
    walkers = fp.FokkerPlanck(generator, rho, u, fp.Absorbing(["left_door", "right_door"]))
    walkers.run(t_end, output=output)
    panels = {"time to a door": u, "density, up to 1": Function(V).interpolate(min_value(rho, 1))}
    fp.Canvas(V).save(f"{output}/custom_hamiltonian.png", panels)
    return {"mean time to a door": mean_time, "share still inside": walkers.mass}


if __name__ == "__main__":
    run_from_command_line(custom_hamiltonian)
