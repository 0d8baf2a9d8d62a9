"""The built-in example: a crowd leaves the room [0, 3] × [0, 1]."""

from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

from firedrake import COMM_WORLD, Function, FunctionSpace, SpatialCoordinate, pi, sin

from ..meshing import mesh_from_geo
from ..output.folder import SERIES, clear, require_unused, unused_folder
from .figure import CrowdFigure
from .hughes import Hughes

_FIGURE = "hughes_room.png"
_SNAPSHOTS = (0.33, 0.5, 1, 2, 3)
_END = 5
_SAMPLES_PER_UNIT_TIME = 10


def prepare_room(
    out: Path | None, mesh_size: float, overwrite: bool, say: Callable[[str], None]
) -> Callable[[], None]:
    """Refuse what must be refused, and return the run, which reports through `say`."""
    folder = out or Path("output/hughes_room")
    if not overwrite:
        folder = out or unused_folder(folder, COMM_WORLD)
        require_unused(folder, [_FIGURE], "choose another --out, or pass --overwrite")
    script = files("fem_adjoint_fp").joinpath("data/hughes_room.geo").read_text()
    mesh = mesh_from_geo(script, mesh_size=mesh_size)
    x, y = SpatialCoordinate(mesh)
    bump = 0.7 * (sin(pi * x / 3) * sin(pi * y)) ** 2
    crowd = Hughes(Function(FunctionSpace(mesh, "CG", 1)).interpolate(bump))
    clear(folder, [_FIGURE])
    return lambda: _run(crowd, folder, overwrite, say)


def _run(crowd: Hughes, folder: Path, overwrite: bool, say: Callable[[str], None]) -> None:
    start, figure = crowd.mass, CrowdFigure(crowd)
    say(f"A crowd of mass {start:.4f} leaves a room of {crowd.V.dim():,} vertices.")
    for time in (*_SNAPSHOTS, _END):
        samples = round((time - crowd.time) * _SAMPLES_PER_UNIT_TIME)
        crowd.run(time, None, folder, samples, figure.record, overwrite=overwrite)
        figure.snapshot()
        say(f"t = {time:<4}  inside {crowd.mass:.4f}  out {crowd.outflow['exit']:.4f}")
    figure.save(folder / _FIGURE, times=(0, *_SNAPSHOTS))
    say(f"99% are out at t = {figure.time_at(0.01 * start):.3f}.")
    say(f"Look at {folder / _FIGURE}, or open {folder / SERIES} in ParaView.")
