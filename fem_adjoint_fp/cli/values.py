"""The values of options, from the text that was typed. All are fit for JSON."""

import math
import re
from argparse import ArgumentTypeError

from ..crowds.options import Door, Start


def positive(text: str) -> float:
    number = _number(text)
    if number is None or not 0 < number < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a positive number such as 25 or 0.5")
    return number


def door(text: str) -> Door:
    """NAME, X1,Y1,X2,Y2 or NAME=X1,Y1,X2,Y2."""
    name, _, ends = text.rpartition("=")
    segment = _two_points(ends)
    return Door(name=text if segment is None else name.strip() or None, segment=segment)


def start(text: str) -> Start:
    """NAME or X1,Y1,X2,Y2, followed by =PEOPLE or not."""
    place, has_count, count = text.rpartition("=")
    if has_count and _number(count) is not None:
        return Start(place=_two_points(place) or place, people=positive(count))
    return Start(place=_two_points(text) or text, people=None)


def _two_points(text: str) -> list[float] | None:
    """None if the text is a name or an id."""
    parts = [_number(part) for part in re.findall(r"[^\s,;()\[\]]+", text)]
    numbers = [part for part in parts if part is not None]
    if len(numbers) < max(len(parts), 2):
        return None
    if len(numbers) != 4 or not all(map(math.isfinite, numbers)):
        raise ArgumentTypeError(
            f"{text!r} is not four finite numbers X1,Y1,X2,Y2; write decimals with a point"
        )
    return numbers


def _number(text: str) -> float | None:
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
