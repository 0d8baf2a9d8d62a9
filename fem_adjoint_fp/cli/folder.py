"""Keeping a command from replacing earlier results unasked."""

import os
from collections.abc import Iterable
from pathlib import Path

from firedrake import COMM_WORLD

from ..discrete.parallel import on_first_rank
from ..output.files import discard, require_room
from ..output.folder import holds_results


def require_unused(folder: Path, names: Iterable[str], cure: str) -> None:
    """Refuse a folder that holds a series or one of the files `names`."""

    def is_used() -> bool:
        return holds_results(folder) or any(os.path.lexists(folder / name) for name in names)

    if on_first_rank(COMM_WORLD, is_used):
        raise FileExistsError(f"{folder} holds earlier results; {cure}.")


def clear(folder: Path, names: Iterable[str]) -> None:
    """Make `folder`, and remove the files that would tell of another run until this one ends."""

    def remove() -> None:
        for name in names:
            require_room(folder / name)
            discard(folder / name)

    on_first_rank(COMM_WORLD, remove)
