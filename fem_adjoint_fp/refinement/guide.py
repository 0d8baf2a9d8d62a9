"""Where a field is poorly resolved: its gradient against the recovered one.

That is the estimate of Zienkiewicz and Zhu (1987), with the marking of Dörfler (1996).
"""

import numpy as np
from firedrake import Function, FunctionSpace

from ..discrete.cells import node_values
from ..discrete.parallel import gathered
from .cells import Cells

_BULK = 0.5  # of the estimate, in the cells that are split. More wastes vertices, and less rounds.


def cell_gaps(cells: Cells, fields: list[Function]) -> np.ndarray:
    """On rank 0, the relative squared gap of each component in each cell. Collective."""
    components = []
    for field in fields:
        V = FunctionSpace(field.function_space().mesh(), "CG", 1)
        for index in np.ndindex(field.ufl_shape):
            values = node_values(Function(V).interpolate(field[index] if index else field))
            components.append(gathered(V.comm, values[V.cell_node_map().values]))
    gaps = [_gaps(cells, values) for values in components]
    return np.reshape(gaps, (len(gaps), len(cells.vertices)))


def worst_cells(gaps: np.ndarray) -> np.ndarray:
    """Marks the fewest cells that hold the bulk of each row of `gaps`."""
    marks = np.zeros(gaps.shape[1], dtype=bool)
    for row in gaps:
        order = np.argsort(-row)
        marks[order[: np.searchsorted(np.cumsum(row[order]), _BULK * row.sum()) + 1]] = True
    return marks


def _gaps(cells: Cells, values: np.ndarray) -> np.ndarray:
    frames, vertices = cells.frames(), cells.vertices
    grams = frames @ frames.transpose(0, 2, 1)
    volumes = np.sqrt(np.linalg.det(grams))

    def around(parts: np.ndarray | float) -> np.ndarray:
        return np.bincount(vertices.ravel(), (volumes * parts).repeat(vertices.shape[1]))[vertices]

    with np.errstate(invalid="ignore"):  # A time may be infinite.
        rises = values[:, 1:] - values[:, :1]
        slopes = np.einsum("ck,ckx->xc", rises, np.linalg.solve(grams, frames))
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    slopes /= np.abs(slopes).max(initial=0) or 1  # Its square might overflow.
    gaps = sum((around(part) / around(1.0) - part[:, None]) ** 2 for part in slopes)
    return volumes * np.sum(gaps, axis=1) / (np.sum(volumes * slopes**2) or 1)
