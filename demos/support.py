"""The command line that the demos share."""

import argparse
import inspect

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from fem_adjoint_fp.output import unused_folder


def run_from_command_line(demo):
    """Offer each parameter of `demo` as an option, run it, and print the figures it returns."""
    parser = argparse.ArgumentParser(
        description=inspect.getmodule(demo).__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for name, parameter in inspect.signature(demo).parameters.items():
        default = parameter.default
        flag = "--" + name.replace("_", "-")
        if isinstance(default, bool):
            parser.add_argument(flag, action=argparse.BooleanOptionalAction, default=default)
        else:
            kind = float if default is None else type(default)
            parser.add_argument(flag, type=kind, default=default, help="default: %(default)s")
    options = vars(parser.parse_args())
    PETSc.Options().setValue("options_left", False)  # or PETSc would list them as unused
    options["output"] = str(unused_folder(options["output"], COMM_WORLD))
    for name, value in demo(**options).items():
        PETSc.Sys.Print(f"{name}: {value:.6g}")
    PETSc.Sys.Print(f"The figure and the ParaView series are in {options['output']}")
