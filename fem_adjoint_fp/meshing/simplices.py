"""From whatever a file holds to a checked mesh of simplices."""

import warnings
from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .arrays import Block, FileMesh, SimplexMesh, describe_point, faces, number_rows
from .pinches import part_pinches
from .splitting import split_cells, split_facets

_ENTITY = ("point", "curve", "surface", "volume")
_FLAT = 1e-9  # A mesh this thin, relative to its extent, lies in a plane.
_DEGENERATE = 1e-12  # The least measure of a cell, relative to a cube on its longest edge.


def to_simplices(source: FileMesh) -> SimplexMesh:
    dimension = max((block.dimension for block in source.blocks), default=0)
    if dimension == 0:
        raise ValueError("there are no cells; define a surface or a volume, and mesh it.")
    cell_blocks = [block for block in source.blocks if block.dimension == dimension]
    used = np.unique(np.concatenate([block.corners.ravel() for block in cell_blocks]))
    if not np.isfinite(source.points[used]).all():
        raise ValueError("a node's coordinates are not finite numbers; generate the mesh again.")
    if dimension == 1:
        _check_is_interval(source, used)

    images = _periodic_classes(source)
    cells, cell_groups = _gather_cells(cell_blocks, source.points, images)
    facets = defaultdict(list)
    for block in source.blocks:
        for group in block.groups if block.dimension == dimension - 1 else ():
            facets[group].append(split_facets(block.corners, images))
    facet_groups = {group: np.concatenate(rows) for group, rows in facets.items()}

    _check_measures(source.points, cells)
    _check_facets(source, cells, facet_groups)
    renumbered = np.full(len(source.points), -1)
    renumbered[used] = np.arange(len(used))
    mesh = SimplexMesh(
        points=_drop_constant_axes(source.points[used], dimension),
        cells=renumbered[cells],
        vertex_of_point=np.unique(images[used], return_inverse=True)[1],
        facet_groups={group: renumbered[rows] for group, rows in facet_groups.items()},
        cell_groups=cell_groups,
        names=source.names,
        script=source.script,
    )
    if mesh.is_periodic:
        _check_seams(mesh)
    part_pinches(mesh)
    if source.curved:
        warnings.warn(
            "The mesh has cells of second or higher order; they were straightened.", stacklevel=1
        )
    return mesh


def _periodic_classes(source: FileMesh) -> np.ndarray:
    """A number for each point, shared with its images; a corner's go through several pairs."""
    pairs, count = source.periodic_pairs, len(source.points)
    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _gather_cells(
    blocks: list[Block], points: np.ndarray, priority: np.ndarray
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The distinct simplices and their groups. Format 2 repeats a cell for each of its groups."""
    parts = [split_cells(block.corners, block.dimension, points, priority) for block in blocks]
    cells = np.concatenate(parts)
    _, first, numbers = np.unique(number_rows(cells), return_index=True, return_inverse=True)
    kept = np.sort(first)
    indices = np.searchsorted(kept, first[numbers])
    members = defaultdict(list)
    ends = np.cumsum([len(part) for part in parts])
    for block, block_indices in zip(blocks, np.split(indices, ends[:-1]), strict=True):
        for group in block.groups:
            members[group].append(block_indices)
    return cells[kept], {group: np.unique(np.concatenate(rows)) for group, rows in members.items()}


def _drop_constant_axes(points: np.ndarray, dimension: int) -> np.ndarray:
    extents = np.ptp(points, axis=0)
    noise = _FLAT * extents.max() + 8 * np.spacing(np.abs(points).max(axis=0))
    axes = 3
    while axes > dimension and extents[axes - 1] <= noise[axes - 1]:
        axes -= 1
    return np.ascontiguousarray(points[:, :axes])


def _check_is_interval(source: FileMesh, used: np.ndarray) -> None:
    spread = np.linalg.svd(source.points[used] - source.points[used[0]], compute_uv=False)
    if source.has_surfaces or spread[1:].max(initial=0) > _FLAT * spread[0]:
        raise ValueError(
            "there are curves but no triangles; define a surface, put it in a Physical Surface "
            "(Gmsh saves only physical groups once there is one), and mesh in 2-D."
        )


def _check_measures(points: np.ndarray, cells: np.ndarray) -> None:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    dimension = edges.shape[1]
    longest = np.linalg.norm(edges, axis=2).max(axis=1)
    if dimension == 1:
        measures = longest
    elif dimension == 2:
        measures = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    else:
        measures = np.abs(np.linalg.det(edges))
    degenerate = np.flatnonzero(measures <= _DEGENERATE * longest**dimension)
    if len(degenerate):
        raise ValueError(
            f"the cell at {describe_point(points[cells[degenerate[0]]].mean(axis=0))} is "
            f"degenerate: it has no {('length', 'area', 'volume')[dimension - 1]} "
            f"({len(degenerate)} such in all); remove duplicate points and mesh again."
        )


def _check_facets(source: FileMesh, cells: np.ndarray, groups: dict[int, np.ndarray]) -> None:
    dimension = cells.shape[1] - 1
    facets = faces(cells, dimension)
    numbers = number_rows(np.concatenate([facets, *groups.values()]))
    neighbours = np.bincount(numbers[: len(facets)], minlength=numbers.max() + 1)[numbers]
    if neighbours.max() > 2:
        where = describe_point(source.points[facets[neighbours.argmax()]].mean(axis=0))
        raise ValueError(
            f"more than two cells share the facet at {where}; "
            f"remove the {_ENTITY[dimension]}s that overlap or branch there."
        )
    start = len(facets)
    for group, rows in groups.items():
        loose = rows[neighbours[start : start + len(rows)] == 0]
        start += len(rows)
        if len(loose):
            part, whole = _ENTITY[dimension - 1], _ENTITY[dimension]
            raise ValueError(
                f"the physical {part} {source.names.get((dimension - 1, group), group)!r} is not "
                f"embedded in a meshed {whole} at "
                f"{describe_point(source.points[loose[0]].mean(axis=0))}; add "
                f"`{part.title()}{{...}} In {whole.title()}{{...}};` to the geometry, and put "
                f"every {whole} in a physical group."
            )


def _check_seams(mesh: SimplexMesh) -> None:
    """With under three cells to a period, facets that are not on a seam get the same corners."""
    joined = np.sort(mesh.vertex_of_point[mesh.cells], axis=1)
    facets = faces(mesh.cells, mesh.dimension)
    if (
        (np.diff(joined, axis=1) == 0).any()
        or np.bincount(number_rows(joined)).max() > 1
        or np.bincount(number_rows(mesh.vertex_of_point[facets])).max() > 2
    ):
        raise ValueError(
            "the periodic mesh is too coarse to be joined; "
            "refine it to at least three cells across each period."
        )
