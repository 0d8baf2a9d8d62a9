"""Lines for the user, from the first rank alone."""

import os
import sys
from typing import TextIO

PROGRAM = "fem-adjoint-fp"
# How a message names an argument of Python, and the same as options.
_FLAGS = {
    "(max_vertices)": "(--max-vertices)",
    "(units=)": "(--units)",
    "(level=)": "(--level)",
    "(layers=)": "(--floor-layer, --walls-layer, --exits-layer and the like)",
}


def say(line: str) -> None:
    _write(line, sys.stdout)


def complain(kind: str, message: object) -> None:
    text = str(message)
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    _write(f"{PROGRAM}: {kind}: {text}", sys.stderr)


def _write(line: str, stream: TextIO) -> None:
    if _rank() == 0:
        # A name from a file may hold line breaks, escape codes, or letters that the terminal lacks.
        plain = "".join(letter if letter.isprintable() else " " for letter in line)
        encoding = stream.encoding or "utf-8"
        print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _rank() -> int:
    if mpi := sys.modules.get("mpi4py.MPI"):
        return mpi.COMM_WORLD.rank
    # A mistyped option is reported before MPI starts.
    return int(os.environ.get("PMIX_RANK") or os.environ.get("PMI_RANK") or 0)
