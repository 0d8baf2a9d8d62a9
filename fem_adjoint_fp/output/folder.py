"""A folder of results: the names of its files, and keeping them from being replaced unasked."""

import os
import re
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from mpi4py import MPI

from ..discrete.parallel import on_first_rank
from .files import FilePath, discard, require_room

SERIES = "solution.pvd"
TABLE = "statistics.csv"
SAMPLES = "solution"


def sample_name(number: int, suffix: str) -> str:
    return f"sample_{number:06d}{suffix}"


def sample_files(folder: Path, first: int = 0) -> list[Path]:
    """The files in `folder` that belong to the sample `first` or a later one."""
    return [
        path
        for path in (folder / SAMPLES).glob("sample_*")
        if (match := re.fullmatch(r"sample_(\d{6,})(_\d+)?\.p?vtu", path.name))
        and int(match[1]) >= first
    ]


def holds_results(folder: Path) -> bool:
    return os.path.lexists(folder / SERIES) or os.path.lexists(folder / TABLE)


def unused_folder(path: FilePath, comm: MPI.Comm) -> Path:
    """`path`, or else the first of path-2, path-3, ... with no results in it or its subfolders."""

    def search() -> Path:
        given = Path(path)
        stem = given.resolve() if given.name in ("", "..") else given
        candidates = (Path(f"{stem}-{n}") if n > 1 else given for n in count(1))
        return next(
            folder
            for folder in candidates
            if not any(map(holds_results, [folder, *folder.glob("*/")]))
        )

    return on_first_rank(comm, search)


def require_unused(folder: Path, names: Iterable[str], cure: str) -> None:
    """Refuse a folder that holds a series or one of the files `names`."""

    def is_used() -> bool:
        return holds_results(folder) or any(os.path.lexists(folder / name) for name in names)

    if on_first_rank(MPI.COMM_WORLD, is_used):
        raise FileExistsError(f"{folder} holds earlier results; {cure}.")


def clear(folder: Path, names: Iterable[str]) -> None:
    """Make `folder`, and remove the files that would tell of another run until this one ends."""

    def remove() -> None:
        for name in names:
            require_room(folder / name)
            discard(folder / name)

    on_first_rank(MPI.COMM_WORLD, remove)
