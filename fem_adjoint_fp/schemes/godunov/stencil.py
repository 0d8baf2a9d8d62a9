"""One-sided slopes along axes on any simplex mesh, and their second-order corrections.

Each slope is that of the cell which the ray from the vertex enters. So it is a sum of differences
along edges with positive weights, and any monotone scheme of a grid applies (Abgrall, 1996).
"""

from functools import cached_property

import numba
import numpy as np
from scipy import sparse

from ...discrete.facets import Facets
from ..base import Problem
from ..departure_points import DeparturePoints

# A corrected slope may be this many times as steep as the range of the neighbours allows the plain
# one to be. It shortens the explicit step as much.
STEEPENING = 1.5
_CROSSING = 0.2  # the least cosine to the normal of a ray that crosses a boundary
_TANGENT = 0.8  # the least length of the shadow of a ray that runs along a boundary
_INSIDE = 1 - 1e-9  # the least length of a unit ray's shadow on the cells, if it lies in one
_NEGLIGIBLE_WEIGHT = 1e-9
_DAMPING = 2  # of ripples along an open boundary, against their growth
# A bend of this share of the slope is not limited, so Newton's method finds a plane u smooth.
_SLIGHT = 0.01
_KINK = 0.2  # the roughness at which a central slope has given way by half


