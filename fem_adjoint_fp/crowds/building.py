"""From a scenario and its plans to a mesh, and to the layout on that mesh."""

import warnings
from collections import Counter as Tally
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from firedrake import COMM_WORLD, MeshGeometry

from ..discrete.parallel import on_each_rank
from ..meshing import (
    Plan,
    boundary_ids,
    is_plan,
    load_mesh,
    physical_names,
    read_storeys,
    region_ids,
    triangulate,
)
from ..meshing.arrays import SimplexMesh
from ..meshing.limits import UNITS, check_vertex_count
from ..meshing.plex import to_firedrake
from . import stairs
from .layout import FOREVER, VERSION, Counter, Entrance, Exit, Group, Layout, Place, Zone
from .scenario import Item, Scenario

_STOREY_HEIGHT = 3.0
_BEND = 1e-3  # metres, by which a counter may depart from a straight line


@dataclass
class _Storey:
    """`plan` is None for a Gmsh file, whose names are looked up in its mesh."""

    name: str
    file: Path
    plan: Plan | None
    height: float = 0
    scale: float = 1
    segments: dict[str, list[float]] = field(default_factory=dict)
    edges_wanted: list[shapely.Geometry] = field(default_factory=list)

    def to_metres(self, coordinates: list[float]) -> np.ndarray:
        given = np.array(coordinates)
        return self.scale * given if self.plan is None else self.plan.to_metres(given)

    def rectangle(self, corners: list[float]) -> shapely.Geometry:
        if self.plan is None:
            return shapely.box(*self.to_metres(corners))
        return self.plan.to_metres(shapely.box(*corners))


def build(scenario: Scenario, max_vertices: float) -> tuple[MeshGeometry, Layout]:
    """Collective. What a user should know of the plans comes as warnings."""
    law, building = scenario.law, _Building(scenario, _read_storeys(scenario))
    layout = building.layout(vars(law))
    return building.mesh(layout, max_vertices), layout


def released_layout(scenario: Scenario, mesh: MeshGeometry) -> Layout:
    """That of a checkpoint of release 0.1.0, which holds the command's options alone."""
    building = _Building(scenario, [_Storey("0", Path(), None)])
    layout = building.layout(vars(scenario.law))
    layout["order"], layout["steers_each_stage"] = scenario.options.order or 1, True
    _label_exits(layout, mesh)
    return layout


def _read_storeys(scenario: Scenario) -> list[_Storey]:
    options = scenario.options
    markers = [item["at"] for item in scenario.counters if isinstance(item["at"], str)]

    def levels(file: Path, item: Item) -> dict[str, Plan]:
        units, layers = item.get("units", options.units), item.get("layers", options.layers)
        plans = read_storeys(file, units=units, layers=layers, markers=markers)
        level = item.get("level", options.level)
        if level is None and item and len(plans) > 1:
            level = item["name"]
        if level is not None and level not in plans:
            raise ValueError(f"{file} has no level {level!r}; its levels are {_quoted(plans)}.")
        return plans if level is None else {level: plans[level]}

    storeys = []
    for item in scenario.storeys:
        with item.blamed():
            file = item.get("plan", scenario.plan)
            assert file is not None
            if file.is_file() and not is_plan(file):
                raise ValueError(f"a storey needs a floor plan, and {file} is none.")
            (plan,) = levels(file, item).values()
            storeys.append(_Storey(item["name"], file, plan))
    if not storeys:
        assert scenario.plan is not None
        file = scenario.plan
        if not is_plan(file):
            return [_Storey("0", file, None, scale=UNITS[options.units or "m"])]
        storeys = [_Storey(name, file, plan) for name, plan in levels(file, Item()).items()]
    height = -_STOREY_HEIGHT
    for storey, item in zip(storeys, scenario.storeys or [Item()] * len(storeys), strict=True):
        storey.height = height = item.get("height", height + _STOREY_HEIGHT)
    return storeys


