"""A mesh as plain arrays, on one rank, on its way from a file to Firedrake."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np


@dataclass
class Block:
    """Elements of one shape that belong to the same physical groups."""

    dimension: int
    corners: np.ndarray  # One row of point indices for each element, in Gmsh's order.
    groups: tuple[int, ...]


@dataclass
class FileMesh:
    """What a file holds: elements of any shape and dimension, unchecked."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # (dimension, id) -> name
    periodic_pairs: np.ndarray  # Rows of two indices that are the same point.
    curved: bool = False
    has_surfaces: bool = False  # Whether the geometry has any, meshed or not.
    script: Any = None  # The `Script` that made it.


@dataclass
class SimplexMesh:
    """Checked intervals, triangles or tetrahedra, with every point in use."""

    points: np.ndarray
    cells: np.ndarray
    vertex_of_point: np.ndarray  # Periodic images share a vertex.
    facet_groups: dict[int, np.ndarray]  # id -> rows of point indices
    cell_groups: dict[int, np.ndarray]  # id -> cell indices
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    script: Any = None

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @property
    def is_periodic(self) -> bool:
        return bool(self.vertex_of_point.max() + 1 < len(self.points))

    def add_boundary(self, name: str, facets: np.ndarray) -> None:
        named = [group for dimension, group in self.names if dimension == self.dimension - 1]
        group = max([0, *self.facet_groups, *named]) + 1
        self.facet_groups[group] = facets
        self.names[self.dimension - 1, group] = name


def faces(cells: np.ndarray, corners: int) -> np.ndarray:
    """All faces with this many corners, cell after cell; a shared face is repeated."""
    return cells[:, list(combinations(range(cells.shape[1]), corners))].reshape(-1, corners)


def number_rows(rows: np.ndarray) -> np.ndarray:
    """Numbers from 0 that are equal for rows with the same entries in any order."""
    # Several times faster than numpy.unique(axis=0).
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers


def describe_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.10g}" for value in point) + ")"
