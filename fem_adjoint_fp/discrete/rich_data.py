"""Noticing Functions that a cubic in each cell, as which data are read there, does not match."""

import ufl
from firedrake import Function, assemble
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from .cells import broken_space
from .internals import splits_cells
from .resolution import warn_of_accuracy
from .watch import data_in

_READ_DEGREE = 3
_NOTICEABLE = 1e-3  # the share of a Function that may go unread: the default tolerance of a run


def warn_if_too_rich(expression: Expr, name: str) -> None:
    for data in data_in(expression):
        if not isinstance(data, Function):
            continue
        for part in data.subfunctions:
            degree = part.ufl_element().embedded_superdegree
            is_rich = degree > _READ_DEGREE or splits_cells(part.function_space())
            if is_rich and _is_missed(part, min(degree, _READ_DEGREE)):
                warn_of_accuracy(
                    f"the {name} holds a Function of a high degree or on split cells, with detail "
                    "inside the cells that is not read; refine the mesh, or project it into "
                    f'"DG", {_READ_DEGREE}'
                )


def _is_missed(data: Function, degree: int) -> bool:
    W = broken_space(data.function_space().mesh(), data.ufl_shape, degree)
    with stop_annotating():
        missed = data - Function(W).interpolate(data)
        error, size = (assemble(ufl.inner(part, part) * ufl.dx) for part in (missed, data))
    return error > _NOTICEABLE**2 * size
