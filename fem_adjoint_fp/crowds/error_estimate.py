"""How much an evacuation time depends on the mesh: the same run with each cell cut into four."""

from typing import Any

import numpy as np
from firedrake import FunctionSpace, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import cell_indicator
from ..discrete.cells import cell_corners
from ..discrete.facets import Facets
from ..discrete.parallel import gathered, on_each_rank
from ..discrete.space import cell_vertices
from ..meshing import physical_names
from ..meshing.arrays import SimplexMesh
from ..meshing.names import CELL_LABEL, FACET_LABEL
from ..meshing.plex import to_firedrake
from .evacuation import Evacuation
from .placement import Floor

# Shocks and corners make the error about proportional to the cells' size. So half of it remains on
# the finer mesh, and the whole is twice the difference, as in Richardson's extrapolation.
_RICHARDSON = 2
# A queue gets 0.96 to 1 of a door's capacity on coarse and fine meshes alike, which no difference
# between them shows. This is the middle of that shortfall.
_QUEUE_SHORTFALL = 0.02
# Among a cell's corners 0 to 2 and the middles 3 to 5 of the sides opposite to them:
_QUARTERS = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]])
_ENDS = np.array([[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]])


def estimate_error(first: Evacuation) -> dict[str, Any]:
    """The entries of the summary, for an evacuation that has a time."""
    layout = first.layout
    V = FunctionSpace(_refined(first.crowd.V), "CG", 1)
    rho = Floor(V).density(layout["groups"], layout["law"]["max_density"])
    second = Evacuation.begin(first.options, layout, rho)
    second.run()
    coarse, fine = first.evacuation_time, second.evacuation_time
    difference = error = None
    if coarse is not None and fine is not None:
        difference = fine - coarse
        error = max(_RICHARDSON * abs(difference), _QUEUE_SHORTFALL * _queueing_time(first))
    second_mesh = {"vertices": V.dim(), "evacuation_time": fine, "difference": difference}
    return {"error_estimate": error, "second_mesh": second_mesh}


def _queueing_time(evacuation: Evacuation) -> float:
    """The time since the first start, if the crowd was ever so dense that its flow fell."""
    crowd, layout = evacuation.crowd, evacuation.layout
    if evacuation.summary()["peak_density"] <= crowd.equation.law.table.critical_density:
        return 0.0
    starts = [group["delay"][0] for group in layout["groups"]]
    return crowd.time - min(starts + [entrance["during"][0] for entrance in layout["entrances"]])


def _refined(V: Space) -> MeshGeometry:
    """Firedrake's MeshHierarchy would lose the seams of stairs."""
    mesh, comm = V.mesh(), V.mesh().comm

    def ids(label: str) -> list[int]:
        plex = mesh.topology_dm
        values = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
        return sorted(set().union(*comm.allgather(values)))

    numbers, corners = gathered(comm, cell_vertices(V)), gathered(comm, cell_corners(mesh))
    sides = {k: np.nonzero(gathered(comm, Facets.marked(V, [k]).shares)) for k in ids(FACET_LABEL)}
    regions = {k: gathered(comm, cell_indicator(V, [k]).dat.data_ro > 0) for k in ids(CELL_LABEL)}
    names = physical_names(mesh)

    def split() -> SimplexMesh:
        parents = np.sort(numbers[:, _ENDS], axis=2).reshape(-1, 2)
        places = corners[:, _ENDS].mean(axis=2).reshape(len(parents), -1)
        keys = np.column_stack([parents, places])
        _, firsts, points = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        _, vertices = np.unique(parents[firsts], axis=0, return_inverse=True)
        nodes = points.reshape(-1, 6)
        halves = {
            k: np.column_stack(
                [nodes[cells[:, None], _ENDS[3 + side]].ravel(), nodes[cells, 3 + side].repeat(2)]
            )
            for k, (cells, side) in sides.items()
        }
        return SimplexMesh(
            points=places[firsts],
            cells=nodes[:, _QUARTERS].reshape(-1, 3),
            vertex_of_point=vertices.ravel(),
            facet_groups=halves,
            cell_groups={k: np.flatnonzero(marks.repeat(4)) for k, marks in regions.items()},
            names={
                (dimension, k): name
                for dimension, kind in ((1, "boundaries"), (2, "regions"))
                for name, group in names[kind].items()
                for k in group
            },
        )

    return to_firedrake(on_each_rank(comm, split if comm.rank == 0 else lambda: None), comm)
