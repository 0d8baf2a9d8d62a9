"""Noticing that data were changed after they had been read for good."""

from collections.abc import Sequence

from mpi4py import MPI
from ufl.core.expr import Expr

from .watch import Watch, data_in


class FixedData:
    """The Constants and Functions in `given`, but for `states`, whose first values are meant."""

    def __init__(self, comm: MPI.Comm, name: str, given: object, states: Sequence = ()) -> None:
        parts = given if isinstance(given, list | tuple) else [given]
        data = data_in(*(part for part in parts if isinstance(part, Expr)))
        data = [item for item in data if not any(item is state for state in states)]
        self._name, self._watch = name, Watch(comm, *data)
        self._watch.remember()

    def check(self) -> None:
        if self._watch.has_changed():
            raise ValueError(
                f"{self._name} is read once, but a Constant or a Function in it has changed since; "
                "build anew whatever it was given to"
            )
