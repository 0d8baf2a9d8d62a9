"""Timing, and tables of timings."""

import json
import os
import subprocess
import sys
import time

import numpy as np

_ENVIRONMENT = dict(os.environ)


def timed(work):
    """The seconds that `work()` takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def least_seconds(work, repeats):
    """The best of several runs, which other load on the machine disturbs least."""
    return min(timed(work)[0] for _ in range(repeats))


def in_subprocess(script, arguments, ranks=1):
    """Run `script` afresh, and return the JSON that it prints last."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(script), *map(str, arguments)]
    # An MPI program cannot start another while its own variables are in the environment.
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=_ENVIRONMENT).stdout
    # Under mpiexec a library ends the output with a terminal's escape codes.
    return json.loads([line for line in printed.splitlines() if line[:1] in (b"{", b"[")][-1])


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value):
    if isinstance(value, float):
        return (
            np.format_float_positional(value, 3, fractional=False, trim="-")
            if (1e-3 <= abs(value) < 1e6)
            else f"{value:.2g}"
        )
    return f"{value:,}" if isinstance(value, int) else str(value)
