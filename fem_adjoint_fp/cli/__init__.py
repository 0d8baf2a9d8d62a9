"""The command `fem-adjoint-fp`."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import parse
from .terminal import complain

_FAILED, _REFUSED, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    is_program = arguments is None
    if arguments is None:
        # PETSc would take them for its own options.
        arguments, sys.argv[1:] = sys.argv[1:], []
    # Firedrake asks for this, and ranks are what runs in parallel here.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    status = _REFUSED
    if is_program:
        gc.disable()  # Importing makes many objects and no garbage.
    try:
        options = parse(arguments)
        # Notices wait until the input is accepted, so that a refusal is a single line.
        with warnings.catch_warnings(record=True) as notices:
            # Only now is Firedrake imported, which takes seconds.
            command = import_module(f"{__name__}.{options.command}")
            if is_program:
                gc.freeze()  # Searching its many objects for garbage again would take a second.
                gc.enable()
            run = command.prepare(options)
        for notice in notices:
            complain("note", notice.message)
        status = _FAILED
        run()
    except (ValueError, OSError) as error:
        # The package's own file errors name the file in their text, and need no "[Errno 28]".
        is_worded = isinstance(error, OSError) and error.strerror and not error.filename
        complain("error", error.args[1] if is_worded else error)
        return status
    except KeyboardInterrupt as interruption:
        complain("interrupted", str(interruption) or "the run was not finished")
        return _INTERRUPTED
    return 0
