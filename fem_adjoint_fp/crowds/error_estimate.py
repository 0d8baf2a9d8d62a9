"""How much an evacuation time depends on the mesh: the same run with each cell cut into four."""

from typing import Any

from firedrake import FunctionSpace

from ..refinement.cells import Cells
from ..refinement.splitting import split
from .evacuation import Evacuation
from .placement import Floor

# Shocks and corners make the error about proportional to the cells' size. So half of it remains on
# the finer mesh, and the whole is twice the difference, as in Richardson's extrapolation.
_RICHARDSON = 2
# A queue gets 0.96 to 1 of a door's capacity on coarse and fine meshes alike, which no difference
# between them shows. This is the middle of that shortfall.
_QUEUE_SHORTFALL = 0.02


def estimate_error(first: Evacuation) -> dict[str, Any]:
    """The entries of the summary, for an evacuation that has a time."""
    layout, mesh = first.layout, first.crowd.V.mesh()
    V = FunctionSpace(split(Cells.of(mesh)).to_mesh(mesh.comm), "CG", 1)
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
