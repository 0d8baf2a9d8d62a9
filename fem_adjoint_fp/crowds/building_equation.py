"""The density of a crowd in a building with slow zones, timed exits, entrances and counters.

People who have not started yet take up room and slow the others, but do not jump: the generator's
adjoint acts on the rest of the density alone.
"""

from collections.abc import Iterable

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI

from ..discrete.parallel import total
from ..equations.density import MassBudget
from .counters import Counters
from .demand_supply import DemandSupply
from .equation import CrowdEquation
from .layout import Layout, arrivals, is_open, waiting_share, will_open
from .openings import Openings, opening_facets
from .placement import Floor
from .speed_law import SpeedLaw
from .weidmann import Weidmann

_NOBODY = 1e-9  # people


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
        people = entered if self._comm.size == 1 else self._comm.allreduce(entered)
        for name, gone in zip(self.outflow, people[self.exits].tolist(), strict=True):
            self.outflow[name] += gone
        self.produced += float(people[self.entrances].sum())
        for key, part in (("entered", self.entrances), ("crossed", self.counters)):
            self.tallies[key] = (self.tallies[key] + np.abs(people[part])).tolist()


class BuildingEquation(CrowdEquation):
    """`refresh` finds the walking directions, and `euler` takes an Euler step along them."""

    budget: Tallies

    def __init__(self, rho: Function, layout: Layout, clock: Constant) -> None:
        V, floor = rho.function_space(), Floor(rho.function_space())
        weidmann = Weidmann(**layout["law"])
        self._layout, self._time = layout, clock.dat.data_ro
        pace, self._hindrance = floor.pace(layout["zones"])
        pace = pace if layout["zones"] else None
        late = [group for group in layout["groups"] if group["delay"][1] > 0]
        self._late = floor.densities(late, weidmann.max_density)

        self.facets = opening_facets(V, layout)
        doors = Openings(V, [self.facets[door["name"]] for door in layout["exits"]], pace)
        self.entrances = Openings(
            V, [self.facets[way["name"]] for way in layout["entrances"]], pace
        )
        self._most_flows = np.array([door["flow"] or np.inf for door in layout["exits"]])
        self._is_limited = any(door["flow"] for door in layout["exits"])
        self._open: tuple[bool, ...] | None = None
        self._cut_off: dict[tuple[bool, ...], np.ndarray] = {}

        scheme = DemandSupply(SpeedLaw(weidmann, weidmann.max_density, V), layout["order"], pace)
        super().__init__(rho, scheme, doors, Tallies(V.mesh().comm, layout), clock)
        self._entrance_widths = self.entrances.at_vertices(self.entrances.widths)
        is_opening = self.doors.at_vertices(self.doors.widths) + self._entrance_widths > 0
        self._counters = Counters(V, self.transport, layout["counters"], is_opening)
        self._require_ways_out()
        self._nobody = np.zeros(len(self.mass))

    def refresh(self) -> None:
        self._open_doors(self._time.item())  # float() would evaluate the clock as UFL, slowly
        super().refresh()

    def steer_at(self, time: float) -> None:
        self._open_doors(time)
        self.steer()

    def _open_doors(self, time: float) -> None:
        now = tuple(is_open(door, time) for door in self._layout["exits"])
        if now != self._open:
            self._open, self._unsealed_mass = now, self.mass * ~self._cut_off_from(now)
            self._open_widths = self.doors.widths * np.take(now, self.doors.owners)
            self._widths = self.doors.at_vertices(self._open_widths)
            self._eikonal.set_exits(self._widths > 0)
            self._watch.forget()

    def cut_off(self, time: float) -> np.ndarray:
        """Marks the vertices from which no way leads to an exit that is open then or later."""
        return self._cut_off_from(will_open(door, time) for door in self._layout["exits"])

    def leads_out(self, time: float) -> np.ndarray:
        """Marks the entrances from which a way leads to such an exit."""
        return self.entrances.totals(~self.cut_off(time)[self.entrances.vertices]) > 0

    def people_at(self, marks: np.ndarray) -> float:
        return total(self.comm, self.mass[marks] * self.values[marks])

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
        walkers = self._with_a_way_out(self.values - self.waiting(time))
        return walkers + sum(self.outside(time, unbooked)) < _NOBODY

    def emptying_time(self) -> float:
        """In which the people who have a way out would leave, at the present demand."""
        demanded = self._open_widths * self.law.demand(self.values[self.doors.vertices])
        flow = total(self.comm, self._passed(demanded))
        return self._with_a_way_out(self.values) / flow if flow > _NOBODY else np.inf

    def expect(self, time: float, dt: float, unbooked: np.ndarray) -> None:
        """Find who waits during the next step, and the flows that are wanted at the entrances."""
        self._waiting, self._wanted = self.waiting(time), self.outside(time + dt, unbooked) / dt

    def euler(self, density: np.ndarray, dt: float, out: np.ndarray) -> np.ndarray:
        """Returns the people who are tallied."""
        ways_in, budget, wanted = self.entrances, self.budget, self._wanted
        inflow, leaving = self._flows(density, self._waiting)
        flows, entering = np.empty(budget.size), wanted
        flows[budget.exits] = self.doors.sums(leaving)
        if len(wanted):
            supplies = ways_in.widths * self.law.supply(density[ways_in.vertices])
            entering = ways_in.limited(supplies, wanted)
            flows[budget.entrances] = ways_in.sums(entering)
            np.add.at(inflow, ways_in.vertices, entering)
        if self._layout["counters"]:
            from_outside = ways_in.at_vertices(entering) - self.doors.at_vertices(leaving)
            flows[budget.counters] = self._counters.flows(from_outside)
        self.transport.euler(density, dt, out)
        return dt * flows

    def _with_a_way_out(self, density: np.ndarray) -> float:
        return total(self.comm, self._unsealed_mass * density)

    def _require_ways_out(self) -> None:
        for entrance, has_way in zip(self._layout["entrances"], self.leads_out(0), strict=True):
            if not has_way:
                raise ValueError(
                    f"no way leads from the entrance {entrance['name']!r} to an exit; --dry-run "
                    "shows the rooms that are cut off."
                )

    def _passed(self, demanded: np.ndarray) -> np.ndarray:
        return self.doors.limited(demanded, self._most_flows) if self._is_limited else demanded

    def _cut_off_from(self, usable: Iterable[bool]) -> np.ndarray:
        key = tuple(usable)
        if key not in self._cut_off:
            self._eikonal.set_exits(self.doors.at_vertices(np.take(key, self.doors.owners)) > 0)
            self._cut_off[key] = np.isinf(self._eikonal.solve(np.ones(len(self.mass))))
            self._eikonal.set_exits(self._widths > 0)
        return self._cut_off[key]

    def _slowness(self) -> np.ndarray:
        return self._hindrance * super()._slowness()
