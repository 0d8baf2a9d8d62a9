"""Which layers of a DXF drawing are floor, walls, doors, exits and starts, and their shapes."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import shapely

from .arrays import describe_point
from .drawing import Shape, line_role_of
from .limits import LAYER_ROLES
from .linework import (
    NEARLY,
    Marks,
    areas_and_chains,
    enclosed,
    fitted_to_gaps,
    gap_closers,
    loose_ends,
    obstacles,
    outlined_areas,
    rooms_between,
)
from .text import decode
from .units import Scale, assumed_scale, check_coordinates, given_scale
from .walkable import resized
from .walls import NOISE, polygons_of

if TYPE_CHECKING:
    from .dxf_file import Layer

Layers = Mapping[str, str | Iterable[str]]
Roles = dict[str, list[str]]

_START = re.compile(r"\s*(999\n.*\n\s*)*0\s*\nSECTION|AutoCAD Binary DXF|AC10\d\d")
_SMALLEST_BUILDING = 2.5  # Metres. If the header's unit makes a drawing smaller, it is wrong.
_LARGEST_BUILDING = 3000
_STOREY = 1.5  # Lines this far above each other are not on one floor.


def starts_like_a_drawing(content: bytes) -> bool:
    return bool(_START.match(decode(content[:4096])))


def read_drawing(
    content: bytes, units: str | None, named: Layers, notes: list[str]
) -> tuple[list[Shape], Scale]:
    """The drawing's shapes in metres."""
    from . import dxf_file  # Importing ezdxf takes a second.

    if content.startswith(b"AC10"):
        raise ValueError("this is a DWG file; save the drawing as DXF.")
    scale = None if units is None else given_scale(units)
    drawing = dxf_file.open_drawing(content)
    header = None if scale else dxf_file.declared_unit(drawing)
    scale = Scale.of_unit(*header) if header else scale
    layers = dxf_file.read_layers(drawing, scale.matrix[0, 0] if scale else 1)
    sheet = _Sheet(layers, named)
    if header and not _SMALLEST_BUILDING <= (extent := sheet.extent()) < _LARGEST_BUILDING:
        raise ValueError(
            f"the header says that the drawing is in {header[0]}, which makes it {extent:.3g} m "
            "across; say what it is drawn in (units=)."
        )
    shapes = sheet.shapes(notes)
    if scale is None:
        notes.append("The drawing declares no units; it was read as metres (units=).")
        scale = assumed_scale(shapely.get_coordinates([s.geometry for s in shapes]), notes)
    return shapes, scale


