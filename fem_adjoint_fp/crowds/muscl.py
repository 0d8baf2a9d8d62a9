"""A field's values midway along each edge, by MUSCL extrapolation (van Leer, 1979)."""

import numpy as np

from ..discrete.edges import Edges
from .geometry import NORMAL_WEIGHT


def midpoints(edges: Edges, field: np.ndarray) -> np.ndarray:
    """Of second order where the field is smooth and has no extremum.

    The value for edge (i, j) lies between those at i and j. It is no further above the value at i
    than some neighbour of i is below that, and the other way round.
    """
    graph, moments = edges.graph, edges.graph.moments(edges.vectors)
    if (axes := moments.shape[1]) > edges.dimension:
        moments += NORMAL_WEIGHT * np.einsum("vii,jk->vjk", moments, np.eye(axes))
    rise = graph.at_end(field) - graph.at_start(field)
    pulls = graph.row_sums(rise[:, None] * edges.vectors)
    slopes = np.linalg.solve(moments, pulls[:, :, None])[:, :, 0]  # by least squares
    change = np.sum(graph.at_start(slopes) * edges.vectors, axis=1) / 2
    above, below = (graph.at_start(graph.row_maxima(np.maximum(s * rise, 0))) for s in (1, -1))
    return graph.at_start(field) + np.clip(
        change, np.clip(rise, -above, 0), np.clip(rise, 0, below)
    )
