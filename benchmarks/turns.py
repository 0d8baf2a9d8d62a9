"""Timing processes in turns, so that a machine whose speed drifts slows them all alike."""

import json
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from support import next_answer, peak_bytes, start_process, timed

ROUNDS = 15


@dataclass
class Timing:
    vertices: int
    setup: float
    steps: np.ndarray  # the seconds of one step, in each round
    memory: float  # the peak over all ranks together, in GB

    @property
    def milliseconds(self):
        return float(1e3 * self.steps.mean())

    def over(self, other):
        """The ratio of the whole times, and the quartiles of the ratios of single rounds."""
        low, high = np.quantile(self.steps / other.steps, [0.25, 0.75])
        return f"{self.steps.sum() / other.steps.sum():.3g} ({low:.3g} to {high:.3g})"


def in_turns(script, jobs):
    """A `Timing` for each job, which is the arguments of `script` and a number of ranks."""
    with ExitStack() as stack:
        processes, starts = [], []
        for arguments, ranks in jobs:
            processes.append(stack.enter_context(start_process(script, arguments, ranks)))
            stack.callback(processes[-1].stdin.close)  # which ends it
            starts.append(next_answer(processes[-1]))
        rounds = np.array([[_turn(process) for process in processes] for _ in range(ROUNDS)])
    return [Timing(*start, rounds[:, k, 0], rounds[-1, k, 1]) for k, start in enumerate(starts)]


def _turn(process):
    print(file=process.stdin, flush=True)
    return next_answer(process)


def serve(comm, vertices, setup, step, count):
    """In a job: time `count` calls of `step` for each line of input."""
    answer = [vertices, setup]
    while True:
        if comm.rank == 0:
            print(json.dumps(answer), flush=True)
        if not _is_asked(comm):
            return
        step()  # refills the cache, which another job has had
        comm.Barrier()
        seconds = timed(lambda: [step() for _ in range(count)])[0]
        answer = [seconds / count, comm.allreduce(peak_bytes()) / 1e9]


def _is_asked(comm):
    """Waits asleep, since a rank that spins would take a core from the job that is being timed."""
    asked = np.array([comm.rank == 0 and bool(sys.stdin.readline())])
    request = comm.Ibcast(asked)
    while not request.Test():
        time.sleep(0.02)
    return asked[0]
