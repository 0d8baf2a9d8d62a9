"""Where a field is poorly resolved: its gradient against the recovered one.

That is the estimate of Zienkiewicz and Zhu (1987), with the marking of Dörfler (1996).
"""

import numpy as np
from firedrake import Function, FunctionSpace

from ..discrete.cells import node_values
from ..discrete.parallel import gathered
from .cells import Cells

_BULK = 0.5  # of the estimate, in the cells that are split. More wastes vertices, and less rounds.


def corner_values(field: Function) -> np.ndarray:
    """On rank 0, each component at each corner of each cell. Collective."""
    V, parts = FunctionSpace(field.function_space().mesh(), "CG", 1), []
    for index in np.ndindex(field.ufl_shape):
        values = node_values(Function(V).interpolate(field[index] if index else field))
        parts.append(gathered(V.comm, values[V.cell_node_map().values]))
    return np.array(parts)


def worst_cells(cells: Cells, components: np.ndarray) -> np.ndarray:
    """Marks the fewest cells that hold the bulk of the gap of each of these `corner_values`."""
    frames = cells.frames()
    grams = frames @ frames.transpose(0, 2, 1)
    volumes, inverses = np.sqrt(np.linalg.det(grams)), np.linalg.solve(grams, frames)
    vertices, marks = cells.vertices, np.zeros(len(frames), dtype=bool)

    def around(values: np.ndarray) -> np.ndarray:
        return np.bincount(vertices.ravel(), (volumes * values).repeat(vertices.shape[1]))[vertices]

    for values in components:
        with np.errstate(invalid="ignore"):  # A time may be infinite.
            slopes = np.einsum("ck,ckx->xc", values[:, 1:] - values[:, :1], inverses)
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        slopes /= np.abs(slopes).max() or 1
        gaps = sum((around(part) / around(np.ones(1)) - part[:, None]) ** 2 for part in slopes)
        gaps = volumes * np.sum(gaps, axis=1)
        order = np.argsort(-gaps)
        marks[order[: np.searchsorted(np.cumsum(gaps[order]), _BULK * gaps.sum()) + 1]] = True
    return marks
