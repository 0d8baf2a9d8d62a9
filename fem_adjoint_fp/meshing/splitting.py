"""Splitting quadrilaterals, pyramids, prisms and hexahedra into simplices, with no new points."""

import numpy as np

# The faces of a solid by its number of corners, in Gmsh's numbering.
_FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_HALVES = [[0, 1, 2], [0, 2, 3]]


def split_cells(
    corners: np.ndarray, dimension: int, points: np.ndarray, priority: np.ndarray
) -> np.ndarray:
    """Simplices that fill the cells. Faces are cut as `split_facets` cuts them."""
    if corners.shape[1] == dimension + 1:
        return corners
    if dimension == 2:
        return _split_quadrilaterals(corners, points)
    # Joining each cell's first corner to the faces that do not hold it cuts every face
    # through that face's own first corner, so neighbours agree.
    apexes = corners[np.arange(len(corners)), priority[corners].argmin(axis=1)]
    tetrahedra = []
    for face in _FACES[corners.shape[1]]:
        opposite = (corners[:, face] != apexes[:, None]).all(axis=1)
        triangles = split_facets(corners[opposite][:, face], priority)
        tetrahedra.append(np.column_stack([triangles, apexes[opposite].repeat(len(face) - 2)]))
    return np.concatenate(tetrahedra)


def split_facets(corners: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """Cut each quadrilateral through its corner that comes first by `priority`."""
    if corners.shape[1] < 4:
        return corners
    return _halve(corners, priority[corners].argmin(axis=1))


def _split_quadrilaterals(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cut along the diagonal whose smaller half is larger, which a dart has on its inside."""
    x = points[corners]
    normal = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
    ears = np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x)
    ear_areas = np.einsum("ckd,cd->ck", ears, normal)
    even, odd = ear_areas[:, ::2].min(axis=1), ear_areas[:, 1::2].min(axis=1)
    # The halves of a parallelogram tie; the shorter diagonal gives the better triangles.
    diagonals = np.linalg.norm(x[:, 2:] - x[:, :2], axis=2)
    start = np.where(even * diagonals[:, 0] > odd * diagonals[:, 1] * (1 + 1e-9), 1, 0)
    return _halve(corners, start)


def _halve(corners: np.ndarray, start: np.ndarray) -> np.ndarray:
    rotated = np.take_along_axis(corners, (start[:, None] + np.arange(4)) % 4, axis=1)
    return rotated[:, _HALVES].reshape(-1, 3)
