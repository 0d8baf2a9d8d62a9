"""Reading the shapes of a floor plan from WKT or GeoJSON."""

import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError

from .arrays import describe_point
from .limits import MAX_NESTING
from .text import decode

_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_WKT_START = re.compile(
    r"\s*(?:SRID=(\d+);\s*)?(?=(?:MULTI|GEOMETRYC|POLYGON|LINE|POINT|CURVE|COMPOUND|CIRCULAR))",
    re.IGNORECASE,
)
_DEGREES = re.compile(r"(?:CRS84|\b4326|\b4258|\b4269)$")
_MERCATOR = re.compile(r"\b(?:3857|900913)$")
_PROJECT = "project it to a system in metres, such as its UTM zone (with QGIS, ogr2ogr or pyproj)."
_SMALLEST_PLAN = 0.5  # Nobody fits into less in metres, and a whole city does in degrees.
_LARGEST_LIKELY_PLAN = 3000  # A small room is this wide in millimetres.
_LARGEST_COORDINATE = 1e9


@dataclass
class Shape:
    """A polygon, a line or a point, with the name of its GeoJSON feature."""

    geometry: shapely.Geometry
    name: str | None


def starts_like_a_plan(content: bytes) -> bool:
    return bool(re.match(r"\s*(\{|SRID=|(MULTI)?POLYGON|GEOMETRYC)", decode(content[:256]), re.I))


def read_plan(content: bytes) -> list[Shape]:
    text = decode(content).strip()
    _check_nesting(text)
    # Shapely warns of NaN, which is refused below.
    with np.errstate(invalid="ignore", over="ignore"):
        shapes, system = _read_geojson(text) if text.startswith(("{", "[")) else _read_wkt(text)
    polygons = [shape.geometry for shape in shapes if isinstance(shape.geometry, shapely.Polygon)]
    if not polygons:
        raise ValueError("the plan holds no polygon; give the walkable area as one or more.")
    coordinates = shapely.get_coordinates([shape.geometry for shape in shapes])
    if not (np.abs(coordinates) < _LARGEST_COORDINATE).all():
        raise ValueError("a coordinate is not a number, or is above 1e9; give them in metres.")
    _check_is_in_metres(shapely.get_coordinates(polygons), system)
    _check_is_one_storey(polygons)
    return [Shape(shapely.force_2d(shape.geometry), shape.name) for shape in shapes]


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


def _read_wkt(text: str) -> tuple[list[Shape], str]:
    """One geometry or several in a row, each with or without PostGIS's SRID prefix."""
    if not _WKT_START.match(text):
        raise ValueError(
            "this is neither WKT nor GeoJSON; a plan starts with POLYGON, MULTIPOLYGON, "
            "GEOMETRYCOLLECTION or {."
        )
    depths = _bracket_depths(text)
    if depths[-1] > 0:
        raise ValueError("the WKT is truncated, as a bracket is never closed; export it again.")
    ends = (np.flatnonzero((depths[1:] == 0) & (depths[:-1] == 1)) + 2).tolist()
    shapes, system = [], ""
    for start, end in zip([0, *ends], [*ends, len(text)], strict=True):
        part = text[start:end].lstrip(",; \t\n")
        if prefix := _WKT_START.match(part):
            part, system = part[prefix.end() :], prefix[1] or system
        try:
            shapes += _flatten(shapely.from_wkt(part), None) if part else []
        except (ShapelyError, NotImplementedError) as error:
            raise ValueError(
                f"the WKT is not valid ({' '.join(str(error).split())[:200]}); "
                "give closed rings of straight edges, as in POLYGON ((0 0, 4 0, 4 3, 0 0))."
            ) from None
    return shapes, system


def _read_geojson(text: str) -> tuple[list[Shape], str]:
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(f"the JSON is truncated or damaged ({error}); export it again.") from None
    try:
        shapes = list(_geojson_shapes(document, None))
    except (ShapelyError, ValueError, TypeError, LookupError, OverflowError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise ValueError(
            f"the JSON is not valid GeoJSON ({reason}); give a Polygon, a MultiPolygon, "
            "or a collection of them."
        ) from None
    match document:
        case {"crs": {"properties": {"name": system} | {"code": system}}}:
            return shapes, str(system)
    return shapes, ""


def _geojson_shapes(item: Any, name: str | None) -> Iterator[Shape]:
    match item:
        case None:  # A feature need not have a geometry.
            pass
        case [*members] | {"features": [*members]} | {"geometries": [*members]}:
            for member in members:
                yield from _geojson_shapes(member, name)
        case {"geometry": geometry}:
            yield from _geojson_shapes(geometry, _feature_name(item.get("properties")))
        case {"type": str(), "coordinates": list()}:
            yield from _flatten(shapely.geometry.shape(item), name)
        case _:
            raise ValueError("an item has no type and coordinates")


def _feature_name(properties: Any) -> str | None:
    for key, value in properties.items() if isinstance(properties, dict) else ():
        if key.lower() == "name" and isinstance(value, str | int) and str(value).strip():
            # JSON can spell half a character, which no file could hold.
            return str(value).strip().encode(errors="replace").decode()
    return None


def _flatten(geometry: shapely.Geometry, name: str | None) -> list[Shape]:
    if hasattr(geometry, "geoms"):
        return [shape for part in geometry.geoms for shape in _flatten(part, name)]
    return [] if geometry.is_empty else [Shape(geometry, name)]


def _check_is_in_metres(points: np.ndarray, system: str) -> None:
    reach, extent = np.sort(np.abs(points).max(axis=0)), np.ptp(points, axis=0).max()
    could_be_degrees = reach[0] <= 90 and reach[1] <= 360
    if could_be_degrees and (0 < extent < _SMALLEST_PLAN or _DEGREES.search(system)):
        raise ValueError(
            f"the coordinates are longitude and latitude, not metres (the plan is {extent:.3g} "
            f"across, at {describe_point(points[0])}); {_PROJECT}"
        )
    if _MERCATOR.search(system):
        raise ValueError(f"the plan is in Web Mercator, which stretches lengths; {_PROJECT}")
    if extent > _LARGEST_LIKELY_PLAN:
        warnings.warn(
            f"The plan is {extent / 1000:.3g} km across. If it is drawn in millimetres or "
            "centimetres, scale it to metres.",
            stacklevel=1,
        )


def _check_is_one_storey(polygons: list[shapely.Polygon]) -> None:
    raised = np.array([polygon for polygon in polygons if polygon.has_z])
    if not len(raised):
        return
    heights = np.array([shapely.get_coordinates(p, include_z=True)[:, 2].mean() for p in raised])
    areas = shapely.make_valid(shapely.force_2d(raised))
    first, second = shapely.STRtree(areas).query(areas, predicate="intersects")
    apart = np.abs(heights[first] - heights[second]) > 1.5
    if (shapely.area(shapely.intersection(areas[first[apart]], areas[second[apart]])) > 1).any():
        raise ValueError("polygons lie above one another; save one storey to a file.")
    if np.ptp(shapely.get_coordinates(raised, include_z=True)[:, 2]) > 0.01:
        warnings.warn("The plan has heights; they were ignored.", stacklevel=1)
