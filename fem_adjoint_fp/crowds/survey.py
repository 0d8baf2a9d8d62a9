"""The measures of a building, by which a user sees whether its plan was understood."""

import warnings

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..discrete.facets import Facets
from ..discrete.parallel import anywhere, largest, total
from ..discrete.space import lumped_mass
from ..eikonal import EikonalSolver
from .layout import Layout, will_open

# What a building has, give or take. Beyond, a wrong unit is the likelier cause.
_AREAS = (2.0, 5e4)  # m²
_WIDTHS = (0.45, 25.0)  # m
_DENSITIES = (0.002, 4.5)  # people/m²


class Survey:
    """`facets` are those of the exits and entrances.

    Attributes:
        area: Of the floors, without stairs, in m².
        exit_widths: In metres, by name.
        distances: From each owned vertex to the nearest exit that ever opens; inf if there is none.
    """

    def __init__(self, V: Space, layout: Layout, facets: dict[str, Facets]) -> None:
        self.layout, self.facets = layout, facets
        self._comm, self._masses = V.mesh().comm, lumped_mass(V)
        self.area = layout["area"] or total(self._comm, self._masses)
        self.exit_widths = {
            door["name"]: total(self._comm, facets[door["name"]].measure)
            for door in layout["exits"]
        }
        at_exit = np.zeros(len(self._masses), dtype=bool)
        for door in layout["exits"]:
            at_exit |= will_open(door, 0) & (facets[door["name"]].measure > 0)
        self.distances = EikonalSolver(V, at_exit).solve(np.ones(len(at_exit)))

    def report(self, rho: Function) -> dict[str, object]:
        """With the people of the density `rho`."""
        people = self._masses * rho.dat.data_ro
        return {
            "people": total(self._comm, people),
            "trapped": total(self._comm, people[np.isinf(self.distances)]),
            "start_density": largest(self._comm, rho.dat.data_ro),
            "area": self.area,
            "exit_widths": self.exit_widths,
            "vertices": rho.function_space().dim(),
        }

    def warn_of_the_implausible(self, rho: Function) -> None:
        measures = [("The area", self.area, "m²", _AREAS)]
        for name, width in self.exit_widths.items():
            # An area inside the floor is as wide as its rim is long.
            is_inside = anywhere(self._comm, self.facets[name].shares == 0.5)
            limits = (_WIDTHS[0], np.inf) if is_inside else _WIDTHS
            measures.append((f"The width of the exit {name!r}", width, "m", limits))
        if densest := largest(self._comm, rho.dat.data_ro):
            measures.append(("The density of the start", densest, "people/m²", _DENSITIES))
        for what, value, unit, (least, most) in measures:
            if not least <= value <= most:
                warnings.warn(
                    f"{what}, {value:.6g} {unit}, is not plausible for a building; check the "
                    "plan's units (--units).",
                    stacklevel=1,
                )