class _Sheet:
    """The layers of a drawing, each with the role that the user or its name gives it."""

    def __init__(self, layers: dict[str, "Layer"], named: Layers) -> None:
        self.layers = layers
        self.roles = self._named_roles(named)
        given = {name for names in self.roles.values() for name in names}
        free = [name for name in layers if name not in given and not layers[name].is_hidden]
        self.named = set(self.roles)
        for role in LAYER_ROLES:
            self.roles.setdefault(role, [name for name in free if _role_of_layer(name) == role])
        self.unknown = [name for name in free if _role_of_layer(name) is None]
        for name in self._used():
            if layers[name].unreadable:
                raise ValueError(
                    f"the layer {name!r} holds {min(layers[name].unreadable)}, which cannot be "
                    "read; bind or explode it, so that the plan consists of lines and arcs."
                )
        check_coordinates(self.points([*self._used(), *self.unknown]))

    def _used(self) -> list[str]:
        return [name for names in self.roles.values() for name in names]

    def _named_roles(self, named: Layers) -> Roles:
        if not isinstance(named, Mapping):
            raise ValueError(f"the layers are {named!r}; give a name for each role (layers=).")
        spellings = {name.casefold(): name for name in self.layers}
        roles: Roles = {}
        for role, names in named.items():
            if role not in LAYER_ROLES:
                raise ValueError(
                    f"layers have no role {role!r}; give any of {', '.join(LAYER_ROLES)} (layers=)."
                )
            roles[role] = []
            for name in map(str, [names] if isinstance(names, str | int) else names):
                if name.casefold() not in spellings:
                    near = get_close_matches(name.casefold(), spellings, 1)
                    hint = f" (is it {spellings[near[0]]!r}?)" if near else ""
                    raise self._refusal(f"the drawing has nothing on a layer {name!r}{hint}")
                roles[role].append(spellings[name.casefold()])
        return roles

    def _refusal(self, cause: str) -> ValueError:
        if not self.layers:
            return ValueError("the drawing's model space has no lines; draw the plan there.")
        listed = ", ".join(map(repr, list(self.layers)[:60])) + ", …" * (len(self.layers) > 60)
        return ValueError(f"{cause}. Its layers are {listed}; name those to use (layers=).")

    def points(self, names: list[str]) -> np.ndarray:
        parts = [points for name in names for points, _ in self.layers[name].lines]
        parts += [loop for name in names for fill in self.layers[name].fills for loop in fill]
        return np.concatenate([np.empty((0, 3)), *parts])

    def extent(self) -> float:
        names = self.roles["floor"] or [*self._used(), *self.unknown]
        if not len(points := self.points(names)):
            raise self._refusal("no layer is known to hold the floor")
        return float(np.ptp(points[:, :2], axis=0).max())

    def _lines(self, names: list[str]) -> list[shapely.LineString]:
        lines = [_line(points) for name in names for points, _ in self.layers[name].lines]
        return [line for line in lines if line.length > NOISE]

    def _fills(self, names: list[str]) -> list[shapely.Polygon]:
        """A fill's loops within loops are its holes."""
        areas = []
        for loops in (fill for name in names for fill in self.layers[name].fills):
            parts = [shapely.Polygon(loop[:, :2]).buffer(0) for loop in loops if len(loop) > 2]
            areas += polygons_of(reduce(shapely.symmetric_difference, parts, shapely.Polygon()))
        return areas

    def _wide_lines(self, names: list[str]) -> list[shapely.Polygon]:
        return [
            _line(points).buffer(width / 2, cap_style="flat", join_style="mitre")
            for name in names
            for points, width in self.layers[name].lines
            if width > 10 * NOISE
        ]

    def _marks(self, role: str) -> list[shapely.Geometry]:
        marks = areas_and_chains(self._lines(self.roles[role]))
        outlined = shapely.buffer(polygons_of(marks), NEARLY)
        fills = self._fills(self.roles[role])
        return marks + [fill for fill in fills if not shapely.covers(outlined, fill).any()]

    def shapes(self, notes: list[str]) -> list[Shape]:
        marks = Marks(
            self._marks("exits"), self._marks("doors"), polygons_of(self._marks("starts"))
        )
        self.roles["floor"] = floors = self._floor_layers(marks)
        self._check_is_one_storey()
        edges, standing = self._lines(floors), self.roles["walls"]
        walls: list[shapely.Geometry]
        if floors and not any(map(_holds_walls, floors)):
            rooms, walls = outlined_areas(edges, marks)
            rooms = rooms or self._fills(floors)
        else:
            faces = rooms_between(edges + self._lines(standing), marks)
            rooms, walls = polygons_of(shapely.union_all(faces)), edges + self._wide_lines(floors)
        if not rooms:
            raise self._unclosed([*floors, *standing], marks)
        floor = shapely.union_all(shapely.make_valid(rooms))
        drawn = edges + self._lines(standing)
        exits, doors = (fitted_to_gaps(part, drawn, floor) for part in (marks.exits, marks.doors))
        is_spare = "0" in self.unknown and "0" not in floors and "walls" not in self.named
        if is_spare and self._is_drawn_on("0", floor):
            notes.append("What is drawn on the layer '0' was taken for walls (layers=).")
            standing.append("0")
        walls += [*self._lines(standing), *self._wide_lines(standing), *self._fills(standing)]
        for name in standing:
            walls += obstacles(self._lines([name]), floor, marks, _is_of_walls(name))
        self._note_the_unused(floor, notes)
        # The leaf and the arc of a door's symbol open nothing.
        doors = [d for d in doors if len(shapely.get_coordinates(d.simplify(NOISE))) in (2, 5)]
        parts = zip(LAYER_ROLES, [rooms, walls, doors, exits, marks.starts], strict=True)
        return [Shape(part, role=role) for role, members in parts for part in members]

    def _floor_layers(self, marks: Marks) -> list[str]:
        """None, if the walls alone enclose the floor."""
        floors = self.roles["floor"]
        if "floor" in self.named or len(floors) == 1:
            return floors
        if not floors:
            floors = self._likely_floors(marks)
        elif len(floors := [n for n in floors if "walkable" in n.casefold()] or floors) > 1:
            areas = [shapely.union_all(enclosed(self._lines([name]))) for name in floors]
            if sum(shapely.area(areas)) < 1.05 * shapely.union_all(areas).area:
                return floors
        if len(floors) > 1:
            raise self._refusal(f"the floor may be on the layer {' or '.join(map(repr, floors))}")
        return floors

    def _likely_floors(self, marks: Marks) -> list[str]:
        """The layers of unknown names that enclose more than the walls do alone."""

        def floor_with(names: list[str]) -> shapely.Geometry:
            lines = self._lines([*names, *self.roles["walls"]])
            return shapely.union_all(rooms_between(lines, marks))

        def holds_the_exits(area: shapely.Geometry) -> bool:
            return bool(marks.exits) and all(shapely.dwithin(marks.exits, area, 0.5))

        within = floor_with([])
        areas = {name: floor_with([name]) for name in self.unknown}
        larger = [name for name, area in areas.items() if area.area > 1.05 * within.area]
        if not larger and within.is_empty:
            raise self._unclosed([*self.unknown, *self.roles["walls"]], marks)
        return [name for name in larger if holds_the_exits(areas[name])] or larger

    def _unclosed(self, names: list[str], marks: Marks) -> ValueError:
        lines = self._lines(names)
        lines += gap_closers(lines, marks.exits + marks.doors).values()
        ends = loose_ends(lines)
        near = shapely.STRtree(lines).query(shapely.points(ends), "dwithin", NEARLY)[0]
        ends = ends[np.bincount(near, minlength=len(ends)) < 2]
        where = " and ".join(describe_point(end.round(2)) for end in ends[:2])
        gap = f": some end over {NEARLY} m from the next, as at {where}" if where else ""
        return self._refusal(f"the drawing's lines enclose no floor{gap}")

    def _check_is_one_storey(self) -> None:
        names = [*self.roles["floor"], *self.roles["walls"]]
        feet = [points[:, 2].min() for name in names for points, _ in self.layers[name].lines]
        if feet and np.ptp(feet) > _STOREY:
            raise self._refusal(
                f"the drawing has lines at heights from {min(feet):.3g} to {max(feet):.3g} m, "
                "so more than one storey"
            )

    def _is_drawn_on(self, name: str, floor: shapely.Geometry) -> bool:
        core = resized(floor, -NEARLY)
        shapely.prepare(core)
        return bool(shapely.intersects(core, [*self._lines([name]), *self._fills([name])]).any())

    def _note_the_unused(self, floor: shapely.Geometry, notes: list[str]) -> None:
        names = [
            name
            for name, layer in self.layers.items()
            if name not in self._used() and _role_of_layer(name) != "guides"
            if layer.unreadable or self._is_drawn_on(name, floor)
        ]
        if names:
            notes.append(
                f"What is drawn on {', '.join(map(repr, names))} was ignored. If any of it is in "
                "people's way, name that layer among the walls (layers=)."
            )


def _line(points: np.ndarray) -> shapely.LineString:
    flat = points[:, :2]
    is_closed = np.linalg.norm(flat[-1] - flat[0]) < NOISE / 100
    return shapely.LineString(np.vstack([flat[:-1], flat[:1]]) if is_closed else flat)


def _role_of_layer(name: str) -> str | None:
    # The layers of a referenced drawing start with its name.
    return line_role_of(re.split(r"\||\$\d+\$", name)[-1])


def _holds_walls(name: str) -> bool:
    """Whether every line of a floor's layer is a wall, rather than the edge of an area."""
    return _role_of_layer(name) != "floor" or _is_of_walls(name)


def _is_of_walls(name: str) -> bool:
    return bool(re.search("wall|w[aä]e?nd|mur|pared|partition|^0$", name.casefold()))
