"""One-sided slopes along axes on any simplex mesh, and their second-order corrections.

Each slope is that of the cell which the ray from the vertex enters. So it is a sum of differences
along edges with positive weights, and any monotone scheme of a grid applies (Abgrall, 1996).
"""

from functools import cached_property

import numpy as np

from ...discrete.cells import sizes
from ...discrete.facets import Facets
from ...discrete.loops import LANES
from ...discrete.parallel import Route
from ..base import Problem

# A corrected slope may be this many times as steep as the range of the neighbours allows the plain
# one to be. It shortens the explicit step as much.
STEEPENING = 1.5
# On a curved boundary a tangent leaves the cells too. So a ray crosses only with this cosine to the
# normal, and runs along the boundary if its shadow is this long, as it is at a bend of up to 74°.
_CROSSING, _TANGENT = 0.2, 0.8
_INSIDE = 1 - 1e-9  # the least length of a unit ray's shadow on the cells, if it lies in one
_DAMPING = 2  # of ripples along an open boundary, against their growth
# A bend of this share of the slope is not limited, so Newton's method finds a plane u smooth.
_SLIGHT = 0.01
_KINK = 0.2  # A central slope gives way by half at this roughness: O(h) if smooth, O(1) at a kink.


class Stencil:
    """The rays of each owned vertex: by axis, and along it or against it.

    A ray that leaves through a wall has the slope of its shadow on the wall, so paths slide along
    it. One that crosses an open boundary continues the slope of the opposite ray.

    Attributes:
        frames: The unit axes at each vertex. On a boundary they follow its normal.
        is_inside: Marks the vertices that lie on no boundary.
        sums: The sum of each ray's weights.
        blocked, crosses_open: Mark the rays that cross a state constraint, or an open boundary.
        extrapolated: Marks those that continue the opposite one.
        is_open: Marks the vertices that have such a ray.

    Each `read` overwrites:
        u: Its values, with the ghosts.
        plain: The slopes. They are inf along a blocked ray.
        radii: The steepest slope at each vertex, along a ray or an edge.

    And at order 2:
        gradients: Fitted to u, with the ghosts.
        sharp: The slopes without the curvature of u, as far as both ends of an edge agree on it.
        fall, climb: How far the lowest and the highest neighbour lie off.
    """

    def __init__(self, problem: Problem) -> None:
        self._edges = edges = problem.edges
        self._graph, self._problem = edges.graph, problem
        defines = dict(sizes(edges.mesh), KINK=_KINK, SLIGHT=_SLIGHT, STEEPENING=STEEPENING)
        self._loops = self._graph.loops("schemes/godunov/slopes.c", may_fuse=True, **defines)
        self._vectors = np.ascontiguousarray(edges.vectors)
        self._normals = Facets.exterior(edges.V).vertex_normals()
        self.is_inside = ~any_by_vertex(self._normals != 0)
        self.frames = np.ascontiguousarray(self._tangent_frames())
        lengths = self._lengths()
        shadows, weights = self._cast(lengths)

        is_outside = shadows < _INSIDE
        self.blocked = is_outside & self._crosses(problem.constrained)
        self.crosses_open = is_outside & self._crosses(problem.open)
        self.extrapolated = self.crosses_open & ~is_outside[..., ::-1] & ~self.blocked
        self.is_open = any_by_vertex(self.extrapolated)
        if problem.open is not None:
            weights = self._continued(weights, shadows.min(axis=2) > _TANGENT)
        self._barred = np.nonzero(self.blocked) if self.blocked.any() else None
        if self._barred is not None:
            weights[self._graph.at_start(self.blocked)] = 0
        self._pack(weights, lengths)

    def read(self, u: np.ndarray, order: int, is_central: bool) -> None:
        """With `is_central`, a vertex takes its own fitted gradient wherever u is smooth."""
        self.u[: len(u)] = u
        self._graph.halo.update(self.u)
        if order == 2:
            self._fit_gradients()
            self._graph.halo.update(self.gradients)
        self._read_slopes(order, is_central)
        if self._barred is not None:
            self.plain[self._barred] = self.sharp[self._barred] = np.inf

    def limit(self) -> np.ndarray:
        """Hold `sharp` to the range of the neighbours, and return the vertices where it changed."""
        return self._limited[: self._limit_slopes()]

    def rises(self) -> np.ndarray:
        """u_j - u_i on each edge."""
        return self.u[self._graph.columns] - self._graph.at_start(self.u)

    def rates(self, speeds: np.ndarray) -> np.ndarray:
        """The rates of the jumps along the edges that move with these `speeds` along the rays."""
        rates = np.empty(self._graph.size)
        self._edge_rates(speeds.T, rates)
        return rates

    def pull_curvature(self, rises: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """From a cotangent of the curvature in the last `read`, to that of the `rises`."""
        graph, loops, state = self._graph, self._loops, (self._vectors, self.gradients)
        bends, far_bends, slopes, far_slopes = parts = np.empty((4, graph.size))
        loops.pull_bends(*state, rises, cotangent, *parts)
        of_rises = bends - far_bends
        bends += graph.reversed(far_bends)
        slopes += graph.reversed(far_slopes)
        loops.pull_gradients(*state, self._kept_fits, bends, slopes, of_rises)
        return of_rises

    @cached_property
    def _kept_fits(self) -> np.ndarray:
        return self._fits(self._lengths())

    def _fits(self, lengths: np.ndarray) -> np.ndarray:
        """Each edge's weight in the least-squares gradient, which at a wall runs along the wall."""
        is_wall = ~(any_by_vertex(self.blocked) | self.is_open)
        if self._problem.dirichlet is not None:
            is_wall &= ~self._problem.dirichlet
        normals = self._normals * is_wall[:, None]
        fits, edges = np.empty_like(self._vectors), (self._graph.offsets, self._vectors, lengths)
        self._loops.fit(len(normals), *edges, self.frames, normals, fits)
        return fits

    def _lengths(self) -> np.ndarray:
        """Of the edges; inf for one that a periodic mesh of two cells folds to nothing."""
        lengths = np.sqrt(sum(part * part for part in self._vectors.T))
        lengths[lengths == 0] = np.inf
        return lengths

    def _pack(self, weights: np.ndarray, lengths: np.ndarray) -> None:
        """Lay the edges out for `slopes.c`, and bind its loops."""
        graph, bind, (count, dimension, size) = self._graph, self._loops.bound, self.frames.shape
        degrees = np.append(np.diff(graph.offsets), np.zeros(-count % LANES, dtype=int))
        widths = np.max([degrees[lane::LANES] for lane in range(LANES)], axis=0)
        slices = np.append(0, np.cumsum(widths))
        neighbours = np.empty((slices[-1], LANES), dtype=np.uint32)
        slots, fits = _vectors(slices[-1] * (size + 1 + 2 * dimension)), _vectors(slices[-1] * size)
        self.sums: np.ndarray = by_vertex(count, dimension, 2)
        self.plain, self.sharp = np.zeros_like(self.sums), np.zeros_like(self.sums)
        edges = graph.offsets, graph.columns, self._vectors, lengths, weights, self._fits(lengths)
        self._loops.pack(count, slices, *edges, neighbours, slots, fits, self.sums.T)
        np.abs(self.sums, out=self.sums)

        self.u, self.gradients = np.zeros(graph.halo.size), np.zeros((graph.halo.size, size))
        self.radii, self.fall, self.climb = np.zeros((3, count))
        self._limited = np.empty(count, dtype=np.int64)
        layout, state = (count, slices, neighbours), (self.u, self.gradients)
        results = self.plain.T, self.radii, self.sharp.T, self.fall, self.climb
        bounds = self.sums.T, self.fall, self.climb, self.is_open
        self._fit_gradients = bind("fit_gradients", *layout, fits, *state)
        self._read_slopes = bind("read_slopes", *layout, slots, *state, *results)
        self._limit_slopes = bind("limit_slopes", count, *bounds, self.sharp.T, self._limited)
        self.add_steepest = bind("add_steepest", count, self.plain.T, self.sharp.T, self.radii)
        self._edge_rates = bind("edge_rates", count, slices, graph.offsets, slots)

    def _tangent_frames(self) -> np.ndarray:
        edges, size = self._edges, self._edges.mesh.geometric_dimension
        if size == edges.dimension:
            return np.tile(np.eye(size), (len(edges.mass), 1, 1))
        moments = self._graph.moments(edges.vectors / self._lengths()[:, None])
        spans = np.linalg.eigh(moments)[1][:, :, -edges.dimension :]
        # The eigenvectors within the tangent plane are at the mercy of rounding, and of the ranks.
        # So the axes turn toward a direction with irrational ratios, to which no grid is normal.
        preferred = np.broadcast_to(np.sqrt([2.0, 3.0, 5.0])[:size], (len(spans), size))
        return _turned(spans.transpose(0, 2, 1), preferred)

    def _corners(self) -> np.ndarray:
        """The numbers of the edges at each corner of a cell, on the rank that owns its vertex."""
        graph, dimension = self._graph, self._edges.dimension
        if graph.comm.size == 1:
            return graph.pair_slots.reshape(-1, dimension).astype(np.int64)
        corners = graph.spread(np.arange(graph.size, dtype=float)).reshape(-1, dimension)
        owners = graph.spread(np.full(graph.size, float(graph.comm.rank)))[::dimension]
        return Route(graph.comm, owners.astype(int)).send(corners).astype(np.int64)

    def _cast(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The length of each ray's shadow on the cells, and the weights of that shadow.

        It also turns the frames on the boundary.
        """
        graph, (count, dimension, _) = self._graph, self.frames.shape
        corners = self._corners()
        links = np.full(count, -1), np.empty(len(corners), dtype=np.int64)
        self._loops.chain(len(corners), corners, graph.rows, *links)
        shadows, weights = np.empty((count, dimension, 2)), np.empty((graph.size, dimension, 2))
        cells = graph.offsets, self._vectors, lengths, corners, *links

        def cast(rows: np.ndarray) -> None:
            self._loops.cast(*cells, self.frames, shadows, weights, len(rows), rows)

        cast(np.arange(count))
        # Axes that already run along and across the boundary suit a corner better than its normal.
        is_partial = (shadows < _INSIDE) & (shadows > 1 - _INSIDE)
        askew = np.flatnonzero(~self.is_inside & any_by_vertex(is_partial))
        if len(askew):
            self.frames[askew] = _turned(self.frames[askew], self._normals[askew])
            cast(askew)
        outer = np.flatnonzero(~graph.at_start(self.is_inside))
        weights[outer] *= shadows[graph.rows[outer]]
        return shadows, weights

    def _continued(self, weights: np.ndarray, is_tangent: np.ndarray) -> np.ndarray:
        """The weights, with those of the opposite ray where a ray crosses an open boundary.

        That alone lets ripples along the boundary grow. A second difference along it damps them.
        """
        graph, sums = self._graph, self._graph.row_sums(weights)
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


def by_vertex(*shape: int) -> np.ndarray:
    """Zeros whose first index runs fastest, so that neighbouring vertices fill a vector.

    The loops take their transposes, which are in the order of C.
    """
    return np.zeros(shape, order="F")


def any_by_vertex(marks: np.ndarray) -> np.ndarray:
    """NumPy is slow to reduce along short axes, unless they are the outer ones."""
    return np.logical_or.reduce(np.asfortranarray(marks), axis=tuple(range(1, marks.ndim)))


def _vectors(count: int) -> np.ndarray:
    """Zeros for so many vectors, of which none straddles a line of the cache."""
    values = np.zeros((count + 1) * LANES)
    return values[-values.ctypes.data // values.itemsize % LANES :]
