"""Noticing that the data in a UFL expression changed, so that unchanged work is not redone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometry as Space
from mpi4py import MPI
from ufl.corealg.traversal import traverse_unique_terminals

from .parallel import anywhere

_DERIVATION = "_fem_adjoint_fp_derivation"


class Derivation(NamedTuple):
    """How a Function follows the data in `source`, and how its cotangent goes back to them."""

    source: ufl.core.expr.Expr
    inputs: "Watch"
    store: Callable[[], None]
    pull: Callable[[np.ndarray, Any], None]


def derivation(data: Function | Constant) -> Derivation | None:
    return vars(data).get(_DERIVATION)


def inputs_in(*expressions: ufl.core.expr.Expr | ufl.Form) -> list[Function | Constant]:
    """As `data_in`, with the inputs of each derived Function in its place."""
    found: dict[int, Function | Constant] = {}
    for item in data_in(*expressions):
        made = derivation(item)
        found |= {id(part): part for part in ([item] if made is None else inputs_in(made.source))}
    return list(found.values())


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


class Watch:
    """Compares values, not version counters, which miss a write through a kept NumPy view."""

    def __init__(self, comm: MPI.Comm, *expressions: ufl.core.expr.Expr | ufl.Form) -> None:
        self._comm = comm
        self._watched = data_in(*expressions)
        # A Function or a Constant keeps its array for life.
        self._arrays = [part.data_ro for watched in self._watched for part in watched.dat]
        self._seen: list[bytearray] | None = None
        self._derived = [made for item in self._watched if (made := derivation(item))]

    def __contains__(self, item: object) -> bool:
        is_watched = any(item is watched for watched in self._watched)
        return is_watched or any(item in made.inputs for made in self._derived)

    def on_change(self, update: Callable[[], object]) -> bool:
        """Call `update` unless it has succeeded with these values; return whether it was called."""
        if self._derived:
            self.update_derived()
        if self._seen is not None and not self.has_changed():
            return False
        self.remember()
        try:
            update()
        except BaseException:
            self.forget()
            raise
        return True

    def remember(self) -> None:
        self._seen = [bytearray(array.data) for array in self._arrays]

    def has_changed(self) -> bool:
        """On any rank. A bytearray compares with an array's memory in place, faster than NumPy."""
        differs = self._seen != [*map(np.ascontiguousarray, self._arrays)]
        return anywhere(self._comm, differs) if self._arrays else differs

    def update_derived(self) -> None:
        for made in self._derived:
            made.inputs.on_change(made.store)

    def forget(self) -> None:
        self._seen = None


def derived(
    W: Space,
    source: ufl.core.expr.Expr,
    compute: Callable[[], np.ndarray],
    pull: Callable[[np.ndarray, Any], None],
) -> Function:
    """Values computed from the data in `source`. Any `Watch` of them keeps them current."""
    function = Function(W)
    values = function.dat

    def store() -> None:
        values.data_wo[:] = compute().reshape(values.data_ro.shape)

    # Firedrake builds copies with a Function's own type, so a subclass would not do.
    inputs = Watch(W.mesh().comm, source)
    vars(function)[_DERIVATION] = Derivation(source, inputs, store, pull)
    inputs.on_change(store)
    return function
