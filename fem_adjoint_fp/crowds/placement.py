"""Where the people are at the start."""

import numpy as np
import shapely
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import cell_indicator
from ..discrete.cells import cell_corners, owned_cell_rows
from ..discrete.parallel import largest, total
from ..discrete.space import lumped_mass, vertex_integral
from ..meshing import region_ids
from .scenario import Start

_ROUND_OFF = 1e-9


def initial_density(
    V: Space, people: float | None, starts: list[Start] | None, max_density: float
) -> Function:
    """Each counted group spread evenly over its place, and the rest over the other places."""
    floor = _Floor(V)
    density = np.zeros(len(floor.masses))
    for places, count in _groups(people, starts or []):
        cover = floor.cover(places)
        area = total(floor.comm, floor.masses * cover)
        if count > max_density * area * (1 + _ROUND_OFF):
            where = ", ".join(map(_describe, places)) or "the floor"
            raise ValueError(
                f"{count:.10g} people do not fit: {where} has {area:.6g} m², which holds at most "
                f"{max_density * area:.6g} at {max_density:g} people/m² (--max-density)."
            )
        density += count / area * cover
    if (densest := largest(floor.comm, density)) > max_density * (1 + _ROUND_OFF):
        raise ValueError(
            f"the people do not fit where the places of --start overlap: that makes {densest:.4g} "
            f"people/m², above {max_density:g} (--max-density)."
        )
    rho = Function(V, name="density")
    rho.dat.data_wo[:] = np.minimum(density, max_density)  # A full floor may round to above it.
    return rho


def _groups(people: float | None, starts: list[Start]) -> list[tuple[list[Start], float]]:
    groups = [([start], start["people"]) for start in starts if start["people"]]
    others = [start for start in starts if not start["people"]]
    counted = sum(count for _, count in groups)
    rest = (people or counted) - counted
    takes_the_rest = bool(others) or not starts
    if rest < -_ROUND_OFF * counted or (rest > _ROUND_OFF * counted) != takes_the_rest:
        raise ValueError(
            f"--people is {people:.10g}, but the counts of --start add up to {counted:.10g}; make "
            "them equal, or have a --start without a count and some people left for it."
        )
    return [*groups, (others, rest)] if takes_the_rest else groups


def _describe(start: Start) -> str:
    place = start["place"]
    text = place if isinstance(place, str) else ",".join(f"{value:.10g}" for value in place)
    return f"--start {text}"


class _Floor:
    def __init__(self, V: Space) -> None:
        self._mesh = V.mesh()
        self.comm = self._mesh.comm
        self.masses = lumped_mass(V)
        self._V = V

    def cover(self, starts: list[Start]) -> np.ndarray:
        """The share of the area around each vertex that lies in one of the places, if any."""
        if not starts:
            return np.ones(len(self.masses))
        W = FunctionSpace(self._mesh, "DG", 0)
        shares = Function(W)
        rows = owned_cell_rows(W)
        boxes = []
        for start in starts:
            place = start["place"]
            if isinstance(place, str):
                (ids,) = region_ids(self._mesh, place).values()
                shares.dat.data[cell_indicator(self._V, ids).dat.data_ro > 0] = 1
            else:
                boxes.append(shapely.box(*place))
                if not total(self.comm, self._shares_in(boxes[-1])) > _ROUND_OFF:
                    raise ValueError(
                        f"the rectangle of {_describe(start)} covers no floor; give two opposite "
                        "corners in the plan's coordinates."
                    )
        if boxes:
            values = shares.dat.data
            values[rows] = np.maximum(values[rows], self._shares_in(shapely.union_all(boxes)))
        return vertex_integral(shares, self._V)() / self.masses

    def _shares_in(self, area: shapely.Geometry) -> np.ndarray:
        """The part of each cell that lies in `area`, seen from above."""
        cells = shapely.polygons(cell_corners(self._mesh)[:, :, :2])
        shapely.prepare(area)
        shares = shapely.contains(area, cells).astype(float)
        is_cut = shapely.intersects(area, cells) & (shares == 0) & (shapely.area(cells) > 0)
        cut = cells[is_cut]
        shares[is_cut] = shapely.area(shapely.intersection(cut, area)) / shapely.area(cut)
        return shares
