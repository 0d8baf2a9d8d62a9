"""Noticing that data were changed after they had been read for good."""

from collections.abc import Sequence

from mpi4py import MPI
from ufl.core.expr import Expr

from .parallel import anywhere
from .watch import data_in


class FixedData:
    """The Constants and Functions in `given`, but for `states`, whose first values are meant."""

    def __init__(self, comm: MPI.Comm, name: str, given: object, states: Sequence = ()) -> None:
        parts = given if isinstance(given, list | tuple) else [given]
        data = data_in(*(part for part in parts if isinstance(part, Expr)))
        data = [item for item in data if not any(item is state for state in states)]
        self._comm, self._name = comm, name
        self._arrays = [part.data_ro for item in data for part in item.dat]
        self._first = [array.tobytes() for array in self._arrays]

    def check(self) -> None:
        if self._arrays and anywhere(
            self._comm, [array.tobytes() for array in self._arrays] != self._first
        ):
            raise ValueError(
                f"{self._name} is read once, but a Constant or a Function in it has changed since; "
                "build anew whatever it was given to"
            )
