"""The options that define an evacuation, which its checkpoint keeps."""

import hashlib
from argparse import Namespace
from dataclasses import dataclass, fields
from typing import Self

from firedrake import COMM_WORLD

from ..discrete.parallel import on_first_rank
from ..weidmann import Weidmann
from .values import ORDER, Door, Start


@dataclass(frozen=True)
class Scenario:
    """Each field is an option, and None if that was left out. The plan is its file's digest."""

    plan: str | None
    exit: list[Door]
    people: float | None
    start: list[Start] | None
    mesh_size: float | None
    order: int | None
    free_speed: float | None
    gamma: float | None
    max_density: float | None
    output_interval: float | None

    @classmethod
    def from_options(cls, options: Namespace) -> Self:
        def digest() -> str:
            with options.plan.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()

        given = {field.name: getattr(options, field.name) for field in fields(cls)}
        is_there = on_first_rank(COMM_WORLD, lambda: options.plan and options.plan.is_file())
        given["plan"] = on_first_rank(COMM_WORLD, digest) if is_there else None
        return cls(**given)

    @property
    def law(self) -> Weidmann:
        given = {field.name: getattr(self, field.name) for field in fields(Weidmann)}
        return Weidmann(**{name: value for name, value in given.items() if value is not None})

    @property
    def exit_names(self) -> list[str]:
        names = [door["name"] or f"exit_{k}" for k, door in enumerate(self.exit, start=1)]
        for name, door in zip(names, self.exit, strict=True):
            if door["segment"] and names.count(name) > 1:
                raise ValueError(f"two exits are named {name!r}; give each its own name.")
        return names

    @property
    def segments(self) -> dict[str, list[float]]:
        pairs = zip(self.exit_names, self.exit, strict=True)
        return {name: door["segment"] for name, door in pairs if door["segment"]}

    def require_no_change(self, given: Self) -> None:
        """Whatever is given again on resuming must be as it was."""
        used = vars(self) | vars(self.law) | {"order": self.order or ORDER}
        for name, value in vars(given).items():
            if value not in (None, used[name]):
                option = "the plan" if name == "plan" else "--" + name.replace("_", "-")
                raise ValueError(
                    f"{option} differs from that of the run to be resumed; leave it out, or start "
                    "anew with --overwrite or another --out."
                )
