"""Noticing that the data in a UFL expression changed, so that unchanged work is not redone."""

from collections.abc import Callable

import numpy as np
import ufl
from firedrake import Constant, Function
from mpi4py import MPI
from ufl.corealg.traversal import traverse_unique_terminals

from .parallel import anywhere


def data_in(*expressions: ufl.core.expr.Expr | ufl.Form) -> list[Function | Constant]:
    """The Functions and Constants in some expressions or forms."""
    integrands = []
    for expression in expressions:
        if isinstance(expression, ufl.Form):
            integrands += [integral.integrand() for integral in expression.integrals()]
        else:
            integrands.append(expression)
    found = {
        id(terminal): terminal
        for integrand in integrands
        for terminal in traverse_unique_terminals(integrand)
        if isinstance(terminal, Function | Constant)
    }
    return list(found.values())


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    if first.size < 5000:  # up to here, two copies cost less than NumPy's overhead
        return first.tobytes() != second.tobytes()
    return not np.array_equal(first, second)


class Watch:
    """Compares values, not version counters, which miss a write through a kept NumPy view."""

    def __init__(self, comm: MPI.Comm, *expressions: ufl.core.expr.Expr | ufl.Form) -> None:
        self._comm = comm
        self._watched = data_in(*expressions)
        # A Function or a Constant keeps its array for life.
        self._arrays = [part.data_ro for watched in self._watched for part in watched.dat]
        self._seen: list[np.ndarray] | None = None

    def __contains__(self, item: object) -> bool:
        return any(item is watched for watched in self._watched)

    def on_change(self, update: Callable[[], object]) -> bool:
        """Call `update` unless it has succeeded with these values; return whether it was called."""
        if self._seen is not None:
            differs = any(map(_differ, self._arrays, self._seen))
            if not self._arrays or not anywhere(self._comm, differs):
                return False
        self._seen = [array.copy() for array in self._arrays]
        try:
            update()
        except BaseException:
            self.forget()
            raise
        return True

    def forget(self) -> None:
        self._seen = None
