"""One storey of a floor plan, as it was understood, in metres."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from .arrays import describe_point
from .exits import Exit, Segments, checked_exits
from .necks import SHOULDERS
from .openings import along_wall, opening_path, without_bumps
from .units import Scale
from .walls import NOISE, Stretch, Walls, lines_of, polygons_of

WALL = "wall"
Lines = Mapping[str, shapely.MultiLineString]


@dataclass(frozen=True)
class Plan:
    """Its geometries are Shapely's, in the coordinates that its mesh will have.

    Attributes:
        floor: The walkable area. Its boundary is all the walls, of which none is thinner than 1 mm.
        area: That of the floor as drawn, before its narrowest gaps were closed.
        to_metres: Converts the file's coordinates: a geometry, or numbers that are x and y in turn.
        narrowest: Gaps below this width have been closed.
        wall_openings: Named stretches of wall, each with the floor on its left.
        inner_openings: Exits that lie within the floor.
        exits: The names of the openings that the file marks as exits.
        places: Named areas.
        starts: The names of the places that the file marks as start areas.
        lines: Named lines that are neither walls nor openings.
        notes: What the user should know of how the plan was read.
    """

    floor: shapely.MultiPolygon
    area: float
    to_metres: Scale
    narrowest: float
    level: str = "0"
    wall_openings: Lines = field(default_factory=dict)
    inner_openings: Lines = field(default_factory=dict)
    exits: tuple[str, ...] = ()
    places: Mapping[str, shapely.Geometry] = field(default_factory=dict)
    starts: tuple[str, ...] = ()
    lines: Lines = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def units(self) -> str:
        return self.to_metres.label

    @property
    def openings(self) -> dict[str, shapely.MultiLineString]:
        kinds = (self.wall_openings, self.inner_openings)
        return {
            name: shapely.MultiLineString(lines_of([kind.get(name) for kind in kinds]))
            for name in {**self.wall_openings, **self.inner_openings}
        }

    @property
    def widths(self) -> dict[str, float]:
        return {name: float(lines.length) for name, lines in self.openings.items()}

    def unreachable(self, names: Iterable[str]) -> shapely.MultiPolygon:
        """The rooms from which none of these openings can be reached."""
        openings = self.openings
        ways = shapely.GeometryCollection([openings[name] for name in names])
        rooms = polygons_of(self.floor)
        return shapely.MultiPolygon([room for room in rooms if not room.dwithin(ways, NOISE)])

    def with_openings(self, segments: Segments | None) -> "Plan":
        """With these segments, in the file's units, in place of any openings of their names."""
        doors = [Exit(d.name, self.to_metres(d.ends)) for d in checked_exits(segments)]
        names = {door.name for door in doors}
        plan = replace(
            self,
            wall_openings={k: v for k, v in self.wall_openings.items() if k not in names},
            inner_openings={k: v for k, v in self.inner_openings.items() if k not in names},
        )
        for door in doors:
            plan = plan.snapped([door])
        return plan

    def snapped(self, doors: list[Exit]) -> "Plan":
        """With the wall along a chain of segments, in metres, added to the opening of its name."""
        name, walls = doors[0].name, Walls(self.floor)
        stretches = along_wall(doors, walls)
        drawn = sum(door.width for door in doors)
        width = sum(shapely.LineString(opening_path(s, walls)).length for s in stretches)
        plan = self.opened(name, stretches, walls)
        where = f"The opening {name!r} at {describe_point(doors[0].ends[0].round(2))}"
        if width < 0.98 * drawn:
            return plan.noting(
                f"{where} is {width:.3g} m wide, though drawn {drawn:.3g} m long: only that much "
                "wall lies along it."
            )
        if width < SHOULDERS * (1 - NOISE) and self.narrowest > SHOULDERS / 4:
            return plan.noting(f"{where} is only {width:.2g} m wide, too narrow for a real person.")
        return plan

    def opened(self, name: str, stretches: list[Stretch], walls: Walls) -> "Plan":
        if name == WALL:
            raise ValueError(
                f"{WALL!r} names the rest of the boundary; give the exit another name."
            )
        floor, lines = self.floor, lines_of(self.wall_openings.get(name))
        for stretch in stretches:
            line = shapely.LineString(opening_path(stretch, walls))
            now = walls if floor is self.floor else Walls(floor)
            floor = without_bumps(floor, stretch if now is walls else now.stretch_of(line), now)
            lines.append(line)
        # Lines of one name may overlap, and must then count once.
        parts = shapely.line_merge(shapely.MultiLineString(_distinct(lines)), directed=True)
        opening = shapely.MultiLineString(lines_of(parts))
        return replace(self, floor=floor, wall_openings={**self.wall_openings, name: opening})

    def noting(self, note: str) -> "Plan":
        return replace(self, notes=(*self.notes, note))


def _distinct(lines: list[shapely.LineString]) -> list[shapely.Geometry]:
    kept: list[shapely.Geometry] = []
    for line in lines:
        taken = shapely.union_all(shapely.buffer(np.array(kept), NOISE, cap_style="flat"))
        kept += [part for part in lines_of(line.difference(taken)) if part.length > NOISE]
    return kept
