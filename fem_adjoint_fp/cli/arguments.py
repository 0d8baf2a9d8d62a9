"""The options of the commands. Nothing here waits for Firedrake."""

import argparse
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from ..crowds.options import ORDER, Options, is_scenario_file
from ..crowds.weidmann import Weidmann
from ..meshing.limits import LAYER_ROLES, MAX_VERTICES, UNITS
from . import values
from .terminal import PROGRAM

_EVACUATE = """Let a crowd leave a floor plan or a mesh, by Hughes' model with Weidmann's speed law.
A scenario file adds reaction times, storeys, timed exits and more. Coordinates are in the plan's
units, other lengths in metres and times in seconds. The model knows no clogging: this is not a
certified safety tool."""
_DEMO = "Let a crowd leave the room [0, 3] x [0, 1] at the speed 1 - density."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if re.match(r"unrecognized arguments: -?[\d.]", message):
            message += "; join coordinates by commas alone, as in 8,2,8,3"
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog=PROGRAM, description="Crowd flow on floor plans and meshes.")
    parser.add_argument("--version", action="version", version=version("fem_adjoint_fp"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="{evacuate,demo}")
    evacuate, demo = (
        commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        for name, summary, description in [
            ("evacuate", "let a crowd leave a floor plan or a mesh", _EVACUATE),
            ("demo", "run a built-in example", _DEMO),
        ]
    )
    _add_scenario(evacuate)
    _add_drawing(evacuate)
    _add_speed_law(evacuate)
    _add_results(evacuate)
    _add_limits(evacuate)
    _add_demo(demo)
    options = parser.parse_args(_attach_negative_values(arguments))
    if options.command == "evacuate":
        layers = {role: getattr(options, f"{role}_layer") for role in LAYER_ROLES}
        options.layers = {role: names for role, names in layers.items() if names} or None
        _require_scenario(evacuate, options)
    return options


def _attach_negative_values(arguments: Sequence[str]) -> list[str]:
    """argparse would take the segment in `--exit -1,0,-1,2` for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _require_scenario(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    if options.resume:
        if options.dry_run:
            parser.error("--resume and --dry-run exclude each other")
    elif options.plan is None:
        parser.error("the following arguments are required: PLAN_OR_MESH")
    elif not (options.dry_run or is_scenario_file(options.plan) or given(options).has_people):
        parser.error("the following arguments are required: --people")


def given(options: argparse.Namespace) -> Options:
    """The stored keys are the options' names."""
    return Options.from_stored(vars(options) | {"plan": None})


def _add_scenario(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the building and the crowd").add_argument
    add(
        "plan",
        nargs="?",
        type=Path,
        metavar="PLAN_OR_MESH",
        help="a scenario as TOML, a floor plan as DXF, WKT or GeoJSON, or a Gmsh .msh or .geo file",
    )
    add(
        "--exit",
        action="append",
        type=values.door,
        metavar="NAME_OR_X1,Y1,X2,Y2",
        help="a boundary's name or id, or a segment along a wall, which NAME=X1,Y1,X2,Y2 also "
        "names; repeat it for each exit (default: those that the plan marks)",
    )
    add("--people", type=values.positive, metavar="N", help="how many there are in all")
    add(
        "--start",
        action="append",
        type=values.start,
        metavar="NAME_OR_X1,Y1,X2,Y2[=N]",
        help="a region's name or id, or two opposite corners of a rectangle, where N of the people "
        "start, or else an even share of them; may be repeated (default: the plan's start areas, "
        "or everywhere)",
    )
    add(
        "--mesh-size",
        type=values.positive,
        metavar="H",
        help="the length of a cell's edge, in metres (default: short in doors, long in the open)",
    )
    add(
        "--order",
        type=int,
        choices=(1, 2),
        help=f"of the scheme: 1 is faster and smears the crowd (default: {ORDER})",
    )


def _add_drawing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the plan").add_argument
    add("--units", choices=UNITS, help="of the plan's coordinates, whatever it declares")
    add("--level", metavar="NAME", help="the one to take of a plan with several")
    for role in LAYER_ROLES:
        add(
            f"--{role}-layer",
            action="append",
            metavar="NAME",
            help=f"a DXF layer with the {role}; may be repeated (default: by the usual names)",
        )


def _add_speed_law(parser: argparse.ArgumentParser) -> None:
    formula = "speed = V (1 - exp(-G (1/density - 1/D)))"
    add = parser.add_argument_group("the speed law", formula).add_argument
    for flag, letter, meaning, default in [
        ("--free-speed", "V", "in m/s", Weidmann.free_speed),
        ("--gamma", "G", "in people per square metre", Weidmann.gamma),
        ("--max-density", "D", "in people per square metre", Weidmann.max_density),
    ]:
        add(flag, type=values.positive, metavar=letter, help=f"{meaning} (default: {default})")
    add(
        "--specific-flow",
        type=values.positive,
        metavar="J",
        help="the most people that pass a metre in a second, instead of G",
    )


def _add_results(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--out", required=True, type=Path, metavar="DIR", help="their folder")
    group.add_argument(
        "--output-interval",
        type=values.positive,
        metavar="SECONDS",
        help="the time between samples and checkpoints (default: some tens of samples in all)",
    )
    group.add_argument(
        "--dry-run", action="store_true", help="only draw the plan as it was understood, in DIR"
    )
    group.add_argument(
        "--error-estimate",
        action="store_true",
        help="repeat the run on a mesh twice as fine, and report the difference",
    )
    either = group.add_mutually_exclusive_group().add_argument
    either("--overwrite", action="store_true", help="replace earlier results in DIR")
    either("--resume", action="store_true", help="go on with the run in DIR; needs only --out")


def _add_limits(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("limits").add_argument
    add(
        "--max-vertices",
        type=values.positive,
        default=MAX_VERTICES,
        metavar="N",
        help=f"refuse to generate a larger mesh (default: {MAX_VERTICES})",
    )
    add(
        "--max-time",
        type=values.positive,
        metavar="SECONDS",
        help="stop at this simulated time even if people are left; --resume goes on",
    )


def _add_demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="the results' folder (default: output/hughes_room)")
    add("--mesh-size", type=values.positive, default=0.02, metavar="H", help="default: 0.02")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
