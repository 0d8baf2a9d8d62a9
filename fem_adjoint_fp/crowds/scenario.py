"""A scenario as the user gave it, in a file or as options: in the plan's units, and with names."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .options import ORDER, Options, Start
from .weidmann import Weidmann

_ROUND_OFF = 1e-9


class Item(dict[str, Any]):
    """A table of a scenario file. `origin` says where it stands, and is empty for an option."""

    def __init__(self, origin: str = "", /, **values: Any) -> None:
        super().__init__(values)
        self.origin = origin

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the origin before the message of an error."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.origin}: {error}" if self.origin else str(error)) from None


@dataclass
class Scenario:
    """The tables are those of docs/scenarios.md, but a group of people has a list of `places`."""

    plan: Path | None
    options: Options
    people: list[Item]
    exits: list[Item]
    entrances: list[Item] = field(default_factory=list)
    zones: list[Item] = field(default_factory=list)
    counters: list[Item] = field(default_factory=list)
    storeys: list[Item] = field(default_factory=list)
    stairs: list[Item] = field(default_factory=list)

    def __post_init__(self) -> None:
        kinds = dict(exit=self.exits, entrance=self.entrances, counter=self.counters)
        for kind, items in (kinds | dict(stair=self.stairs, storey=self.storeys)).items():
            for number, item in enumerate(items, start=1):
                at = item.get("at") if kind != "stair" else None
                item.setdefault("name", at if isinstance(at, str) else f"{kind}_{number}")
        for kinds_of, items in [
            ("exits", self.exits),
            ("exits or entrances", self.exits + self.entrances),
            ("counters", self.counters),
            ("storeys or stairs", self.storeys + self.stairs),
        ]:
            names = [item["name"] for item in items]
            for number, item in enumerate(items):
                if item["name"] in names[:number]:
                    with item.blamed():
                        raise ValueError(
                            f"two {kinds_of} are named {item['name']!r}; give each its own name."
                        )

    @classmethod
    def from_options(cls, plan: Path | None, options: Options) -> "Scenario":
        exits: list[Item] = []
        for number, door in enumerate(options.exits or (), start=1):
            item = Item(name=door["name"] or f"exit_{number}", at=door["segment"] or door["name"])
            if door["segment"] or item not in exits:  # A name may be repeated.
                exits.append(item)
        return cls(plan, options, _groups(options.people, options.start or []), exits)

    @property
    def order(self) -> int:
        return self.options.order or ORDER

    @property
    def law(self) -> Weidmann:
        options = self.options
        given = {name: getattr(options, name) for name in vars(Weidmann())}
        law = Weidmann(**{name: value for name, value in given.items() if value is not None})
        if options.specific_flow is None:
            return law
        if options.gamma is not None:
            raise ValueError("the specific flow sets gamma; give only one of the two.")
        return law.with_specific_flow(options.specific_flow)


def _groups(people: float | None, starts: list[Start]) -> list[Item]:
    """Each counted group at its place, and the rest spread over the other places."""
    groups = [Item(places=[at["place"]], count=at["people"]) for at in starts if at["people"]]
    others = [start["place"] for start in starts if not start["people"]]
    if not people:
        return groups
    counted = sum(group["count"] for group in groups)
    rest, takes_the_rest = people - counted, bool(others) or not starts
    if rest < -_ROUND_OFF * counted or (rest > _ROUND_OFF * counted) != takes_the_rest:
        raise ValueError(
            f"--people is {people:.10g}, but the counts of --start add up to {counted:.10g}; make "
            "them equal, or have a --start without a count and some people left for it."
        )
    return [*groups, Item(places=others, count=rest)] if takes_the_rest else groups
