"""The options that define an evacuation, which its checkpoint keeps."""

from dataclasses import dataclass, fields
from typing import Any, Self, TypedDict

from .weidmann import Weidmann

# The key under which a checkpoint holds each field of a scenario. The keys never change.
_STORED_KEYS = {
    "plan_digest": "plan",
    "exits": "exit",
    "people": "people",
    "start": "start",
    "mesh_size": "mesh_size",
    "order": "order",
    "free_speed": "free_speed",
    "gamma": "gamma",
    "max_density": "max_density",
    "output_interval": "output_interval",
}
# Doors set the evacuation time, so the second order changes it little, at four times the cost.
ORDER = 1


class Door(TypedDict):
    """A boundary of the file has only a name; a segment may have none. Stored by these keys."""

    name: str | None
    segment: list[float] | None


class Start(TypedDict):
    """A region's name or id, or a rectangle. No `people` means a share. Stored by these keys."""

    place: str | list[float]
    people: float | None


@dataclass(frozen=True)
class Scenario:
    """Each field is an option, and None if that was left out."""

    plan_digest: str | None
    exits: list[Door] | None
    people: float | None
    start: list[Start] | None
    mesh_size: float | None
    order: int | None
    free_speed: float | None
    gamma: float | None
    max_density: float | None
    output_interval: float | None

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(**{field: stored[key] for field, key in _STORED_KEYS.items()})

    def stored(self) -> dict[str, Any]:
        return {key: getattr(self, field) for field, key in _STORED_KEYS.items()}

    @property
    def law(self) -> Weidmann:
        given = {field.name: getattr(self, field.name) for field in fields(Weidmann)}
        return Weidmann(**{name: value for name, value in given.items() if value is not None})

    @property
    def exit_names(self) -> list[str]:
        names = [door["name"] or f"exit_{k}" for k, door in enumerate(self.exits or (), start=1)]
        for name, door in zip(names, self.exits or (), strict=True):
            if door["segment"] and names.count(name) > 1:
                raise ValueError(f"two exits are named {name!r}; give each its own name.")
        return names

    @property
    def segments(self) -> dict[str, list[float]]:
        pairs = zip(self.exit_names, self.exits or (), strict=True)
        return {name: door["segment"] for name, door in pairs if door["segment"]}

    def require_no_change(self, given: Self) -> None:
        """Whatever is given again on resuming must be as it was."""
        used = vars(self) | vars(self.law) | {"order": self.order or ORDER}
        for name, value in vars(given).items():
            if value not in (None, used[name]):
                key = _STORED_KEYS[name]
                option = "the plan" if key == "plan" else "--" + key.replace("_", "-")
                raise ValueError(
                    f"{option} differs from that of the run to be resumed; leave it out, or start "
                    "anew with --overwrite or another --out."
                )
