"""The density of a crowd in a building with slow zones, timed exits, entrances and counters.

People who have not started yet take up room and slow the others, but do not jump: the generator's
adjoint acts on the rest of the density alone.
"""

from collections.abc import Iterable

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI

from ..discrete.compiled import kernel
from ..discrete.parallel import total
from ..discrete.rates import Rates
from ..eikonal import EikonalSolver
from ..equations.density import MassBudget
from ..errors import StepTooLarge
from ..generator import Generator
from .counters import Counters
from .demand_supply import DemandSupply
from .equation import CrowdEquation
from .layout import Layout, arrivals, is_open, waiting_share, will_open
from .openings import Openings, opening_facets
from .placement import Floor
from .speed_law import SpeedLaw
from .weidmann import Weidmann

_NOBODY = 1e-9  # people
# Lower densities stay. They would decay into subnormal numbers, on which processors are slow.
_LEAST_DENSITY = 1e-100


class Tallies(MassBudget):
    """Books an array with an entry for each exit, then each entrance, then each counter."""

    def __init__(self, comm: MPI.Comm, layout: Layout) -> None:
        super().__init__(comm, (door["name"] for door in layout["exits"]))
        exits, entrances = len(layout["exits"]), len(layout["entrances"])
        self.tallies = {"entered": [0.0] * entrances, "crossed": [0.0] * len(layout["counters"])}
        self.size = exits + entrances + len(layout["counters"])
        self.exits, self.entrances = slice(exits), slice(exits, exits + entrances)
        self.counters = slice(exits + entrances, self.size)

    def book(self, entered: np.ndarray) -> None:
        people = self._comm.allreduce(entered)
        for name, gone in zip(self.outflow, people[self.exits].tolist(), strict=True):
            self.outflow[name] += gone
        self.produced += float(people[self.entrances].sum())
        for key, part in (("entered", self.entrances), ("crossed", self.counters)):
            self.tallies[key] = (self.tallies[key] + np.abs(people[part])).tolist()


