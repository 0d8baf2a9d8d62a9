"""A mesh as a list of cells on rank 0, and the way back to Firedrake."""

from dataclasses import dataclass

import numpy as np
from firedrake import FunctionSpace, MeshGeometry
from mpi4py import MPI

from ..boundary import cell_indicator
from ..discrete.cells import cell_corners
from ..discrete.facets import Facets
from ..discrete.parallel import gathered, on_each_rank
from ..discrete.space import cell_vertices
from ..meshing.arrays import SimplexMesh
from ..meshing.names import CELL_LABEL, FACET_LABEL, PhysicalNames, ids_in_use, physical_names
from ..meshing.plex import to_firedrake


@dataclass
class Cells:
    """Each cell has its own corners, so that none spans a periodic seam.

    Attributes:
        vertices, corners: The number and the place of each corner of each cell.
        sides: By id, marks on the facet opposite each corner. None stands for the whole boundary.
        regions: By id, marks on the cells.
    """

    vertices: np.ndarray
    corners: np.ndarray
    sides: dict[int | None, np.ndarray]
    regions: dict[int, np.ndarray]
    names: PhysicalNames

    @classmethod
    def of(cls, mesh: MeshGeometry) -> "Cells":
        """Collective. Only rank 0 gets all of them."""
        V, comm = FunctionSpace(mesh, "CG", 1), mesh.comm
        facets = {None: Facets.exterior(V)} | {
            k: Facets.marked(V, [k]) for k in ids_in_use(mesh, FACET_LABEL)
        }
        regions = {k: cell_indicator(V, [k]).dat.data_ro for k in ids_in_use(mesh, CELL_LABEL)}
        return cls(
            gathered(comm, cell_vertices(V)),
            gathered(comm, cell_corners(mesh)).reshape(
                -1, mesh.topological_dimension + 1, mesh.geometric_dimension
            ),
            {k: gathered(comm, marked.shares > 0) for k, marked in facets.items()},
            {k: gathered(comm, marks > 0) for k, marks in regions.items()},
            physical_names(mesh),
        )

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1] - 1

    @property
    def count(self) -> int:
        """Of the vertices."""
        return int(self.vertices.max(initial=-1)) + 1

    def frames(self) -> np.ndarray:
        """The edges of each cell from its first corner."""
        return self.corners[:, 1:] - self.corners[:, :1]

    def to_mesh(self, comm: MPI.Comm) -> MeshGeometry:
        """Collective, from the cells of rank 0. They are shared out evenly."""
        source = on_each_rank(comm, self._simplices if comm.rank == 0 else lambda: None)
        return to_firedrake(source, comm)

    def _simplices(self) -> SimplexMesh:
        vertices, places = self.vertices.ravel(), self.corners.reshape(self.vertices.size, -1)
        points = np.empty((self.count, places.shape[1]))
        points[vertices] = places
        # Across a seam, the images of a vertex lie further apart than any cell is wide.
        widths = np.abs(self.frames()).max(axis=(1, 2)).repeat(self.dimension + 1)
        is_image = np.abs(places - points[vertices]).max(axis=1) > widths / 2
        cells = self.vertices.copy()
        cells.flat[is_image] = self.count + np.arange(is_image.sum())
        opposite = ~np.eye(self.dimension + 1, dtype=bool)
        facets = {}
        for k, marks in self.sides.items():
            if k is not None:
                rows, sides = np.nonzero(marks)
                facets[k] = cells[rows][opposite[sides]].reshape(-1, self.dimension)
        return SimplexMesh(
            points=np.concatenate([points, places[is_image]]),
            cells=cells,
            vertex_of_point=np.concatenate([np.arange(self.count), vertices[is_image]]),
            facet_groups=facets,
            cell_groups={k: np.flatnonzero(marks) for k, marks in self.regions.items()},
            names={
                (self.dimension - less, k): name
                for less, kind in ((1, "boundaries"), (0, "regions"))
                for name, group in self.names[kind].items()
                for k in group
            },
        )
