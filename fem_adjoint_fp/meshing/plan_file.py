"""Reading the shapes of a floor plan from WKT or GeoJSON."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError

from .drawing import Shape, line_role_of, role_of
from .limits import MAX_NESTING
from .text import decode

_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_WKT_START = re.compile(
    r"\s*(?:SRID\s*=\s*(-?\d+)\s*;\s*|<([^>]+)>\s*)?"
    r"(?=(?:MULTI|GEOMETRYC|POLYGON|LINE|POINT|CURVE|COMPOUND|CIRCULAR))",
    re.IGNORECASE,
)
_SYSTEM_KEYS = ("crs", "coordrefsys", "spatialreference", "srs", "srid", "epsg")
_KIND_KEYS = ("role", "type", "kind", "class", "category", "indoor", "layer")
_LEVEL_KEYS = ("level", "level_id", "storey", "story", "floor")


def starts_like_a_plan(content: bytes) -> bool:
    return bool(re.match(r"\s*(\{|SRID=|(MULTI)?POLYGON|GEOMETRYC)", decode(content[:256]), re.I))


def read_shapes(content: bytes, notes: list[str]) -> list[Shape]:
    """Flat shapes, in the file's own coordinates."""
    text = decode(content).strip()
    _check_nesting(text)
    # Shapely warns of NaN, which is refused with the units.
    with np.errstate(invalid="ignore", over="ignore"):
        shapes = _read_geojson(text) if text.startswith(("{", "[")) else _read_wkt(text)
    if not any(shape.is_area for shape in shapes):
        raise ValueError("the plan holds no polygon; give the walkable area as one or more.")
    for levels in dict.fromkeys(shape.levels for shape in shapes):
        _check_is_flat([s.geometry for s in shapes if s.is_area and s.levels == levels], notes)
    return [replace(shape, geometry=shapely.force_2d(shape.geometry)) for shape in shapes]


def _bracket_depths(text: str) -> np.ndarray:
    codes = np.frombuffer(text.encode("ascii", errors="replace"), dtype=np.uint8)
    opening, closing = np.isin(codes, list(b"([{")), np.isin(codes, list(b")]}"))
    return np.cumsum(opening.astype(np.int8) - closing, dtype=np.int32)


def _check_nesting(text: str) -> None:
    """The parsers recurse, and would crash on a deep enough file."""
    depth = _bracket_depths(_JSON_STRING.sub("", text)).max(initial=0)
    if depth > MAX_NESTING:
        raise ValueError(
            f"the plan is nested {depth} brackets deep, more than the limit of {MAX_NESTING}; "
            "put its polygons into one flat collection."
        )


def _read_wkt(text: str) -> list[Shape]:
    """One geometry or several in a row, each with or without the prefix of PostGIS or GeoSPARQL."""
    if not _WKT_START.match(text):
        raise ValueError(
            "this is neither WKT nor GeoJSON nor DXF; a plan starts with POLYGON, MULTIPOLYGON, "
            "GEOMETRYCOLLECTION or {."
        )
    depths = _bracket_depths(text)
    if depths[-1] > 0:
        raise ValueError("the WKT is truncated, as a bracket is never closed; export it again.")
    ends = (np.flatnonzero((depths[1:] == 0) & (depths[:-1] == 1)) + 2).tolist()
    shapes, system = [], None
    for start, end in zip([0, *ends], [*ends, len(text)], strict=True):
        part = text[start:end].lstrip(",; \t\n")
        if prefix := _WKT_START.match(part):
            part, system = part[prefix.end() :], _system(prefix[1] or prefix[2]) or system
        try:
            shapes += _flatten(shapely.from_wkt(part), Shape(None, system=system)) if part else []
        except (ShapelyError, NotImplementedError) as error:
            raise ValueError(
                f"the WKT is not valid ({' '.join(str(error).split())[:200]}); "
                "give closed rings of straight edges, as in POLYGON ((0 0, 4 0, 4 3, 0 0))."
            ) from None
    return shapes