class Stencil:
    """The rays of each owned vertex: by axis, and along it or against it.

    A ray that leaves through a wall has the slope of its shadow on the wall, so paths slide along
    it. One that crosses an open boundary continues the slope of the opposite ray.

    Attributes:
        frames: The unit axes at each vertex. On a boundary they follow its normal.
        is_inside: Marks the vertices that lie on no boundary.
        weights: The matrix from the differences along the edges to the slopes.
        sums: The sum of each ray's weights.
        blocked, crosses_open: Mark the rays that cross a state constraint, or an open boundary.
        extrapolated: Marks those that continue the opposite one.
    """

    def __init__(self, problem: Problem) -> None:
        self._edges = edges = problem.edges
        self._graph, self._problem = edges.graph, problem
        self._normals = Facets.exterior(edges.V).vertex_normals()
        on_boundary, cells = np.abs(self._normals).sum(axis=1) > 0, DeparturePoints(edges)
        self.is_inside, self.frames = ~on_boundary, self._tangent_frames()
        shadows, _ = self._cast(cells)
        # Axes that already run along and across the boundary suit a corner better than its normal.
        is_askew = on_boundary & ((shadows < _INSIDE) & (shadows > 1 - _INSIDE)).any(axis=(1, 2))
        self.frames[is_askew] = _turned(self.frames[is_askew], self._normals[is_askew])
        shadows, weights = self._cast(cells)
        weights *= np.where(on_boundary[:, None, None], shadows, 1).ravel()[self._rays]

        is_outside = shadows < _INSIDE
        self.blocked = is_outside & self._crosses(problem.constrained)
        self.crosses_open = is_outside & self._crosses(problem.open)
        self.extrapolated = self.crosses_open & ~is_outside[..., ::-1] & ~self.blocked
        if problem.open is not None:
            weights = self._continued(weights, shadows.min(axis=2) > _TANGENT)
        kept = (weights != 0) & ~self.blocked.ravel()[self._rays]
        entries = weights[kept], (self._rays[kept], np.nonzero(kept)[0])
        self.weights = sparse.csr_array(entries, shape=(shadows.size, self._graph.size))
        self.sums = np.abs(self.weights.sum(axis=1)).reshape(shadows.shape)
        self._barred = np.flatnonzero(self.blocked)
        del self._rays

    def slopes(self, rises: np.ndarray) -> np.ndarray:
        """From u_j - u_i on each edge."""
        slopes = self.weights @ rises
        slopes[self._barred] = np.inf
        return slopes.reshape(self.sums.shape)

    def rates(self, speeds: np.ndarray) -> np.ndarray:
        """The rates of the jumps along the edges that move with these `speeds` along the rays."""
        return self.weights.T @ speeds.ravel()

    def corrected(self, rises: np.ndarray, is_central: bool) -> np.ndarray:
        """`rises` without the curvature of u, as far as both ends of an edge agree on it.

        With `is_central`, a vertex takes its own fitted gradient wherever u is smooth.
        """
        graph, vectors = self._graph, self._edges.vectors
        gradients = graph.halo.extend(_fitted_gradients(graph.offsets, self._fits, rises))
        return _without_curvature(
            graph.offsets, graph.columns, vectors, gradients, rises, is_central
        )

    def pull_corrected(self, rises: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """From a cotangent of what `corrected` takes off `rises`, if not central, to theirs."""
        graph, vectors = self._graph, self._edges.vectors
        gradients = graph.halo.extend(_fitted_gradients(graph.offsets, self._fits, rises))
        arrays = graph.offsets, graph.columns, vectors, gradients, rises
        here, there, slight, is_own = _curvature_slopes(*arrays)
        here, there, slight = (cotangent * part for part in (here, there, slight))
        along = -here - graph.reversed(there)
        across = slight * is_own + graph.reversed(slight * (1 - is_own))
        of_gradients = _fitted_gradients(graph.offsets, vectors, along)
        of_gradients += 2 * graph.row_sums(across)[:, None] * gradients[: len(of_gradients)]
        return here - there + np.einsum("ex,ex->e", self._fits, graph.at_start(of_gradients))

    @cached_property
    def lengths(self) -> np.ndarray:
        """Of the edges; inf for one that a periodic mesh of two cells folds to nothing."""
        lengths = np.linalg.norm(self._edges.vectors, axis=1)
        return np.where(lengths > 0, lengths, np.inf)

    @cached_property
    def _rays(self) -> np.ndarray:
        """The number of each ray at the start of each edge."""
        count, dimension = self.frames.shape[:2]
        return np.arange(2 * count * dimension).reshape(count, dimension, 2)[self._graph.rows]

    @cached_property
    def _fits(self) -> np.ndarray:
        """Each edge's weight in the least-squares gradient, which at a wall runs along the wall."""
        graph, problem = self._graph, self._problem
        frames = graph.at_start(self.frames)
        local = np.einsum("ekx,ex->ek", frames, self._edges.vectors)
        weighted = local / self.lengths[:, None] ** 3  # exact for a parabola on any intervals
        inverses = np.linalg.pinv(self._moments(weighted, local))
        fits = np.einsum("ekx,ekm,em->ex", frames, graph.at_start(inverses), weighted)
        is_wall = ~(self.blocked | self.extrapolated).any(axis=(1, 2))
        if problem.dirichlet is not None:
            is_wall &= ~problem.dirichlet
        normals = graph.at_start(self._normals * is_wall[:, None])
        return fits - normals * np.sum(fits * normals, axis=1, keepdims=True)

    def _moments(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.array([[self._graph.row_sums(a * b) for a in first.T] for b in second.T]).T

    def _tangent_frames(self) -> np.ndarray:
        edges, size = self._edges, self._edges.mesh.geometric_dimension
        if size == edges.dimension:
            return np.tile(np.eye(size), (len(edges.mass), 1, 1))
        directions = edges.vectors / self.lengths[:, None]
        spans = np.linalg.eigh(self._moments(directions, directions))[1][:, :, -edges.dimension :]
        # The eigenvectors within the tangent plane are at the mercy of rounding, and of the ranks.
        preferred = np.broadcast_to(np.sqrt([2.0, 3.0, 5.0])[:size], (len(spans), size))
        return _turned(spans.transpose(0, 2, 1), preferred)

    def _cast(self, cells: DeparturePoints) -> tuple[np.ndarray, np.ndarray]:
        """The length of each ray's shadow on the cells, and the weights of its direction."""
        graph, (count, dimension, _) = self._graph, self.frames.shape
        shadows, weights = np.empty((count, dimension, 2)), np.empty((graph.size, dimension, 2))
        for axis in range(dimension):
            along = np.sum(graph.at_start(self.frames[:, axis]) * self._edges.vectors, axis=1)
            for side, sign in enumerate((1, -1)):
                shadows[:, axis, side], in_cells = cells.descent(sign * along)
                weights[:, axis, side] = graph.collect(in_cells)
        weights[weights * self.lengths[:, None, None] < _NEGLIGIBLE_WEIGHT] = 0
        return np.where(shadows > _NEGLIGIBLE_WEIGHT, shadows, 0), weights

    def _continued(self, weights: np.ndarray, is_tangent: np.ndarray) -> np.ndarray:
        """The weights, with those of the opposite ray where a ray crosses an open boundary.

        That alone lets ripples along the boundary grow. A second difference along it damps them.
        """
        graph, count = self._graph, self.frames.shape[1]
        sums = np.stack(
            [graph.row_sums(part.copy()) for part in weights.reshape(-1, 2 * count).T], 1
        )
        sums = sums.reshape(-1, count, 2)
        along = np.sum(sums * is_tangent[..., None], axis=(1, 2))
        bends = np.sum(weights * graph.at_start(is_tangent)[..., None], axis=(1, 2))
        bends /= graph.at_start(np.where(along > 0, along, np.inf))
        continued = (_DAMPING * graph.at_start(sums) * bends[:, None, None] - weights)[..., ::-1]
        return np.where(graph.at_start(self.extrapolated), continued, weights)

    def _crosses(self, facets: Facets | None) -> np.ndarray:
        if facets is None:
            return np.zeros((*self.frames.shape[:2], 2), dtype=bool)
        outward = np.einsum("vkx,vx->vk", self.frames, facets.vertex_normals())
        return outward[..., None] * [1, -1] > _CROSSING


def _turned(frames: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Frames of the same spans whose first axes are nearest to `directions`: a reflection."""
    wanted = np.einsum("vkx,vx->vk", frames, directions)
    wanted[~wanted.any(axis=1), 0] = 1
    mirror = wanted / np.linalg.norm(wanted, axis=1, keepdims=True)
    mirror[:, 0] += np.where(mirror[:, 0] < 0, -1, 1)
    mirror /= np.linalg.norm(mirror, axis=1, keepdims=True)
    return frames - 2 * np.einsum("vk,vm,vmx->vkx", mirror, mirror, frames)


@numba.njit(cache=True)
def _fitted_gradients(offsets: np.ndarray, fits: np.ndarray, rises: np.ndarray) -> np.ndarray:
    gradients = np.zeros((len(offsets) - 1, fits.shape[1]))
    for i in range(len(gradients)):
        for k in range(offsets[i], offsets[i + 1]):
            for axis in range(fits.shape[1]):
                gradients[i, axis] += fits[k, axis] * rises[k]
    return gradients


@numba.njit(cache=True, error_model="numpy")
def _without_curvature(
    offsets: np.ndarray,
    columns: np.ndarray,
    vectors: np.ndarray,
    gradients: np.ndarray,
    rises: np.ndarray,
    is_central: bool,
) -> np.ndarray:
    """By the limiter of van Albada, van Leer and Roberts (1982)."""
    result = np.empty_like(rises)
    for i in range(len(offsets) - 1):
        for k in range(offsets[i], offsets[i + 1]):
            here, there, slight, _, _ = _bends(vectors, gradients, rises, i, columns[k], k)
            size = here**2 + there**2 + 2 * slight
            curvature = (here + there) * ((here * there + slight) / size) if size > 0 else 0.0
            if is_central and here != there:
                # This is O(h) or less where u is smooth, and O(1) at a kink.
                roughness = abs(here - there) / (abs(here) + abs(there) + abs(rises[k]))
                curvature += (here - curvature) / (1 + (roughness / _KINK) ** 4)
            result[k] = rises[k] - curvature
    return result


@numba.njit(cache=True, inline="always")
def _bends(
    vectors: np.ndarray, gradients: np.ndarray, rises: np.ndarray, i: int, j: int, k: int
) -> tuple[float, float, float, float, bool]:
    """Of edge k, as its two ends see it, and the square of a bend that counts as slight.

    Then the factor of the flatter end's squared slope in that, and whether that end is i.
    """
    here, there = rises[k], -rises[k]
    slope_here = slope_there = length = 0.0  # all squared
    for axis in range(vectors.shape[1]):
        near, far, step = gradients[i, axis], gradients[j, axis], vectors[k, axis]
        here, there = here - near * step, there + far * step
        slope_here, slope_there = slope_here + near**2, slope_there + far**2
        length += step**2
    slight = _SLIGHT**2 * min(slope_here, slope_there) * length
    return here, there, slight, _SLIGHT**2 * length, slope_here <= slope_there


@numba.njit(cache=True, error_model="numpy")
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
            a, b, slight, factor, is_own = _bends(vectors, gradients, rises, i, columns[k], k)
            size = a**2 + b**2 + 2 * slight
            inverse = 1 / size if size > 1e-290 else 0.0
            share = (a * b + slight) * inverse if inverse else 0.5
            mean = (a + b) * inverse
            slopes[0, k] = share + mean * (b - 2 * share * a)
            slopes[1, k] = share + mean * (a - 2 * share * b)
            slopes[2, k], slopes[3, k] = mean * (1 - 2 * share) * factor, is_own
    return slopes
