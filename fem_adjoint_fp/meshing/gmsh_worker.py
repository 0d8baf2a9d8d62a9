"""A program that runs Gmsh on the job in a folder and leaves the result there.

It imports nothing from this package, so that it starts without loading Firedrake.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

# A trial mesh of this many cells is quick to make, and large enough to extrapolate from.
TRIAL_CELLS = 20_000
CELLS_PER_VERTEX = {1: 1.0, 2: 2.0, 3: 6.0}


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        report = run_script(job, folder) if job["is_script"] else read_mesh(job, folder)
    except Exception as error:  # Gmsh raises nothing more specific.
        report = {"error": str(error)}
    (folder / "report.json").write_text(json.dumps(report))


def read_mesh(job: dict[str, Any], folder: Path) -> dict[str, Any]:
    # Format 2 tags each element, but Gmsh would give an entity the groups of all its
    # elements. With the two tags switched, each entity is exactly one group.
    gmsh.option.setNumber("Mesh.SwitchElementTags", job["is_format_2"])
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.merge(job["path"])
    return export(folder, entities_are_groups=job["is_format_2"])


def run_script(job: dict[str, Any], folder: Path) -> dict[str, Any]:
    gmsh.parser.parse(job["path"])  # Unlike gmsh.open, this runs no .opt file beside it.
    if gmsh.model.occ.getEntities():
        gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()
    if "edges" in job:
        return {"middles": true_middles(np.reshape(job["edges"], (2, -1, 3)), job["near"]).tolist()}
    dimension = max((dim for dim, _ in gmsh.model.getEntities()), default=0)
    if job["mesh_size"] is not None:
        gmsh.option.setNumber("Mesh.MeshSizeMin", job["mesh_size"])
        gmsh.option.setNumber("Mesh.MeshSizeMax", job["mesh_size"])
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 1)
    if dimension and (job["mesh_size"] is not None or not count_cells(dimension)):
        if job["max_vertices"] is not None and not len(gmsh.model.mesh.getNodes()[0]):
            # In a copy of this process, so that the trial meshes leave no trace in the real one.
            with ProcessPoolExecutor(1, get_context("fork")) as copy:
                estimate = copy.submit(estimate_vertices, dimension, job["max_vertices"]).result()
            if estimate > job["max_vertices"]:
                return {"too_many_vertices": estimate}
        if count_cells(1):  # The script has made a mesh, of another size.
            gmsh.model.mesh.generate(1)
        gmsh.model.mesh.generate(dimension)
    # As when Gmsh saves: once some cells are in a group, the others are left out.
    grouped_only = gmsh.model.getPhysicalGroups(dimension) and not gmsh.option.getNumber(
        "Mesh.SaveAll"
    )
    return export(folder, grouped_only=bool(grouped_only), is_generated=True)


def true_middles(ends: np.ndarray, near: float) -> np.ndarray:
    """For each edge, on a curve that holds both its `ends`, or else on such a surface."""
    chords, lengths = ends.mean(axis=0), np.linalg.norm(ends[1] - ends[0], axis=1)
    middles = np.full_like(chords, np.nan)
    for dim in (1, 2):
        # A chord that bulges by a quarter of its length spans over 100°, and is another's edge.
        is_open, least = np.isnan(middles[:, 0]), lengths / 4
        for entity in gmsh.model.getEntities(dim):
            low, high = np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3))
            margin = lengths[:, None] + (high - low).max() / 10  # Gmsh only samples some shapes.
            rows = np.flatnonzero(
                is_open & (np.abs(chords - chords.clip(low, high)) < margin).all(1)
            )
            for points in ends:
                rows = rows[
                    np.linalg.norm(closest(entity, points[rows]) - points[rows], axis=1) < near
                ]
            found = closest(entity, chords[rows])
            bulges = np.linalg.norm(found - chords[rows], axis=1)
            found[bulges < near] = chords[rows][bulges < near]  # A straight edge stays exactly so.
            is_better = bulges < least[rows]
            middles[rows[is_better]], least[rows[is_better]] = found[is_better], bulges[is_better]
    return middles


def closest(entity: tuple[int, int], points: np.ndarray) -> np.ndarray:
    """NaN where Gmsh finds none, as for a point beyond the end of a curve."""
    found = np.full_like(points, np.nan)
    for row, point in enumerate(points):
        with suppress(Exception):  # Gmsh raises nothing more specific.
            found[row] = gmsh.model.getClosestPoint(*entity, point)[0]
    return found


def count_cells(dimension: int) -> int:
    return sum(len(tags) for tags in gmsh.model.mesh.getElements(dimension)[1])


def estimate_vertices(dimension: int, limit: float) -> float:
    """Extrapolate from meshes with every size enlarged; 0 if that cannot exceed `limit`."""
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")

    def trial_cells(enlargement: float, trial_dimension: int) -> int:
        gmsh.option.setNumber("Mesh.MeshSizeFactor", factor * enlargement)
        try:
            gmsh.model.mesh.generate(trial_dimension)
            return count_cells(trial_dimension)
        except Exception:  # Curves that are too coarse may cross.
            return 0
        finally:
            gmsh.model.mesh.clear()
            gmsh.option.setNumber("Mesh.MeshSizeFactor", factor)

    # Curves alone are cheap, and show where the sizes start to matter.
    enlargement = 16.0**10
    fewest_edges = trial_cells(enlargement, 1)
    while enlargement > 16 and trial_cells(enlargement / 16, 1) == fewest_edges:
        enlargement /= 16

    fewest_cells = 0
    while enlargement > 1.5:
        cells = trial_cells(enlargement, dimension)
        fewest_cells = fewest_cells or cells
        estimate = cells * enlargement**dimension / CELLS_PER_VERTEX[dimension]
        if cells and estimate < limit / 2:
            return 0
        if cells > max(TRIAL_CELLS / 2, 8 * fewest_cells):
            return estimate
        enlargement /= max(1.5, (TRIAL_CELLS / max(cells, TRIAL_CELLS / 100)) ** (1 / dimension))
    return 0


def export(
    folder: Path,
    entities_are_groups: bool = False,
    grouped_only: bool = False,
    is_generated: bool = False,
) -> dict[str, Any]:
    mesh = gmsh.model.mesh
    if gmsh.model.getNumberOfPartitions() and not entities_are_groups:
        mesh.unpartition()
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    points = np.reshape(coordinates, (-1, 3))
    corners_by_kind: dict[tuple[int, int, tuple[int, ...]], list[np.ndarray]] = {}
    pairs = [np.empty((0, 2), dtype=np.uint64)]
    curved = False
    for dim, entity in gmsh.model.getEntities():
        pairs.append(periodic_pairs(dim, entity, tags, points if is_generated else None))
        ids = (
            [entity] if entities_are_groups else gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        )
        groups = tuple(sorted({abs(int(value)) for value in ids} - {0}))
        if grouped_only and not groups:
            continue
        element_types, _, node_lists = mesh.getElements(dim, entity)
        for element_type, nodes in zip(element_types, node_lists, strict=True):
            _, _, order, node_count, _, corner_count = mesh.getElementProperties(element_type)
            curved |= order > 1
            corners = nodes.reshape(-1, node_count)[:, : max(corner_count, 1)]
            corners_by_kind.setdefault((dim, corners.shape[1], groups), []).append(corners)
    np.savez(
        folder / "mesh.npz",
        *(np.concatenate(corners) for corners in corners_by_kind.values()),
        tags=tags,
        points=points,
        pairs=np.concatenate(pairs),
    )
    return {
        "blocks": [(dim, groups) for dim, _, groups in corners_by_kind],
        "names": [
            (dim, abs(tag), gmsh.model.getPhysicalName(dim, tag))
            for dim, tag in gmsh.model.getPhysicalGroups()
        ],
        "curved": curved,
        "has_surfaces": bool(gmsh.model.getEntities(2)),
    }


def periodic_pairs(
    dim: int, entity: int, tags: np.ndarray, points: np.ndarray | None
) -> np.ndarray:
    """The tags of the entity's nodes, each beside that of the node whose image it is.

    With `points`, only the pairs that fit the entity's transformation.
    """
    _, images, sources, affine = gmsh.model.mesh.getPeriodicNodes(dim, entity)
    pairs = np.column_stack([images, sources]).astype(np.uint64)
    if points is None or len(pairs) == 0 or len(affine) != 16:
        return pairs
    # After meshing twice, Gmsh also lists pairs of the first mesh, which now mean other nodes.
    pairs = pairs[np.isin(pairs, tags).all(axis=1)]
    order = np.argsort(tags)
    image, source = points[order[np.searchsorted(tags, pairs.T, sorter=order)]]
    matrix = np.reshape(affine, (4, 4))
    misfit = np.linalg.norm(source @ matrix[:3, :3].T + matrix[:3, 3] - image, axis=1)
    return pairs[misfit <= 1e-5 * np.ptp(points, axis=0).max()]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