def _read_geojson(text: str) -> list[Shape]:
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(f"the JSON is truncated or damaged ({error}); export it again.") from None
    try:
        return list(_geojson_shapes(document, Shape(None), {}))
    except (ShapelyError, ValueError, TypeError, LookupError, OverflowError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise ValueError(
            f"the JSON is not valid GeoJSON ({reason}); give a Polygon, a MultiPolygon, "
            "or a collection of them."
        ) from None


def _geojson_shapes(item: Any, outer: Shape, properties: dict[str, Any]) -> Iterator[Shape]:
    """`outer` and `properties` hold what the items around this one have declared."""
    if isinstance(item, dict):
        own = _lower_keys(item.get("properties"))
        declared = (part.get(key) for part in (_lower_keys(item), own) for key in _SYSTEM_KEYS)
        outer = replace(outer, system=next(filter(None, map(_system, declared)), outer.system))
        properties = own if "geometry" in item else properties
    match item:
        case None:  # A feature need not have a geometry.
            pass
        case [*members] | {"features": [*members]} | {"geometries": [*members]}:
            for member in members:
                yield from _geojson_shapes(member, outer, properties)
        case {"geometry": geometry}:
            yield from _geojson_shapes(geometry, outer, properties)
        case {"type": str(), "coordinates": list()}:
            for shape in _flatten(shapely.geometry.shape(_with_whole_rings(item)), outer):
                yield _described(shape, properties)
        case _:
            raise ValueError("an item has no type and coordinates")


def _lower_keys(members: Any) -> dict[str, Any]:
    pairs = members.items() if isinstance(members, dict) else ()
    return {key.lower(): value for key, value in pairs}


def _with_whole_rings(geometry: dict[str, Any]) -> dict[str, Any]:
    """A wall may be a hole of two corners, which Shapely would refuse."""
    if geometry["type"] != "Polygon":
        return geometry
    rings = [ring + ring[:1] * (4 - len(ring)) for ring in geometry["coordinates"]]
    return geometry | {"coordinates": rings}


def _system(declared: Any) -> str | None:
    """A text for pyproj, from any of the ways to declare a coordinate system."""
    match declared:
        case {"properties": dict(inner)}:
            return _system(inner)
        case {"name": code} | {"code": code} | {"href": code} | {"wkid": code} | {"wkt": code}:
            return _system(code)
        case None | "" | 0 | "0" | -1 | "-1":  # PostGIS's numbers for an unknown system.
            return None
    return str(declared)


def _described(shape: Shape, properties: dict[str, Any]) -> Shape:
    name = _text(properties.get("name"))
    guess = role_of if shape.is_area else line_role_of
    kinds = [*(_text(properties.get(key)) for key in _KIND_KEYS), name]
    roles = [role for kind in kinds if kind and (role := guess(kind))]
    # OpenStreetMap has the kind as a key: barrier=fence, door=hinged.
    for key, role in (("door", "doors"), ("barrier", "walls"), ("obstacle", "walls")):
        if properties.get(key) not in (None, False, "", "no", "false"):
            roles.append(role)
    if {"doors", "exits"} <= set(roles):
        roles = ["exits"]
    # A wall may well be on the layer "Floor 1".
    roles.sort(key=lambda role: role in ("floor", "guides"))
    return replace(shape, name=name, role=next(iter(roles), None), levels=_levels(properties))


def _text(value: Any) -> str | None:
    if not isinstance(value, str | int):
        return None
    # JSON can spell half a character, which no file could hold.
    return str(value).strip().encode(errors="replace").decode() or None


def level_name(level: object) -> str:
    """The same for 1, 1.0 and "01"."""
    try:
        return f"{float(str(level)) + 0:g}"
    except ValueError:
        return str(level).strip()


def _levels(properties: dict[str, Any]) -> tuple[str, ...]:
    for key in _LEVEL_KEYS:
        value = properties.get(key)
        is_material = key == "floor" and not re.search(r"\d|ground|first", str(value), re.I)
        if value not in (None, "", []) and not is_material:
            several = value if isinstance(value, list) else str(value).split(";")
            return tuple(map(level_name, several))
    return ()


def _flatten(geometry: shapely.Geometry, like: Shape) -> list[Shape]:
    if hasattr(geometry, "geoms"):
        return [shape for part in geometry.geoms for shape in _flatten(part, like)]
    return [] if geometry.is_empty else [replace(like, geometry=geometry)]


def _check_is_flat(polygons: list[shapely.Polygon], notes: list[str]) -> None:
    raised = np.array([polygon for polygon in polygons if polygon.has_z])
    if not len(raised) or not np.isfinite(shapely.get_coordinates(raised)).all():
        return
    heights = np.array([shapely.get_coordinates(p, include_z=True)[:, 2].mean() for p in raised])
    areas = shapely.make_valid(shapely.force_2d(raised))
    first, second = shapely.STRtree(areas).query(areas, predicate="intersects")
    apart = np.abs(heights[first] - heights[second]) > 1.5
    lower, upper = areas[first[apart]], areas[second[apart]]
    # As a share, since the coordinates may be degrees.
    if (shapely.area(shapely.intersection(lower, upper)) > 0.01 * shapely.area(lower)).any():
        raise ValueError(
            "polygons lie above one another; save one storey to a file, or give each GeoJSON "
            "feature a level."
        )
    if np.ptp(shapely.get_coordinates(raised, include_z=True)[:, 2]) > 0.01:
        notes.append("The plan has heights; they were ignored.")
