"""From a plan's own coordinates to metres."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyproj
import shapely
from pyproj.exceptions import ProjError

from .arrays import describe_point
from .drawing import Shape
from .limits import UNITS

_CURE = f"say which of {', '.join(UNITS)} it is drawn in (units=)."
_TRUE_TO_SCALE = 0.005  # A projection that stretches less, as UTM does, keeps its coordinates.
_SMALLEST_PLAN = 0.5  # Nobody fits into less in metres, and a whole city does in degrees.
_LARGEST_LIKELY_PLAN = 3000  # A small room is this wide in millimetres.
_LARGEST_SITE = 30_000  # One linear map fits no larger piece of the globe to 0.5%.
_LARGEST_COORDINATE = 1e10


@dataclass(frozen=True)
class Scale:
    """A linear map to metres, which keeps walls straight."""

    label: str
    matrix: np.ndarray

    @classmethod
    def of_unit(cls, label: str, metres: float) -> "Scale":
        return cls(label, metres * np.eye(2))

    def __call__(self, drawn: Any) -> Any:
        """Convert a Shapely geometry, or numbers that are x and y in turn."""
        if isinstance(drawn, shapely.Geometry):
            return shapely.transform(drawn, self)
        numbers = np.asarray(drawn, dtype=float)
        return (numbers.reshape(-1, 2) @ self.matrix).reshape(numbers.shape)


def given_scale(units: str) -> Scale:
    if not isinstance(units, str) or units not in UNITS:
        raise ValueError(f"the units are {units!r}; {_CURE}")
    return Scale.of_unit(units, UNITS[units])


def check_coordinates(points: np.ndarray) -> None:
    if not (np.abs(points) < _LARGEST_COORDINATE).all():
        raise ValueError("a coordinate is not a number, or is above 1e10; correct the plan.")


def in_metres(
    shapes: list[Shape], units: str | None, notes: list[str]
) -> tuple[list[Shape], Scale]:
    """`units` overrides the coordinate systems that the shapes declare."""
    check_coordinates(shapely.get_coordinates([shape.geometry for shape in shapes]))
    declared = list(dict.fromkeys(shape.system for shape in shapes if shape.system))
    if units is not None:
        scale = given_scale(units)
    elif declared:
        try:
            systems = {text: _system(text) for text in declared}
            first = systems[declared[0]]
            shapes = [_moved(shape, systems.get(shape.system or ""), first) for shape in shapes]
            scale = _scale_of_system(first, _corners(shapes), notes)
        except ProjError:
            raise ValueError(
                f"pyproj cannot convert the coordinate system {' or '.join(declared)[:200]!r}; "
                f"declare a known one, or {_CURE}"
            ) from None
    else:
        scale = assumed_scale(_corners(shapes), notes)
    return [replace(shape, geometry=scale(shape.geometry)) for shape in shapes], scale


def assumed_scale(points: np.ndarray, notes: list[str]) -> Scale:
    """Metres, for a plan that declares nothing."""
    extent = np.ptp(points, axis=0).max()
    if _could_be_degrees(points) and 0 < extent < _SMALLEST_PLAN:
        raise ValueError(
            f"the coordinates look like longitude and latitude, not metres (the plan is "
            f"{extent:.3g} across, at {describe_point(points[0])}); if so, declare EPSG:4326 in "
            "the file, or project the plan to its UTM zone."
        )
    if extent > _LARGEST_LIKELY_PLAN:
        notes.append(f"The plan is {extent / 1000:.3g} km across. If it is not in metres, {_CURE}")
    return Scale.of_unit("m (assumed)", 1)


def _corners(shapes: list[Shape]) -> np.ndarray:
    return shapely.get_coordinates([shape.geometry for shape in shapes if shape.is_area])


def _could_be_degrees(points: np.ndarray) -> bool:
    return bool((np.sort(np.abs(points).max(axis=0)) <= (90, 360)).all())


def _system(text: str) -> pyproj.CRS:
    code = text.replace(":", "/").rpartition("/")[2]
    try:
        return pyproj.CRS(f"EPSG:{text}" if text.isdecimal() else text)
    except ProjError:
        if not code.isdecimal():
            raise
        return pyproj.CRS(f"ESRI:{code}")  # Files often pass Esri's numbers off as EPSG's.


def _moved(shape: Shape, source: pyproj.CRS | None, target: pyproj.CRS) -> Shape:
    if source is None or source == target:
        return shape
    move = pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    moved = shapely.transform(shape.geometry, partial(move, errcheck=True), interleaved=False)
    return replace(shape, geometry=moved)


def _scale_of_system(system: pyproj.CRS, points: np.ndarray, notes: list[str]) -> Scale:
    label = ":".join(system.to_authority() or [system.name])
    unit = system.axis_info[0].unit_conversion_factor
    if system.is_engineering:
        return Scale.of_unit(label, unit)
    if not (system.is_projected or system.is_geographic):
        raise ValueError(f"{label} is no system of a flat map; project the plan, or {_CURE}")
    if system.is_geographic and not _could_be_degrees(points):
        notes.append(f"The plan declares {label}, but is not in degrees; it was read as metres.")
        return assumed_scale(points, notes)
    low, high = points.min(axis=0), points.max(axis=0)
    matrix = _ground_matrix(system, (low + high) / 2, 1e-5 if system.is_geographic else 1)
    extent = np.abs((high - low) @ matrix).max()
    if not 0 < extent < _LARGEST_SITE:
        raise ValueError(
            f"as {label} the plan is {extent / 1000:.4g} km across, at "
            f"{describe_point(points[0])}; if that system is wrong, {_CURE}"
        )
    if system.is_projected and np.abs(matrix / unit - np.eye(2)).max() < _TRUE_TO_SCALE:
        return Scale.of_unit(label, unit)
    return Scale(label, matrix)


def _ground_matrix(system: pyproj.CRS, centre: np.ndarray, step: float) -> np.ndarray:
    """The symmetric matrix that gives lengths near `centre` their size on the ellipsoid."""
    to_degrees = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    x, y = (centre + step * np.array([[0, 0], [1, 0], [0, 1]])).T
    longitudes, latitudes = np.array(to_degrees.transform(x, y, errcheck=True))
    azimuths, _, lengths = pyproj.Geod(ellps="WGS84").inv(
        longitudes[[0, 0]], latitudes[[0, 0]], longitudes[1:], latitudes[1:]
    )
    angles = np.radians(azimuths)
    steps = lengths / step * np.array([np.sin(angles), np.cos(angles)])
    if not np.isfinite(steps).all():
        raise ProjError("the plan is off the globe")
    _, stretches, axes = np.linalg.svd(steps)
    return axes.T @ np.diag(stretches) @ axes
