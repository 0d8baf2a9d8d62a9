"""The Gmsh script that fills the edges of a plan with triangles."""

import numpy as np
import shapely

from .sizes import Sizes
from .walls import edges_of, polygons_of

_INITIAL_MESH_ONLY = 3


def plan_script(
    edges: np.ndarray, floor: shapely.Geometry, sizes: Sizes, bare: list[shapely.Polygon]
) -> str:
    """`edges` are the boundary of `floor` and some across it. They meet only at their ends.

    The faces within the areas `bare` get no vertices inside.
    """
    points, ends = np.unique(edges.reshape(-1, 2), axis=0, return_inverse=True)
    ends = np.unique(np.sort(ends.reshape(-1, 2)), axis=0)
    ends = ends[ends[:, 0] < ends[:, 1]]
    corners = [tuple(point) for point in points.tolist()]
    tags = {(corners[a], corners[b]): tag for tag, (a, b) in enumerate(ends.tolist(), start=1)}
    tags |= {(last, first): -tag for (first, last), tag in tags.items()}
    lines = [
        "Geometry.AutoCoherence = 0;",
        # A short edge gets one thin triangle, not a patch of small ones with a short time step.
        "Mesh.MeshSizeExtendFromBoundary = 0;",
        "Mesh.MeshSizeFromPoints = 0;",
        *(f"Point({tag}) = {{{x!r}, {y!r}, 0}};" for tag, (x, y) in enumerate(corners, start=1)),
        *(f"Line({tag}) = {{{a}, {b}}};" for tag, (a, b) in enumerate(ends + 1, start=1)),
    ]

    # Gmsh refines from a surface's boundary inward, and would never get past embedded edges that
    # close a loop. So each face is a surface, and only the edges that bound none are embedded.
    segments = shapely.linestrings(points[ends])
    # Gmsh may never return from edges that cross.
    if not shapely.multilinestrings(segments).is_simple:
        raise ValueError("the edges of the plan's mesh cross each other; try another mesh size.")
    shapely.prepare(floor)
    faces = polygons_of(shapely.polygonize(segments))
    faces = [face for face in faces if floor.contains(face.point_on_surface())]
    is_loose, loop = np.ones(len(ends), dtype=bool), 0
    for surface, face in enumerate(faces, start=1):
        first = loop + 1
        for loop, ring in enumerate(shapely.get_rings(face), start=first):
            pairs = edges_of(shapely.get_coordinates(ring)).tolist()
            members = [tags[tuple(a), tuple(b)] for a, b in pairs]
            is_loose[np.abs(members) - 1] = False
            lines.append(f"Curve Loop({loop}) = {{{_listed(members)}}};")
        lines.append(f"Plane Surface({surface}) = {{{first}:{loop}}};")
    tree, loose = shapely.STRtree(faces), np.flatnonzero(is_loose)
    for face in tree.query(shapely.centroid(np.array(bare, dtype=object)), "within")[1]:
        lines.append(f"MeshAlgorithm Surface{{{face + 1}}} = {_INITIAL_MESH_ONLY};")
    held, holders = tree.query(shapely.centroid(segments[loose]), "within")
    for face in np.unique(holders):
        members = (loose[held[holders == face]] + 1).tolist()
        lines.append(f"Curve{{{_listed(members)}}} In Surface{{{face + 1}}};")
    lines.append(f"Transfinite Curve{{1:{len(ends)}}} = 2;")
    return "\n".join([*lines, *sizes.gmsh_fields(len(points) + 1), ""])


def _listed(tags: list[int]) -> str:
    return ", ".join(map(str, tags))