class BuildingEquation(CrowdEquation):
    """`refresh` finds the walking directions, and `move` takes an Euler step along them."""

    budget: Tallies

    def __init__(self, rho: Function, layout: Layout, clock: Constant) -> None:
        V, floor = rho.function_space(), Floor(rho.function_space())
        weidmann = Weidmann(**layout["law"])
        self._layout, self._clock = layout, clock
        pace, self._hindrance = floor.pace(layout["zones"])
        pace = pace if layout["zones"] else None
        late = [group for group in layout["groups"] if group["delay"][1] > 0]
        self._late = floor.densities(late, weidmann.max_density)

        self.facets = opening_facets(V, layout)
        self.doors = Openings(V, [self.facets[door["name"]] for door in layout["exits"]], pace)
        self.entrances = Openings(
            V, [self.facets[way["name"]] for way in layout["entrances"]], pace
        )
        self._flows = np.array([door["flow"] or np.inf for door in layout["exits"]])
        self._is_limited = any(door["flow"] for door in layout["exits"])
        self._open: tuple[bool, ...] | None = None
        self._cut_off: dict[tuple[bool, ...], np.ndarray] = {}

        scheme = DemandSupply(SpeedLaw(weidmann, weidmann.max_density), layout["order"], pace)
        eikonal = EikonalSolver(V, self.doors.at_vertices(self.doors.widths) > 0)
        self.generator = Generator(V, scheme.hamiltonian, scheme=scheme)
        operator = self.generator.operator(
            Function(V), rho, clock, max_density=weidmann.max_density
        )
        super().__init__(operator, {}, eikonal)
        self.budget = Tallies(self.comm, layout)
        self._entrance_widths = self.entrances.at_vertices(self.entrances.widths)
        is_opening = self.doors.at_vertices(self.doors.widths) + self._entrance_widths > 0
        self._counters = Counters(V, self.graph, layout["counters"], is_opening)
        self._require_ways_out()
        self._fluxes = np.zeros(self.graph.size + len(self.mass))
        self._walking = np.empty(len(self.mass))
        self._nobody = np.zeros(len(self.mass))

    def refresh(self) -> None:
        time = self._clock.dat.data_ro.item()  # float() would evaluate it as UFL, slowly
        now = tuple(is_open(door, time) for door in self._layout["exits"])
        if now != self._open:
            self._open, self.sealed = now, np.flatnonzero(self._cut_off_from(now))
            self._open_widths = self.doors.widths * np.take(now, self.doors.owners)
            self._widths = self.doors.at_vertices(self._open_widths)
            self._eikonal.set_exits(self._widths > 0)
            self._watch.forget()
        super().refresh()

    def cut_off(self, time: float) -> np.ndarray:
        """Marks the vertices from which no way leads to an exit that is open then or later."""
        return self._cut_off_from(will_open(door, time) for door in self._layout["exits"])

    def leads_out(self, time: float) -> np.ndarray:
        """Marks the entrances from which a way leads to such an exit."""
        return self.entrances.totals(~self.cut_off(time)[self.entrances.vertices]) > 0

    def people_at(self, marks: np.ndarray) -> float:
        return total(self.comm, self.mass[marks] * self.field.dat.data_ro[marks])

    def waiting(self, time: float) -> np.ndarray:
        """The density of those who have not started."""
        shares = ((waiting_share(list(delay), time), part) for delay, part in self._late.items())
        return sum((share * part for share, part in shares if share), self._nobody)

    def outside(self, time: float, unbooked: np.ndarray) -> np.ndarray:
        """Those who have come to each entrance by `time`, and have not entered yet."""
        entered = unbooked[self.budget.entrances]
        if not len(entered):
            return entered
        entered = self.comm.allreduce(entered) + self.budget.tallies["entered"]
        come = [arrivals(entrance, time) for entrance in self._layout["entrances"]]
        return np.maximum(come - entered, 0)

    def is_at_rest(self, time: float, unbooked: np.ndarray) -> bool:
        """Whether nobody moves before the next event."""
        spans = [*self._late, *(entrance["during"] for entrance in self._layout["entrances"])]
        if any(start <= time < end for start, end in spans):
            return False
        walkers = self.mass * (self.field.dat.data_ro - self.waiting(time))
        walkers[self.sealed] = 0
        outside = self.outside(time, unbooked).sum()
        return total(self.comm, walkers) + outside < _NOBODY

    def emptying_time(self) -> float:
        """In which the people who have a way out would leave, at the present demand."""
        people = self.mass * self.field.dat.data_ro
        people[self.sealed] = 0
        flow = total(self.comm, self._leaving(self.field.dat.data_ro, self.field.dat.data_ro))
        return total(self.comm, people) / flow if flow > _NOBODY else np.inf

    def require_safe(self, dt: float) -> None:
        if dt > (1 + 1e-14) * self.safe_step:
            raise StepTooLarge(dt, self.safe_step)

    def move(
        self, density: np.ndarray, rates: Rates, waiting: np.ndarray, wanted: np.ndarray, dt: float
    ) -> np.ndarray:
        """An Euler step in place, with the flows `wanted` at the entrances; return who moved."""
        graph, walking, budget = self.graph, self._walking, self.budget
        along_edges, from_outside = self._fluxes[: graph.size], self._fluxes[graph.size :]
        _find_walkers(density, waiting, walking)
        rates.fluxes(walking, along_edges)
        flows, leaving = np.empty(budget.size), self._leaving(density, walking)
        flows[budget.exits] = self.doors.sums(leaving)
        from_outside[:] = self.doors.at_vertices(-leaving)
        if len(wanted):
            ways_in = self.entrances
            entering = ways_in.limited(
                ways_in.widths * self.law.supply(density[ways_in.vertices]), wanted
            )
            flows[budget.entrances] = ways_in.sums(entering)
            from_outside += ways_in.at_vertices(entering)
        flows[budget.counters] = self._counters.flows(self._fluxes)
        _add_inflows(graph.offsets, along_edges, from_outside, self.mass, dt, density)
        return dt * flows

    def _require_ways_out(self) -> None:
        for entrance, has_way in zip(self._layout["entrances"], self.leads_out(0), strict=True):
            if not has_way:
                raise ValueError(
                    f"no way leads from the entrance {entrance['name']!r} to an exit; --dry-run "
                    "shows the rooms that are cut off."
                )

    def _leaving(self, density: np.ndarray, walking: np.ndarray) -> np.ndarray:
        vertices = self.doors.vertices
        flows = self._open_widths * self.law.leaving_speed(density[vertices]) * walking[vertices]
        return self.doors.limited(flows, self._flows) if self._is_limited else flows

    def _cut_off_from(self, usable: Iterable[bool]) -> np.ndarray:
        key = tuple(usable)
        if key not in self._cut_off:
            self._eikonal.set_exits(self.doors.at_vertices(np.take(key, self.doors.owners)) > 0)
            self._cut_off[key] = np.isinf(self._eikonal.solve(np.ones(len(self.mass))))
            self._eikonal.set_exits(self._widths > 0)
        return self._cut_off[key]

    def _slowness(self) -> np.ndarray:
        return self._hindrance * super()._slowness()


@kernel
def _find_walkers(density: np.ndarray, waiting: np.ndarray, walking: np.ndarray) -> None:
    for i in range(len(density)):
        others = density[i] - waiting[i]
        walking[i] = others if others > _LEAST_DENSITY else 0.0


@kernel
def _add_inflows(
    offsets: np.ndarray,
    along_edges: np.ndarray,
    from_outside: np.ndarray,
    mass: np.ndarray,
    dt: float,
    density: np.ndarray,
) -> None:
    for i in range(len(density)):
        inflow = from_outside[i]
        for k in range(offsets[i], offsets[i + 1]):
            inflow += along_edges[k]
        density[i] += dt / mass[i] * inflow
