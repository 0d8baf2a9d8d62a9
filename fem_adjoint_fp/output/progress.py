"""A progress bar in the model's time, and a line for work whose length is not known."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from tqdm import tqdm

_PROMPT = 0.2  # seconds; what is over sooner would only flicker


@contextmanager
def progress_bar(comm: MPI.Comm, start: float, end: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the time reached, on rank 0 and only on a terminal."""
    with tqdm(
        total=end - start,
        bar_format="{percentage:3.0f}% |{bar}| {desc} [{elapsed}<{remaining}]",
        disable=None if comm.rank == 0 and end > start else True,  # None: unless on a terminal
        leave=False,
        delay=_PROMPT,
    ) as bar:

        def show(time: float) -> None:
            if not bar.disable:
                bar.set_description_str(f"t = {time:.4g} of {end:.4g}", refresh=False)
                bar.update(min(time - start, bar.total) - bar.n)

        yield show


@contextmanager
def status_line(comm: MPI.Comm, quiet: float = _PROMPT) -> Iterator[Callable[[str], None]]:
    """The same for a text, which shows after `quiet` seconds."""
    hidden = None if comm.rank == 0 else True
    with tqdm(
        bar_format="{desc} [{elapsed}]", disable=hidden, leave=False, delay=quiet, mininterval=0
    ) as line:

        def show(text: str) -> None:
            line.set_description_str(text, refresh=False)
            line.update()

        yield show
