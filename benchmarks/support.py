"""Timing, other processes, and tables."""

import json
import os
import re
import resource
import subprocess
import sys
import time
from itertools import chain
from pathlib import Path

import numpy as np

_ENVIRONMENT = dict(os.environ)


def timed(work):
    """The seconds that `work()` takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work, repeats):
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def processor_seconds(*arguments, folder=None, **settings):
    """Of Python with these arguments and environment `settings`, and of its children."""
    environment = _ENVIRONMENT | settings
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # As in a usual installation, it is kept.
    before, command = resource.getrusage(resource.RUSAGE_CHILDREN), [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def peak_bytes():
    """Of this process alone: `getrusage` starts from the peak of the process that launched it."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])


def start_process(script, arguments, ranks=1):
    """Run `script` afresh, with pipes to its input and output."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(script), *map(str, arguments)]
    pipe = subprocess.PIPE
    # An MPI program cannot start another while its own variables are in the environment.
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=_ENVIRONMENT)


def next_answer(process):
    """The next line of JSON that `process` prints."""
    for line in process.stdout:
        if line.startswith(("{", "[")):
            return json.loads(line)
    raise subprocess.CalledProcessError(process.wait(), process.args)


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value):
    if isinstance(value, float):
        return (
            np.format_float_positional(value, 3, fractional=False, trim="-")
            if (1e-3 <= abs(value) < 1e6)
            else f"{value:.2g}"
        )
    return f"{value:,}" if isinstance(value, int) else str(value)
