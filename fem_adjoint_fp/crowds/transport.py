"""The adjoint of a crowd's generator, applied in a few passes with no form or matrix.

It equals the assembled form of `demand_supply.py` to round-off, so change both together.
"""

import numpy as np

from ..discrete.compiled import INDEX, kernel
from ..discrete.patch import Patch
from .geometry import measure
from .speed_law import Table, demand_or_supply, godunov_flux, within_range

# Shares of max_density. Less stays, or it would decay into subnormal numbers, which are slow.
_LEAST_DENSITY = 1e-100
# The columns of a vertex's state. The rises are those of the density to the neighbours.
_DENSITY, _WALKING_SHARE, _LEAST_RISE, _MOST_RISE, _SLOPE = range(5)

# Numba knows the length of a tuple, and so unrolls the loops over corners and axes.
Count = tuple[int, ...]


class Transport:
    """`pace` is the share of the law's speed in each cell of the `patch`. All calls are collective.

    Attributes:
        fluxes: Along each edge of `geometry`, from its first end, as of the last `inflow`.
    """

    def __init__(self, patch: Patch, order: int, pace: np.ndarray | None = None) -> None:
        self.halo, self.geometry = patch.halo, measure(patch)
        self._order, self._pace = order, pace
        self._corners, self._axes = ((0,) * size for size in patch.corners.shape[1:])
        self._rates, self.fluxes = np.empty((2, len(self.geometry.ends)))
        self._states = np.zeros((self.halo.size, _SLOPE + len(self._axes)))
        self._inflow = np.empty(self.halo.size)
        self._midpoints = np.empty((len(self.fluxes), 2))
        self._traffic = np.empty((self.halo.size, 2))

    def steer(self, u: np.ndarray, tip: float) -> None:
        """Take the jump rates downhill in `u`, for a |p| that is round below `tip`."""
        geometry, local = self.geometry, self.halo.extend(u)
        cells = geometry.cells, geometry.sides, geometry.couplings, geometry.corner_masses
        _find_rates(*cells, self._corners, self._pace, local, tip, self._rates)

    def frequency(
        self, forward: float, backward: float, exits: np.ndarray, entrances: np.ndarray
    ) -> float:
        """1 / the longest safe Euler step on this rank, for these waves and widths at vertices."""
        _sum_rates(self.geometry.ends, self._rates, self._traffic)
        masses, excess = self.geometry.masses, float(self._order)
        return _frequency(self._traffic, masses, excess, forward, backward, exits, entrances)

    def inflow(self, table: Table, density: np.ndarray, waiting: np.ndarray | None) -> np.ndarray:
        """-A'(u)* (`density` - `waiting`), in an array that the next call overwrites."""
        geometry, states, axes = self.geometry, self._states, self._axes
        _begin_states(table.max_density, density, waiting, states)
        self.halo.update(states)
        if self._order == 2:
            _find_slopes(geometry.ends, geometry.halves, geometry.fits, axes, states)
            self.halo.update(states)
        ends, rates, midpoints = geometry.ends, self._rates, self._midpoints
        # In one loop the chain of dependent operations would be too long for edges to overlap.
        _find_midpoints(ends, geometry.halves, rates, axes, states, midpoints)
        _find_fluxes(ends, rates, table, states, midpoints, self.fluxes, self._inflow)
        return self._inflow[: len(density)]

    def outflow(self, table: Table, vertices: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Width × the walkers' demand at these `vertices`, for the density of the last `inflow`."""
        flows = np.empty(len(widths))
        _find_outflows(table, self._states, vertices, widths, flows)
        return flows


@kernel
def _find_rates(
    cells: np.ndarray,
    sides: np.ndarray,
    couplings: np.ndarray,
    corner_masses: np.ndarray,
    corners: Count,
    pace: np.ndarray | None,
    u: np.ndarray,
    tip: float,
    rates: np.ndarray,
) -> None:
    """The net rate ∫ D_pH · (Dφ_a - Dφ_b) / corners, of the jumps from a to b."""
    size = len(corners)
    rates[:] = 0
    for cell in range(len(cells)):
        values = (
            u[cells[cell, 0]],
            u[cells[cell, 1]],
            u[cells[cell, 2]] if size > 2 else 0.0,
            u[cells[cell, 3]] if size > 3 else 0.0,
        )
        if values[0] == np.inf:  # No way leads out, so nobody moves.
            continue
        slopes = (
            _slope_toward(0, values, couplings, cell, size),
            _slope_toward(1, values, couplings, cell, size),
            _slope_toward(2, values, couplings, cell, size) if size > 2 else 0.0,
            _slope_toward(3, values, couplings, cell, size) if size > 3 else 0.0,
        )
        squared = 0.0
        for a in range(1, size):
            squared += slopes[a] * (values[a] - values[0])
        stretch = 1.0 if pace is None else pace[cell] * pace[cell]
        scale = corner_masses[cell] * stretch / np.sqrt(max(stretch * squared, tip * tip))
        for b in range(size):
            for a in range(b):
                rates[sides[cell, b * (b - 1) // 2 + a]] += scale * (slopes[a] - slopes[b])


@kernel
def _slope_toward(
    a: int, values: tuple[float, ...], couplings: np.ndarray, cell: int, size: int
) -> float:
    """Du · Dφ_a."""
    slope = 0.0
    for b in range(size):
        if b != a:
            pair = max(a, b) * (max(a, b) - 1) // 2 + min(a, b)
            slope += couplings[cell, pair] * (values[b] - values[a])
    return slope


@kernel
def _sum_rates(ends: np.ndarray, rates: np.ndarray, traffic: np.ndarray) -> None:
    """The net rate of leaving each vertex, and the rate of leaving or reaching it."""
    for vertex in range(len(traffic)):
        traffic[vertex, 0] = traffic[vertex, 1] = 0.0
    for edge in range(len(rates)):
        a, b, rate = ends[edge, 0], ends[edge, 1], rates[edge]
        traffic[a, 0] += rate
        traffic[a, 1] += abs(rate)
        traffic[b, 0] -= rate
        traffic[b, 1] += abs(rate)


@kernel
def _frequency(
    traffic: np.ndarray,
    masses: np.ndarray,
    excess: float,
    forward: float,
    backward: float,
    exits: np.ndarray,
    entrances: np.ndarray,
) -> float:
    # At any density either the demand or the supply is constant, so the bounds do not add up.
    # A midpoint may be twice as dense as its vertex, or have twice its free space.
    fastest = 0.0
    for i in range(len(masses)):
        leaving = forward * (excess * (traffic[i, 1] + traffic[i, 0]) / 2 + exits[i])
        arriving = backward * (excess * (traffic[i, 1] - traffic[i, 0]) / 2 + entrances[i])
        fastest = max(fastest, max(leaving, arriving) / masses[i])
    return fastest


@kernel
def _begin_states(
    max_density: float, density: np.ndarray, waiting: np.ndarray | None, states: np.ndarray
) -> None:
    for i in range(len(density)):
        rho = states[i, _DENSITY] = within_range(max_density, density[i])
        walking = density[i] if waiting is None else density[i] - waiting[i]
        states[i, _WALKING_SHARE] = walking / rho if walking > _LEAST_DENSITY * max_density else 0.0


@kernel
def _find_slopes(
    ends: np.ndarray, halves: np.ndarray, fits: np.ndarray, axes: Count, states: np.ndarray
) -> None:
    for i in range(len(states)):
        for column in range(_LEAST_RISE, _SLOPE + len(axes)):
            states[i, column] = 0.0
    for edge in range(len(ends)):
        a, b = ends[edge, 0], ends[edge, 1]
        rise = states[b, _DENSITY] - states[a, _DENSITY]
        states[a, _LEAST_RISE] = min(states[a, _LEAST_RISE], rise)
        states[a, _MOST_RISE] = max(states[a, _MOST_RISE], rise)
        states[b, _LEAST_RISE] = min(states[b, _LEAST_RISE], -rise)
        states[b, _MOST_RISE] = max(states[b, _MOST_RISE], -rise)
        for axis in range(len(axes)):
            moment = rise * halves[edge, axis]
            states[a, _SLOPE + axis] += moment
            states[b, _SLOPE + axis] += moment
    for i in range(len(fits)):
        moments = (
            states[i, _SLOPE],
            states[i, _SLOPE + 1] if len(axes) > 1 else 0.0,
            states[i, _SLOPE + 2] if len(axes) > 2 else 0.0,
        )
        for axis in range(len(axes)):
            slope = 0.0
            for other in range(len(axes)):
                slope += fits[i, axis, other] * moments[other]
            states[i, _SLOPE + axis] = slope


@kernel
def _find_midpoints(
    ends: np.ndarray,
    halves: np.ndarray,
    rates: np.ndarray,
    axes: Count,
    states: np.ndarray,
    midpoints: np.ndarray,
) -> None:
    """The density midway along each edge, as seen from upstream and from downstream."""
    for edge in range(len(ends)):
        a, b = ends[edge, 0], ends[edge, 1]
        rise = states[b, _DENSITY] - states[a, _DENSITY]
        from_a = from_b = 0.0
        for axis in range(len(axes)):
            from_a += states[a, _SLOPE + axis] * halves[edge, axis]
            from_b -= states[b, _SLOPE + axis] * halves[edge, axis]
        # An index and no branch, because no processor can predict which way an edge leads.
        is_reversed = rates[edge] < 0
        midpoints[edge, INDEX(is_reversed)] = _midpoint(states, a, from_a, rise)
        midpoints[edge, INDEX(not is_reversed)] = _midpoint(states, b, from_b, -rise)


@kernel
def _midpoint(states: np.ndarray, i: int, change: float, rise: float) -> float:
    least = max(min(rise, 0.0), -states[i, _MOST_RISE])
    most = min(max(rise, 0.0), -states[i, _LEAST_RISE])
    return states[i, _DENSITY] + min(max(change, least), most)


@kernel
def _find_fluxes(
    ends: np.ndarray,
    rates: np.ndarray,
    table: Table,
    states: np.ndarray,
    midpoints: np.ndarray,
    fluxes: np.ndarray,
    inflow: np.ndarray,
) -> None:
    inflow[:] = 0
    for edge in range(len(ends)):
        share = states[ends[edge, INDEX(rates[edge] < 0)], _WALKING_SHARE]
        passing = godunov_flux(table, midpoints[edge, 0], midpoints[edge, 1])
        flux = fluxes[edge] = rates[edge] * (passing * share)
        inflow[ends[edge, 0]] -= flux
        inflow[ends[edge, 1]] += flux


@kernel
def _find_outflows(
    table: Table, states: np.ndarray, vertices: np.ndarray, widths: np.ndarray, flows: np.ndarray
) -> None:
    for k in range(len(flows)):
        demand = demand_or_supply(table, states[vertices[k], _DENSITY], True)
        flows[k] = widths[k] * demand * states[vertices[k], _WALKING_SHARE]
