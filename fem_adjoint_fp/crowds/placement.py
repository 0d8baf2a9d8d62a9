"""Where the people are at the start, and where they walk slowly."""

import numpy as np
import shapely
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import cell_indicator
from ..discrete.cells import cell_corners
from ..discrete.parallel import largest, total
from ..discrete.space import lumped_mass, vertex_integral
from ..meshing import region_ids
from .layout import Group, Place, Zone

_ROUND_OFF = 1e-9
_SLIVER = 0.01  # of a cell
Delay = tuple[float, ...]


def cells_of(V: Space, region: str | list[str] | None) -> np.ndarray:
    """Marks the owned cells in `region`, or all of them."""
    mesh = V.mesh()
    if region is None:
        return np.ones(mesh.cell_set.size, dtype=bool)
    indicator = cell_indicator(V, sum(region_ids(mesh, region).values(), ()))
    return indicator.dat.data_ro > 0


class Floor:
    """The cells of `V`, to be covered by places."""

    def __init__(self, V: Space) -> None:
        self.V, self.comm = V, V.mesh().comm
        self.masses = lumped_mass(V)
        self._cells = shapely.polygons(cell_corners(V.mesh())[:, :, :2])
        self._tree = shapely.STRtree(self._cells)
        self._field = Function(FunctionSpace(V.mesh(), "DG", 0))
        self._integral = vertex_integral(self._field, V)

    def densities(self, groups: list[Group], max_density: float) -> dict[Delay, np.ndarray]:
        """That of the people with each delay. Raises an error if they do not fit."""
        densities: dict[Delay, np.ndarray] = {}
        for group in groups:
            cover = self.around_vertices(self._shares(group["places"]))
            area, count = total(self.comm, self.masses * cover), group["count"]
            if count > max_density * area * (1 + _ROUND_OFF):
                where = ", ".join(place["label"] for place in group["places"])
                raise ValueError(
                    f"{count:.10g} people do not fit: {where} has {area:.6g} m², which holds at "
                    f"most {max_density * area:.6g} at {max_density:g} people/m² (--max-density)."
                )
            delay = tuple(group["delay"])
            densities[delay] = densities.get(delay, 0) + count / area * cover
        densest = largest(self.comm, sum(densities.values(), 0.0))
        if densest > max_density * (1 + _ROUND_OFF):
            raise ValueError(
                f"the people do not fit where their places overlap: that makes {densest:.4g} "
                f"people/m², above {max_density:g} (--max-density)."
            )
        return densities

    def density(self, groups: list[Group], max_density: float) -> Function:
        rho = Function(self.V, name="density")
        everyone = sum(self.densities(groups, max_density).values())
        rho.dat.data_wo[:] = np.minimum(everyone, max_density)  # A full floor may round to above.
        return rho

    def pace(self, zones: list[Zone]) -> tuple[Function, np.ndarray]:
        """The share of the law's speed in each cell, and the mean of 1 / that at each vertex.

        Where zones overlap the slowest counts. A cell that is cut counts whole, or a thin zone
        would hold nobody up.
        """
        slowness, covered = np.ones(len(self._cells)), np.zeros(len(self._cells))
        places = []
        for zone in sorted(zones, key=lambda zone: zone["speed"]):
            places.append(zone["place"])
            before, covered = covered, self._shares(places)
            covered[covered > _SLIVER] = 1
            slowness += (covered - before) * (1 / zone["speed"] - 1)
        pace = Function(self._field.function_space(), name="pace")
        pace.dat.data_wo[:] = 1 / slowness
        return pace, self.around_vertices(slowness)

    def around_vertices(self, cell_values: np.ndarray) -> np.ndarray:
        self._field.dat.data_wo[:] = cell_values
        return self._integral() / self.masses

    def _shares(self, places: list[Place]) -> np.ndarray:
        """The part of each cell that lies in one of the places."""
        shares = np.zeros(len(self._cells))
        for region in dict.fromkeys(place["region"] for place in places):
            cells = cells_of(self.V, region)
            here = [place for place in places if place["region"] == region]
            shapes = shapely.from_wkt([place["shape"] for place in here])
            for place, shape in zip(here, shapes, strict=True):
                if shape is not None and total(self.comm, cells * self._in(shape)) < _ROUND_OFF:
                    raise ValueError(
                        f"{place['label']} covers no floor; a rectangle is two opposite corners "
                        "in the plan's coordinates."
                    )
            is_whole = shapely.is_missing(shapes).any()
            part = 1.0 if is_whole else self._in(shapely.union_all(shapes))
            shares = np.maximum(shares, cells * part)
        return shares

    def _in(self, area: shapely.Geometry) -> np.ndarray:
        """The part of each cell that lies in `area`, seen from above."""
        shares = np.zeros(len(self._cells))
        shares[self._tree.query(area, predicate="contains")] = 1
        cut = self._tree.query(area, predicate="intersects")
        cut = cut[(shares[cut] == 0) & (shapely.area(self._cells[cut]) > 0)]
        cells = self._cells[cut]
        shares[cut] = shapely.area(shapely.intersection(cells, area)) / shapely.area(cells)
        return shares
