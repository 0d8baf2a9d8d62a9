"""Showing how far the iteration has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from tqdm import tqdm


@contextmanager
def iteration_counter(comm: MPI.Comm, tolerance: float) -> Iterator[Callable[[int, float], None]]:
    """Yield a function that shows an iteration's residual, on rank 0 and only on a terminal."""
    hidden = None if comm.rank == 0 else True  # None: unless on a terminal
    with tqdm(bar_format="{desc} [{elapsed}]", disable=hidden, leave=False) as line:
        yield lambda iteration, residual: line.set_description_str(
            f"iteration {iteration}: residual {residual:.1e}, to reach {tolerance:.1e}"
        )
