"""The data of an equation that depend on time, in a form that is cheap to read at many times."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Constant
from ufl.core.expr import Expr

from ..discrete.edges import Edges
from ..discrete.watch import Watch


class Signal(NamedTuple):
    """`read` gives values at the vertices. Times a duration to this `power`, they add to the field.

    So `power` is 1 for a source, 0 for a boundary value, and None for data that only move it.
    """

    read: Callable[[], np.ndarray]
    power: int | None = None


def signals_of(
    expressions: Iterable[Expr],
    edges: Edges,
    clock: Constant,
    power: int | None = None,
    vertices: np.ndarray | slice = slice(None),
) -> Iterator[Signal]:
    """Of those `expressions` that hold the `clock`; 0 away from the `vertices`."""
    for expression in expressions:
        if clock in (watch := Watch(edges.comm, expression)):
            yield Signal(_reader(expression, watch, edges, vertices), power)


def _reader(
    expression: Expr, watch: Watch, edges: Edges, vertices: np.ndarray | slice
) -> Callable[[], np.ndarray]:
    if shape := expression.ufl_shape:
        weights = np.sqrt(np.arange(2, 2 + np.prod(shape))).reshape(shape)
        expression = ufl.inner(expression, ufl.as_tensor(weights.tolist()))
    integral, values = edges.integral(expression), np.zeros_like(edges.mass)

    def read() -> np.ndarray:
        watch.update_derived()
        values[vertices] = integral()[vertices] / edges.mass[vertices]
        return values

    return read