class _Building:
    def __init__(self, scenario: Scenario, storeys: list[_Storey]) -> None:
        self._scenario, self._storeys = scenario, {storey.name: storey for storey in storeys}
        self._is_joined = len(storeys) > 1 or bool(scenario.stairs)
        self._flights: list[stairs.Flight] = []
        self._doorways: dict[tuple[str, Any], tuple[str, str]] = {}  # by storey and `at`
        self._in_use: dict[tuple[str, str], str] = {}  # what each opening serves as

    def layout(self, law: dict[str, float]) -> Layout:
        scenario = self._scenario

        def each(items: list[Item], resolve: Any) -> list[Any]:
            found = []
            for item in items:
                with item.blamed():
                    found.append(resolve(item))
            return found

        self._flights = each(scenario.stairs, self._flight)
        entrances = each(scenario.entrances, self._entrance)
        exits = each(scenario.exits or self._drawn_exits(), self._exit)
        self._require_doorways_clear()
        zones = each(scenario.zones, self._zone)
        for flight in self._flights:
            place = Place(label=flight.name, region=flight.name, shape=None)
            zones.append(Zone(place=place, speed=flight.speed))
        plans = [storey.plan for storey in self._storeys.values() if storey.plan]
        parts = [*self._storeys, *(flight.name for flight in self._flights)]
        return Layout(
            version=VERSION,
            law=law,
            order=scenario.order,
            steers_each_stage=False,
            area=sum(plan.area for plan in plans) if plans else None,
            parts={part: [part] for part in parts if self._is_joined},
            groups=each(scenario.people, self._group),
            exits=exits,
            entrances=entrances,
            zones=zones,
            counters=each(scenario.counters, self._counter),
        )

    def mesh(self, layout: Layout, max_vertices: float) -> MeshGeometry:
        options, storey = self._scenario.options, next(iter(self._storeys.values()))
        if storey.plan is None:
            given = {
                key: getattr(options, key) for key in ("mesh_size", "units", "layers", "level")
            }
            mesh = load_mesh(storey.file, exits=storey.segments, max_vertices=max_vertices, **given)
        else:
            is_first = COMM_WORLD.rank == 0
            arrays = on_each_rank(COMM_WORLD, lambda: is_first and self._triangles(max_vertices))
            mesh = to_firedrake(arrays or None, COMM_WORLD)
        if mesh.topological_dimension != 2:
            raise ValueError(
                f"{storey.file}: this mesh is {mesh.topological_dimension}-D, but people walk on "
                "a surface; give the floor's triangles alone."
            )
        self._require_names(mesh)
        _label_exits(layout, mesh)
        for part, regions in layout["parts"].items():
            regions += {stairs.landing_of(part)} & set(physical_names(mesh)["regions"])
        for note in dict.fromkeys(self._notes()):
            warnings.warn(note, stacklevel=1)
        return mesh

    def _triangles(self, max_vertices: float) -> SimplexMesh:
        size, meshed = self._scenario.options.mesh_size, []
        for storey in self._storeys.values():
            assert storey.plan is not None
            try:
                mesh = triangulate(
                    storey.plan,
                    mesh_size=size,
                    follow=storey.edges_wanted,
                    max_vertices=max_vertices,
                )
            except ValueError as error:
                raise ValueError(f"{storey.file}: {error}") from None
            meshed.append(stairs.Storey(storey.name, mesh, storey.height))
            check_vertex_count(sum(len(part.mesh.points) for part in meshed), max_vertices)
        if not self._is_joined:
            return meshed[0].mesh
        return stairs.join_storeys(meshed, self._flights, size, max_vertices)

    def _notes(self) -> Iterable[str]:
        for storey in self._storeys.values():
            if plan := storey.plan:
                prefix = f"Storey {storey.name}: " * self._is_joined
                yield from (prefix + note for note in plan.notes)
                used = [plan.openings.get(name) for at, name in self._in_use if at == storey.name]
                cover = shapely.union_all(used).buffer(_BEND)
                if unused := [name for name in plan.exits if not cover.covers(plan.openings[name])]:
                    yield f"{prefix}The drawn exits {_quoted(unused)} are not listed, so stay shut."

    def _require_names(self, mesh: MeshGeometry) -> None:
        """Those that no plan has, which the mesh may."""
        scenario, storey = self._scenario, next(iter(self._storeys.values()))
        if self._is_joined:
            return
        for item in scenario.exits + scenario.entrances:
            with item.blamed():
                try:
                    boundary_ids(mesh, item["at"] if isinstance(item["at"], str) else item["name"])
                except ValueError as error:
                    form = "It may also be" if item.origin else "An --exit may also be"
                    raise ValueError(f"{error} {form} a segment X1,Y1,X2,Y2.") from None
        for item in scenario.people + scenario.zones:
            for place in item.get("places", [item.get("place")]):
                if isinstance(place, str) and not (storey.plan and place in storey.plan.places):
                    with item.blamed():
                        region_ids(mesh, place)

    def _storey(self, name: str | None, feature: Any = None) -> _Storey:
        """That of this `name`, or else the only one whose plan names the `feature`."""
        storeys = list(self._storeys.values())
        if name is not None:
            if name not in self._storeys:
                raise ValueError(f"there is no storey {name!r}, only {_quoted(self._storeys)}.")
            return self._storeys[name]
        if len(storeys) > 1 and isinstance(feature, str):
            plans = [(storey, storey.plan) for storey in storeys if storey.plan]
            storeys = [s for s, p in plans if feature in {*p.openings, *p.places, *p.lines}]
        if len(storeys) != 1:
            raise ValueError(
                f"the building has the storeys {_quoted(self._storeys)}, and {feature!r} does not "
                "tell which is meant; give its storey in a scenario file, or choose one --level."
            )
        return storeys[0]

    def _opening(self, storey: _Storey, name: str, at: str | list[float], use: str) -> str:
        """Return its name in the storey's plan."""
        if isinstance(at, str):
            name = at
            if self._is_joined and storey.plan and at not in storey.plan.openings:
                known = _quoted(storey.plan.openings) or "none"
                raise ValueError(f"storey {storey.name!r} has no opening {at!r}; it has {known}.")
        elif storey.plan is None:
            storey.segments[name] = at
        else:
            storey.plan = storey.plan.with_openings({name: at})
        if (storey.name, name) in self._in_use:
            raise ValueError(f"{name!r} already serves as {self._in_use[storey.name, name]}.")
        self._in_use[storey.name, name] = use
        return name

    def _boundary(self, item: Item, use: str) -> str:
        storey = self._storey(item.get("storey"), item["at"])
        name = self._opening(storey, item["name"], item["at"], f"the {use} {item['name']!r}")
        return stairs.on_storey(name, storey.name) if self._is_joined else name

    def _exit(self, item: Item) -> Exit:
        boundary, hours = self._boundary(item, "exit"), item.get("open", [[0.0, FOREVER]])
        return Exit(name=item["name"], boundary=boundary, flow=item.get("flow"), open=hours)

    def _entrance(self, item: Item) -> Entrance:
        boundary, during = self._boundary(item, "entrance"), item.get("during", [0.0, FOREVER])
        return Entrance(name=item["name"], boundary=boundary, rate=item["rate"], during=during)

    def _drawn_exits(self) -> list[Item]:
        drawn = [
            (storey, name)
            for storey in self._storeys.values()
            for name in (storey.plan.exits if storey.plan else ())
            if (storey.name, name) not in self._in_use
        ]
        origins = Tally((s.file, s.plan and s.plan.level, name) for s, name in drawn)
        if max(origins.values(), default=0) > 1:
            raise ValueError(
                "several storeys share a plan with exits, which would lead outside on each of "
                "them; list the real ones as [[exits]], with their storey."
            )
        names = Tally(name for _, name in drawn)
        return [
            Item(name=stairs.on_storey(at, s.name) if names[at] > 1 else at, at=at, storey=s.name)
            for s, at in drawn
        ]

    def _flight(self, item: Item) -> stairs.Flight:
        ends, widths = [], []
        for end in ("from", "to"):
            storey, at = self._storey(item[end]), item.get(f"{end}_at", item.get("at"))
            if at is None or storey.plan is None:
                raise ValueError("a stair needs floor plans, and `at` or `from_at` and `to_at`.")
            key = storey.name, at if isinstance(at, str) else frozenset([(*at[:2],), (*at[2:],)])
            if key not in self._doorways:
                name, use = f"{item['name']}, {end}", f"a doorway of the stair {item['name']!r}"
                self._doorways[key] = storey.name, self._opening(storey, name, at, use)
            ends.append(self._doorways[key])
            widths.append(storey.plan.widths[ends[-1][1]])
        if ends[0] == ends[1] or item["name"] in self._storeys:
            raise ValueError("a stair needs two different ends, and a name that no storey has.")
        width = item.get("width", min(widths))
        return stairs.Flight(item["name"], ends, width, item["length"], item["speed"])

    def _require_doorways_clear(self) -> None:
        for doorway in self._doorways.values():
            plan = self._storeys[doorway[0]].plan
            assert plan is not None
            for other, use in self._in_use.items():
                if other[0] == doorway[0] and other != doorway:
                    beside = plan.openings[doorway[1]].buffer(_BEND)
                    if plan.openings[other[1]].intersection(beside).length > 10 * _BEND:
                        raise ValueError(
                            f"on storey {doorway[0]!r}, {self._in_use[doorway]} overlaps {use}; "
                            "give each its own piece of wall, or two stairs the very same."
                        )

    def _group(self, item: Item) -> Group:
        places = [self._place(item, at, "--start") for at in item["places"]]
        if not places:
            name = item.get("storey")
            storeys = list(self._storeys.values()) if name is None else [self._storey(name)]
            starts = [(s, at) for s in storeys for at in (s.plan.starts if s.plan else ())]
            places = [self._place(Item(storey=s.name), at, "the start area") for s, at in starts]
            label = f"the floor of {item.origin}" if item.origin else "the floor"
            whole = [Place(label=label, region=self._region(s), shape=None) for s in storeys]
            places = places or whole
        return Group(places=places, count=item["count"], delay=item.get("delay", [0.0, 0.0]))

    def _zone(self, item: Item) -> Zone:
        return Zone(place=self._place(item, item["place"], "the zone"), speed=item["speed"])

    def _place(self, item: Item, at: str | list[float], called: str) -> Place:
        storey = self._storey(item.get("storey"), at)
        text = at if isinstance(at, str) else ",".join(f"{value:.10g}" for value in at)
        label = f"the place {text} ({item.origin})" if item.origin else f"{called} {text}"
        if not isinstance(at, str):
            shape = storey.rectangle(at)
        elif storey.plan and at in storey.plan.places:
            shape = storey.plan.places[at]
        elif self._is_joined and storey.plan:
            known = _quoted(storey.plan.places) or "none"
            raise ValueError(f"storey {storey.name!r} has no place {at!r}; it has {known}.")
        else:
            return Place(label=label, region=at, shape=None)
        if shape.area:
            storey.edges_wanted.append(shape)
        return Place(label=label, region=self._region(storey), shape=shapely.to_wkt(shape, -1))

    def _counter(self, item: Item) -> Counter:
        storey, at = self._storey(item.get("storey"), item["at"]), item["at"]
        if isinstance(at, str):
            lines = {**storey.plan.openings, **storey.plan.lines} if storey.plan else {}
            if at not in lines:
                known = _quoted(lines) or "none"
                raise ValueError(f"the plan has no line {at!r}; it has {known}. Give a segment.")
            ends = shapely.get_coordinates(shapely.line_merge(lines[at]).simplify(_BEND))
        else:
            ends = storey.to_metres(at).reshape(2, 2)
        if len(ends) != 2 or np.linalg.norm(ends[1] - ends[0]) < _BEND:
            raise ValueError("a counter must be one straight line with two different ends.")
        return Counter(name=item["name"], region=self._region(storey), segment=[*ends.ravel()])

    def _region(self, storey: _Storey) -> str | None:
        return storey.name if self._is_joined else None


def _label_exits(layout: Layout, mesh: MeshGeometry) -> None:
    """An exit that was given by its id goes by the boundary's name, and counts once."""
    exits = {}
    for door in layout["exits"]:
        if door["name"] == door["boundary"]:
            (door["name"],) = boundary_ids(mesh, door["boundary"])
        exits[door["name"]] = door
    layout["exits"] = list(exits.values())


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))
