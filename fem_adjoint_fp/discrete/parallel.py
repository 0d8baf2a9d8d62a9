"""Moving array rows between ranks, and results and errors that every rank agrees on."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI

T = TypeVar("T")


class Route:
    """A fixed pattern of messages: row k of an array goes to rank `destinations[k]`."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self.comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._sizes = len(destinations), int(self._received.sum())
        self._is_sorted = bool((np.diff(destinations) >= 0).all())

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Deliver `rows`; return the rows delivered here, ordered by their sender."""
        return self._exchange(rows[self._order], self._sent, self._received, self._sizes[1])

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each delivered row; return the answers in the order of `destinations`."""
        arrived = self._exchange(rows, self._received, self._sent, self._sizes[0])
        if self._is_sorted:
            return arrived
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _exchange(
        self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray, size: int
    ) -> np.ndarray:
        width = math.prod(rows.shape[1:])
        arrived = np.empty((size, *rows.shape[1:]), dtype=rows.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [arrived, received * width])
        return arrived


class Numbering:
    """Global numbers of items of which each rank owns one contiguous range."""

    def __init__(self, comm: MPI.Comm, owned: int) -> None:
        self.comm = comm
        self.owned = owned
        self._starts = np.cumsum([0, *(comm.allgather(owned) if comm.size > 1 else [owned])])
        self.start = int(self._starts[comm.rank])
        self.total = int(self._starts[-1])

    def owner(self, numbers: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, numbers, side="right") - 1

    def is_owned(self, numbers: np.ndarray) -> np.ndarray:
        return (numbers >= self.start) & (numbers < self.start + self.owned)


class Halo:
    """Local arrays hold the owned items, then a ghost of each foreign item in `needed`."""

    def __init__(self, numbering: Numbering, needed: np.ndarray) -> None:
        self.numbering = numbering
        self.ghosts = np.unique(needed[~numbering.is_owned(needed)])
        self.size = numbering.owned + len(self.ghosts)
        self._route = Route(numbering.comm, numbering.owner(self.ghosts))
        self._requested = self._route.send(self.ghosts) - numbering.start

    def numbers(self) -> np.ndarray:
        """The global number of each local item."""
        return np.append(self.numbering.start + np.arange(self.numbering.owned), self.ghosts)

    def local(self, numbers: np.ndarray) -> np.ndarray:
        """Positions in a local array of the items with these global numbers."""
        positions = (numbers - self.numbering.start).astype(np.int32)
        foreign = ~self.numbering.is_owned(numbers)
        positions[foreign] = self.numbering.owned + np.searchsorted(self.ghosts, numbers[foreign])
        return positions

    def ghost_values(self, values: np.ndarray, positions: np.ndarray | None = None) -> np.ndarray:
        """The ghosts' values. Owned item k is `values[k]`, or else `values[positions[k]]`."""
        if self.numbering.comm.size == 1:
            return values[:0].copy()
        requested = self._requested if positions is None else positions[self._requested]
        return self._route.reply(values.take(requested, axis=0))

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """The local array of these owned values. In serial it is `owned` itself, not a copy."""
        if self.numbering.comm.size == 1:
            return owned
        return np.concatenate([owned, self.ghost_values(owned)])

    def update(self, local: np.ndarray) -> None:
        """Overwrite the ghosts of a local array with their owners' values."""
        if self.numbering.comm.size > 1:
            local[self.numbering.owned :] = self.ghost_values(local)


def summed_by_owner(numbering: Numbering, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each owned item, the sum of the `values` that any rank has for its global number."""
    if numbering.comm.size > 1:
        route = Route(numbering.comm, numbering.owner(numbers))
        numbers, values = route.send(numbers) - numbering.start, route.send(values)
    return np.bincount(numbers, values, numbering.owned).astype(float, copy=False)


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """On rank 0 the rows of all ranks, and elsewhere its own."""
    return np.concatenate(comm.gather(rows) or [rows])


def largest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """The maximum over all ranks; NaN if any value is NaN, -inf if there is none."""
    local = float(np.maximum.reduce(values, axis=None, initial=-np.inf))
    if comm.size == 1:
        return local
    # MPI does not say what the maximum of NaN and a number is.
    message = np.array([local, math.isnan(local)])
    comm.Allreduce(MPI.IN_PLACE, message, MPI.MAX)
    return math.nan if message[1] else float(message[0])


def smallest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """The minimum over all ranks; NaN if any value is NaN, inf if there is none."""
    return -largest(comm, -np.minimum.reduce(values, axis=None, initial=np.inf))


def total(comm: MPI.Comm, values: np.ndarray | float) -> float:
    local = float(values if isinstance(values, float) else np.add.reduce(values, axis=None))
    return local if comm.size == 1 else comm.allreduce(local)


def anywhere(comm: MPI.Comm, flags: np.ndarray | bool) -> bool:
    local = flags if isinstance(flags, bool) else bool(flags.any())
    return local if comm.size == 1 else largest(comm, float(local)) > 0


def on_each_rank(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action`, which must not communicate. If it fails anywhere, raise that everywhere."""
    failure = None
    try:
        result = action()
    except Exception as error:
        failure = error
    failures = comm.allgather(failure) if comm.size > 1 else [failure]
    if first := failure or next(filter(None, failures), None):
        raise first
    return result


def on_first_rank(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its result or its error to all ranks."""
    result = on_each_rank(comm, action if comm.rank == 0 else lambda: None)
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]
