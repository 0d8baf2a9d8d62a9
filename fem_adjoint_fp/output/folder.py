"""The names of the files in a folder of results."""

import os
import re
from itertools import count
from pathlib import Path

from mpi4py import MPI

from ..discrete.parallel import on_first_rank
from .files import FilePath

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
