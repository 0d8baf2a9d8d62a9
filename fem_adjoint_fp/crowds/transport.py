"""The adjoint of a crowd's generator, applied in a few passes with no form or matrix.

It equals the assembled form of `demand_supply.py` to round-off, so change both together.
"""

import numpy as np

from ..discrete.loops import Record
from ..discrete.patch import Patch
from .geometry import Geometry

_SLOPE = 4  # the first column of a vertex's slope, in its state


class Transport:
    """`pace` is the share of the law's speed in each cell of the `patch`. All calls are collective.

    Attributes:
        fluxes: Along each edge of `geometry`, from its first end, as of the last `inflow`.
    """

    def __init__(self, patch: Patch, order: int, pace: np.ndarray | None = None) -> None:
        self.halo, self.geometry, self._order = patch.halo, (geometry := Geometry(patch)), order
        local, owned = self.halo.size, len(geometry.masses)
        rates, self.fluxes = np.empty((2, len(geometry.ends)))
        self._states = states = np.zeros((local, _SLOPE + patch.corners.shape[2]))
        self._inflow = (inflow := np.empty(local))[:owned]
        bound, record = geometry.loops.bound, geometry.record
        self._find_rates = bound("find_rates", record, pace, rates)
        self._frequency = bound("frequency", record, rates, np.empty((local, 2)), order)
        self._begin_states = bound("begin_states", record, states)
        self._find_slopes = bound("find_slopes", record, states)
        self._find_fluxes = bound("find_fluxes", record, rates, states, self.fluxes, inflow)
        self._find_outflows = bound("find_outflows", states)
        self._euler = bound("euler", owned, geometry.masses, inflow)

    def steer(self, u: np.ndarray, tip: float) -> None:
        """Take the jump rates downhill in `u`, for a |p| that is round below `tip`."""
        self._find_rates(self.halo.extend(u), tip)

    def frequency(
        self, forward: float, backward: float, exits: np.ndarray, entrances: np.ndarray
    ) -> float:
        """1 / the longest safe Euler step on this rank, for these waves and widths at vertices."""
        return self._frequency(forward, backward, exits, entrances)

    def inflow(self, table: Record, density: np.ndarray, waiting: np.ndarray | None) -> np.ndarray:
        """-A'(u)* (`density` - `waiting`), in an array that the next call overwrites."""
        self._begin_states(table, density, waiting)
        self.halo.update(self._states)
        if self._order == 2:
            self._find_slopes()
            self.halo.update(self._states)
        self._find_fluxes(table)
        return self._inflow

    def outflow(self, table: Record, vertices: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Width × the walkers' demand at these `vertices`, for the density of the last `inflow`."""
        flows = np.empty(len(widths))
        self._find_outflows(table, len(flows), vertices, widths, flows)
        return flows

    def euler(self, density: np.ndarray, dt: float, out: np.ndarray) -> None:
        """A step by the array of the last `inflow`."""
        self._euler(density, dt, out)
