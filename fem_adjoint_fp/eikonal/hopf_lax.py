"""The Hopf–Lax update (Bornemann and Rasch, 2006): the cheapest straight step from a vertex x to
a facet opposite to it.

    u(x) = min over y = Σ λ_j x_j of  Σ λ_j u_j + cost(x, y)
    cost(x, y) = σ |y - x| + Σ λ_j |x_j - x| (σ_j - σ)

Here σ_j is the mean of the slowness at x and at x_j, and σ is the least σ_j of the facet. Along an
edge this cost is the trapezoidal rule. It is positive and does not depend on u, so the update is
monotone and has one fixed point. Its second term is linear in y, so the minimum has a closed form.
"""

from typing import Any

import numpy as np

from ..discrete.compiled import kernel
from .lanes import (
    WIDTH,
    are_among_first,
    following,
    gathered,
    lanes,
    least,
    maximum,
    minimum,
    sqrt,
    where,
)
from .stencils import Stencils

_JUST_ABOVE_ONE = 1 + np.finfo(float).eps
# A cap on σ alone keeps its square finite, and σ_j - σ a number where the way is blocked.
_LARGEST_SIGMA = 1e100
# A path closer than about this angle to an edge follows the edge, which costs 1e-12 of the step.
# Otherwise, on a grid, neighbours with equal values would pass round-off to and fro.
_LEAST_ANGLE = 1e-6

Triple = tuple[float, float, float]


@kernel
def edge_slowness(slowness: np.ndarray, start: int, end: int) -> float:
    return (slowness[start] + slowness[end]) / 2


@kernel
def update(stencils: Stencils, slowness: np.ndarray, u: np.ndarray, vertex: int) -> float:
    """The value that the neighbours of `vertex` offer it."""
    facets, metrics = stencils.facets, stencils.metrics
    rows = range(stencils.row_starts[vertex], stencils.row_starts[vertex + 1])
    best = np.inf
    if facets.shape[1] == 1:
        for row in rows:
            j = facets[row, 0]
            best = min(best, _to_point(u[j], edge_slowness(slowness, vertex, j), metrics[row, 0]))
    elif facets.shape[1] == 2:
        best = _across_triangles(stencils, slowness, u, vertex)
    else:
        for row in rows:
            if min(u[facets[row, 0]], u[facets[row, 1]], u[facets[row, 2]]) < best:
                best = min(best, _across_tetrahedron(stencils, slowness, u, vertex, row))
    return best


@kernel
def _across_triangles(
    stencils: Stencils, slowness: np.ndarray, u: np.ndarray, vertex: int
) -> float:
    """Four at a time, and with no branch."""
    facets, metrics = stencils.facets, stencils.metrics
    best, end = lanes(np.inf, np.inf, np.inf, np.inf), stencils.row_starts[vertex + 1]
    for row in range(stencils.row_starts[vertex], end, WIDTH):
        j, k = following(facets, row, 0), following(facets, row, 1)
        l_j, l_k = lanes(*following(metrics, row, 0)), lanes(*following(metrics, row, 1))
        s_j = (slowness[vertex] + gathered(slowness, j)) / 2
        s_k = (slowness[vertex] + gathered(slowness, k)) / 2
        sigma = minimum(minimum(s_j, s_k), _LARGEST_SIGMA)
        v_j, v_k = gathered(u, j) + l_j * (s_j - sigma), gathered(u, k) + l_k * (s_k - sigma)
        offers = _to_segment(v_j, v_k, sigma, l_j, l_k, lanes(*following(metrics, row, 2)))
        best = minimum(best, where(are_among_first(end - row), offers, np.inf))
    return least(best)


@kernel
def _across_tetrahedron(
    stencils: Stencils, slowness: np.ndarray, u: np.ndarray, vertex: int, row: int
) -> float:
    facets, metrics = stencils.facets, stencils.metrics
    j, k, m = facets[row, 0], facets[row, 1], facets[row, 2]
    lengths = metrics[row, 0], metrics[row, 1], metrics[row, 2]
    dots = metrics[row, 3], metrics[row, 4], metrics[row, 5]
    s_j, s_k = edge_slowness(slowness, vertex, j), edge_slowness(slowness, vertex, k)
    s_m = edge_slowness(slowness, vertex, m)
    sigma = min(s_j, s_k, s_m, _LARGEST_SIGMA)
    values = (
        u[j] + lengths[0] * (s_j - sigma),
        u[k] + lengths[1] * (s_k - sigma),
        u[m] + lengths[2] * (s_m - sigma),
    )
    return _to_triangle(values, sigma, lengths, dots)


