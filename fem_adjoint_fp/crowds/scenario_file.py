"""Reading a scenario from TOML. Whatever is refused is named with its line and its table."""

import difflib
import math
import re
import tomllib
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from ..meshing.limits import LAYER_ROLES, UNITS
from ..meshing.text import decode, read_bytes
from .layout import FOREVER
from .options import Options
from .scenario import Item, Scenario


class _Kind(NamedTuple):
    """`read` returns the value as the scenario holds it, or None if it is not `wanted`."""

    wanted: str
    read: Callable[[Any], Any]


def _number(value: Any) -> float | None:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number and abs(value) < FOREVER else None


def _positive(value: Any) -> float | None:
    return number if (number := _number(value)) and number > 0 else None


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) and value.strip() else None


def _name(value: Any) -> str | None:
    return str(value) if type(value) is int else _text(value)


def _texts(value: Any) -> list[str] | None:
    names = [name for name in map(_name, _listed(value)) if name]
    return names if len(names) == len(_listed(value)) else None


def _where(value: Any) -> str | list[float] | None:
    if not isinstance(value, list):
        return _name(value)
    is_two_points = len(value) == 2 and all(isinstance(p, list) and len(p) == 2 for p in value)
    parts = value[0] + value[1] if is_two_points else value
    numbers = [number for number in map(_number, parts) if number is not None]
    return numbers if len(numbers) == len(parts) == 4 else None


def _span(value: Any) -> list[float] | None:
    if not isinstance(value, list) or len(value) != 2:
        return None
    start, end = _number(value[0]), FOREVER if value[1] == math.inf else _number(value[1])
    return [start, end] if start is not None and end is not None and 0 <= start <= end else None


def _delay(value: Any) -> list[float] | None:
    span = _span(value if isinstance(value, list) else [value, value])
    return span if span and span[1] < FOREVER else None


def _hours(value: Any) -> list[list[float]] | None:
    if isinstance(value, bool):
        return [[0.0, FOREVER]] if value else []
    given = (
        value if isinstance(value, list) and all(isinstance(v, list) for v in value) else [value]
    )
    spans = [span for span in map(_span, given) if span]
    return spans if len(spans) == len(given) else None


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _one_of(choices: Collection[Any]) -> _Kind:
    def read(value: Any) -> Any:
        return value if type(value) in (int, str) and value in choices else None

    return _Kind("one of " + ", ".join(map(repr, choices)), read)


def _on_a_storey(**keys: _Kind) -> dict[str, _Kind]:
    return {"name": _NAME, **keys, "storey": _NAME}


_POSITIVE = _Kind("a positive number", _positive)
_FILE = _Kind("a file's name in quotes", _text)
_NAME = _Kind("a name in quotes", _name)
_PLACE = _Kind("a name in the plan or a rectangle [x1, y1, x2, y2]", _where)
_SEGMENT = _Kind("a name in the plan or a segment [x1, y1, x2, y2]", _where)
_DELAY = _Kind("a time of 0 or more, or a span [first, last] in rising order", _delay)
_HOURS = _Kind("a span [from, until] in rising order, a list of them, or false", _hours)
_SPAN = _Kind("a span [from, until] in rising order", _span)
_TABLE = _Kind("a table", lambda value: value if isinstance(value, dict) else None)
_TABLES = _Kind(
    "tables, each under a heading in double brackets",
    lambda value: _listed(value) if all(isinstance(v, dict) for v in _listed(value)) else None,
)
_Keys = dict[str, _Kind]

_SPEED: _Keys = dict.fromkeys(["free_speed", "gamma", "max_density", "specific_flow"], _POSITIVE)
_LAYERS: _Keys = dict.fromkeys(LAYER_ROLES, _Kind("a layer's name or a list of them", _texts))
_DRAWING: _Keys = {"plan": _FILE, "units": _one_of(UNITS), "level": _NAME, "layers": _TABLE}
# The keys of each kind of table, and those of them that are required.
_ITEMS: dict[str, tuple[_Keys, list[str]]] = {
    "people": (_on_a_storey(place=_PLACE, count=_POSITIVE, delay=_DELAY), ["count"]),
    "exits": (_on_a_storey(at=_SEGMENT, flow=_POSITIVE, open=_HOURS), ["at"]),
    "entrances": (_on_a_storey(at=_SEGMENT, rate=_POSITIVE, during=_SPAN), ["at", "rate"]),
    "zones": (_on_a_storey(place=_PLACE, speed=_POSITIVE), ["place", "speed"]),
    "counters": (_on_a_storey(at=_SEGMENT), ["at"]),
    "storeys": ({"name": _NAME, **_DRAWING, "height": _Kind("a number", _number)}, ["name"]),
    "stairs": (
        {"name": _NAME, "from": _NAME, "to": _NAME}
        | dict.fromkeys(["at", "from_at", "to_at"], _SEGMENT)
        | dict.fromkeys(["width", "length", "speed"], _POSITIVE),
        ["from", "to", "length", "speed"],
    ),
}
_TOP: _Keys = {
    **_DRAWING,
    "speed": _TABLE,
    "mesh_size": _POSITIVE,
    "order": _one_of((1, 2)),
    "output_interval": _POSITIVE,
    **dict.fromkeys(_ITEMS, _TABLES),
}


