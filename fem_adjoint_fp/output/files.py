"""Writing files so that a kill leaves them whole, and a failure is raised on every rank."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

FilePath = str | os.PathLike[str]
T = TypeVar("T")

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def on_each_rank(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action`, which must not communicate. If it fails anywhere, raise that everywhere."""
    failure = None
    try:
        result = action()
    except Exception as error:
        failure = error
    failures = comm.allgather(failure) if comm.size > 1 else [failure]
    if first := failure or next(filter(None, failures), None):
        raise first
    return result


def on_first_rank(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its result or its error to all ranks."""
    result = on_each_rank(comm, action if comm.rank == 0 else lambda: None)
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Give an error of the file system the name of `path` and a cure."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno in _NO_ROOM:
            cure = "the disk or your quota is full; free some space, or write elsewhere"
        else:
            cure = "choose a place where you may write"
        raise OSError(error.errno or errno.EIO, f"cannot write {path} ({cause}): {cure}") from None


def draft_of(path: Path) -> Path:
    """Where `path` is written before it takes its name. A later run reuses what a kill left."""
    return path.with_name(f".{path.name}.partial")


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def write_whole(path: Path, content: bytes) -> None:
    """At every moment `path` holds either its old content or all of the new."""
    draft = draft_of(path)
    try:
        with writing(path):
            draft.write_bytes(content)
            draft.replace(path)
    finally:
        discard(draft)


def require_room(path: Path, size: int = 1) -> None:
    """Make the folder of `path`, and prove that a file of `size` bytes can be written there."""
    probe = path.with_name(f".{path.name}.probe")
    try:
        with writing(path):
            if not path.parent.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
            with probe.open("wb") as file:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                else:  # macOS
                    file.write(bytes(size))
    finally:
        discard(probe)