@kernel
def across(u: np.ndarray, slowness: np.ndarray, metrics: np.ndarray) -> float:
    """The offer of one facet, from u at its vertices and the slowness of the edges to them."""
    sigma = min(slowness[0], slowness[len(u) // 2], slowness[len(u) - 1], _LARGEST_SIGMA)
    first = u[0] + metrics[0] * (slowness[0] - sigma)
    if len(u) == 1:
        return _to_point(first, sigma, metrics[0])
    second = u[1] + metrics[1] * (slowness[1] - sigma)
    if len(u) == 2:
        return _to_segment(first, second, sigma, metrics[0], metrics[1], metrics[2])
    values = first, second, u[2] + metrics[2] * (slowness[2] - sigma)
    lengths, dots = (metrics[0], metrics[1], metrics[2]), (metrics[3], metrics[4], metrics[5])
    return _to_triangle(values, sigma, lengths, dots)


# The functions below minimise Σ λ_j v_j + σ |y - x| over a facet, which is convex in y.


@kernel
def _to_point(v: float, sigma: float, length: float) -> float:
    return _above(v + sigma * length, v)


@kernel
def _to_segment(v_j: Any, v_k: Any, sigma: Any, l_j: Any, l_k: Any, dot: Any) -> Any:
    """For numbers or lanes."""
    rise = v_k - v_j
    # The foot of the perpendicular from x divides the segment in the ratio part_j : part_k.
    part_j, part_k = l_j * l_j - dot, l_k * l_k - dot
    # The minimum is inside if the sum falls inwards from both ends. Infinite values fail this.
    base_squared = part_j + part_k
    margin = _LEAST_ANGLE * base_squared
    is_inside = (rise * l_j < sigma * (part_j - margin)) & (sigma * (margin - part_k) < rise * l_k)
    spread = (l_j * l_k - dot) * (l_j * l_k + dot)
    normal = sqrt(maximum(spread * (sigma * sigma * base_squared - rise * rise), 0.0))
    inside = v_j + (rise * part_j + normal) / base_squared
    at_an_end = minimum(v_j + sigma * l_j, v_k + sigma * l_k)
    return _above(where(is_inside, inside, at_an_end), minimum(v_j, v_k))


@kernel
def _to_triangle(v: Triple, sigma: float, lengths: Triple, dots: Triple) -> float:
    # y = x_0 + α a + β b, where the sides a and b lead from x_0 to x_1 and x_2.
    origin_squared = lengths[0] * lengths[0]
    along_a, along_b = origin_squared - dots[0], origin_squared - dots[1]
    aa = along_a + lengths[1] * lengths[1] - dots[0]
    bb = along_b + lengths[2] * lengths[2] - dots[1]
    ab = along_a + dots[2] - dots[1]
    rise_a, rise_b = v[1] - v[0], v[2] - v[0]
    slope_a, slope_b = _solve_symmetric(aa, ab, bb, rise_a, rise_b)
    normal_squared = sigma * sigma - slope_a * rise_a - slope_b * rise_b
    if normal_squared > 0:
        foot_a, foot_b = _solve_symmetric(aa, ab, bb, along_a, along_b)
        height_squared = max(origin_squared - foot_a * along_a - foot_b * along_b, 0.0)
        shift = np.sqrt(height_squared / normal_squared)
        alpha, beta = foot_a - shift * slope_a, foot_b - shift * slope_b
        if min(alpha, beta, 1 - alpha - beta) > _LEAST_ANGLE:
            gain = foot_a * rise_a + foot_b * rise_b + shift * normal_squared
            return _above(v[0] + gain, min(v[0], v[1], v[2]))
    return min(
        _to_segment(v[0], v[1], sigma, lengths[0], lengths[1], dots[0]),
        _to_segment(v[0], v[2], sigma, lengths[0], lengths[2], dots[1]),
        _to_segment(v[1], v[2], sigma, lengths[1], lengths[2], dots[2]),
    )


@kernel
def _solve_symmetric(aa: float, ab: float, bb: float, f: float, g: float) -> tuple[float, float]:
    scale = 1 / (aa * bb - ab * ab)
    return (bb * f - ab * g) * scale, (aa * g - ab * f) * scale


@kernel
def _above(value: Any, lowest: Any) -> Any:
    """Keep a step uphill even if its cost is lost in rounding, as it is behind a dense jam."""
    return maximum(value, lowest * _JUST_ABOVE_ONE)
