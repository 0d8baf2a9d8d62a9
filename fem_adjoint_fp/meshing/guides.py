"""Edges along lines that a mesh should follow, wherever they make no small cells."""

import numpy as np
import scipy
import shapely

from .sizes import Sizes
from .walls import NOISE, edges_of, joined_lines, lines_of, polygons_of

CLEARANCE = 0.35  # In cells, from any other vertex or edge.


def guide_lines(
    geometries: list[shapely.Geometry], floor: shapely.Geometry
) -> list[shapely.LineString]:
    """The lines and outlines on the floor, split where they cross."""
    whole = shapely.GeometryCollection(geometries)
    lines = [*lines_of(whole), *(area.boundary for area in polygons_of(whole))]
    core = floor.buffer(-NOISE, join_style="mitre")
    return joined_lines(shapely.union_all(lines).intersection(core))


def guide_edges(
    guides: list[shapely.LineString], fixed: np.ndarray, floor: shapely.Geometry, sizes: Sizes
) -> np.ndarray:
    """Edges that keep clear of each other and of the edges `fixed`, or share a vertex with them."""
    tree, vertices = (
        shapely.STRtree(shapely.linestrings(fixed)),
        scipy.spatial.KDTree(fixed.reshape(-1, 2)),
    )
    added = np.empty((0, 2, 2))

    def settled(point: np.ndarray, clearance: float) -> np.ndarray:
        known = np.vstack([vertices.data[vertices.query(point)[1]], *added])
        distances = np.linalg.norm(known - point, axis=1)
        return known[distances.argmin()] if distances.min() < clearance else point

    def fits(ends: np.ndarray, clearance: float) -> bool:
        line = shapely.LineString(ends)
        if line.length < clearance or not floor.contains(line.centroid):
            return False
        is_near = np.linalg.norm(added.mean(axis=1) - ends[0], axis=1) < 4 * line.length + clearance
        near = np.vstack([fixed[tree.query(line, "dwithin", clearance)], added[is_near]])
        others = shapely.linestrings(near)
        if shapely.crosses(line, others).any():
            return False
        for end in ends:
            is_new = not (near == end).all(axis=2).any()
            if is_new and shapely.dwithin(others, shapely.Point(end), clearance).any():
                return False
        # A vertex behind a thin wall is near to the end of an edge, but not to its middle part.
        middle = shapely.LineString(np.array([[0.6, 0.4], [0.4, 0.6]]) @ ends)
        flank = line.buffer(clearance / 2, cap_style="flat").buffer(-NOISE)
        return not (
            shapely.dwithin(others, middle, min(clearance, line.length) / 3).any()
            or shapely.contains_xy(flank, *near.reshape(-1, 2).T).any()
        )

    for guide in guides:
        size = sizes.at(np.array(guide.coords[0]))
        path = sizes.divide(shapely.get_coordinates(guide.simplify(size / 10)))
        for ends in edges_of(path):
            clearance = CLEARANCE * sizes.at(ends.mean(axis=0))
            ends = np.array([settled(end, clearance) for end in ends])
            if fits(ends, clearance):
                added = np.vstack([added, ends[None]])
    return added
