"""Walkers who are twice as fast along x as along y: the time to a door, in a room with columns."""

from pathlib import Path

from firedrake import DirichletBC, Function, FunctionSpace, assemble, dx, sqrt
from support import run_from_command_line

import fem_adjoint_fp as fp


def hamiltonian(x, p):
    return sqrt(4 * p[0] ** 2 + p[1] ** 2) - 1


def custom_hamiltonian(t_end=1.5, output="output/custom_hamiltonian"):
    mesh = fp.load_mesh(Path(__file__).resolve().parent.parent / "meshes/two_door_room.msh")
    V = FunctionSpace(mesh, "CG", 1)
    u = Function(V)  # grows at the rate 1 until the front from a door arrives
    bcs = [DirichletBC(V, 0, [1, 2]), fp.StateConstraint("wall")]
    fp.HamiltonJacobi(fp.Generator(V, hamiltonian), u, bcs).run(t_end, output=output)
    fp.Canvas(V).save(Path(output) / "custom_hamiltonian.png", {"time to a door": u})
    return {"mean time to a door": assemble(u * dx) / assemble(1 * dx(mesh))}


if __name__ == "__main__":
    run_from_command_line(custom_hamiltonian)
