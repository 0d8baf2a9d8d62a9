"""A crowd leaves the room [0, 3] × [0, 1] through a door in its upper right corner.

People walk at the speed 1 - ρ along the way that is quickest through the present crowd.
"""

from pathlib import Path

from firedrake import Function, FunctionSpace, SpatialCoordinate, pi, sin
from support import run_from_command_line

import fem_adjoint_fp as fp

ROOM = Path(__file__).resolve().parent.parent / "meshes" / "hughes_room"


def hughes_room(mesh_size=None, output="output/hughes_room"):
    """Without `mesh_size`, the stored mesh of size 0.02 is used."""
    if mesh_size is None:
        mesh = fp.load_mesh(ROOM.with_suffix(".msh"))
    else:
        mesh = fp.load_mesh(ROOM.with_suffix(".geo"), mesh_size=mesh_size)
    x, y = SpatialCoordinate(mesh)
    rho = Function(FunctionSpace(mesh, "CG", 1))
    rho.interpolate(0.7 * sin(pi * x / 3) ** 2 * sin(pi * y) ** 2)

    crowd = fp.Hughes(rho, exits="exit", speed=lambda rho: 1 - rho)
    figure = fp.CrowdFigure(crowd)
    initial_mass = crowd.mass
    results = {"initial mass": initial_mass}
    for time in (0.33, 0.5, 1, 2, 3, 5):
        samples = round((time - crowd.time) / 0.05)
        crowd.run(time, output=output, samples=samples, callback=figure.record)
        figure.snapshot()
        results[f"mass at t = {time}"] = crowd.mass
    figure.save(Path(output) / "hughes_room.png", times=(0, 0.33, 0.5, 1, 2, 3))
    results["time until 99% are out"] = figure.time_at(0.01 * initial_mass)
    results["mass inside and gone"] = crowd.mass + crowd.outflow["exit"]
    return results


if __name__ == "__main__":
    run_from_command_line(hughes_room)