def read_scenario(path: Path, options: Options) -> Scenario:
    """The `options` that are given override those of the file."""
    if options.exits or options.people or options.start:
        raise ValueError(f"{path} lists the exits and the people; give none beside it.")
    source = _Source(path)
    top = source.checked(source.tables, _TOP)
    items = {kind: source.items(kind, top.get(kind, [])) for kind in _ITEMS}
    if not items["people"] and not items["entrances"]:
        raise ValueError(f"{path}: nobody is there; add [[people]] or [[entrances]].")
    if "plan" not in top and not all("plan" in item for item in items["storeys"] or [top]):
        raise ValueError(f'{path}: the plan is missing; begin with plan = "its file".')
    for group in items["people"]:
        group["places"] = [group.pop("place")] if "place" in group else []
    for drawing in (top, *items["storeys"]):
        if "plan" in drawing:
            drawing["plan"] = path.parent / Path(drawing["plan"]).expanduser()
        if "layers" in drawing:
            drawing["layers"] = dict(source.checked(drawing["layers"], _LAYERS, "layers"))
    speed = source.checked(top.get("speed", {}), _SPEED, "speed")
    if options.gamma or options.specific_flow:
        speed.pop("gamma", None)
        speed.pop("specific_flow", None)
    if options.layers:
        options = replace(options, layers=top.get("layers", {}) | options.layers)
    settings = {key: value for key, value in top.items() if key not in _ITEMS}
    return Scenario(top.get("plan"), options.filled_from(settings | speed), **items)


class _Source:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            text = decode(read_bytes(path))
            self.tables = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"{path}: this is not TOML: {error}.") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        self._lines = text.splitlines()

    def items(self, kind: str, tables: list[dict[str, Any]]) -> list[Item]:
        keys, required = _ITEMS[kind]
        items = [self.checked(table, keys, kind, number) for number, table in enumerate(tables)]
        for item in items:
            if kind == "exits" and "name" in item:
                item.setdefault("at", item["name"])
            for key in required:
                if key not in item:
                    raise ValueError(f"{item.origin}: {key} is missing; give {keys[key].wanted}.")
        return items

    def checked(self, table: dict[str, Any], keys: _Keys, kind: str = "", number: int = 0) -> Item:
        def refuse(key: str, cause: str) -> NoReturn:
            raise ValueError(f"{self._place(kind, number, key)}: {cause}")

        item = Item(self._place(kind, number))
        for key, value in table.items():
            if key not in keys:
                refuse(key, _unknown(key, keys))
            item[key] = keys[key].read(value)
            if item[key] is None:
                refuse(key, f"{key} must be {keys[key].wanted}, not {value!r:.60}.")
        return item

    def _place(self, kind: str, number: int, key: str = "") -> str:
        """tomllib keeps no positions, so the line is looked for."""

        def lines_with(pattern: str, first: int = 0) -> list[int]:
            found = (re.search(pattern, line.partition("#")[0]) for line in self._lines[first:])
            return [first + k for k, match in enumerate(found) if match]

        lines = [0]
        if kind:
            headings = lines_with(rf"^\s*\[+\s*{kind}\s*\]")
            lines = headings[number:] or lines_with(rf"^\s*{kind}\s*[=.]")
        if key and lines:
            lines = lines_with(rf"(^|[\s{{,.\[\"']){re.escape(key)}[\"']?\s*[=\].]", lines[0])
        table = f"[[{kind}]] {number + 1}" if kind in _ITEMS else kind
        parts = [str(self._path), f"line {lines[0] + 1}" if lines else "", table]
        return ", ".join(filter(None, parts))


def _unknown(key: str, keys: _Keys) -> str:
    meant = "storey" if key in ("level", "floor") and "storey" in keys else key.lower()
    if meant == key and key in _TOP and key not in _ITEMS and keys is not _SPEED:
        return f"the key {key!r} is unknown here; it belongs above the first table."
    nearest = difflib.get_close_matches(meant, keys, n=1, cutoff=0.5)
    guess = f"did you mean {nearest[0]!r}? The" if nearest else "the"
    return f"the key {key!r} is unknown; {guess} keys here are {', '.join(keys)}."
