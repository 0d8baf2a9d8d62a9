"""The transposed derivative of the limited curvature that `slopes.c` takes off each rise."""

import numpy as np

from ...discrete.compiled import compiled
from ...discrete.edges import Edges
from .stencil import SLIGHT, Stencil


def pull_curvature(
    edges: Edges, stencil: Stencil, rises: np.ndarray, cotangent: np.ndarray
) -> np.ndarray:
    """From a cotangent of the curvature that the stencil last read, to that of the `rises`."""
    graph, vectors, gradients = edges.graph, edges.vectors, stencil.gradients
    arrays = graph.offsets, graph.columns, vectors, gradients, rises
    here, there, slight, is_own = _curvature_slopes(*arrays)
    here, there, slight = (cotangent * part for part in (here, there, slight))
    along = -here - graph.reversed(there)
    across = slight * is_own + graph.reversed(slight * (1 - is_own))
    of_gradients = _weighted_sums(graph.offsets, vectors, along)
    of_gradients += 2 * graph.row_sums(across)[:, None] * gradients[: len(of_gradients)]
    return here - there + np.einsum("ex,ex->e", stencil.fits, graph.at_start(of_gradients))


@compiled
def _weighted_sums(offsets: np.ndarray, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(offsets) - 1, vectors.shape[1]))
    for i in range(len(sums)):
        for k in range(offsets[i], offsets[i + 1]):
            for axis in range(vectors.shape[1]):
                sums[i, axis] += vectors[k, axis] * weights[k]
    return sums


@compiled
def _curvature_slopes(
    offsets: np.ndarray,
    columns: np.ndarray,
    vectors: np.ndarray,
    gradients: np.ndarray,
    rises: np.ndarray,
) -> np.ndarray:
    """The limited curvature's derivatives in the two bends and in the flatter squared slope.

    The last row is 1 where that slope is the start's.
    """
    slopes = np.empty((4, len(rises)))
    for i in range(len(offsets) - 1):
        for k in range(offsets[i], offsets[i + 1]):
            a, b = rises[k], -rises[k]  # the bends, as the two ends see them
            slope_here = slope_there = length = 0.0  # all squared
            for axis in range(vectors.shape[1]):
                near, far, step = gradients[i, axis], gradients[columns[k], axis], vectors[k, axis]
                a, b = a - near * step, b + far * step
                slope_here, slope_there = slope_here + near**2, slope_there + far**2
                length += step**2
            factor, is_own = SLIGHT**2 * length, slope_here <= slope_there
            slight = factor * min(slope_here, slope_there)
            size = a**2 + b**2 + 2 * slight
            inverse = 1 / size if size > 1e-290 else 0.0
            share = (a * b + slight) * inverse if inverse else 0.5
            mean = (a + b) * inverse
            slopes[0, k] = share + mean * (b - 2 * share * a)
            slopes[1, k] = share + mean * (a - 2 * share * b)
            slopes[2, k], slopes[3, k] = mean * (1 - 2 * share) * factor, is_own
    return slopes
