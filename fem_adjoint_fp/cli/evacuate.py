"""`fem-adjoint-fp evacuate`: setting a run up from a plan or a checkpoint, and its results."""

import json
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from firedrake import COMM_WORLD, FunctionSpace

from ..discrete.parallel import on_first_rank
from ..meshing import boundary_ids, load_mesh
from ..output.files import write_whole
from ..output.folder import SERIES
from .evacuation import LAST_PERSON, Evacuation
from .folder import clear, require_unused
from .placement import initial_density
from .scenario import Scenario
from .terminal import say

_CHECKPOINT, _SUMMARY, _FIGURE = "checkpoint.h5", "summary.json", "evacuation.png"


def prepare(options: Namespace) -> Callable[[], None]:
    """Everything that can be refused happens here, before any step and any change to a file."""
    evacuation = _resumed(options) if options.resume else _new(options)
    if (trapped := evacuation.crowd.trapped) > 0:
        warnings.warn(
            f"{trapped:.4g} people are trapped: no way leads from them to an exit.", stacklevel=1
        )
    clear(options.out, [_SUMMARY, _FIGURE])
    return lambda: _run(evacuation, options)


def _new(options: Namespace) -> Evacuation:
    if not options.overwrite:
        cure = "choose another --out, or pass --resume or --overwrite"
        require_unused(options.out, [_CHECKPOINT, _SUMMARY, _FIGURE], cure)
    scenario = Scenario.from_options(options)
    mesh = load_mesh(
        options.plan,
        exits=scenario.segments,
        mesh_size=options.mesh_size,
        max_vertices=options.max_vertices,
    )
    if mesh.topological_dimension != 2:
        raise ValueError(
            f"{options.plan}: this mesh is {mesh.topological_dimension}-D, but people walk on a "
            "surface; give the floor's triangles alone."
        )
    names = scenario.exit_names
    try:
        boundary_ids(mesh, names)
    except ValueError as error:
        raise ValueError(f"{error} An --exit may also be a segment X1,Y1,X2,Y2.") from None
    V = FunctionSpace(mesh, "CG", 1)
    rho = initial_density(V, scenario.people, scenario.start, scenario.law.max_density)
    return Evacuation.begin(scenario, rho)


def _resumed(options: Namespace) -> Evacuation:
    path = options.out / _CHECKPOINT
    if not on_first_rank(COMM_WORLD, path.exists):
        raise ValueError(f"there is no {path} to resume from; check --out, or leave out --resume.")
    evacuation = Evacuation.resume(path)
    evacuation.scenario.require_no_change(Scenario.from_options(options))
    return evacuation


def _run(evacuation: Evacuation, options: Namespace) -> None:
    folder, crowd = options.out, evacuation.crowd
    say(f"{crowd.mass:.6g} people are inside at {crowd.time:.4g} s, on {crowd.V.dim():,} vertices.")
    try:
        evacuation.run(folder, folder / _CHECKPOINT, options.overwrite, options.max_time)
    except KeyboardInterrupt as interruption:
        raise KeyboardInterrupt(f"{interruption}; --resume goes on") from None
    _report(evacuation, folder)


def _report(evacuation: Evacuation, folder: Path) -> None:
    summary = evacuation.summary()
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    on_first_rank(COMM_WORLD, lambda: write_whole(folder / _SUMMARY, text.encode()))
    evacuation.draw(folder / _FIGURE)
    time = evacuation.crowd.time
    if evacuation.is_over:
        say(f"After {time:.1f} s, under {LAST_PERSON} of those who can leave is left.")
    else:
        say(f"Stopped at {time:.1f} s with {summary['remaining']:.1f} inside.")
        say("--resume goes on, with a later --max-time or none.")
    for name, people in summary["exits"].items():
        say(f"  {people:8.1f} left through {name}")
    if summary["trapped"]:
        say(f"  {summary['trapped']:8.1f} are trapped")
    say(f"The peak density was {summary['peak_density']:.2f} people/m².")
    say(f"Look at {folder / _FIGURE}, or open {folder / SERIES} in ParaView.")
