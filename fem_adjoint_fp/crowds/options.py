"""The options that define an evacuation, which its checkpoint keeps."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypedDict

# A checkpoint holds each option under its name, but for these. The keys never change.
_STORED_AS = {"plan_digest": "plan", "exits": "exit"}
# The first order smears the end of a crowd, so that the last person of a long walk is late.
ORDER = 2


def is_scenario_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


class Door(TypedDict):
    """A boundary of the file has only a name; a segment may have none. Stored by these keys."""

    name: str | None
    segment: list[float] | None


class Start(TypedDict):
    """A region's name or id, or a rectangle. No `people` means a share. Stored by these keys."""

    place: str | list[float]
    people: float | None


@dataclass(frozen=True)
class Options:
    """Each field is an option of the command, and None if that was left out."""

    plan_digest: str | None = None
    exits: list[Door] | None = None
    people: float | None = None
    start: list[Start] | None = None
    mesh_size: float | None = None
    order: int | None = None
    free_speed: float | None = None
    gamma: float | None = None
    max_density: float | None = None
    output_interval: float | None = None
    specific_flow: float | None = None
    units: str | None = None
    layers: dict[str, list[str]] | None = None
    level: str | None = None

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: stored.get(_STORED_AS.get(name, name)) for name in vars(cls())})

    @property
    def has_people(self) -> bool:
        return bool(self.people or self.start and all(start["people"] for start in self.start))

    def stored(self) -> dict[str, Any]:
        return {_STORED_AS.get(name, name): value for name, value in vars(self).items()}

    def filled_from(self, others: dict[str, Any]) -> Self:
        """With the `others` in place of the options that were left out."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return type(self)(**{name: others.get(name) for name in vars(self)} | given)

    def require_no_change(self, given: Self) -> None:
        """Whatever is given again on resuming must be as it was."""
        for name, value in vars(given).items():
            if value not in (None, getattr(self, name)):
                key = _STORED_AS.get(name, name)
                option = "the plan" if key == "plan" else "--" + key.replace("_", "-")
                raise ValueError(
                    f"{option} differs from that of the run to be resumed; leave it out, or start "
                    "anew with --overwrite or another --out."
                )
