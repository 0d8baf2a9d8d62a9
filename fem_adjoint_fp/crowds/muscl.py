"""A field's values midway along each edge, by MUSCL extrapolation (van Leer, 1979)."""

import numpy as np
from numba import njit

from ..discrete.compiled import kernel
from ..discrete.edges import Edges

# On a flat surface the edges leave the normal slope open. This much weight pulls it to zero.
_NORMAL_WEIGHT = 1e-3


class Midpoints:
    """Of second order where the field is smooth and has no extremum.

    The value for edge (i, j) lies between those at i and j. It is no further above the value at i
    than some neighbour of i is below that, and the other way round.
    """

    def __init__(self, edges: Edges) -> None:
        self._graph, self._vectors = edges.graph, edges.vectors
        axes = self._vectors.T
        moments = np.array([[self._graph.row_sums(a * b) for a in axes] for b in axes]).T
        if len(axes) > edges.dimension:
            moments += _NORMAL_WEIGHT * np.einsum("vii,jk->vjk", moments, np.eye(len(axes)))
        self._fits = np.linalg.inv(moments)
        self._axes = tuple(range(len(axes)))  # A tuple, so that loops over it are unrolled.

    def write(self, field: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` from the values of `field` at the owned vertices and their ghosts."""
        graph = self._graph
        _extrapolate(
            graph.offsets, graph.columns, self._vectors, self._fits, self._axes, field, out
        )


@njit(cache=True)
def _extrapolate(
    offsets: np.ndarray,
    columns: np.ndarray,
    vectors: np.ndarray,
    fits: np.ndarray,
    axes: tuple[int, ...],
    field: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(fits)):
        moment, lowest, highest = (0.0, 0.0, 0.0), 0.0, 0.0
        for k in range(offsets[i], offsets[i + 1]):
            rise = field[columns[k]] - field[i]
            moment = _plus_multiple(moment, rise, vectors[k], axes)
            lowest, highest = min(lowest, rise), max(highest, rise)
        slope = (0.0, 0.0, 0.0)  # the gradient, fitted to the neighbours by least squares
        for axis in range(len(axes)):
            slope = _plus_multiple(slope, moment[axis], fits[i, axis], axes)
        for k in range(offsets[i], offsets[i + 1]):
            change, rise = 0.0, field[columns[k]] - field[i]
            for axis in range(len(axes)):
                change += slope[axis] * vectors[k, axis] / 2
            least, most = max(min(rise, 0.0), -highest), min(max(rise, 0.0), -lowest)
            out[k] = field[i] + min(max(change, least), most)


@kernel
def _plus_multiple(
    total: tuple[float, float, float], factor: float, vector: np.ndarray, axes: tuple[int, ...]
) -> tuple[float, float, float]:
    return (
        total[0] + factor * vector[0],
        total[1] + factor * vector[1] if len(axes) > 1 else 0.0,
        total[2] + factor * vector[2] if len(axes) > 2 else 0.0,
    )
