"""How far a path may go in one step, and how far without looking at the mesh."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .cells import GRAIN, PLAIN, WALL, Cells

# A bend counts as so many times sharper. Errors go with the square of the stride over its radius,
# and this keeps them at about 0.2% for Brownian motion in a disc.
_BEND = 2
_FLAT_WALLS = 12  # the largest ones, since each costs a search. It decides the speed alone.


def room(cells: Cells, is_exit: np.ndarray, is_isotropic: bool) -> np.ndarray:
    """For each cell, the way to what a long step would miss, plus the size of that, in `unit`s.

    That is a vertex which `is_exit`, or a bend of a wall or a surface. A flat wall mirrors a step
    rightly however long it is, and so does the corner of a box if the noise `is_isotropic`.
    """
    corners, normals = cells.corners / cells.unit, -cells.slopes * cells.unit
    steepness = np.linalg.norm(normals, axis=2, keepdims=True)
    normals /= steepness
    bends = _BEND * _wall_bends(cells, corners, normals, is_isotropic)
    # Twice, so that a step from the next cell but one does not reach the exit either.
    at_exits = np.where(is_exit[cells.vertices], 2 * steepness.max(axis=1), 0)
    np.maximum.at(bends, cells.vertices, at_exits)
    if not cells.is_flat:
        turns = np.linalg.norm(normals + normals[cells.next, cells.back], axis=2)
        folds = np.where(cells.next < 0, 0, _BEND * turns * steepness[..., 0])
        np.maximum.at(bends, cells.vertices, folds.max(axis=1, keepdims=True))

    # One more vertex is joined to each bend, by an edge as long as the bend's radius.
    count, sources = len(bends), np.flatnonzero(bends)
    a, b = np.triu_indices(corners.shape[1], 1)
    ends = np.sort([cells.vertices[:, a].ravel(), cells.vertices[:, b].ravel()], axis=0)
    once = np.unique(ends[0] * count + ends[1], return_index=True)[1]
    lengths = np.linalg.norm(corners[:, a] - corners[:, b], axis=2).ravel()[once]
    edges = np.hstack([ends[:, once], [sources, np.full(len(sources), count)]]).astype(np.int32)
    graph = coo_array((np.append(lengths, 1 / bends[sources]), tuple(edges)), (count + 1,) * 2)
    return dijkstra(graph.tocsr(), directed=False, indices=count)[cells.vertices].min(axis=1)


def clearance(cells: Cells, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of a flat mesh, a distance in `unit`s, and the one flat wall within it.

    No other marked facet is that near. The wall is n·x = c, as a row (n, c), or else zeros.
    """
    corners = cells.corners / cells.unit
    cell, facet = np.nonzero(marks != PLAIN)
    facets = corners[cell[:, None], cells.facet_corners[facet]]
    centres, middles = corners.mean(axis=1), facets.mean(axis=1)
    margins = _radii(corners) + _radii(facets).max()
    gaps, nearest = KDTree(middles).query(centres)
    clear, walls = gaps - margins, np.zeros((len(gaps), cells.space + 1))

    normals = -cells.slopes[cell, facet]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    planes = np.column_stack([normals, np.sum(normals * middles * cells.unit, axis=1)])
    levels = np.sum(normals * (middles - middles[0]) * cells.unit, axis=1)
    keys = np.column_stack([normals, levels / (abs(normals) @ cells.extent), marks[cell, facet]])
    groups = np.unique(np.rint(keys / GRAIN), axis=0, return_inverse=True)[1].ravel()
    for group in np.argsort(-np.bincount(groups), kind="stable")[:_FLAT_WALLS]:
        is_own, beside = groups == group, np.flatnonzero(groups[nearest] == group)
        if marks[cell, facet][is_own][0] == WALL:
            wider = KDTree(middles[~is_own]).query(centres[beside])[0] - margins[beside]
            is_cut = wider > gaps[beside] + margins[beside]  # by the wall, and not its plane alone
            clear[beside[is_cut]], walls[beside[is_cut]] = wider[is_cut], planes[is_own][0]
    return np.maximum(clear, 0), walls


def _radii(simplices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(simplices - simplices.mean(axis=1, keepdims=True), axis=2).max(axis=1)


def _wall_bends(
    cells: Cells, corners: np.ndarray, normals: np.ndarray, is_isotropic: bool
) -> np.ndarray:
    """At each vertex, the curvature of the wall."""
    cell, facet = np.nonzero(cells.next < 0)
    places = cell[:, None], cells.facet_corners[facet]
    vertices, points = cells.vertices[places], corners[places]
    bends = np.zeros(cells.vertices.max() + 1)
    means = np.zeros((len(bends), cells.space))
    np.add.at(means, vertices, normals[cell, facet, None])
    means = means[vertices] / np.bincount(vertices.ravel())[vertices, None]
    # The normals cancel at the tip of a slit. At a right angle, over half of their length is left.
    sharpness = 1 - 2 * np.linalg.norm(means, axis=2)
    is_square = is_isotropic & _are_square(cells.slopes[cell, facet], vertices, len(bends))
    for shift in range(1, vertices.shape[1]):
        edges = np.roll(points, shift, axis=1) - points
        lengths = np.linalg.norm(edges, axis=2)
        rises = np.sum(edges * means, axis=2) / lengths
        rises = np.where(is_square, rises, abs(rises))  # It is negative where the domain is convex.
        np.maximum.at(bends, vertices, 2 * np.maximum(rises, sharpness) / lengths)
    return bends


def _are_square(normals: np.ndarray, vertices: np.ndarray, count: int) -> np.ndarray:
    """Whether all facets at each of their `vertices` are parallel or at right angles.

    Then each normal is an eigenvector of the sum of their projections.
    """
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    sums = np.zeros((count, normals.shape[1], normals.shape[1]))
    np.add.at(sums, vertices, normals[:, None, :, None] * normals[:, None, None, :])
    images = np.einsum("fvij,fj->fvi", sums[vertices], normals)
    skews = images - np.sum(images * normals[:, None], axis=2, keepdims=True) * normals[:, None]
    return ~np.isin(vertices, vertices[np.linalg.norm(skews, axis=2) > GRAIN])
