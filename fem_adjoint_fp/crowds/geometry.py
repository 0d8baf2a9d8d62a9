"""The cells and edges around a rank's vertices, measured for the loops that move a crowd."""

from math import factorial
from typing import NamedTuple

import numpy as np
from numba import njit

from ..discrete.compiled import INDEX
from ..discrete.patch import Patch

# On a flat surface the edges leave the normal slope open. This much weight pulls it to zero.
NORMAL_WEIGHT = 1e-3


class Geometry(NamedTuple):
    """Vertices stand in the order of their global numbers, so all ranks see an edge alike.

    The corners of a cell make the pairs (0, 1), (0, 2), (1, 2), (0, 3), (1, 3) and (2, 3).

    Attributes:
        cells: The local vertices of each.
        sides: The edge of each of its pairs.
        couplings: The product of the gradients of each pair's hat functions.
        corner_masses: The volume of each cell, over the number of its corners.
        ends: The local vertices of each edge.
        halves: The vector from its first end to its middle.
        fits: For each owned vertex, what turns Σ rise × half into the least-squares gradient.
        masses: The lumped mass of each owned vertex.
    """

    cells: np.ndarray
    sides: np.ndarray
    couplings: np.ndarray
    corner_masses: np.ndarray
    ends: np.ndarray
    halves: np.ndarray
    fits: np.ndarray
    masses: np.ndarray


def measure(patch: Patch) -> Geometry:
    halo, (count, size, axes) = patch.halo, patch.corners.shape
    numbering = halo.numbering
    numbers = np.concatenate([numbering.start + np.arange(numbering.owned), halo.ghosts])
    turns = np.argsort(numbers[patch.cells], axis=1).astype(np.uint8)
    cells = np.take_along_axis(patch.cells, turns, axis=1).astype(INDEX)
    sides, ends = _number_edges(cells, halo.size)
    geometry = Geometry(
        cells,
        sides,
        couplings=np.empty(sides.shape),
        corner_masses=np.empty(count),
        ends=ends,
        halves=np.empty((len(ends), axes)),
        fits=np.zeros((numbering.owned, axes, axes)),
        masses=np.zeros(numbering.owned),
    )
    _measure_cells(geometry, patch.corners, turns, factorial(size))
    _fit_gradients(geometry, NORMAL_WEIGHT if axes >= size else 0.0)
    return geometry


@njit(cache=True)
def _number_edges(cells: np.ndarray, vertices: int) -> tuple[np.ndarray, np.ndarray]:
    """`sides` and `ends`. Edges are numbered as the cells reach them, which suits the cache."""
    size = cells.shape[1]
    sides = np.empty((len(cells), size * (size - 1) // 2), dtype=INDEX)
    ends = np.empty((sides.size, 2), dtype=INDEX)
    # The edges from each vertex form a linked list.
    latest, earlier = np.full(vertices, -1, dtype=np.int32), np.empty(sides.size, dtype=np.int32)
    count = 0
    for cell in range(len(cells)):
        for b in range(size):
            for a in range(b):
                first, second = cells[cell, a], cells[cell, b]
                edge = np.int64(latest[first])
                while edge >= 0 and ends[edge, 1] != second:
                    edge = np.int64(earlier[edge])
                if edge < 0:
                    edge = np.int64(count)
                    ends[edge, 0], ends[edge, 1] = first, second
                    earlier[edge], latest[first] = latest[first], edge
                    count += 1
                sides[cell, b * (b - 1) // 2 + a] = edge
    return sides, ends[:count].copy()


@njit(cache=True, error_model="numpy")
def _measure_cells(
    geometry: Geometry, corners: np.ndarray, turns: np.ndarray, corners_per_box: int
) -> None:
    size, axes = corners.shape[1:]
    gram = np.empty((size - 1, size - 1))
    for cell in range(len(corners)):
        origin = turns[cell, 0]
        for a in range(1, size):
            for b in range(1, size):
                product = 0.0
                for axis in range(axes):
                    level = corners[cell, origin, axis]
                    first = corners[cell, turns[cell, a], axis] - level
                    product += first * (corners[cell, turns[cell, b], axis] - level)
                gram[a - 1, b - 1] = product
        mass = geometry.corner_masses[cell] = np.sqrt(_invert(gram)) / corners_per_box
        for b in range(size):
            if geometry.cells[cell, b] < len(geometry.masses):
                geometry.masses[geometry.cells[cell, b]] += mass
            for a in range(b):
                pair = b * (b - 1) // 2 + a
                coupling = gram[a - 1, b - 1] if a else 0.0
                for other in range(0 if a else size - 1):  # The hat functions add up to 1.
                    coupling -= gram[other, b - 1]
                geometry.couplings[cell, pair] = coupling
                for axis in range(axes):
                    side = corners[cell, turns[cell, b], axis] - corners[cell, turns[cell, a], axis]
                    geometry.halves[geometry.sides[cell, pair], axis] = side / 2


@njit(cache=True, error_model="numpy")
def _fit_gradients(geometry: Geometry, normal_weight: float) -> None:
    fits, halves = geometry.fits, geometry.halves
    axes = halves.shape[1]
    for edge in range(len(halves)):
        for end in range(2):
            vertex = geometry.ends[edge, end]
            if vertex < len(fits):
                for a in range(axes):
                    for b in range(axes):
                        fits[vertex, a, b] += 2 * halves[edge, a] * halves[edge, b]
    for i in range(len(fits)):
        moments, trace = fits[i], 0.0
        for axis in range(axes):
            trace += moments[axis, axis]
        for axis in range(axes):
            moments[axis, axis] += normal_weight * trace
        _invert(moments)


@njit(cache=True, error_model="numpy", _nrt=False)
def _invert(matrix: np.ndarray) -> float:
    """Invert a positive definite matrix in place by Gauss–Jordan, and return its determinant."""
    determinant = 1.0
    for k in range(len(matrix)):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        determinant *= pivot
        for column in range(len(matrix)):
            matrix[k, column] /= pivot
        for row in range(len(matrix)):
            if row != k:
                factor, matrix[row, k] = matrix[row, k], 0.0
                for column in range(len(matrix)):
                    matrix[row, column] -= factor * matrix[k, column]
    return determinant
