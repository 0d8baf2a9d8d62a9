"""LU factors of a banded M-matrix, for compiled code that cannot afford a call of PETSc.

Entry (i, j) is `band[i, width + j - i]`. There is no pivoting, so the solves keep every sign.
"""

import numpy as np

from .compiled import kernel
from .graph import Graph


def bandwidth(graph: Graph) -> int:
    """Firedrake numbers the vertices so that it is about the count of those across the mesh."""
    return int(np.abs(graph.columns - graph.rows).max(initial=0))


@kernel
def factorize(band: np.ndarray) -> None:
    """In place. The diagonal is left holding the inverses of the pivots."""
    size, width = len(band), band.shape[1] // 2
    for k in range(size):
        band[k, width] = 1 / band[k, width]
        for below in range(1, min(width + 1, size - k)):
            row = band[k + below, width - below :]
            row[0] *= band[k, width]
            factor, pivot_row = row[0], band[k, width:]
            for j in range(1, width + 1):
                row[j] -= factor * pivot_row[j]


@kernel
def substitute(band: np.ndarray, values: np.ndarray) -> None:
    """Turn the right-hand side `values` into the solution."""
    size, width = len(band), band.shape[1] // 2
    for i in range(size):
        value = values[i]
        for j in range(max(i - width, 0), i):
            value -= band[i, np.uint64(width + j - i)] * values[np.uint64(j)]
        values[i] = value
    for i in range(size - 1, -1, -1):
        value = values[i]
        for j in range(min(i + width, size - 1), i, -1):
            value -= band[i, np.uint64(width + j - i)] * values[np.uint64(j)]
        values[i] = value * band[i, width]
