"""A scenario as it lies on its mesh, in metres and seconds: all that a run needs besides the mesh.

A checkpoint holds it as JSON, so no key may change. A time span is [start, end].
"""

from typing import TypedDict

VERSION = 1
FOREVER = 1e300  # JSON has no infinity.


class Place(TypedDict):
    """The cells of `region` that lie in the polygon `shape`, which is WKT. None means all."""

    label: str
    region: str | None
    shape: str | None


class Group(TypedDict):
    """`count` people, spread evenly over all `places`, who start evenly over `delay`."""

    places: list[Place]
    count: float
    delay: list[float]


class Exit(TypedDict):
    name: str
    boundary: str
    flow: float | None
    open: list[list[float]]


class Entrance(TypedDict):
    name: str
    boundary: str
    rate: float
    during: list[float]


class Zone(TypedDict):
    place: Place
    speed: float


class Counter(TypedDict):
    name: str
    region: str | None
    segment: list[float]


class Layout(TypedDict):
    """`parts` has the regions of each storey and stair, which are drawn side by side.

    With `steers_each_stage` the crowd is stepped as `Hughes` steps it.
    """

    version: int
    law: dict[str, float]
    order: int
    steers_each_stage: bool
    area: float | None
    parts: dict[str, list[str]]
    groups: list[Group]
    exits: list[Exit]
    entrances: list[Entrance]
    zones: list[Zone]
    counters: list[Counter]


def is_open(door: Exit, time: float) -> bool:
    return any(start <= time < end for start, end in door["open"])


def will_open(door: Exit, time: float) -> bool:
    """Now or later."""
    return any(max(start, time) < end for start, end in door["open"])


def arrivals(entrance: Entrance, time: float) -> float:
    """How many have come to it by `time`."""
    start, end = entrance["during"]
    return entrance["rate"] * max(min(time, end) - start, 0)


def waiting_share(delay: list[float], time: float) -> float:
    start, end = delay
    return 0.0 if time >= end else 1.0 if time <= start else (end - time) / (end - start)


def events(layout: Layout) -> list[float]:
    """The times at which something starts or ends, in order."""
    spans = [group["delay"] for group in layout["groups"]]
    spans += [entrance["during"] for entrance in layout["entrances"]]
    spans += [span for door in layout["exits"] for span in door["open"]]
    return sorted({time for span in spans for time in span if 0 < time < FOREVER})
