"""Where a figure puts the storeys and stairs of a mesh, which lie one above the other."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space

from ..discrete.cells import cell_corners
from ..discrete.parallel import largest, smallest
from .placement import cells_of

_ASPECT = 3  # About this many times as wide as high.


class Arrangement(NamedTuple):
    """The shift of each owned cell and of each part, and the upper left corner of each part."""

    cell_shifts: np.ndarray
    shifts: dict[str, np.ndarray]
    titles: dict[str, np.ndarray]


def side_by_side(V: Space, parts: Mapping[str, list[str]]) -> Arrangement:
    """In rows, as words on a page. `parts` has the regions under each title."""
    comm, corners = V.mesh().comm, cell_corners(V.mesh())[:, :, :2]
    cells = {part: cells_of(V, regions) for part, regions in parts.items()}
    lows, sizes = {}, {}
    for part in parts:
        axes = corners[cells[part]].T
        lows[part] = np.array([smallest(comm, axis) for axis in axes])
        sizes[part] = [largest(comm, axis) for axis in axes] - lows[part]
    found = Arrangement(np.zeros((len(corners), 2)), {}, {})
    gap = 0.15 * max((size.max() for size in sizes.values()), default=0)
    width = np.sqrt(_ASPECT * sum((size + gap).prod() for size in sizes.values()))
    x = y = depth = 0.0
    for part in parts:
        if x > width:
            x, y, depth = 0.0, y - depth - gap, 0.0
        found.titles[part] = np.array([x, y])
        found.shifts[part] = [x, y - sizes[part][1]] - lows[part]
        found.cell_shifts[cells[part]] = found.shifts[part]
        x, depth = x + max(sizes[part][0], 2 * gap) + gap, max(depth, sizes[part][1])
    return found
